"""Passes over entries. Each mode has its own sorted copy, cut into shards of whole rows."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...data.cells import Sparse
from ...kernels.jit import frozen
from ...kernels.vectors import padded
from ...measures.components import gram
from ...runtime.workspace import Workspace
from ..factors import Factor
from ..objective.losses import Loss
from ..objective.priors import Prior
from ..rows.problem import ShardRows, entries_loss
from .base import Job, Nodes, Pass, T, Task
from .budget import Plan


class SparsePass(Pass):
    def __init__(self, cells: Sparse, loss: Loss, prior: Prior, work: Workspace) -> None:
        cuts = [layout.cuts for layout in cells.layouts]
        super().__init__(cells, cuts, Plan(cells, cells, cuts, loss, prior, work), work.runner)
        self.shared_hessian = bool(loss.background) and loss.is_plain and not cells.weighted
        self.terms_hold_targets = not self.shared_hessian
        self.matrix_entries = cells.nnz if len(cuts) == 2 and not self.shared_hessian else 0
        self._hold(cells, partial(loss.terms, has_repeats=cells.repeats > 0, dtype=prior.dtype))

    def map(
        self, job: Job[T], mode: int, factors: Sequence[Factor], nodes: Nodes, bias: int | None = None
    ) -> tuple[list[T], Nodes]:
        return list(self.runner.map(self._task(job, mode), self._arguments(mode, factors, bias))), {}

    def exact_loss(self, factors: Sequence[Factor]) -> float:
        task = Task(_precise_loss, shared_hessian=False)
        of_entries = sum(self.runner.map(task, self._arguments(0, factors)))
        grams = [gram(factor.lazy(), self.runner) for factor in factors]
        return of_entries + float(np.prod(grams, axis=0).sum()) / 2


def _precise_loss(shard: ShardRows) -> float:
    """The terms' loss against a background of 1, in float64."""
    assert shard.terms is not None and shard.tables is not None
    targets, weights = (frozen(each.astype(float)) for each in (shard.terms.targets, shard.terms.weights))
    terms = shard.terms._replace(targets=targets, weights=weights)
    table = frozen(padded(shard.tables.rows[:, : shard.rows.shape[1]], np.dtype(float)))
    return entries_loss(1, shard._replace(terms=terms, tables=shard.tables._replace(rows=table)), shard.rows)
