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
    zeros: int = 0  # among the entries of sparse data
    missing: int = 0  # among the same: those of weight 0
    least: float = math.inf  # under the Poisson loss: the least w y above zero
    unevenness: float = 1.0  # under the same: the largest y over the geometric mean of those above zero
    reference: float | None = None  # the loss of which a model's is given as a share; ½ Σ w y² if None

    @property
    def mean(self) -> float:
        return self.total / self.weight if self.weight else 0.0

    @property
    def standard_deviation(self) -> float:
        return math.sqrt(self.deviations / self.weight) if self.weight else 0.0

    @property
    def mean_weight(self) -> float:
        return self.weight / self.count if self.count else 1.0

    @property
    def size(self) -> float:
        """That of the largest value; or of a typical one, where that is not known."""
        return max(-self.low, self.high) if self.extent else math.sqrt(self.squares / (self.weight or 1))

    @property
    def extent(self) -> list[float] | None:
        """The least and the greatest of 0 and the values."""
        return [min(self.low, 0.0), max(self.high, 0.0)] if self.low <= self.high else None

    def relative_error(self, loss: float) -> float:
        """For the squared loss: the norm of the residuals, as a share of the data's."""
        reference = self.squares / 2 if self.reference is None else self.reference
        return math.sqrt(loss / reference) if reference else 0.0

    def joined(self, other: "DataStatistics") -> "DataStatistics":
        weight = self.weight + other.weight
        apart = self.mean - other.mean
        between = apart * apart * self.weight * (other.weight / (weight or 1))
        return DataStatistics(
            self.count + other.count,
            weight,
            self.total + other.total,
            self.squares + other.squares,
            self.deviations + other.deviations + between,
            min(self.low, other.low),
            max(self.high, other.high),
            self.negative + other.negative,
            self.zeros + other.zeros,
            self.missing + other.missing,
        )


def entry_statistics(count: int, targets: np.ndarray, weights: np.ndarray) -> DataStatistics:
    """Targets or weights have length 1 if they are the same for all `count` entries."""
    if not count:
        return DataStatistics()
    low, high = float(targets.min()), float(targets.max())
    negative = int(np.count_nonzero(targets < 0) * count // len(targets)) if low < 0 else 0
    zeros = int(np.count_nonzero(targets == 0) * count // len(targets)) if low <= 0 <= high else 0
    missing = (len(weights) - int(np.count_nonzero(weights))) * count // len(weights)
    weight, rest = (
        float(weights.sum(dtype=float)) * count / len(weights),
        (low, high, negative, zeros, missing),
    )
    if low == high or not weight:
        return DataStatistics(count, weight, weight * low, weight * low * low, 0.0, *rest)
    with np.errstate(over="ignore", invalid="ignore"):  # such values are refused by their size
        shifted = np.subtract(targets, targets[0], dtype=float)  # so that a large mean hides no variance
        weighted = shifted if len(weights) == 1 and weights[0] == 1 else shifted * weights
        first, second = float(weighted.sum()), float(weighted @ shifted)
    mean, deviations = float(targets[0]) + first / weight, max(second - first * (first / weight), 0.0)
    return DataStatistics(count, weight, mean * weight, deviations + weight * mean * mean, deviations, *rest)
