"""The two forms that data takes inside the package: sorted entries, and slabs of a dense array."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from .ids import Ids


class Entries(NamedTuple):
    """A shard: the stored cells of a run of rows of one mode.

    Cells are sorted by row, then by the other modes in order; repeats stay in input order.
    """

    first: int  # the first row's position in its mode
    starts: np.ndarray  # int64 (rows + 1,), from 0
    others: np.ndarray  # int32 (modes − 1, entries): positions in the other modes
    values: np.ndarray  # finite, in the data's dtype
    weights: np.ndarray | None = None  # positive, in the data's dtype
    times: np.ndarray | None = None  # kept in mode 0 alone


@dataclass(frozen=True)
class Layout:
    """How one mode is cut into shards. The cuts depend on the data alone."""

    cuts: np.ndarray  # int64 (shards + 1,): shard s holds rows cuts[s] to cuts[s + 1]
    sizes: np.ndarray  # int64 (shards,): entries in each
    shards: tuple[Callable[[], Entries], ...]  # each pickles with its own data or address alone


@dataclass(frozen=True)
class Sparse:
    """Stored cells, sorted once for each mode."""

    ids: tuple[Ids, ...]
    dtype: np.dtype
    layouts: tuple[Layout, ...]
    repeats: int = 0  # entries that name the same cell as an earlier one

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
    slabs: tuple[Callable[[], np.ndarray], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.ids))


Cells = Sparse | Dense
