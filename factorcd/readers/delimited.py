"""CSV and its relatives, streamed block by block with every cell as text."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ..errors import InputError
from . import limits
from .dialects import find_dialect, sep_name
from .failures import EmptyError, excerpt
from .files import File
from .headers import Heading, find_heading
from .names import names_pair
from .numerals import is_number
from .options import ReadOptions, spell
from .records import Dialect, Record, is_comment, is_remark, split
from .tables import SKIP_HINT, Rows, Table
from .text import BLOCK_BYTES, Block, Span, open_text


def open_delimited(file: File, options: ReadOptions, wide: bool, like: Sequence[str] = ()) -> Table:
    span = open_text(file, options.encoding)
    head, skipped = _head(span, options.skip_rows or 0)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', head, re.IGNORECASE)
    if declared:
        head, skipped = head[declared.end() :], skipped + 1
    if not head.strip():
        raise EmptyError(file.name)
    dialect = find_dialect(head, file.name, options, declared[1] if declared else None)
    records = _table_records(head, dialect, file.name)
    first_rows = [record.fields or [record.text] for record in records]
    heading = find_heading(first_rows, file.name, options, wide, like)
    if heading.start == len(records):
        raise EmptyError(file.name)
    first = records[heading.start]
    trailing = max(0, len(first.fields or ()) - heading.width)
    header = records[heading.start - 1 - heading.units].text if heading.columns else ""
    reader = Reader(dialect, heading, header.encode(), trailing, options.bad_rows == "skip")
    spans = span.cut() if skipped < 1000 else [span]  # the first part must hold all that is skipped
    parts = [partial(reader.rows, part, 0 if part.start else skipped + first.line) for part in spans]
    line_bytes = (len(head) + 1) / (head.count("\n") + 1)
    rows = int(file.size * (8 if file.packing else 1.1) / line_bytes) + 1
    form = f"{excerpt(sep_name(dialect.sep))}-separated, {span.encoding_name}, {heading.show()}"
    form += f", {file.packing}" if file.packing else ""
    types = [pa.string()] * heading.width
    return Table(file.name, form, heading.columns, types, parts, rows, True, comma_likely=dialect.sep == ";")


def _head(span: Span, skip: int) -> tuple[str, int]:
    if not skip:
        return span.head(), 0
    head, left = b"", skip
    for block in span.blocks():
        *dropped, kept = block.data.split(b"\n", left)
        head, left = head + kept, left - len(dropped)
        if head.count(b"\n") > 2:
            break
    return head.decode(), skip


def _table_records(head: str, dialect: Dialect, name: str) -> list[Record]:
    """The first records that are neither empty nor comments. A header may be written as a comment."""
    records = [r for r in islice(split(head, dialect), 2000) if r.fields is None or any(r.fields)]
    plain = [record for record in records if not is_remark(record.text, dialect)]
    width = Counter(len(r.fields or ()) for r in plain or records).most_common(1)[0][0] if records else 0
    above = [record for record in records if plain and record.line < plain[0].line][-1:]
    kept = [record for record in records if not is_comment(record, dialect, width)]
    for record in above:
        fields = next(split(record.text.lstrip("#%/ ") + "\n", dialect), record).fields or []
        if len(fields) == width and names_pair(fields) and not names_pair(plain[0].fields or []):
            kept = [record._replace(fields=fields), *(other for other in kept if other.line > record.line)]
    hashed = [r for r in kept[1:] if is_remark(r.text, dialect) and is_number((r.fields or [""])[0][1:])]
    if hashed and plain and all(is_number((record.fields or [""])[0]) for record in plain[1:]):
        raise InputError(
            f"In {name}, the line '{excerpt(hashed[0].text)}' may be a comment or a row. "
            f"Give {spell('comment', hashed[0].text.lstrip()[0])} or {spell('comment', 'none')}."
        )
    return kept


@dataclass(frozen=True)
class Reader:
    dialect: Dialect
    heading: Heading
    header: bytes  # as written, since files that were joined repeat it
    trailing: int  # separators after the last cell
    skip_broken: bool

    def rows(self, span: Span, skip: int, columns: Sequence[int]) -> Iterator[Rows]:
        size = min(max(BLOCK_BYTES, 2**10 * self.heading.width), 2**24)
        open_record = Block(b"", 0)
        for data, before in span.blocks(size):
            if skip:
                *dropped, kept = data.split(b"\n", skip)
                data, before, skip = kept, before + len(data) - len(kept), skip - len(dropped)
            block = Block(open_record.data + data, before - len(open_record.data))
            cells = self._regular(block.data, columns) if block.data else None
            if cells is not None:
                open_record = Block(b"", 0)
                yield Rows(cells, partial(self._locate, span, block))
            else:
                rows, open_record = self._irregular(span, block, columns, last=False)
                yield rows
        if open_record.data:
            yield self._irregular(span, open_record, columns, last=True)[0]

    def _regular(self, data: bytes, columns: Sequence[int]) -> list[pa.Array] | None:
        """The block's columns, if it holds nothing for `_irregular` to judge."""
        dialect, sep, quote = self.dialect, self.dialect.sep.encode(), self.dialect.quote.encode()
        quoted = bool(quote) and quote in data
        if self._has_extras(data) or (quoted and not self._is_well_quoted(data)):
            return None
        if sep == b" " and not quoted:
            data = _single_spaced(data)
        elif len(sep) > 1:
            if quoted or b"\x1f" in data:
                return None
            data, sep = data.replace(sep, b"\x1f"), b"\x1f"
        names = [str(column) for column in range(self.heading.width + self.trailing)]
        wanted = [names[column] for column in columns] + names[self.heading.width :]
        try:
            table = csv.read_csv(
                pa.BufferReader(data),
                csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
                csv.ParseOptions(
                    delimiter=sep.decode(),
                    quote_char=dialect.quote if quoted else False,
                    newlines_in_values=quoted,
                ),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted, check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        cells = [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]
        if not quoted and (not data.isascii() or any(pad != sep and pad in data for pad in _PADDING)):
            cells = [pc.utf8_trim_whitespace(column) for column in cells]
        if not table.num_rows or any(pc.max(pc.binary_length(c)).as_py() for c in cells[len(columns) :]):
            return None
        return None if _has_empty_row(cells) else cells[: len(columns)]

    def _has_extras(self, data: bytes) -> bool:
        """Whether a line may be a comment, or the header again."""
        guessed = ["#", "%", "//"] if self.dialect.guess_comments else []
        marks = [self.dialect.comment] if self.dialect.comment else guessed
        for mark in map(str.encode, marks):
            if mark[:1] in data and re.search(rb"\n[ \t]*" + re.escape(mark), b"\n" + data):
                return True
        letter = self.header.strip(b"\"' ,;\t")[:1]  # absent from a block of numbers, and quick to look for
        return bool(letter) and letter in data and self.header + b"\n" in data

    def _is_well_quoted(self, data: bytes) -> bool:
        if len(self.dialect.sep.encode()) > 1:
            return False
        q, s = (f"\\x{ord(mark):02x}" for mark in (self.dialect.quote, self.dialect.sep))
        edge = rf"[^{q}{s}\x00-\x20\x85\p{{Z}}]"  # a cell without quotes has no padding
        field = rf"{q}(?:[^{q}]|{q}{q})*{q}|{edge}(?:[^{q}{s}\n]*{edge})?" + "|" * (self.dialect.sep != " ")
        whole = pa.array([data], pa.large_string())
        return pc.match_substring_regex(whole, rf"^(?:(?:{field})[{s}\n])*$")[0].as_py()

    def _irregular(self, span: Span, block: Block, columns: Sequence[int], last: bool) -> tuple[Rows, Block]:
        """The block's rows, and any record at its end whose quote may close in the next block."""
        text, width = block.data.decode(), self.heading.width
        kept, rest, near_end = [], b"", block.data[: -limits.QUOTED_BYTES].count(b"\n")
        near_end += len(block.data) > limits.QUOTED_BYTES
        left_out: Counter[str] = Counter()
        for record in split(text, self.dialect):
            fields = record.fields
            if fields is None and not last and record.line >= near_end:
                rest = block.data.split(b"\n", record.line)[-1]
                break
            if reason := self._not_data(record):
                left_out[reason] += 1
            elif fields is not None and len(fields) >= width and not any(fields[width:]):
                kept.append(record)
            elif self.skip_broken:
                left_out["broken"] += 1
            else:
                raise self._broken(span.place(block.before, record.line, record.text), fields)
        cells = [pa.array([(r.fields or ())[column] for r in kept], pa.string()) for column in columns]
        rows = Rows(cells, lambda row: span.place(block.before, kept[row].line, kept[row].text), left_out)
        return rows, Block(rest, block.before + len(block.data) - len(rest))

    def _not_data(self, record: Record) -> str | None:
        if record.fields is not None and not any(record.fields):
            return "empty"
        if is_comment(record, self.dialect, self.heading.width + self.trailing):
            return "of comments"
        again = record.fields and self.header and record.text.encode() == self.header
        return "of headers" if again and not all(map(is_number, self.heading.columns)) else None

    def _broken(self, place: str, fields: list[str] | None) -> InputError:
        if fields is None:
            return InputError(
                f"{place} opens a quote that it never closes. {SKIP_HINT} If quotes are plain characters "
                f"in this file, give {spell('quote', 'none')}."
            )
        return InputError(
            f"{place} has {len(fields):,} {sep_name(self.dialect.sep)}-separated cells, but the table has "
            f"{self.heading.width:,} columns. {SKIP_HINT}"
        )

    def _locate(self, span: Span, block: Block, row: int) -> str:
        record = next(islice(split(block.data.decode(), self.dialect), row, None))
        return span.place(block.before, record.line, record.text)


_PADDING = (b" ", b"\t", b"\x0b", b"\x0c", b"\x1c", b"\x1d", b"\x1e", b"\x1f")


def _single_spaced(data: bytes) -> bytes:
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"  ", b" ")
    return data.replace(b"\n ", b"\n").replace(b" \n", b"\n").lstrip(b" ")


def _has_empty_row(cells: list[pa.Array]) -> bool:
    empty = None
    for column in cells:
        blank = pc.equal(pc.binary_length(column), 0)
        empty = blank if empty is None else pc.and_(empty, blank)
        if not empty.true_count:
            return False
    return True
