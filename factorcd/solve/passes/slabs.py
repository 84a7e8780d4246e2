"""Passes over a dense array under a loss that needs the model's value in every cell.

The cells are entries that are never sorted: the slabs are the bands, and every other mode is summed. The one
sum that a Poisson fit repeats, Σ y z / m, is taken by matrix products, which are quicker.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...data.cells import Dense, Sparse
from ...kernels import poisson
from ...kernels.jit import frozen
from ...runtime.workspace import Workspace
from ..factors import Factor
from ..objective.losses import Loss
from ..objective.priors import Prior
from ..rows.poisson import Multiplicative, own_exposures
from ..rows.problem import EntrySums, ShardRows, Tables, Terms, rotated
from .bands import Bands, TallShard
from .base import Job, Nodes, T
from .contraction import khatri_rao, mode_product
from .jobs import Outcome, Update
from .sparse import SparsePass
from .summing import ShortMode
from .tables import FixedFactors

_HEIGHT, _CELLS = 128, 2**16  # of a tile, whose ratios stay in cache between the two products


class SlabPass(SparsePass):
    def __init__(
        self, dense: Dense, cells: Sparse, loss: Loss, prior: Prior, bands: Bands, work: Workspace
    ) -> None:
        self._dense, self._across = dense, dense.shape[: dense.lead] + dense.shape[dense.lead + 1 :]
        super().__init__(cells, loss, prior, bands, work)

    def map(self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes) -> tuple[list[T], Nodes]:
        if mode == self.tall and isinstance(job, Update) and job.loss.is_poisson:
            job = partial(_update_slab, job, self._across)  # type: ignore[assignment]
        return super().map(job, mode, factors, nodes)

    def _short_mode(self, mode: int, bands: Any, loss: Loss) -> ShortMode:
        short = super()._short_mode(mode, bands, loss)
        return replace(short, ratios=partial(_SlabRatios, self._across, short.place))

    def _shard_sizes(self, mode: int) -> list[int]:
        """Slabs with gaps have weights too. All share their positions, which a task counts."""
        copies = 2 if self._dense.missing else 1
        return self._plan.slab_sizes(self._dense, lambda slab: slab.flags.c_contiguous, copies)


def _update_slab(job: Update, across: tuple[int, ...], shard: ShardRows) -> Outcome:
    assert isinstance(job.solver, Multiplicative) and shard.terms and shard.tables
    slab, others = _slab(shard.terms, across), _factors(shard.tables, shard.rows.shape[1])
    placed, exposures = job.prepared(shard)._replace(terms=None), own_exposures(job.problem, shard)
    points = placed.rows
    for number in range(job.solver.inner):
        sums = EntrySums(negative_gradients=ratio_product(slab, [points, *others], 0), exposures=exposures)
        points = job.solver.step(placed._replace(sums=sums), points, number)
    return job(shard._replace(sums=EntrySums(solved=points)))


@dataclass(frozen=True)
class _SlabRatios:
    """In the place of a `Summand` of the kind RATIO, for all rows of a mode."""

    across: tuple[int, ...]
    place: int
    basis: np.ndarray | None

    __name__ = "sum_bands"

    def __call__(
        self, shards: Sequence[TallShard], fixed: Tables | FixedFactors | None, points: np.ndarray, _: None
    ) -> tuple[np.ndarray, np.ndarray]:
        tables = fixed.tables(1) if isinstance(fixed, FixedFactors) else fixed
        others = _factors(tables, points.shape[1]) if tables else []
        others.insert(self.place, points)
        sums = np.zeros(points.shape, points.dtype)
        for shard in shards:
            factors = [rotated(shard.rows(), self.basis), *others]
            sums += ratio_product(_slab(shard.terms.get(), self.across), factors, 1 + self.place)
        return sums, np.zeros(0)


def ratio_product(slab: np.ndarray, factors: Sequence[np.ndarray], axis: int) -> np.ndarray:
    """Σ y z / m for each row along one axis, with the slab unfolded as nearly square as it can be."""
    shape = slab.shape
    split = min(range(1, len(shape)), key=lambda at: math.prod(shape[:at]) + math.prod(shape[at:]))
    left, right = (np.ascontiguousarray(khatri_rao(group)) for group in (factors[:split], factors[split:]))
    cells, is_left = frozen(slab.reshape(len(left), len(right))), axis < split
    node, height = np.zeros_like(left if is_left else right), max(_HEIGHT, _CELLS // len(right))
    length = _CELLS // min(height, len(left))
    for top in range(0, len(left), height):
        for first in range(0, len(right), length):
            rows, columns = slice(top, top + height), slice(first, first + length)
            poisson.divide(cells, top, first, tile := left[rows] @ right[columns].T)
            if is_left:
                node[rows] += tile @ right[columns]
            else:
                node[columns] += tile.T @ left[rows]
    return (
        mode_product(node, factors[:split], axis)
        if is_left
        else mode_product(node, factors[split:], axis - split)
    )


def _slab(terms: Terms, across: tuple[int, ...]) -> np.ndarray:
    """A missing cell has a target of 0, and so a ratio of 0."""
    count = terms.starts[-1]
    return np.broadcast_to(terms.columns()[0][:count], count).reshape(-1, *across)


def _factors(tables: Tables, rank: int) -> list[np.ndarray]:
    return np.split(tables.rows[:, :rank], tables.first_rows[1:])
