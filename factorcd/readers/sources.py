"""The three kinds of source that every reader returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..errors import warn
from .options import spell

if TYPE_CHECKING:
    import pyarrow as pa

Labels = tuple[np.ndarray | None, ...]  # per mode, in the array's order; None where ids are positions
Box = tuple[slice, ...]
Names = tuple[str | None, ...]
COMMENT_OR_ROW = "that may be comments"  # a reason to leave rows out


class Batch(NamedTuple):
    """A run of a long table's rows.

    An id column of a text file comes as int64 in the batches where every id is a plainly written integer,
    and as strings in the others. Casting the former to strings gives back the file's text.
    """

    ids: tuple[pa.Array, ...]  # no nulls and no dictionaries
    values: np.ndarray | None  # no NaN, but infinities are left in
    times: np.ndarray | None  # float64: numbers as written, dates as seconds since 1970; NaN if empty
    left_out: Mapping[str, int]  # rows, by reason
    weights: np.ndarray | None = None  # no NaN


@dataclass(frozen=True)
class TableSource:
    """A long table, as parts that can be pickled and read independently, each in level memory."""

    names: tuple[str, ...]  # of the id columns
    parts: Sequence[Callable[[], Iterator[Batch]]]
    text_ids: bool  # the ids were text in a file, so their type is still to be decided
    rows: int  # a rough count
    reading: str
    id_letters: float = 0  # the bytes of text in a row's ids, going by the first rows
    dated: bool = False  # see `Sparse`, for both
    coding: Mapping[str, Any] | None = None
    weighted: bool = False

    def describe(self, shape: Sequence[int] = (), left_out: Mapping[str, int] | None = None) -> str:
        """How the table was read. The shape and the rows left out are known to whoever read the parts."""
        return "; ".join(filter(None, [self.reading, show_shape(shape), show_left_out(left_out or {})]))


@dataclass(frozen=True)
class SparseSource:
    """A SciPy sparse array or matrix of any format and order, which may be the caller's own."""

    array: Any
    names: Names
    labels: Labels
    reading: str

    def describe(self) -> str:
        return f"{self.reading}; {show_shape(self.array.shape)} with {self.array.nnz:,} stored cells"


@dataclass(frozen=True)
class DenseSource:
    """An array that is read box by box.

    `block(box)()` is `array[box]`, with NaN in masked cells, for a slice of step 1 along each leading axis.
    The callable pickles with that box's data or address alone.
    """

    shape: tuple[int, ...]
    dtype: np.dtype  # bool, integer or float
    block: Callable[[Box], Callable[[], np.ndarray]]
    in_memory: bool
    names: Names
    labels: Labels
    reading: str
    chunks: tuple[int, ...] | None = None  # boxes cut at multiples of these read nothing twice
    from_file: bool = False
    # Of a Dask array: given the edges along each axis, its boxes in C order, as parts of one graph.
    delayed: Callable[[Sequence[Sequence[int]]], list[Any]] | None = None

    def describe(self) -> str:
        return f"{self.reading}; {show_shape(self.shape)}"


Source = TableSource | SparseSource | DenseSource


def show_shape(shape: Sequence[int]) -> str:
    return " × ".join(f"{size:,}" for size in shape)


def show_left_out(left_out: Mapping[str, int]) -> str:
    counts = [f"{count:,} {reason}" for reason, count in left_out.items() if count]
    return f"rows left out: {', '.join(counts)}" if counts else ""


def warn_of_left_out(left_out: Mapping[str, int], kept: int, line: str) -> None:
    if count := left_out.get(COMMENT_OR_ROW):
        warn(
            f"{count:,} lines that are written like rows were left out, since they start as comments do. "
            f"Give {spell('comment', 'none')} to read them, or name the mark of true comments, as in "
            f"{spell('comment', '#')}. Read {line}"
        )
    elif sum(left_out.values()) > kept:
        warn(f"Most of the table's rows were left out. If that is not meant, name its columns. Read {line}")
