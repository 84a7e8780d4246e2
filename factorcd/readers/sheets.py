"""Excel workbooks. Cells become text, and from there follow the rules of delimited files."""

import datetime
import re
import warnings
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import islice
from typing import IO, Any

import pyarrow as pa

from ..errors import InputError
from . import limits
from .delimited import Reader
from .failures import EmptyError, OneColumnError, choose, excerpt, library
from .files import File, check_ratio
from .headers import find_heading
from .options import ReadOptions
from .records import Dialect, Record
from .tables import Rows, Table

Line = tuple[int, list[str]]  # a row's number, and its cells
_RUN_CELLS = 2**16
_SHEET_ROWS = 2**20  # as in Excel


def open_xlsx(file: File, options: ReadOptions, wide: bool, like: Sequence[str]) -> Table:
    with file.seekable() as stream:
        archive = zipfile.ZipFile(stream)
        unpacked = sum(entry.file_size for entry in archive.infolist())
        check_ratio(unpacked, file)
        limits.check_whole(unpacked, file.name)
        if "_rels/.rels" in archive.namelist() and b"purl.oclc.org/ooxml" in archive.read("_rels/.rels"):
            raise InputError(
                f"{file.name} is a Strict Open XML workbook. Save it as a plain .xlsx, or as CSV."
            )
        sheets = _workbook(stream, file.name).worksheets
        heads = {sheet.title: list(islice(_lines(sheet, options.skip_rows or 0), 300)) for sheet in sheets}
    firsts = {title: next(filter(None, head[0][1])) for title, head in heads.items() if head}
    found = {title: f"starts with {excerpt(cell, 20)}" for title, cell in firsts.items()}
    if not found:
        raise EmptyError(file.name)
    shown = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    likely = [title for title in shown if sum(sum(map(bool, cells)) > 1 for _, cells in heads[title]) > 1]
    title = choose(found, options.array, file.name, likely)
    head = [line for line in heads[title] if not _is_comment(line[1], options)] or heads[title]
    tabular = [cells for _, cells in head if sum(map(bool, cells)) > 1]
    if not tabular:
        raise OneColumnError(
            f"The sheet {title} of {file.name} has only one column. Split it into columns, or save it as CSV."
        )
    left = min(next(at for at, cell in enumerate(cells) if cell) for cells in tabular)
    right = max(map(len, tabular))
    rows = [_padded(cells[left:], right - left) for _, cells in head]
    heading = find_heading(rows, file.name, options, wide, like)
    if heading.start == len(head):
        raise EmptyError(file.name)
    reader = Reader(
        Dialect("", guess_comments=False), heading, options.bad_rows == "skip", ", ".join(heading.columns)
    )
    part = partial(_rows, file, title, reader, head[heading.start][0] - 1, left, options)
    form, types = f"Excel, sheet {excerpt(title)}, {heading.show()}", [pa.string()] * heading.width
    return Table(file.name, form, heading.columns, types, [part], unpacked // (20 * heading.width) + 1, True)


def _rows(
    file: File, title: str, reader: Reader, skip: int, left: int, options: ReadOptions, columns: Sequence[int]
) -> Iterator[Rows]:
    def place(record: Record) -> str:
        return f"{file.name}, sheet {excerpt(title)}, row {record.line:,} ({excerpt(record.text)})"

    with file.seekable() as stream:
        sheet, width = _workbook(stream, file.name)[title], reader.heading.width
        lines = _unmerged(_lines(sheet, skip), sheet)
        while run := list(islice(lines, max(16, _RUN_CELLS // width))):
            kept = {at: _padded(cells[left:], width) for at, cells in run if not _is_comment(cells, options)}
            rows = reader.sift((Record(at, ", ".join(row), row) for at, row in kept.items()), columns, place)
            yield rows._replace(
                left_out=Counter(rows.left_out) + Counter({"of comments": len(run) - len(kept)})
            )


def _unmerged(lines: Iterator[Line], sheet: Any) -> Iterator[Line]:
    """A cell that is merged down several rows stands in each. A streamed sheet does not list such cells."""
    from openpyxl.utils import column_index_from_string

    starts, tail = defaultdict(dict), b""  # type: ignore[var-annotated]
    with sheet._get_source() as xml:
        while data := xml.read(2**20):
            for letters, top, bottom in re.findall(
                rb'mergeCell ref="([A-Z]+)(\d+):[A-Z]+(\d+)"', tail + data
            ):
                starts[int(top)][column_index_from_string(letters.decode()) - 1] = int(bottom)
            tail = data[-64:]
    above: dict[int, tuple[int, str]] = {}  # by column: the last row that it covers, and its text
    for number, cells in lines:
        above = {at: merged for at, merged in above.items() if merged[0] >= number}
        above |= {at: (last, cells[at]) for at, last in starts.get(number, {}).items() if at < len(cells)}
        for at, (_, text) in above.items():
            cells = _padded(cells, at + 1)
            cells[at] = text
        yield number, cells


def _workbook(stream: IO[bytes], name: str) -> Any:
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which we do not read
        openpyxl = library("openpyxl", name)
        return openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)


def _lines(sheet: Any, skip: int) -> Iterator[Line]:
    """The rows that are not empty, each up to its last cell."""
    sheet.reset_dimensions()  # some programs declare a false size
    for number, row in enumerate(islice(sheet.iter_rows(), skip, _SHEET_ROWS), skip + 1):
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float) and not value.is_integer():
        # A fourth decimal keeps 1.234 from looking like a grouped thousand.
        return f"{value!r}0" if repr(value)[-4:-3] == "." and "e" not in repr(value) else repr(value)
    if isinstance(value, int | float) and not isinstance(value, bool):
        shown = cell.number_format  # 000 shows the number 7 as the id 007
        return f"{int(value):0{len(shown) if shown and not shown.strip('0') else 1}d}"
    return str(value)


def _is_comment(cells: list[str], options: ReadOptions) -> bool:
    if options.comment:
        return options.comment != "none" and cells[0].startswith(options.comment)
    return cells[0].startswith("#") and len(cells) == 1


def _padded(cells: list[str], width: int) -> list[str]:
    return cells + [""] * (width - len(cells))
