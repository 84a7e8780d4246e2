"""Huber's loss, for data with outliers: squared up to a threshold, and absolute beyond it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from ...data.cells import Cells, Dense, LoadEntries
from ...data.slab_entries import any_shards
from ...kernels.jit import frozen
from ...runners.base import Runner
from ..rows.problem import ShardRows, Terms, model_values, some
from .losses import Loss, ShardLoss, SquaredLoss, spans
from .statistics import DataStatistics, entry_statistics

# The threshold is this many times the root mean square of the residuals, each capped at half of it. That
# comes to 3.4 standard deviations of Gaussian noise, where the fit is as good as least squares.
_DEVIATIONS = 3.7
_FASTEST_FALL = 0.5  # in a sweep, so that the model finds the large cells before they count as outliers
_LEAST_FALL = 0.01  # a smaller one is not made, so that the objective comes to stand still
# Below this share of the first, the threshold waits for a sweep that gains under that share of the loss.
# On exact data it would else outrun the cells that converge last, and discount them for good.
_COARSE, _SETTLED = 0.02, 0.01
_ROUNDINGS = 200  # of the first threshold: the least one
_FARTHEST = 2.0**34  # times the usual values
_SAMPLE = 2**16  # values, from which their usual range is found
_QUANTILE, _REACH = 0.75, 4  # that range reaches four times as far as three quarters of them


@dataclass(frozen=True)
class AbsoluteLoss(SquaredLoss):
    """ℓ = |y − m|, for judging alone: Huber's loss in the limit where it needs no threshold."""

    usual: tuple[float, float] = (-math.inf, math.inf)  # targets are clipped to this range

    is_quadratic, metric = False, "mae"

    def of_cells(self, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.abs(targets.clip(*self.usual) - values)

    def of_rows(self, shard: ShardRows, rows: np.ndarray, of_terms: float | None = None) -> ShardLoss:
        assert shard.terms is not None and shard.tables is not None
        (targets, weights), used = shard.terms.columns(), slice(shard.terms.starts[-1])
        values = model_values(shard.terms, shard.tables, rows)[used].astype(float)
        return ShardLoss(float(np.sum(self.of_cells(targets[used], values) * weights[used])))

    def as_metric(self, mean: float) -> float:
        return mean


@dataclass(frozen=True)
class HuberLoss(SquaredLoss):
    """ℓ = ½ r² for a residual r up to the threshold δ, and δ (|r| − ½ δ) beyond it."""

    threshold: float = math.inf
    usual: tuple[float, float] = (-math.inf, math.inf)  # see `usual_range`
    is_wary: bool = False  # whether an outlier pulls the less the farther it lies, as it does in the start

    is_quadratic, metric = False, "huber"

    def for_start(self, terms: Terms) -> Terms:
        low, high = (end - self.offset for end in self.usual)
        return terms._replace(targets=frozen(terms.targets.clip(low, high)))

    def reweighted(self, terms: Terms, values: np.ndarray) -> Terms:
        """A cell beyond the threshold keeps δ / |r| of its weight, or the square. `values` is overwritten."""
        targets, weights = terms.columns()
        sizes = np.abs(np.subtract(targets, values, out=values), out=values)
        shares = np.divide(self.threshold, np.maximum(sizes, self.threshold, out=sizes), out=sizes)
        if self.is_wary:
            shares *= shares
        return terms._replace(weights=frozen(np.multiply(shares, weights, out=shares)))

    def with_threshold(self, threshold: float | None) -> Self:
        return self if threshold is None else replace(self, threshold=threshold)

    def next_threshold(self, sums: ShardLoss, gain: float, statistics: DataStatistics, eps: float) -> float:
        """A step toward Huber's joint estimate of the scale. It only falls, and so lowers the objective.

        Zeros do not count among the cells: a model that fitted them alone would make outliers of the rest.
        """
        if not statistics.weight:  # a history of which the model knows no item
            return self.threshold
        weight = statistics.weight * (1 - statistics.zeros / statistics.count) or statistics.weight
        share = _ROUNDINGS * eps if gain <= _SETTLED * sums.capped else _COARSE
        least = max(_FASTEST_FALL * self.threshold, share * first_threshold(self.usual))
        wanted = max(_DEVIATIONS * math.sqrt(sums.scatter / weight), least)
        return wanted if wanted < (1 - _LEAST_FALL) * self.threshold else self.threshold

    def capped(self, residuals: np.ndarray) -> np.ndarray:
        return residuals.clip(-self.threshold, self.threshold)

    def of_cells(self, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
        sizes = np.abs(targets - values)
        capped = np.minimum(sizes, self.threshold)
        return capped * (sizes - capped / 2)

    def of_rows(self, shard: ShardRows, rows: np.ndarray, of_terms: float | None = None) -> ShardLoss:
        """The cells beyond the threshold are taken in float64, where a huge one hides no change in m."""
        assert shard.terms is not None and shard.tables is not None
        (targets, weights), capped, excess, scatter = shard.terms.columns(), 0.0, 0.0, 0.0
        values = model_values(shard.terms, shard.tables, rows)
        for span in spans(shard.terms.starts[-1]):
            y, w, m = some(targets, span), some(weights, span), values[span]
            sizes = np.abs(y - m)
            far = np.flatnonzero(sizes > self.threshold)
            beyond = np.abs(self._within_reach(some(y, far).astype(float), m[far]) - m[far]) - self.threshold
            excess += self.threshold * float(np.sum(some(w, far) * beyond))
            capped += float(np.sum(w * np.square(np.minimum(sizes, self.threshold)), dtype=float)) / 2
            scatter += float(np.sum(w * np.square(np.minimum(sizes, self.threshold / 2)), dtype=float))
        return ShardLoss(capped + excess, capped, scatter)

    def _within_reach(self, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A fill value such as 1e36 would swamp even float64. Drawing it in takes a constant off the loss."""
        reach = _FARTHEST * max(map(abs, self.usual))
        return np.where(np.abs(values) < reach / 2, targets.clip(-reach, reach), targets)

    @property
    def comparable(self) -> AbsoluteLoss:
        """Each sweep and rank has a threshold of its own, and a lower one would flatter it."""
        return AbsoluteLoss(self.background, self.repeat_rule, self.offset, self.usual_weight)

    def as_metric(self, mean: float) -> float:
        return mean

    def statistics(self, cells: Cells, runner: Runner) -> DataStatistics:
        """Sums are of the values clipped to their usual range, so that no outlier sets a scale."""
        shards, repeats = any_shards(cells)
        parts = runner.map(self._clipped_statistics, ((shard, repeats) for shard in shards))
        found = reduce(DataStatistics.joined, parts, DataStatistics())
        if isinstance(cells, Dense):
            found = replace(found, count=cells.nnz, zeros=found.zeros - cells.missing)
        first = replace(self, threshold=first_threshold(self.usual))
        return replace(found, reference=first.of_constant(0.0, cells, runner))

    def _clipped_statistics(self, shard: LoadEntries, repeats: bool) -> DataStatistics:
        entries, found = self.entries(shard, repeats), DataStatistics()
        values, weights = self._values_and_weights(entries, entries.values.dtype)
        for span in spans(len(entries.values)):
            own = some(values, span)
            part = entry_statistics(span.stop - span.start, own.clip(*self.usual), some(weights, span))
            found = found.joined(replace(part, low=float(own.min()), high=float(own.max())))
        return found


def usual_range(cells: Cells, rule: str, centred: bool, runner: Runner) -> tuple[float, float]:
    """A range that holds most values with room to spare: about their median if `centred`, else about 0."""
    (shards, repeats), loss = any_shards(cells), SquaredLoss(0.0, rule)
    tasks = ((loss, shard, repeats, min(_SAMPLE / max(cells.nnz, 1), 1)) for shard in shards)
    sample = np.concatenate(list(runner.map(_sample, tasks))).astype(float)
    centre = float(np.median(sample)) if centred and len(sample) else 0.0
    distances = np.abs(sample[sample != centre] - centre)
    reach = _REACH * float(np.quantile(distances, _QUANTILE)) if len(distances) else abs(centre) or 1.0
    return centre - reach, centre + reach


def first_threshold(usual: Sequence[float]) -> float:
    """At the size of the data. An outlier then pulls on a model near zero as its clipped value would."""
    return (usual[1] - usual[0]) / 2


def _sample(loss: Loss, shard: LoadEntries, repeats: bool, share: float) -> np.ndarray:
    entries = loss.entries(shard, repeats)
    values = entries.values if entries.weights is None else entries.values[entries.weights > 0]
    if share == 1 or not len(values):
        return values
    return np.random.default_rng(entries.first).choice(values, math.ceil(share * len(values)))
