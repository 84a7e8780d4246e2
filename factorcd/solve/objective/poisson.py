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
        return Counts(_totals(fixed), statistics.least, bool(self.background) and not weighted)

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
        if not found.total:
            return replace(found, least=1.0, reference=0.0)
        mean = found.total / (found.weight + self.background * (math.prod(cells.shape) - found.count))
        parts = np.array(list(runner.map(self._of_counts, ((shard, repeats, mean) for shard in shards))))
        of_mean, logarithms, count = parts[:, 1:].sum(axis=0)
        return replace(
            found,
            least=float(parts[:, 0].min()),
            unevenness=found.high / mean / math.exp(logarithms / count),
            reference=float(of_mean) if of_mean > _CONSTANT * found.total else found.total,
        )

    def _of_counts(self, shard: LoadEntries, repeats: bool, mean: float) -> tuple[float, float, float, int]:
        """Over the y above zero: the least w y, Σ w y log(y / mean), Σ log(y / mean), and their number."""
        entries = self.entries(shard, repeats)
        least, of_mean, logarithms, count = math.inf, 0.0, 0.0, 0
        for span in spans(len(entries.values)):
            targets = entries.values[span]
            counts = targets if entries.weights is None else targets * entries.weights[span].astype(float)
            if not counts.all():
                targets, counts = targets[chosen := np.flatnonzero(counts > 0)], counts[chosen]
            logs = np.log(targets.astype(float) / mean)
            least, count = min(least, float(counts.min(initial=np.inf))), count + len(logs)
            of_mean, logarithms = of_mean + float(counts.astype(float) @ logs), logarithms + float(logs.sum())
        return least, of_mean, logarithms, count


def _totals(factors: Sequence[Factor]) -> np.ndarray:
    return np.prod([factor.sums.absolute for factor in factors], axis=0)


def _column_sums(rows: np.ndarray) -> np.ndarray:
    return rows.sum(axis=0, dtype=float)
