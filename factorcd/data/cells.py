"""The two forms that data takes inside the package: sorted entries, and slabs of a dense array."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..storage.arrays import Loader
from .ids import Ids


class Entries(NamedTuple):
    """A shard: the stored cells of a run of rows of one mode.

    Cells are sorted by row, then by the other modes in order; repeats stay in input order.
    """

    first: int  # the first row's position in its mode
    starts: np.ndarray  # int64 (rows + 1,), from 0
    others: np.ndarray  # int32 (modes − 1, entries): positions in the other modes
    values: np.ndarray  # finite, in the data's dtype
    weights: np.ndarray | None = None  # in the data's dtype; 0 only where a missing cell is kept
    times: np.ndarray | None = None  # float64, NaN if unknown; kept in mode 0 alone

    def loose(self, mode: int) -> "Loose":
        """The same cells with a position in every mode, given that this is a shard of `mode`."""
        rows = np.arange(self.first, self.first + len(self.starts) - 1, dtype=np.int32)
        coords = (*self.others[:mode], np.repeat(rows, np.diff(self.starts)), *self.others[mode:])
        return Loose(coords, self.values, self.weights, self.times)


LoadEntries = Callable[[], Entries]


@dataclass(frozen=True)
class Shard:
    """A loader of `Entries` whose columns can also be loaded one by one."""

    first: int
    starts: Loader
    others: Loader
    values: Loader
    weights: Loader | None = None
    times: Loader | None = None

    def __call__(self) -> Entries:
        weights, times = (None if load is None else load() for load in (self.weights, self.times))
        return Entries(self.first, self.starts(), self.others(), self.values(), weights, times)


def load_column(shard: LoadEntries, name: str) -> np.ndarray:
    return getattr(shard, name)() if isinstance(shard, Shard) else getattr(shard(), name)


class Loose(NamedTuple):
    """Some cells in no particular order, on their way into shards."""

    coords: tuple[np.ndarray, ...]  # int32 positions, an array for each mode
    values: np.ndarray
    weights: np.ndarray | None = None
    times: np.ndarray | None = None

    def select(self, chosen: np.ndarray | slice) -> "Loose":
        weights, times = (None if column is None else column[chosen] for column in self[2:])
        return Loose(tuple(index[chosen] for index in self.coords), self.values[chosen], weights, times)


Part = Callable[[], Loose]  # pickles with its own data or address alone


@dataclass(frozen=True)
class Layout:
    """How one mode is cut into shards. The cuts depend on the data alone."""

    cuts: np.ndarray  # int64 (shards + 1,): shard s holds rows cuts[s] to cuts[s + 1]
    sizes: np.ndarray  # int64 (shards,): entries in each
    shards: tuple[LoadEntries, ...]  # each pickles with its own data or address alone
    resident: bool = False  # the shards are in this process's memory, so keeping them here costs nothing
    on_workers: bool = False  # and so gone when the call ends
    borrowed: bool = False  # the shards read the caller's arrays, which may change once the call ends

    def parts(self, mode: int) -> list[Part]:
        return [partial(_loose, shard, mode) for shard in self.shards]


def _loose(shard: LoadEntries, mode: int) -> Loose:
    return shard().loose(mode)


@dataclass(frozen=True)
class Sparse:
    """Stored cells, sorted once for each mode."""

    ids: tuple[Ids, ...]
    dtype: np.dtype
    layouts: tuple[Layout, ...]
    repeats: int = 0  # entries that name the same cell as an earlier one
    left_out: int = 0  # entries of the input that were NaN: missing cells, not zeros
    valued: bool = True  # false for a table with no value column, where each row counts 1
    from_dense: bool = False  # the cells of a dense array, so that those absent are missing, never zero
    weighted: bool = False
    timed: bool = False
    dated: bool = False  # the times were dates, and so are seconds since 1970
    # Of a table: the `value`, `value_map` and `weight` of `ingest`, by which later tables are read too.
    coding: Mapping[str, Any] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ids))

    @property
    def nnz(self) -> int:
        return int(self.layouts[0].sizes.sum())


@dataclass(frozen=True)
class Dense:
    """An array cut along its `lead` mode. Slabs have that axis first, and NaN in missing cells."""

    ids: tuple[Ids, ...]
    dtype: np.dtype
    lead: int
    cuts: np.ndarray
    slabs: tuple[Loader, ...]  # read-only; a view need not be contiguous
    resident: bool = False  # the slabs are in this process's memory, so keeping them here costs nothing
    total: float = 0.0  # the sum of the observed cells
    squares: float = 0.0  # and of their squares
    missing: int = 0  # cells that are NaN
    negative: int = 0  # cells below zero
    thinnest: float = 1.0  # the least observed share of any row of any mode
    on_workers: bool = False  # and so gone when the call ends
    extent: Sequence[float] | None = None  # the least and the greatest of 0 and the cells, if they are known

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ids))

    @property
    def nnz(self) -> int:
        return math.prod(self.shape) - self.missing

    def placed(self) -> list[tuple[Loader, int, int]]:
        """Each slab with the mode along which it was cut, and its first row."""
        return [(slab, self.lead, int(low)) for slab, low in zip(self.slabs, self.cuts, strict=False)]

    def blank(self) -> Sparse:
        """What the array's cells are sorted into."""
        return Sparse(self.ids, self.dtype, (), from_dense=True)


Cells = Sparse | Dense
Form = TypeVar("Form", bound=Cells)
