"""The few numbers about the data that defaults, starts and tolerances are scaled by."""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class DataStatistics:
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
    def standard_deviation(self) -> float:
        return math.sqrt(self.deviations / self.weight) if self.weight else 0.0

    def joined(self, other: "DataStatistics") -> "DataStatistics":
        weight = self.weight + other.weight
        between = (self.mean - other.mean) ** 2 * self.weight * other.weight / (weight or 1)
        return DataStatistics(
            self.count + other.count,
            weight,
            self.total + other.total,
            self.squares + other.squares,
            self.deviations + other.deviations + between,
            min(self.low, other.low),
            max(self.high, other.high),
            self.negative + other.negative,
        )


def entry_statistics(count: int, targets: np.ndarray, weights: np.ndarray) -> DataStatistics:
    """Targets or weights have length 1 if they are the same for all `count` entries."""
    if not count:
        return DataStatistics()
    low, high = float(targets.min()), float(targets.max())
    negative = int(np.count_nonzero(targets < 0) * count // len(targets)) if low < 0 else 0
    weight = float(weights.sum(dtype=float)) * count / len(weights)
    if low == high or not weight:
        return DataStatistics(count, weight, weight * low, weight * low * low, 0.0, low, high, negative)
    shifted = np.subtract(targets, targets[0], dtype=float)  # so that a large mean does not hide the variance
    weighted = shifted if len(weights) == 1 and weights[0] == 1 else shifted * weights
    first, second = float(weighted.sum()), float(weighted @ shifted)
    mean, deviations = float(targets[0]) + first / weight, max(second - first**2 / weight, 0.0)
    squares = deviations + weight * mean**2
    return DataStatistics(count, weight, mean * weight, squares, deviations, low, high, negative)
