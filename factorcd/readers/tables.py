"""A table of any format, before its columns have roles."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from . import limits
from .dates import is_date
from .failures import EmptyError, excerpt, listing
from .names import meaning
from .numerals import as_number, is_missing, is_number
from .options import Column, spell

RANGE_INDEX = "__range_index__"  # our name for a nameless one, which a file holds only as start and step
_SAMPLE_BYTES = 2**24  # of text, as in the largest block of a text file
_VIEWS = pa.string_view(), pa.binary_view()
_OTHER_STRINGS = pa.LargeStringArray, pa.StringViewArray
_TEXT_TYPES = pa.string(), pa.large_string(), pa.binary(), pa.large_binary(), *_VIEWS


class Rows(NamedTuple):
    """A run of rows, with the columns that were asked for."""

    columns: Sequence[pa.Array]
    locate: Callable[[int], str]  # where one of these rows stands, for a message
    left_out: Mapping[str, int] = {}


Part = Callable[[Sequence[int]], Iterator[Rows]]  # takes the positions of distinct columns


@dataclass(frozen=True)
class Table:
    name: str
    form: str  # how it is read, in words
    columns: tuple[str, ...]  # as the header has them, or empty without one
    types: Sequence[pa.DataType]
    parts: Sequence[Part]
    rows: int  # a rough count
    text: bool = False  # its cells are a file's text, not typed values
    index: tuple[int, ...] = ()  # the columns that pandas made of its index
    sep: str = ""  # of delimited text

    @property
    def width(self) -> int:
        return len(self.types)

    @cached_property
    def sample(self) -> Sequence[pa.Array]:
        """Every column of the first run of rows."""
        for part in self.parts:
            runs: Any = part(range(self.width))
            with closing(runs):
                for rows in runs:
                    if len(rows.columns[0]):
                        return [plain(column) for column in next(cut_by_bytes(rows, _SAMPLE_BYTES)).columns]
        raise EmptyError(self.name)

    def narrowed(self, columns: Sequence[int]) -> "Table":
        """For a look at a few columns: a typed table with blanks for the others, which are then not read."""
        if self.text:
            return self

        def part(wanted: Sequence[int]) -> Iterator[Rows]:
            for rows in self.parts[0](columns):
                read, blank = dict(zip(columns, rows.columns, strict=True)), pa.nulls(len(rows.columns[0]))
                yield rows._replace(columns=[read.get(at, blank) for at in wanted])

        return replace(self, parts=[part])

    def values(self, column: int) -> list[Any]:
        """Some values of a column, from all over the sample, without the missing ones."""
        cells = self.sample[column]
        some = cells[:: len(cells) // 300 + 1].to_pylist()
        return [cell for cell in some if cell is not None and not is_missing(str(cell))]

    def numbers(self, column: int) -> np.ndarray:
        """The same as finite numbers, in their order. A column of another kind has none."""
        cells = self.values(column) if self.kind(column) == "number" else ()
        numbers = np.array([as_number(cell) if isinstance(cell, str) else cell for cell in cells], float)
        return numbers[np.isfinite(numbers)]

    def role(self, column: int) -> str | None:
        return meaning(self.columns[column])[0] if self.columns else None

    def option(self, column: int) -> Column:
        """The column as an option would name it."""
        return (self.columns and self.columns[column]) or column

    def kind(self, column: int) -> str:
        """What most of a column's cells are: "number", "date", "text", "empty" or "other"."""
        dtype = self.types[column]
        if is_numeric(dtype) or pa.types.is_temporal(dtype):
            return "number" if is_numeric(dtype) else "date"
        if pa.types.is_nested(dtype):
            return "other"
        texts = [str(cell) for cell in self.values(column)]
        if not texts:
            return "empty"
        if 2 * sum(map(is_date, texts)) > len(texts):
            return "date"
        return "number" if 2 * sum(map(is_number, texts)) >= len(texts) else "text"

    def label(self, column: int) -> str:
        return (self.columns and excerpt(self.columns[column], 40)) or f"column {column}"

    def listed(self) -> str:
        """The columns, each with its first value, for a message."""
        firsts = [excerpt(str(cells[0]), 24) for cells in self.sample[:20]]
        firsts += [""] * (self.width - len(firsts))
        return listing(f"{self.label(column)} ({first})" for column, first in enumerate(firsts))

    def find(self, wanted: Column, option: str) -> int:
        """The position of a column that the user named."""
        found = [at for at, name in enumerate(self.columns) if name == wanted]
        if not found and isinstance(wanted, str):
            found = [at for at, name in enumerate(self.columns) if fold(name) == fold(wanted)]
        if len(found) == 1:
            return found[0]
        if (
            not found
            and re.fullmatch(r"-?[0-9]{1,9}", str(wanted))
            and -self.width <= int(wanted) < self.width
        ):
            return int(wanted) % self.width
        raise InputError(
            f"{option} names the column {wanted!r}, but {self.name} has {'several' if found else 'none'} of "
            f"that name. Its columns are {self.listed()}. Give one's name, or its position from 0."
        )

    def matching(self, first: "Table", columns: Sequence[int]) -> list[int]:
        """Where this table has the given columns of the first one of its glob."""
        own = {fold(name): at for at, name in enumerate(self.columns)}
        if self.columns == first.columns or not (self.columns and first.columns):
            if self.width == first.width:
                return list(columns)
        elif len(own) == self.width and all(fold(first.columns[column]) in own for column in columns):
            return [own[fold(first.columns[column])] for column in columns]
        raise InputError(
            f"{self.name} has the columns {listing(map(self.label, range(self.width)))}, but {first.name} "
            f"has {listing(map(first.label, range(first.width)))}. "
            "Give a pattern that matches files of one kind."
        )


def title(tables: Sequence[Table]) -> str:
    more = f" and {len(tables) - 1:,} more" if len(tables) > 1 else ""
    return tables[0].name + more + (f": {tables[0].form}" if tables[0].form else "")


def fold(name: str) -> str:
    return re.sub(r"[\s_.-]+", "", name).casefold()


def is_numeric(dtype: pa.DataType) -> bool:
    types = pa.types
    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean
    return any(test(dtype) for test in tests)


def plain(column: pa.Array) -> pa.Array:
    """The column in one piece, without a dictionary, and with the ordinary type for text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.DictionaryArray):
        column = plain(column.dictionary).take(column.indices)
    return column.cast(pa.string()) if isinstance(column, _OTHER_STRINGS) else column


def cut_by_bytes(rows: Rows, most: int = limits.BATCH_BYTES) -> Iterator[Rows]:
    """The same rows, in runs that have about `most` bytes of text once any dictionaries are written out."""
    texts = [column for column in rows.columns if is_text(column.type)]
    if sum(map(_most_bytes, texts)) <= most:
        yield rows
        return
    ends = np.cumsum(sum(map(_lengths, texts)))
    low = 0
    while low < len(ends):
        high = max(low + 1, int(ends.searchsorted((ends[low - 1] if low else 0) + most, "right")))
        columns = [column[low:high] for column in rows.columns]
        yield Rows(columns, partial(_shifted, rows.locate, low), {} if low else rows.left_out)
        low = high
    if not len(ends):
        yield rows


def is_text(dtype: pa.DataType) -> bool:
    """Whether cells of this type are strings or bytes, which may be of any length."""
    dtype = dtype.value_type if pa.types.is_dictionary(dtype) else dtype
    return dtype in _TEXT_TYPES or pa.types.is_fixed_size_binary(dtype)


def _most_bytes(column: pa.Array) -> float:
    """A quick bound. Dictionaries and views have none, since many cells may refer to the same bytes."""
    return np.inf if pa.types.is_dictionary(column.type) or column.type in _VIEWS else column.nbytes


def _lengths(column: pa.Array) -> np.ndarray:
    if isinstance(column, pa.ChunkedArray):
        return np.concatenate([np.zeros(0, np.int64), *map(_lengths, column.chunks)])
    if pa.types.is_dictionary(column.type):
        lengths = pa.array(_lengths(column.dictionary)).take(column.indices)
    elif column.type in _VIEWS and len(column):  # each view has 16 bytes, and begins with its length
        views = np.frombuffer(column.buffers()[1], np.int32, 4 * len(column), 16 * column.offset)
        lengths = pa.array(views[::4], mask=column.is_null().to_numpy(zero_copy_only=False))
    else:
        lengths = pc.binary_length(column if len(column) else pa.array([], pa.string()))
    return lengths.fill_null(0).to_numpy().astype(np.int64)


def _shifted(locate: Callable[[int], str], first: int, row: int) -> str:
    return locate(first + row)


def counted_from(name: str, first: int, row: int) -> str:
    return f"{name}, row {first + row:,} (counting from 0)"


def skip_advice(bad: int, rows: int, otherwise: str = "Mend them.") -> str:
    """To skip is a remedy for a few bad rows. Many mean that the table is not read as it was meant."""
    if bad <= max(1, rows / 10, min(3, rows / 3)):
        return f"Mend it, or leave out such rows with {spell('bad_rows', 'skip')}."
    return f"So it is with {bad:,} of the {rows:,} rows there. {otherwise}"


def refuse_cell(rows: Rows, bad: np.ndarray, cells: pa.Array, problem: str, other: str = "") -> InputError:
    """`bad` marks rows, and `other` is a remedy that keeps them."""
    row = int(bad.argmax())
    advice = f"{skip_advice(int(bad.sum()), len(bad))} {other}".rstrip()
    return InputError(f"{rows.locate(row)}: '{excerpt(str(cells[row]))}' {problem}. {advice}")


def missing_advice(cells: pa.Array, bad: np.ndarray) -> str:
    word = excerpt(str(cells[int(bad.argmax())]))
    return f"If it marks a missing value, give {spell('missing', [word])}."
