"""Passes over entries. Each mode has its own sorted copy, cut into shards of whole rows.

A mode that is much shorter than the tallest is solved from sums over that one's shards instead.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...data.cells import Sparse
from ...kernels import products
from ...kernels.jit import frozen
from ...kernels.vectors import aligned, padded, widened
from ...runners.base import Held
from ...runtime.workspace import Workspace
from ...storage.arrays import Loader
from ..factors import Factor
from ..objective.losses import Loss
from ..objective.priors import Prior
from ..rows.problem import ShardRows
from .bands import Bands, blocks, merged_cuts
from .base import Job, Nodes, Pass, T, Task
from .budget import Plan
from .jobs import Update, Violation
from .summing import ShortMode

# The entries in a part of a sum: for each of its rows, and in all. Adding up the parts then costs little.
_PART_ENTRIES, _LEAST_PART = 32, 2**17


class SparsePass(Pass):
    def __init__(self, cells: Sparse, loss: Loss, prior: Prior, bands: Bands | None, work: Workspace) -> None:
        cuts = [layout.cuts for layout in cells.layouts]
        self.tall, summed = (bands.tall, bands.summed) if bands else (0, {})
        for mode, numbers in summed.items():
            cuts[mode] = merged_cuts(cuts[mode], numbers)
        super().__init__(cells, cuts, Plan(cells, cells, cuts, loss, prior, work, bands), work.runner)
        self._loss, self.shared_hessian = loss, has_shared_hessian(cells, loss)
        self.terms_hold_targets = not self.shared_hessian
        self.matrix_entries = cells.nnz if len(cuts) == 2 and not self.shared_hessian else 0
        load = partial(loss.terms, has_repeats=cells.repeats > 0, dtype=prior.dtype)
        for mode in sorted(set(range(len(cuts))) - set(summed)):
            self._hold(cells, load, mode, bands.places if bands and mode == bands.tall else ())
        self._short = {mode: self._short_mode(mode, bands, loss) for mode in summed}

    def _short_mode(self, mode: int, bands: Any, loss: Loss) -> ShortMode:
        runs, terms = blocks(self.cuts[mode], self._plan.block_rows[mode]), self._terms[self.tall]
        rest = loss.background, self.shared_hessian, self.runner, self._plan.streams[mode]
        return ShortMode(mode, self.cuts[mode], runs, bands, terms, *rest)  # type: ignore[arg-type]

    def map(self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes) -> tuple[list[T], Nodes]:
        if mode in self._short:
            reweights = isinstance(job, Update | Violation) and job.loss.reweights
            return self._short[mode].map(
                job, factors, self.fixed(self.tall, factors) if reweights else None
            ), {}
        return list(self.runner.map(self._task(job, mode), self._arguments(job, mode, factors))), {}

    def is_summed(self, mode: int) -> bool:
        return mode in self._short

    def map_rows(self, job: Job[T], mode: int, rows: Iterable[Loader]) -> list[T]:
        if mode in self._short:
            return self._short[mode].map_rows(job, dict(enumerate(rows)))
        return super().map_rows(job, mode, rows)

    def gram_product(self, block: np.ndarray) -> np.ndarray:
        terms = self._terms[self.shape.index(max(self.shape))]
        part = max(_PART_ENTRIES * len(block), _LEAST_PART)
        pairs = max(self.cells.nnz // (2 * part), 1)
        count = min(len(terms), 2 * pairs)
        cuts = np.arange(count + 1) * len(terms) // count
        table = self.runner.share(widened, block, block.dtype)
        tasks = [(terms[slice(*span)], table, block.shape[1]) for span in pairwise(cuts.tolist())]
        return self.runner.total(_gram_part, tasks).get()

    def exact_loss(self, factors: Sequence[Factor]) -> float:
        loss, job = self._loss, partial(_precise_loss, self._loss)
        of_entries = sum(self.runner.map(Task(job, False), self._arguments(job, self.tall, factors)))
        if not loss.background:
            return of_entries
        return of_entries + float(loss.of_zeros([factor.lazy() for factor in factors], self.runner).sum())


def has_shared_hessian(cells: Sparse, loss: Loss) -> bool:
    return bool(loss.background) and loss.is_plain and not cells.weighted


def _gram_part(shards: Sequence[Held], table: np.ndarray, width: int) -> np.ndarray:
    out = aligned(table.shape, table.dtype)
    out[:] = 0
    for shard in shards:
        products.add_gram_product(*shard.get()[:3], table, out)
    return out[:, :width]


def _precise_loss(loss: Loss, shard: ShardRows) -> float:
    """The shard's part of the loss, in float64."""
    assert shard.terms is not None and shard.tables is not None
    targets, weights = (frozen(each.astype(float)) for each in (shard.terms.targets, shard.terms.weights))
    terms = shard.terms._replace(targets=targets, weights=weights)
    table = frozen(padded(shard.tables.rows[:, : shard.rows.shape[1]], np.dtype(float)))
    return loss.of_rows(
        shard._replace(terms=terms, tables=shard.tables._replace(rows=table)), shard.rows
    ).loss
