"""Learned regularization: a Gaussian prior for each mode's rows, and the variance of the noise.

Rows, priors and noise are all blocks of one objective, the variational free energy.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .factors import Factor
from .objective import Objective, RowPenalty

# A Wishart prior on each mode's covariance: the first guess counts as this many more rows for each real one.
# It keeps spare components from creeping toward zero for hundreds of sweeps.
GUESS_SHARE = 0.02
# The likelihood's power. Real noise is neither Gaussian nor the same for all rows, and a posterior that
# trusts it fully spends components on the noisiest rows. Diagonal covariances are cautious enough.
TRUST = {"full": 0.9, "diagonal": 1.0}


class Priors(NamedTuple):
    means: np.ndarray  # (modes, width)
    covariances: np.ndarray  # (modes, width, width), zero in pinned columns
    noise: float
    trust: float
    learned: bool = True  # false for the first guess

    @classmethod
    def first(cls, objective: Objective) -> "Priors":
        """A guess at the data's scale, which `columns.pin` carries."""
        columns = objective.columns
        variance = columns.pin**2 * (1 / 64) ** (1 / columns.modes)
        noise = (0.4 if columns.modes == 2 else 0.05) * columns.pin ** (2 * columns.modes)
        free = np.array([columns.free(mode) for mode in range(columns.modes)])
        covariances = variance * free[:, :, None] * np.eye(columns.width)
        return cls(columns.pin * ~free, covariances, noise, TRUST[str(objective.learned)], False)

    @property
    def temperature(self) -> float:
        """The objective is the expected loss over this, plus the rows' divergence from their priors."""
        return self.noise / self.trust

    def precision(self, mode: int, free: np.ndarray) -> np.ndarray:
        precision, block = np.zeros_like(self.covariances[mode]), np.ix_(free, free)
        precision[block] = np.linalg.inv(self.covariances[mode][block])
        return precision

    def as_penalty(self, mode: int, penalty: RowPenalty) -> RowPenalty:
        """In the units of the loss, which is the temperature times the free energy."""
        precision = self.temperature * self.precision(mode, penalty.free)
        return penalty._replace(precision=precision, pull=precision @ self.means[mode])


def warm_up(modes: int) -> int:
    """Sweeps before anything is learned. Priors learned from a random start would switch every component off.

    In a tensor, zero attracts: so there the components get longer to grow, under a low guess of the noise.
    """
    return 4 if modes == 2 else 20


def learn(objective: Objective, factors: Sequence[Factor], old: Priors, cost: float, count: int) -> Priors:
    """The priors and noise of least free energy, given the rows and the expected `cost` of `count` cells."""
    means, covariances, columns = old.means.copy(), old.covariances.copy(), objective.columns
    eps, guess = float(np.finfo(objective.dtype).eps), Priors.first(objective).covariances
    for mode, factor in enumerate(factors):
        if mode not in objective.fixed and np.ndim(factor.sums.covariance):
            free = columns.free(mode)
            means[mode] = np.where(free, factor.sums.total / len(factor), columns.pin)
            kept = np.outer(free, free) if objective.learned == "full" else np.diag(free)
            spread = kept * _scatter(factor, means[mode]) / len(factor)
            covariances[mode] = (spread + GUESS_SHARE * guess[mode]) / (1 + GUESS_SHARE)
    noise = max(2 * cost / count, 100 * eps * columns.pin ** (2 * columns.modes))
    return Priors(means, covariances, noise, old.trust)


def free_energy(
    objective: Objective, factors: Sequence[Factor], priors: Priors, cost: float, count: int
) -> float:
    """Up to a constant, chosen so that it does not depend on the data's units."""
    columns, guess = objective.columns, Priors.first(objective).covariances
    noise = priors.noise / columns.pin ** (2 * columns.modes)
    energy = cost / priors.temperature + priors.trust * count / 2 * np.log(noise)
    for mode, factor in enumerate(factors):
        if mode not in objective.fixed:
            free = columns.free(mode)
            precision, block = priors.precision(mode, free), np.ix_(free, free)
            volume, guessed = (
                np.linalg.slogdet(each[mode][block])[1] for each in (priors.covariances, guess)
            )
            distance = np.sum(precision * _scatter(factor, priors.means[mode]))
            energy += (distance + len(factor) * (volume - free.sum()) - factor.sums.entropy) / 2
            departure = np.sum(precision * guess[mode]) + volume - guessed - free.sum()
            energy += GUESS_SHARE * len(factor) * departure / 2
    return float(energy)


def _scatter(factor: Factor, mean: np.ndarray) -> np.ndarray:
    """Σ E[(a − mean)(a − mean)ᵀ]."""
    cross = np.outer(factor.sums.total, mean)
    return factor.sums.gram + factor.sums.covariance - cross - cross.T + len(factor) * np.outer(mean, mean)
