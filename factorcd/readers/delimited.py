"""CSV and its relatives, streamed block by block with every cell as text."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from statistics import mode

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from ..errors import InputError
from . import limits
from .dialects import find_dialect, sep_name
from .failures import EmptyError, excerpt
from .files import File
from .forms import refuse_other_forms
from .headers import Heading, find_heading
from .names import names_pair
from .numerals import contains, is_number
from .options import ReadOptions, spell
from .records import (
    FORMULA,
    RARE_MARKS,
    Dialect,
    Record,
    are_alike,
    is_comment,
    is_remark,
    split,
    swallows_rows,
)
from .sources import COMMENT_OR_ROW
from .tables import Rows, Table, plain, skip_advice
from .text import BLOCK_BYTES, Block, Span, open_text


def open_csv(file: File, options: ReadOptions, wide: bool, like: Sequence[str] = ()) -> Table:
    span, skipped = open_text(file, options.encoding), options.skip_rows or 0
    head = span.head(skipped)
    declared = re.match(r'"?sep=(.)"?[,;\t]*\n', head, re.IGNORECASE)
    if declared:
        head, skipped = head[declared.end() :], skipped + 1
    if not head.strip():
        raise EmptyError(file.name)
    dialect = find_dialect(head, file.name, options, declared[1] if declared else None)
    reader, start = _find_reader(span, head, skipped, dialect, options, wide, like)
    spans = span.cut() if skipped < 1000 else [span]  # the first part must hold all that is skipped
    parts = [partial(reader.rows, part, 0 if part.start else skipped + start) for part in spans]
    form = f"{excerpt(sep_name(dialect.sep))}-separated, {span.encoding_name}, {reader.heading.show()}"
    columns = tuple(_unguarded(pa.array(reader.heading.columns, pa.string())).to_pylist())
    types, rows = [pa.string()] * reader.heading.width, span.rough_lines(head)
    return Table(file.name, file.described(form), columns, types, parts, rows, True, sep=dialect.sep)


def _find_reader(
    span: Span,
    head: str,
    skipped: int,
    dialect: Dialect,
    options: ReadOptions,
    wide: bool,
    like: Sequence[str],
) -> tuple["Reader", int]:
    """And the line of the head at which the rows begin."""
    name = span.file.name
    every = [r for r in islice(split(head, dialect), 2000) if r.fields is None or any(r.fields)]
    records = _table_records(every, dialect, name)
    refuse_other_forms(records, name, options)
    heading = find_heading([r.fields or [r.text] for r in records], name, options, wide, like)
    if heading.start == len(records):
        raise EmptyError(name)
    above, (first, *later) = records[: heading.start], records[heading.start :]
    header = above[-1 - heading.units].text if heading.columns else ""
    trailing = max(0, len(first.fields or ()) - heading.width)
    reader = Reader(dialect, heading, options.bad_rows == "skip", header, trailing, records[-1].fields or ())
    if first.fields and not (header or reader.skip_broken or reader.fits(first)):
        top = skipped + next(filter(reader.fits, later), first).line
        advice = f"If sizes or a title stand above the table, give {spell('skip_rows', top)}; else mend it."
        raise reader.refusal(span.place(0, skipped + first.line, first.text), first, advice)
    below = (r for r in every if not above or r.line > above[-1].line)
    return reader, next(r.line for r in below if r is first or reader.may_be_row(r))


def _table_records(records: list[Record], dialect: Dialect, name: str) -> list[Record]:
    """Those that are not comments. A header may be written as a comment."""
    bare = [record for record in records if not is_remark(record.text, dialect)]
    width = mode(len(record.fields or ()) for record in bare or records) if records else 0
    above = [record for record in records if bare and record.line < bare[0].line][-1:]
    kept = [record for record in records if not is_comment(record, dialect, width)]
    for record in above:
        fields = next(split(record.text.lstrip("#%/ ") + "\n", dialect), record).fields or []
        if len(fields) == width and names_pair(fields) and not names_pair(bare[0].fields or []):
            kept = [record._replace(fields=fields), *(other for other in kept if other.line > record.line)]
    hashed = [r for r in kept[1:] if is_remark(r.text, dialect) and is_number((r.fields or [""])[0][1:])]
    if hashed and bare and all(is_number((record.fields or [""])[0]) for record in bare[1:]):
        raise InputError(
            f"In {name}, the line '{excerpt(hashed[0].text)}' may be a comment or a row. "
            f"Give {spell('comment', hashed[0].text.lstrip()[0])} or {spell('comment', 'none')}."
        )
    if not kept:
        raise EmptyError(name)
    return kept


@dataclass(frozen=True)
class Reader:
    dialect: Dialect
    heading: Heading
    skip_broken: bool
    header: str = ""  # as written, since files that were joined repeat it
    trailing: int = 0  # separators after the last cell
    model: Sequence[str] = ()  # a row of data

    def rows(self, span: Span, skip: int, columns: Sequence[int]) -> Iterator[Rows]:
        size = min(max(BLOCK_BYTES, 2**10 * self.heading.width), 2**24)
        open_record = Block(b"", 0)
        for data, before in span.blocks(size, skip):
            block = Block(open_record.data + data, before - len(open_record.data))
            end = _closed_length(block.data, self.dialect.quote.encode())
            if (cells := self._regular(block.data[:end], columns)) is not None:
                rows = Rows(cells, partial(self._locate, span, block))
                open_record = Block(block.data[end:], block.before + end)
            else:
                rows, open_record = self._irregular(span, block, columns, last=False)
            yield _without_guards(rows, block)
        if open_record.data:
            yield _without_guards(self._irregular(span, open_record, columns, last=True)[0], open_record)

    def sift(self, records: Iterable[Record], columns: Sequence[int], place: Callable[[Record], str]) -> Rows:
        """The records that are rows. The others are counted, or refused if they are broken."""
        kept: list[Record] = []
        broken: list[Record] = []
        left_out: Counter[str] = Counter()
        for record in records:
            if reason := self._not_data(record):
                left_out[reason] += 1
            else:
                (kept if self.fits(record) else broken).append(record)
        if broken and not self.skip_broken:
            check = "Check the separator, and that cells with one inside, as a decimal comma, have quotes."
            advice = skip_advice(len(broken), len(broken) + len(kept), check)
            raise self.refusal(place(broken[0]), broken[0], advice)
        cells = [pa.array([(r.fields or ())[column] for r in kept], pa.string()) for column in columns]
        return Rows(cells, lambda row: place(kept[row]), left_out + Counter(broken=len(broken)))

    def fits(self, record: Record) -> bool:
        fields, width = record.fields or [], self.heading.width
        return len(fields) >= width and not any(fields[width:])

    def may_be_row(self, record: Record) -> bool:
        """Whether a line that is only guessed to be a comment is written like the rows."""
        fields = record.fields or [""]
        return not self.dialect.comment and bool(fields[0].strip("#%/")) and are_alike(fields, self.model)

    def refusal(self, place: str, record: Record, advice: str) -> InputError:
        if record.fields is None:
            return InputError(
                f"{place} opens a quote that it never closes, or only after other rows. If quotes are plain "
                f"characters in this file, give {spell('quote', 'none')}; if a cell does span those lines, "
                f"{spell('quote', self.dialect.quote)}. {advice}"
            )
        if (mark := record.text.lstrip()[0]) in RARE_MARKS and mark != self.dialect.sep:
            advice += f" If {mark} starts a comment, give {spell('comment', mark)}."
        cells = f"{sep_name(self.dialect.sep)}-separated cells" if self.dialect.sep else "cells"
        found, width = len(record.fields), self.heading.width
        return InputError(f"{place} has {found:,} {cells}, but the table has {width:,} columns. {advice}")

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
        if quoted and dialect.row_cells and table.num_rows < _count(b"\n", data) and self._has_strays(data):
            return None
        cells = list(map(plain, table.columns))
        if not quoted and (not data.isascii() or any(pad != sep and pad in data for pad in _PADDING)):
            cells = [pc.utf8_trim_whitespace(column) for column in cells]
        if not table.num_rows or any(pc.max(pc.binary_length(c)).as_py() for c in cells[len(columns) :]):
            return None
        return None if _has_empty_row(cells) else cells[: len(columns)]

    def _has_extras(self, data: bytes) -> bool:
        """Whether a line may be a comment, or the header again."""
        for mark in map(str.encode, self.dialect.marks):
            if mark[:1] in data and re.search(rb"\n[ \t]*" + re.escape(mark), b"\n" + data):
                return True
        header = self.header.encode()
        letter = header.strip(b"\"' ,;\t")[:1]  # absent from a block of numbers, and quick to look for
        return bool(letter) and letter in data and header + b"\n" in data

    def _has_strays(self, data: bytes) -> bool:
        """Whether a quote swallows rows. It can only where a line inside quotes is as wide as a row."""
        dialect, letters = self.dialect, np.frombuffer(data, np.uint8)
        marks = "\n", dialect.quote, dialect.sep
        feeds, quotes, seps = (np.flatnonzero(letters == ord(mark)) for mark in marks)
        inside = quotes.searchsorted(feeds) % 2 == 1
        cells = np.diff(seps.searchsorted(feeds)) + 1  # of the line after each feed
        full = cells >= dialect.row_cells if dialect.sep == " " else cells == dialect.row_cells
        starts = np.append(0, feeds[~inside] + 1)  # of the records
        suspects = np.unique(starts.searchsorted(feeds[:-1][inside[:-1] & full], side="right")) - 1
        return any(swallows_rows(data[starts[at] : starts[at + 1] - 1].decode(), dialect) for at in suspects)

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
        records, rest = list(split(block.data.decode(), self.dialect)), b""
        near_end = block.data[: -limits.QUOTED_BYTES].count(b"\n") + (len(block.data) > limits.QUOTED_BYTES)
        for at, record in enumerate(() if last else records):
            if record.fields is None and record.line >= near_end:
                records, rest = records[:at], block.data.split(b"\n", record.line)[-1]
                break
        rows = self.sift(records, columns, lambda record: span.place(block.before, record.line, record.text))
        return rows, Block(rest, block.before + len(block.data) - len(rest))

    def _not_data(self, record: Record) -> str | None:
        if record.fields is not None and not any(record.fields):
            return "empty"
        if is_comment(record, self.dialect, self.heading.width + self.trailing):
            return COMMENT_OR_ROW if self.may_be_row(record) else "of comments"
        again = record.fields and record.text == self.header
        return "of headers" if again and not all(map(is_number, self.heading.columns)) else None

    def _locate(self, span: Span, block: Block, row: int) -> str:
        record = next(islice(split(block.data.decode(), self.dialect), row, None))
        return span.place(block.before, record.line, record.text)


_PADDING = (b" ", b"\t", b"\x0b", b"\x0c", b"\x1c", b"\x1d", b"\x1e", b"\x1f")


def _count(byte: bytes, data: bytes) -> int:
    """Quicker than `bytes.count`, and other threads run meanwhile."""
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord(byte)))


def _closed_length(data: bytes, quote: bytes) -> int:
    """Without a record at the end whose quote is still open, so that Arrow can parse all before it."""
    end, unclosed = len(data), bool(quote) and quote in data and _count(quote, data) % 2 == 1
    while unclosed and len(data) - end < limits.QUOTED_BYTES:
        start = data.rfind(b"\n", 0, data.rfind(quote, 0, end)) + 1
        end, unclosed = start, data.count(quote, start, end) % 2 == 0
    return end if len(data) - end < limits.QUOTED_BYTES else len(data)


def _without_guards(rows: Rows, block: Block) -> Rows:
    return rows._replace(columns=list(map(_unguarded, rows.columns))) if b"'" in block.data else rows


def _unguarded(cells: pa.Array) -> pa.Array:
    return pc.replace_substring_regex(cells, f"^'({FORMULA})", r"\1") if contains(cells, b"'") else cells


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
