"""Losses: how the data's values become terms of the objective."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...data.cells import Cells, Dense, Entries, LoadEntries, Sparse
from ...data.reshaping import resolve_repeats
from ...data.slab_entries import any_shards
from ...kernels.entries import MIN_ENTRIES
from ...kernels.jit import frozen
from ...measures.components import gram
from ...runners.base import Runner
from ..factors import Factor, joint_gram
from ..rows.problem import Counts, ShardRows, Terms, entries_loss, some
from .statistics import DataStatistics, entry_statistics

_CACHED = 2**16  # entries


class ShardLoss(NamedTuple):
    """A shard's part of the loss."""

    loss: float = 0.0
    capped: float = 0.0  # under a loss with a threshold: the same, with no residual counted beyond that
    scatter: float = 0.0  # and Σ w r² with none counted beyond half of it, from which the next one follows


@dataclass(frozen=True)
class Loss(ABC):
    """Σ w ℓ(y, m) over all cells, where m is the model's value. Here ℓ is ½ (y − m)².

    `read` gives each entry its target y and weight w. Every other cell has target 0 and weight `background`.
    """

    background: float
    repeat_rule: str = "sum"  # what becomes of entries that name the same cell
    offset: float = 0.0  # the model's constant, which is taken off the targets
    usual_weight: float = 1.0  # of entries that were given none

    is_ranking: ClassVar[bool] = False  # whether a model is judged by its top-N lists, and not its errors
    is_quadratic: ClassVar[bool] = True  # whether the row problem is the same wherever the rows stand
    is_poisson: ClassVar[bool] = False  # whether the row problem is that of `rows/poisson.py`
    metric: ClassVar[str] = "rmse"  # the name of what `as_metric` gives

    def __post_init__(self) -> None:
        assert self.background in (0, 1)  # which `total` and the passes rely on

    @abstractmethod
    def read(self, entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        """Targets and weights. Either has length 1 if it is the same for all entries."""

    @property
    def is_plain(self) -> bool:
        """Whether the values are the targets and the weights are the user's, as shortcuts need them to be."""
        return type(self) is SquaredLoss

    @property
    def reads_as_given(self) -> bool:
        """Whether its `statistics` are those of the user's values, which a fit has already."""
        return self.is_plain or self.is_poisson

    @property
    def reweights(self) -> bool:
        """Whether each visit of a mode solves the squared problem under weights that `reweighted` gives."""
        return not (self.is_quadratic or self.is_poisson)

    @property
    def cancels(self) -> bool:
        """Whether the total is a difference of large numbers, and so too coarse near an exact fit."""
        return bool(self.background)

    @property
    def absent_is_zero(self) -> bool:
        """Whether a cell with no entry is an observed zero, and so cannot stand for a held-out one."""
        return bool(self.background) and not self.is_ranking

    def ignores_stored_zeros(self, cells: Sparse) -> bool:
        """Whether an entry of 0 says no more than an absent cell."""
        return self.is_ranking or (self.absent_is_zero and not cells.weighted)

    def counted(self, cells: Cells, found: DataStatistics) -> DataStatistics:
        """The entries' statistics with any absent zeros among them, and any missing cells not."""
        if not (self.background and isinstance(cells, Sparse)):
            return found
        zeros = math.prod(cells.shape) - found.count
        return found.joined(DataStatistics(zeros - found.missing, zeros))

    def entries(self, shard: LoadEntries, has_repeats: bool) -> Entries:
        return resolve_repeats(shard(), self.repeat_rule) if has_repeats else shard()

    def terms(self, shard: LoadEntries, has_repeats: bool, dtype: np.dtype) -> Terms:
        entries = self.entries(shard, has_repeats)
        return as_terms(entries, *self.read(entries, dtype))

    def for_start(self, terms: Terms) -> Terms:
        """The terms whose singular vectors make a good start."""
        return terms

    def reweighted(self, terms: Terms, values: np.ndarray) -> Terms:
        """Terms whose squared loss bounds this one, and touches it where the model has these values."""
        return terms

    def counts(self, fixed: Sequence[Factor], statistics: DataStatistics, weighted: bool) -> Counts | None:
        """What a Poisson model's rows have in common, given the other modes."""
        return None

    def with_threshold(self, threshold: float | None) -> Self:
        return self

    def next_threshold(
        self, sums: ShardLoss, gain: float, statistics: DataStatistics, eps: float
    ) -> float | None:
        """That of the next sweep, from what this one left and gained; None if this loss has none."""
        return None

    def capped(self, residuals: np.ndarray) -> np.ndarray:
        """The residuals, cut off at any threshold."""
        return residuals

    def of_cells(self, targets: np.ndarray, values: np.ndarray) -> np.ndarray:
        """ℓ for each cell."""
        return np.square(targets - values) / 2

    def of_rows(self, shard: ShardRows, rows: np.ndarray, of_terms: float | None = None) -> ShardLoss:
        """A shard's part of the loss at new rows. `of_terms` is the solver's, if it found one."""
        loss = entries_loss(self.background, shard, rows) if of_terms is None else of_terms
        if shard.linear is not None:
            loss -= float(np.einsum("ik,ik->i", shard.linear[:, : rows.shape[1]], rows).sum(dtype=float))
        return ShardLoss(loss)

    def total(self, of_rows: float, model: Sequence[Factor]) -> float:
        """From the sum of the shards' parts, which leave out what the model's square costs everywhere."""
        if self.background:
            return of_rows + float(joint_gram(model).sum()) / 2
        return of_rows if math.isnan(of_rows) else max(of_rows, 0.0)

    def of_zeros(self, factors: Sequence[Any], runner: Runner) -> np.ndarray:
        """What these factors cost if every cell is 0, in float64: a matrix whose sum that is."""
        return np.prod([gram(factor, runner) for factor in factors], axis=0) / 2

    def size(self, statistics: DataStatistics) -> float:
        """Of the data, in the loss's units: here, the loss of factors that are all zero."""
        return (statistics.deviations if self.offset else statistics.squares) / 2

    @property
    def comparable(self) -> "Loss":
        """The loss by which to compare sweeps and ranks on held-out cells."""
        return self

    def as_metric(self, mean: float) -> float:
        """The usual figure for a mean loss."""
        return math.sqrt(2 * mean)

    def of_constant(self, value: float, cells: Cells, runner: Runner) -> float:
        """The loss on the entries of a model that has this value everywhere."""
        shards, repeats = any_shards(cells)
        return sum(runner.map(self._shard_constant, ((shard, repeats, value) for shard in shards)))

    def statistics(self, cells: Cells, runner: Runner) -> DataStatistics:
        """Of the targets, before any offset is taken off them."""
        if isinstance(cells, Dense):
            low, high = cells.extent or (math.inf, -math.inf)
            return DataStatistics(
                cells.nnz, cells.nnz, cells.total, cells.squares, 0.0, low, high, cells.negative
            )
        tasks = ((shard, cells.repeats > 0, cells.dtype) for shard in cells.layouts[0].shards)
        parts = runner.map(replace(self, offset=0.0)._shard_statistics, tasks)
        return reduce(DataStatistics.joined, parts, DataStatistics())

    def _values_and_weights(self, entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        weights = np.full(1, self.usual_weight) if entries.weights is None else entries.weights
        return _squeezed(entries.values).astype(dtype, copy=False), weights.astype(dtype, copy=False)

    def _shard_constant(self, shard: LoadEntries, repeats: bool, value: float) -> float:
        entries = self.entries(shard, repeats)
        targets, weights = self._values_and_weights(entries, entries.values.dtype)
        loss = 0.0
        for span in spans(len(entries.values)):
            losses = self.of_cells(some(targets, span).astype(float), np.full(1, value)) * some(weights, span)
            loss += float(losses.mean()) * (span.stop - span.start)
        return loss

    def _shard_statistics(self, shard: LoadEntries, repeats: bool, dtype: np.dtype) -> DataStatistics:
        entries = self.entries(shard, repeats)
        return entry_statistics(len(entries.values), *self.read(entries, dtype))


class SquaredLoss(Loss):
    """The values are the targets."""

    def read(self, entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        values, weights = self._values_and_weights(entries, dtype)
        return values - dtype.type(self.offset) if self.offset else values, weights


@dataclass(frozen=True)
class ConfidenceLoss(Loss):
    """Implicit feedback: a value r > 0 is a target of 1, with weight 1 + alpha × f(r)."""

    background: float = 1.0
    confidence: str = "linear"  # names f
    alpha: float = 1.0
    unit: float = 1.0  # in which the logarithm counts r

    is_ranking = True

    def read(self, entries: Entries, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        values, weights = self._values_and_weights(entries, dtype)
        extra = self.strengths(values) * (dtype.type(self.alpha) * weights)
        return _squeezed(values > 0).astype(dtype), np.add(extra, 1, out=extra)

    def total_strength(self, cells: Sparse, runner: Runner) -> float:
        """Σ w f(r) over the cells."""
        tasks = ((shard, cells.repeats > 0, cells.dtype) for shard in cells.layouts[0].shards)
        return sum(runner.map(self._shard_strength, tasks))

    def _shard_strength(self, shard: LoadEntries, repeats: bool, dtype: np.dtype) -> float:
        entries = self.entries(shard, repeats)
        values, weights = self._values_and_weights(entries, dtype)
        weighted = self.strengths(values) * weights
        return float(weighted.sum(dtype=float)) * len(entries.values) / max(len(weighted), 1)

    def strengths(self, values: np.ndarray) -> np.ndarray:
        """f(r)."""
        if self.confidence == "binary":
            return (values > 0).astype(values.dtype)
        if self.confidence == "linear":
            return values
        if self.unit == 1:
            return np.log1p(values)
        return np.log1p(np.divide(values, self.unit, dtype=float)).astype(values.dtype)


def spans(count: int) -> Iterator[slice]:
    """Runs of entries so short that NumPy's temporaries stay in cache."""
    return (slice(low, min(low + _CACHED, count)) for low in range(0, count, _CACHED))


def as_terms(entries: Entries, targets: np.ndarray, weights: np.ndarray) -> Terms:
    """Kernels read whole vectors, so short arrays are lengthened with entries that belong to no row."""
    others, lacking = entries.others, MIN_ENTRIES - entries.others.shape[1]
    if lacking > 0:
        others = np.pad(others, ((0, 0), (0, lacking)))
    targets = np.resize(targets, MIN_ENTRIES) if len(targets) < MIN_ENTRIES else targets
    weights = np.resize(weights, MIN_ENTRIES) if len(weights) < MIN_ENTRIES else weights
    return Terms(*map(frozen, (entries.starts, others, targets, weights)))


def _squeezed(values: np.ndarray) -> np.ndarray:
    """One value, if all are the same. A look at the first few spares most data the whole pass."""
    constant = len(values) and (values[:64] == values[0]).all() and values.min() == values.max()
    return values[:1] if constant else values
