"""Where a table starts among the first rows of a file or sheet, and whether its first row names columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError
from . import limits
from .dates import is_date
from .failures import excerpt
from .names import is_unnamed, meaning, names_pair
from .numerals import as_number, is_missing, is_number, read_number
from .options import ReadOptions, spell
from .tables import fold

Row = list[str]
_MOST_TITLE_ROWS = 100


@dataclass(frozen=True)
class Heading:
    start: int  # rows above the first row of data, with the header
    columns: tuple[str, ...]  # empty without a header
    width: int  # without the empty columns that trailing separators make
    units: bool = False  # a row of them follows the header

    def show(self) -> str:
        above = self.start - bool(self.columns) - self.units
        said = ("header" if self.columns else "no header") + " and units" * self.units
        return said + f", {above:,} title row{'s' * (above > 1)} skipped" * (above > 0)


def find_heading(
    rows: list[Row], name: str, options: ReadOptions, wide: bool, like: Sequence[str]
) -> Heading:
    """Takes rows that each have some text. `like` has the columns of an earlier file of the same glob."""
    width = _usual_width(rows)
    top = 0 if options.skip_rows is not None else _first_row(rows, width)
    if wide and top and options.header is not False and len(rows[top - 1]) == width - 1:
        top -= _is_axis(rows[top - 1], rows[top], bool(options.header))
    first, body = _trimmed(rows[top], width), [_trimmed(row, width) for row in rows[top + 1 : top + 200]]
    limits.check_columns(max(width, len(first)), name)
    body = [row for row in body if len(row) == width]
    if len(rows[top]) == width - 1 and options.header is not False and _has_row_names(first, body, wide):
        first = ["", *first]
    header, body = options.header, body if len(first) == width else []
    if header is None and like:
        header = sorted(map(fold, first)) == sorted(map(fold, like)) or bool(_is_header(first, body, wide))
    elif header is None:
        header = _is_header(first, body, wide)
    if header is None:
        raise InputError(
            f"The first row of {name} ({excerpt(', '.join(first))}) may name the columns or be data. "
            f"Give {spell('header', True)} or {spell('header', False)}."
        )
    if header:
        units = len(rows) > top + 2 and _is_units(rows[top + 1], rows[top + 2])
        return Heading(top + 1 + units, tuple(first), len(first), units)
    # Without a header, a row above that looks like data is a broken row, not a title.
    broken = (at for at, row in enumerate(rows[:top]) if is_number(row[0]) or _resembles(row[0], first[:1]))
    return Heading(next(broken, top), (), width)


def _is_axis(row: Row, below: Row, stated: bool) -> bool:
    """Whether a row that is one cell short has numbers as names, such as wavelengths, over the data."""
    numbers = len(row) > 1 and all(map(_is_data, row)) and any(map(_is_data, below[1:50]))
    return numbers and (stated or (len(row) > 2 and (_is_ordered(row) or not _is_data(below[0]))))


def _is_ordered(cells: Row) -> bool:
    numbers = list(map(as_number, cells))
    return numbers in (sorted(numbers), sorted(numbers, reverse=True))


def _has_row_names(first: Row, body: list[Row], wide: bool) -> bool:
    """R's header is one cell short, and the first column then has a label of its own for each row."""
    labels = [row[0] for row in body]
    if len(set(labels)) < len(labels) or (not wide and any(map(_is_data, first))):
        return False
    if any(map(is_number, labels)):  # a few rows may as well each have a cell too many
        return len(labels) > 4 or (wide and not any(meaning(name)[0] for name in first[:1]))
    return wide or not names_pair(first)


def _usual_width(rows: list[Row]) -> int:
    lengths = Counter(len(row) for row in rows if _filled(row) > 1) or Counter(map(len, rows))
    usual = max(lengths, key=lambda length: (lengths[length], length))
    return max(len(_trimmed(row, 0)) for row in rows if len(row) == usual)


def _trimmed(row: Row, width: int) -> Row:
    end = len(row)
    while end > width and not row[end - 1]:
        end -= 1
    return row[:end]


def _filled(row: Row) -> int:
    return len(row) - row.count("")


def _is_data(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _first_row(rows: list[Row], width: int) -> int:
    """The first row that is not a title: the header, or else the first that is as wide as the table."""
    early = rows[:_MOST_TITLE_ROWS]
    full = [at for at, row in enumerate(early) if len(_trimmed(row, width)) == width and _filled(row) > 1]
    data_rows = (at for at in full if any(map(_is_data, early[at][:50])) and _filled(early[at]) == width)
    data = next(data_rows, len(early))
    for at, row in enumerate(early[: data + 1]):
        if names_pair(row) and _filled(row) >= width - 1:
            return at
    if not full:
        return 0
    # A header below a title that a spreadsheet padded with separators, or below notes such as "Date, 1 May".
    worded = [at for at, row in enumerate(early[: max(data, 1) + 3]) if _is_worded(row, width)]
    for at in worded:
        notes = all(_filled(row) < _filled(early[at]) and not _is_data(row[0]) for row in early[:at])
        following = early[at + 1 : at + 2]
        if notes and following and any(map(_is_data, following[0][:50])):
            return at
    return full[0]


def _is_units(row: Row, below: Row) -> bool:
    """Whether a row has words over the numbers below, and either no id or only brackets."""
    over_numbers = any(cell and is_number(other) for cell, other in zip(row, below, strict=False))
    bracketed = all(cell[0] + cell[-1] in ("()", "[]") for cell in row if cell)
    return over_numbers and not any(map(_is_data, row)) and (bracketed or not row[0])


def _is_worded(row: Row, width: int) -> bool:
    return width - 1 <= _filled(row) <= width and _filled(row) > 1 and not any(map(_is_data, row))


def _is_header(first: Row, body: list[Row], wide: bool) -> bool | None:
    """None where the rows do not tell."""
    if names_pair(first):
        return True
    shown = range(min(len(first), 200))
    columns = [[row[at] for row in body if not is_missing(row[at])] for at in shown]
    numeric = [at for at in shown if columns[at] and 2 * sum(map(_is_data, columns[at])) > len(columns[at])]
    words = [at for at in shown if not _is_data(first[at]) and not is_missing(first[at])]
    known = [at for at in words if meaning(first[at])[0] and first[at] not in columns[at]]
    if not any(_is_data(first[at]) for at in shown):
        like_data = [at for at in words if at not in numeric and _resembles(first[at], columns[at])]
        over_numbers = [at for at in words if at in numeric]
        if len(over_numbers) > 1 or (known and len(known) >= len(like_data)) or not first[0]:
            return True
        if like_data:
            return False
        if over_numbers or any(len({_form(cell) for cell in columns[at]} - {"a"}) == 1 for at in words):
            return True
        return False if len(words) < len(first) or any(first[at] in columns[at] for at in shown) else None
    if len(known) > 1 and len(known) > len(shown) - len(words):
        return True
    return _labels_are_numbers(first, columns, numeric, wide)


def _labels_are_numbers(first: Row, columns: list[Row], numeric: list[int], wide: bool) -> bool | None:
    """Whether a first row with numbers holds labels, such as years, item ids or wavelengths."""
    corner, rest = first[0], first[1 : len(columns)]
    named = wide and meaning(corner)[0] is not None and not _resembles(corner, columns[0])
    if named or len(rest) < 2 or len(set(rest)) < len(rest) or any(map(is_missing, rest)) or not numeric:
        return named
    if sum(not _is_data(cell) and at in numeric for at, cell in enumerate(rest, 1)) > max(1, len(rest) // 2):
        return True
    numbers, ordered = list(map(as_number, rest)), _is_ordered(rest)
    if first[: len(columns)] == [str(at) for at in range(len(columns))]:  # as pandas names columns
        fractions = any(cells and not any(cell.isdigit() for cell in cells) for cells in columns)
        return True if fractions or len(first) > 5 else None
    if all(map(is_date, rest)) and not any(map(is_date, columns[1])):
        return True
    side = columns[0]
    counted = len(set(side)) == len(side) > 1 and (all(map(str.isdigit, side)) or (ordered and len(rest) > 4))
    if not corner and (0 not in numeric or counted):
        return True if wide or len(rest) > 3 else (None if ordered else False)
    if not (wide or len(first) > 9):
        return False
    if corner and not _is_data(corner) and not is_missing(corner):
        labels = ordered or all(map(str.isdigit, rest))
        if meaning(corner)[0] or is_unnamed(corner) or (0 in numeric and labels) or "\\" in corner:
            return not _resembles(corner, columns[0])
        if _resembles(corner, columns[0]):
            return False
    parsed = (read_number(cell, ".") for cells in columns[1:] for cell in cells[:20])
    below = [number for number in parsed if number is not None]
    apart = below and (min(numbers) > max(below) or max(numbers) < min(below))
    finer = all(cell.isdigit() for cell in rest) and 2 * sum(number % 1 != 0 for number in below) > len(below)
    return None if ordered and len(rest) > 2 and (apart or finer) else False


def _form(cell: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+(?: [^\W\d]+)*", "a", cell))


def _resembles(cell: str, column: Sequence[str]) -> bool:
    """Whether a cell is written like the ids below it, as u17 is like u203."""
    if cell in column:
        return True
    stem = re.sub(r"\d+", "9", cell)
    alike = sum(re.sub(r"\d+", "9", other) == stem for other in column)
    coded = len(cell) > 7 and stem != cell and all(len(other) == len(cell) for other in column)
    return bool(column) and ((stem != cell and 2 * alike >= len(column)) or coded)
