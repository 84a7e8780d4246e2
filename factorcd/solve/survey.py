"""One pass over the data, for the few numbers that defaults and starts are scaled by."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.cells import Cells, Dense, Entries
from ..runners.base import Runner
from .terms import Weighting, resolved


@dataclass(frozen=True)
class Survey:
    """Of the observed cells' targets y and weights w."""

    count: int = 0
    weight: float = 0.0  # Σ w
    total: float = 0.0  # Σ w y
    squares: float = 0.0  # Σ w y²
    deviations: float = 0.0  # Σ w (y − mean)²
    low: float = math.inf
    high: float = -math.inf
    negative: int = 0

    @property
    def mean(self) -> float:
        return self.total / self.weight if self.weight else 0.0

    @property
    def spread(self) -> float:
        return math.sqrt(self.deviations / self.weight) if self.weight else 0.0

    def joined(self, other: "Survey") -> "Survey":
        weight = self.weight + other.weight
        between = (self.mean - other.mean) ** 2 * self.weight * other.weight / (weight or 1)
        return Survey(
            self.count + other.count,
            weight,
            self.total + other.total,
            self.squares + other.squares,
            self.deviations + other.deviations + between,
            min(self.low, other.low),
            max(self.high, other.high),
            self.negative + other.negative,
        )


def survey(cells: Cells, weighting: Weighting, runner: Runner) -> Survey:
    found = Survey()
    if isinstance(cells, Dense):
        return Survey(cells.nnz, cells.nnz, cells.total, cells.squares, negative=cells.negative)
    tasks = ((shard, weighting, cells.repeats > 0, cells.dtype) for shard in cells.layouts[0].shards)
    for part in runner.map(_survey_shard, tasks):
        found = found.joined(part)
    return found


def _survey_shard(
    shard: Callable[[], Entries], weighting: Weighting, has_repeats: bool, dtype: np.dtype
) -> Survey:
    entries = resolved(shard, weighting.repeats if has_repeats else None)
    if not (count := len(entries.values)):
        return Survey()
    targets, weights = weighting.read(entries, dtype)
    low, high = float(targets.min()), float(targets.max())
    negative = int(np.count_nonzero(targets < 0) * count // len(targets)) if low < 0 else 0
    weight = float(weights.sum(dtype=float)) * count / len(weights)
    if low == high or not weight:
        return Survey(count, weight, weight * low, weight * low * low, 0.0, low, high, negative)
    shifted = np.subtract(targets, targets[0], dtype=float)  # so that a large mean does not swamp the spread
    weighted = shifted if len(weights) == 1 and weights[0] == 1 else shifted * weights
    first, second = float(weighted.sum()), float(weighted @ shifted)
    mean, deviations = float(targets[0]) + first / weight, max(second - first**2 / weight, 0.0)
    return Survey(
        count, weight, mean * weight, deviations + weight * mean**2, deviations, low, high, negative
    )
