"""Learned regularization: a Gaussian prior for each mode's rows, and the variance of the noise.

Rows, priors and noise are all blocks of one objective, the variational free energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .factors import Factor
from .objective import Columns, Objective, RowPenalty

WARM_UP = 4  # sweeps; priors learned from a random start would switch every component off


class Priors(NamedTuple):
    means: np.ndarray  # (modes, width)
    covariances: np.ndarray  # (modes, width, width), zero in pinned columns
    noise: float

    @classmethod
    def first(cls, columns: Columns) -> "Priors":
        """A guess at the data's scale, which `columns.pin` carries."""
        variance = columns.pin**2 * (1 / 64) ** (1 / columns.modes)
        free = np.array([columns.free(mode) for mode in range(columns.modes)])
        covariances = variance * free[:, :, None] * np.eye(columns.width)
        return cls(columns.pin * ~free, covariances, 0.4 * columns.pin ** (2 * columns.modes))

    def precision(self, mode: int, free: np.ndarray) -> np.ndarray:
        precision, block = np.zeros_like(self.covariances[mode]), np.ix_(free, free)
        precision[block] = np.linalg.inv(self.covariances[mode][block])
        return precision

    def as_penalty(self, mode: int, penalty: RowPenalty) -> RowPenalty:
        """In the units of the loss, which is the noise variance times the free energy."""
        precision = self.noise * self.precision(mode, penalty.free)
        return penalty._replace(precision=precision, pull=precision @ self.means[mode])


def learn(objective: Objective, factors: Sequence[Factor], old: Priors, cost: float, count: int) -> Priors:
    """The priors and noise of least free energy, given the rows and the expected `cost` of `count` cells."""
    means, covariances, columns = old.means.copy(), old.covariances.copy(), objective.columns
    eps = float(np.finfo(objective.dtype).eps)
    for mode, factor in enumerate(factors):
        if mode not in objective.fixed and np.ndim(factor.sums.covariance):
            free = columns.free(mode)
            means[mode] = np.where(free, factor.sums.total / len(factor), columns.pin)
            kept = np.outer(free, free) if objective.learned == "full" else np.diag(free)
            covariances[mode] = kept * _scatter(factor, means[mode]) / len(factor)
            rounding = 16 * eps * (factor.sums.gram.diagonal().max() / len(factor) + columns.pin**2)
            covariances[mode] += np.diag(free * rounding)
    return Priors(means, covariances, max(2 * cost / count, 100 * eps * columns.pin ** (2 * columns.modes)))


def free_energy(
    objective: Objective, factors: Sequence[Factor], priors: Priors, cost: float, count: int
) -> float:
    """Up to a constant, chosen so that it does not depend on the data's units."""
    columns = objective.columns
    energy = cost / priors.noise + count / 2 * np.log(priors.noise / columns.pin ** (2 * columns.modes))
    for mode, factor in enumerate(factors):
        if mode not in objective.fixed:
            free = columns.free(mode)
            volume = np.linalg.slogdet(priors.covariances[mode][np.ix_(free, free)])[1]
            distance = np.sum(priors.precision(mode, free) * _scatter(factor, priors.means[mode]))
            energy += (distance + len(factor) * (volume - free.sum()) - factor.sums.entropy) / 2
    return float(energy)


def _scatter(factor: Factor, mean: np.ndarray) -> np.ndarray:
    """Σ E[(a − mean)(a − mean)ᵀ]."""
    cross = np.outer(factor.sums.total, mean)
    return factor.sums.gram + factor.sums.covariance - cross - cross.T + len(factor) * np.outer(mean, mean)
