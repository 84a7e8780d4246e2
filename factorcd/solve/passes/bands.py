"""Bands: the tall factor stays where it is, and a short mode's row problems are sums over runs of its shards.

Which modes are summed, and where the bands end, follows from the data and the settings alone. So threads and
any number of workers add the same numbers in the same order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ... import recycling
from ...data.cells import Sparse
from ...kernels import bands as kernel
from ...kernels.entries import MIN_ENTRIES
from ...kernels.jit import frozen
from ...kernels.vectors import Width, padded_width
from ...runners.base import Held
from ...runners.tree import Tree
from ...runtime.scratch import ScratchArray
from ..objective.priors import Prior
from ..rows.problem import Tables, Terms, batches, rotated
from .tables import FixedFactors, moment_columns, moments_of

LEAST_BYTES = 2**25  # of a tall factor. A smaller one is cheap to copy, and its table stays in cache
_THIN_FROM = 16  # times that, where a short row has few entries in a band: sums then treble that mode's time
SAVING = 4  # times less that the sums must hold than the tall factor: they go out and come back
WIDEST = 32  # columns up to which adding up a Hessian for each entry is as fast as gathering rows
_HUGE_PAGE = 2**21
# A band's entries for each short row: with ample ones, adding up the bands costs little. Large data makes do
# with scant ones, and bands of a few shards, so that many cores have work.
_AMPLE, _SCANT, _BAND_SHARDS = 64, 8, 8
_USUAL_BANDS, _LEAST_BANDS = 32, 8  # the latter where even twice scant ones would not fill the former
_MERGED_SHARDS, _MERGED_NUMBERS = 16, 2**16  # the fewest that merging leaves, and the most sums in each


class Bands(NamedTuple):
    tall: int  # the mode that is cut into bands
    shards: list[range]  # of that mode, in each band
    summed: dict[int, int]  # the modes that are solved from sums, with the numbers in a row's sums

    @property
    def places(self) -> list[float]:
        """For each shard, so that a worker has whole bands."""
        return [number / len(self.shards) for number, band in enumerate(self.shards) for _ in band]


def is_tall(cells: Sparse, prior: Prior) -> bool:
    """Whether the largest factor is worth leaving where it is."""
    return _tall_bytes(cells, prior) >= LEAST_BYTES and cells.nnz >= max(cells.shape)


def _tall_bytes(cells: Sparse, prior: Prior) -> int:
    return max(cells.shape) * (prior.columns.width + _moment_columns(prior)) * prior.dtype.itemsize


def _moment_columns(prior: Prior) -> int:
    return moment_columns(prior.columns.width, prior.covariance_size) if prior.covariance_form else 0


def cut_bands(cells: Sparse, prior: Prior, steps: Sequence[int | None]) -> Bands | None:
    """None if no mode is short enough. `steps` are each mode's `RowSolver.passes`."""
    shape, width = cells.shape, prior.columns.width
    tall, summed = shape.index(max(shape)), {}
    moments = _moment_columns(prior)
    for mode, passes in enumerate(steps):
        hessian = 0 if passes else width * (width + 1) // 2
        travelling = (passes or 1) * width + moments + hessian
        short = SAVING * travelling * shape[mode] <= (width + moments) * shape[tall]
        is_thin = cells.nnz < _USUAL_BANDS * _SCANT * shape[mode]
        if is_thin and _tall_bytes(cells, prior) < _THIN_FROM * LEAST_BYTES:
            continue
        if short and (passes or width <= WIDEST) and mode not in prior.fixed_modes:
            summed[mode] = width + moments + hessian
    return _banded(cells, tall, summed) if summed else None


def slab_bands(cells: Sparse, lead: int, width: int, steps: Sequence[int | None]) -> Bands | None:
    """For the entries of slabs, whose other modes have no shards. None if their Hs are too large to sum."""
    others = {mode: passes for mode, passes in enumerate(steps) if mode != lead}
    if width > WIDEST and not all(others.values()):
        return None
    hessian = width * (width + 1) // 2
    return _banded(cells, lead, {mode: width + (0 if passes else hessian) for mode, passes in others.items()})


def _banded(cells: Sparse, tall: int, summed: dict[int, int]) -> Bands:
    shape, shards = cells.shape, len(cells.layouts[tall].shards)
    per_row = cells.nnz // max(shape[mode] for mode in summed)
    least = min(max(per_row // (2 * _SCANT), _LEAST_BANDS), _USUAL_BANDS)
    wanted = max(least, per_row // _AMPLE, min(shards // _BAND_SHARDS, per_row // _SCANT))
    depth = wanted.bit_length() - 1
    runs = (Tree(shards, depth, stretch).leaves for stretch in range(2**depth))
    return Bands(tall, [run for run in runs if run], summed)


class TallShard(NamedTuple):
    terms: Held
    rows: ScratchArray
    covariances: ScratchArray | None


@dataclass(frozen=True)
class Summand:
    """The task that gives one band's part of a sum, for a block of a short mode's rows.

    A part is (vectors, scalars), as the kernel's `kind` defines them.
    """

    kind: int
    background: float
    place: int  # of the short mode among the tall one's others
    block: range
    is_whole: bool  # whether the block is the whole mode
    basis: np.ndarray | None  # to apply to the tall rows
    second_order: str | None = None  # "hessians": Σ c zzᵀ, packed; "moments": Σ c E[zzᵀ], as in `Tables`
    change: Callable[..., Terms] | None = None  # of a shard's terms, given those, its rows and `present`

    __name__ = "sum_bands"

    def __call__(
        self,
        shards: Sequence[TallShard],
        fixed: Tables | FixedFactors | None,
        points: np.ndarray | None,
        present: Tables | FixedFactors | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`fixed` has a tensor's further modes, and `present` all but the tall one."""
        dtype, width = shards[0].rows.dtype, shards[0].rows.shape[1]
        if self.second_order:
            given = shards[0].covariances if self.second_order == "moments" else None
            width = moment_columns(width, given.shape[1] if given else None)
        columns, count = padded_width(width, dtype), len(self.block)
        vectors = _zeros(count * (self.kind != kernel.CURVATURE), columns, dtype)
        scalars = np.zeros((count * (self.kind in (kernel.GRADIENT, kernel.CURVATURE)), 2))
        table = vectors[:0] if points is None else _as_table(points, columns)
        for shard in shards:
            terms, rows = shard.terms.get(), shard.rows()
            terms = self.change(terms, rows, present) if self.change else terms
            self._add(terms, rows, shard.covariances, fixed, frozen(table), (vectors, scalars))
        return vectors[:, :width], scalars

    def _add(
        self,
        terms: Terms,
        rows: np.ndarray,
        spread: ScratchArray | None,
        fixed: Any,
        points: np.ndarray,
        sums: tuple,
    ) -> None:
        vectors, scalars = sums
        terms = terms if self.is_whole else _within(terms, self.place, self.block)
        index, others = frozen(terms.others[self.place][None]), None
        table, firsts = points[:0], np.zeros(0, np.int64)
        if fixed is not None:
            tables, rest = fixed.for_shard(terms._replace(others=_without(terms.others, self.place)))
            table, firsts = tables.moments if self.second_order else tables.rows, tables.first_rows
            others = frozen(rest.others)
        rows = rotated(rows, self.basis)
        spans, covariances = [slice(0, len(rows))], None
        if self.second_order:
            terms, spans = terms.excess(self.background), list(batches(rows))
            if self.second_order == "moments" and spread:
                covariances = spread()
        for span in spans:
            own = rows[span]
            if self.second_order:
                own = moments_of(own, None if covariances is None else covariances[span])
            entries = terms.rows(span).starts, index, others, terms.targets, terms.weights
            factors = rows.dtype.type(self.background), frozen(own), table, firsts
            kernel.add_sums(*entries, *factors, self.kind, points, Width(vectors), vectors, scalars)


def count_entries(shards: Sequence[Held], place: int, size: int) -> np.ndarray:
    """A band's part of each short row's count."""
    counts = np.zeros(size, np.int64)
    for terms in (shard.get() for shard in shards):
        counts += np.bincount(terms.others[place, : terms.starts[-1]], minlength=size)
    return counts


def blocks(cuts: np.ndarray, most_rows: int) -> list[range]:
    """Runs of a short mode's shards that are summed at a time. They do not change any row's sum."""
    edges = [0]
    for number in range(1, len(cuts) - 1):
        if cuts[number + 1] - cuts[edges[-1]] > most_rows:
            edges.append(number)
    return [range(*pair) for pair in pairwise([*edges, len(cuts) - 1])]


def merged_cuts(cuts: np.ndarray, numbers: int) -> np.ndarray:
    """Fewer shards for a mode whose rows have sums of so many numbers.

    The data cuts a mode by its entries. With sums in their place, most shards would be too small for a task.
    """
    runs = blocks(cuts, min(int(cuts[-1]) // _MERGED_SHARDS, _MERGED_NUMBERS // numbers))
    return cuts[[0, *(run.stop for run in runs)]]


def _without(others: np.ndarray, place: int) -> np.ndarray:
    """With no copy, where that place is at either end."""
    if place == 0:
        return others[1:]
    return others[:place] if place == len(others) - 1 else np.delete(others, place, 0)


def _as_table(points: np.ndarray, columns: int) -> np.ndarray:
    """Padded to so many columns, and on whole cache lines. Copied only if it must be."""
    if points.shape[1] == columns and points.flags.c_contiguous and not points.ctypes.data % 64:
        return points
    table = _zeros(len(points), columns, points.dtype)
    table[:, : points.shape[1]] = points
    return table


def _zeros(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """If large, on whole huge pages, since its rows are met in no order."""
    nbytes = rows * columns * dtype.itemsize
    boundary = _HUGE_PAGE if nbytes > _HUGE_PAGE else 64
    raw = recycling.empty((nbytes + 2 * boundary,), np.dtype(np.uint8))
    array = np.ndarray((rows, columns), dtype, raw, -raw.ctypes.data % boundary)
    array[:] = 0
    return array


def _within(terms: Terms, place: int, block: range) -> Terms:
    """The entries of a block of the short mode's rows, numbered from its first."""
    index = terms.others[place, : terms.starts[-1]]
    kept = np.flatnonzero((index >= block.start) & (index < block.stop))
    chosen = np.pad(kept, (0, max(0, MIN_ENTRIES - len(kept))))
    others = terms.others[:, chosen]
    others[place] = (others[place] - block.start).clip(0, len(block) - 1)
    per_entry = (each[chosen] if len(each) == terms.others.shape[1] else each for each in terms[2:])
    return Terms(*map(frozen, (kept.searchsorted(terms.starts), others, *per_entry)))
