"""The Poisson loss, for counts: the generalized Kullback–Leibler divergence, and half the deviance."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...data.cells import Cells, LoadEntries
from ...data.slab_entries import any_shards
from ...kernels.jit import frozen
from ...runners.base import Runner
from ...storage.arrays import LazyArray
from ..factors import Factor
from ..rows.poisson import least_means
from ..rows.problem import Counts, ShardRows, Terms, model_values, some
from .losses import ShardLoss, SquaredLoss, spans
from .statistics import DataStatistics

_CONSTANT = 1e-12  # of the total: a loss of the mean that is rounding alone


class PoissonLoss(SquaredLoss):
    """ℓ = y log(y / m) − y + m. Its terms are those of the squared loss."""

    is_quadratic, is_poisson, metric = False, True, "deviance"

    @property
    def cancels(self) -> bool:
        return True

    def for_start(self, terms: Terms) -> Terms:
        """Square roots, whose noise is about the same for small counts and large ones."""
        return terms._replace(targets=frozen(np.sqrt(terms.targets)))

    def counts(self, fixed: Sequence[Factor], statistics: DataStatistics, weighted: bool) -> Counts:
        least = statistics.least if math.isfinite(statistics.least) else 1.0
        return Counts(_totals(fixed), least, bool(self.background) and not weighted)

    def of_cells(self, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
        losses = targets / least_means(targets, values)
        np.log(np.maximum(losses, np.finfo(losses.dtype).tiny, out=losses), out=losses)
        losses *= targets
        losses += values - targets
        return losses

    def of_rows(self, shard: ShardRows, rows: np.ndarray, of_terms: float | None = None) -> ShardLoss:
        assert shard.terms is not None and shard.tables is not None
        (targets, weights), loss = shard.terms.columns(), 0.0
        values = model_values(shard.terms, shard.tables, rows)
        for span in spans(shard.terms.starts[-1]):
            losses = self.of_cells(some(targets, span), values[span])
            losses *= some(weights, span)
            if self.background:
                losses -= values[span]
            loss += float(losses.sum(dtype=float))
        return ShardLoss(loss)

    def total(self, of_rows: float, model: Sequence[Factor]) -> float:
        return of_rows + self.background * float(_totals(model).sum())

    def of_zeros(self, factors: Sequence[Any], runner: Runner) -> np.ndarray:
        return np.prod([sum(LazyArray.of(each).map(_column_sums, runner)) for each in factors], axis=0)

    def size(self, statistics: DataStatistics) -> float:
        return statistics.total

    def as_metric(self, mean: float) -> float:
        return 2 * mean

    def statistics(self, cells: Cells, runner: Runner) -> DataStatistics:
        """The reference is the loss of the mean, since that of zero is infinite."""
        found, (shards, repeats) = super().statistics(cells, runner), any_shards(cells)
        least = min(runner.map(self._least_count, ((shard, repeats) for shard in shards)))
        absent = self.background * (math.prod(cells.shape) - found.count)
        of_mean = self.of_constant(found.total / (found.weight + absent or 1), cells, runner)
        return replace(
            found, least=least, reference=of_mean if of_mean > _CONSTANT * found.total else found.total
        )

    def _least_count(self, shard: LoadEntries, repeats: bool) -> float:
        entries = self.entries(shard, repeats)
        counts = np.multiply(*self.read(entries, entries.values.dtype))
        return float(np.where(counts > 0, counts, np.inf).min(initial=np.inf))


def _totals(factors: Sequence[Factor]) -> np.ndarray:
    return np.prod([factor.sums.absolute for factor in factors], axis=0)


def _column_sums(rows: np.ndarray) -> np.ndarray:
    return rows.sum(axis=0, dtype=float)
