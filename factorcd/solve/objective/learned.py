"""A learned prior: a Gaussian for each mode's rows, and the variance of the noise.

Rows, priors and noise are all blocks of one objective, the variational free energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..factors import Factor, Sums, in_bases
from ..loop.stopping import Assessment
from ..rows.problem import RowPrior
from .priors import Hyperparameters, Prior

# A Wishart prior on each mode's covariance: the first guess counts as this many more rows for each real one.
# It keeps spare components from creeping toward zero for hundreds of sweeps.
GUESS_SHARE = 0.02
# The likelihood's power. Real noise is neither Gaussian nor the same for all rows, and a posterior that
# trusts it fully spends components on the noisiest rows. Diagonal covariances are cautious enough.
TRUST = {"full": 0.9, "diagonal": 1.0}

# The first guess, in shares of the data's variance. It is low for a component, since many share the signal.
_COMPONENT_SHARE = 1 / 64
# In a tensor, zero attracts. So its components get longer to grow, under a lower guess of the noise.
_NOISE_SHARE = {"matrix": 0.4, "tensor": 0.05}
# Sweeps before anything is learned. A prior learned from a random start would switch every component off.
WARM_UP = {"matrix": 4, "tensor": 20}
_LEAST_NOISE = 100  # roundings of the data's variance, which keeps the energy finite at an exact fit
# The free energy is a sum of logarithms, so its change for each cell is a relative one. `tol` is a share
# of this much for each cell.
_ENERGY_PER_CELL = 3
_PADDING = 1e-3  # of a Gram matrix's mean diagonal: added to it, so that no direction is empty


@dataclass(frozen=True, eq=False)
class LearnedPrior(Prior):
    """Learned on top of any l1, group penalty and bounds."""

    hyperparameters: Hyperparameters = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.hyperparameters is None:
            object.__setattr__(self, "hyperparameters", self.guess)

    @property
    def has_ridge(self) -> bool:
        return True

    @cached_property
    def guess(self) -> Hyperparameters:
        """At the data's scale, which `columns.pin` carries."""
        columns = self.columns
        variance = columns.pin**2 * _COMPONENT_SHARE ** (1 / columns.modes)
        free = np.array([columns.free(mode) for mode in range(columns.modes)])
        covariances = variance * free[:, :, None] * np.eye(columns.width)
        noise, trust = _NOISE_SHARE[self._order] * self._weighted_variance, TRUST[str(self.covariance_form)]
        return Hyperparameters(columns.pin * ~free, covariances, noise, trust, updated=False)

    def of_mode(self, mode: int) -> RowPrior:
        return replace(
            super().of_mode(mode),
            precision=self._temperature * self._precision(mode),
            mean=self.hyperparameters.means[mode],
            covariance_form=self.covariance_form,
            temperature=self._temperature,
        )

    def objective(self, model: Sequence[Factor], loss: float, count: int) -> float:
        """The free energy, up to a constant that makes it independent of the data's units."""
        now, guess = self.hyperparameters, self.guess.covariances
        energy = super().objective(model, loss, count) / self._temperature
        energy += now.trust * count / 2 * np.log(now.noise / self._weighted_variance)
        for mode, factor in enumerate(model):
            if mode not in self.fixed_modes:
                free, precision = self.columns.free(mode), self._precision(mode)
                volume = np.linalg.slogdet(now.covariances[mode][np.ix_(free, free)])[1]
                guessed = np.linalg.slogdet(guess[mode][np.ix_(free, free)])[1]
                distance = np.sum(precision * _scatter(factor, now.means[mode]))
                energy += (distance + _observed(factor) * (volume - free.sum()) - factor.sums.entropy) / 2
                departure = np.sum(precision * guess[mode]) + volume - guessed - free.sum()
                energy += GUESS_SHARE * _observed(factor) * departure / 2
        return float(energy)

    def learn(self, model: Sequence[Factor], loss: float, count: int, sweep: int) -> Self:
        """The Gaussians and the noise of least free energy, given the rows."""
        old = self.hyperparameters
        if not old.updated and sweep < WARM_UP[self._order]:
            return self
        means, covariances = old.means.copy(), old.covariances.copy()
        for mode, factor in enumerate(model):
            if mode not in self.fixed_modes and np.ndim(factor.sums.covariance):
                free = self.columns.free(mode)
                means[mode] = np.where(free, factor.sums.total / _observed(factor), self.columns.pin)
                kept = np.outer(free, free) if self.covariance_form == "full" else np.diag(free)
                observed = kept * _scatter(factor, means[mode]) / _observed(factor)
                guessed = GUESS_SHARE * self.guess.covariances[mode]
                covariances[mode] = (observed + guessed) / (1 + GUESS_SHARE)
        least = _LEAST_NOISE * float(np.finfo(self.dtype).eps) * self._weighted_variance
        noise = max(2 * super().objective(model, loss, count) / count, least)
        return replace(self, hyperparameters=Hyperparameters(means, covariances, noise, old.trust))

    def reassess(self, verdict: Assessment, count: int) -> Assessment:
        warm = self.hyperparameters.updated  # no fit ends during the warm-up
        scale = _ENERGY_PER_CELL * count if warm else 0.0
        return replace(verdict, scale=scale, gap=None, rounding=0.0)

    def canonical_bases(self, model: Sequence[Factor]) -> tuple[list[np.ndarray], float]:
        """Every basis can be undone, since the rows' covariances stay in the old one."""
        if not (self.columns.modes == 2 and self.smooth):
            return [], 0.0
        bases, shift = self._centred() if self.columns.biases else ([np.eye(self.columns.width)] * 2, 0.0)
        padded = [_padded(factor, self.columns.rank) for factor in in_bases(model, bases)]
        if rotations := self.singular_bases(padded, whole=True):
            bases = [basis @ rotation for basis, rotation in zip(bases, rotations, strict=True)]
        return bases, shift

    def _centred(self) -> tuple[list[np.ndarray], float]:
        """Move the means into the biases and the offset, so that a row of zeros is the average row."""
        rank, pin, means, bases = self.columns.rank, self.columns.pin, self.hyperparameters.means, []
        for mode, (own, other) in enumerate((means, means[::-1])):
            bias, pinned, basis = rank + mode, rank + 1 - mode, np.eye(rank + 2)
            basis[pinned, :rank] = -own[:rank] / pin
            basis[:rank, bias] = other[:rank] / pin
            basis[pinned, bias] = -(own[bias] + own[:rank] @ other[:rank] / pin) / pin
            bases.append(basis)
        return bases, float(means[0] @ means[1])

    def _precision(self, mode: int) -> np.ndarray:
        free, covariance = self.columns.free(mode), self.hyperparameters.covariances[mode]
        precision, movable = np.zeros_like(covariance), np.ix_(free, free)
        precision[movable] = np.linalg.inv(covariance[movable])
        return precision

    @property
    def _temperature(self) -> float:
        """The free energy is the expected loss over this, plus the rows' divergence from their priors."""
        return self.hyperparameters.noise / self.hyperparameters.trust

    @property
    def _weighted_variance(self) -> float:
        return self.usual_weight * self.columns.pin ** (2 * self.columns.modes)

    @property
    def _order(self) -> str:
        return "matrix" if self.columns.modes == 2 else "tensor"


def _padded(factor: Factor, rank: int) -> Factor:
    gram = factor.sums.gram
    return replace(factor, sums=Sums(gram + _PADDING * gram.diagonal()[:rank].mean() * np.eye(len(gram))))


def _observed(factor: Factor) -> int:
    return len(factor) - factor.sums.unobserved


def _scatter(factor: Factor, mean: np.ndarray) -> np.ndarray:
    """Σ E[(a − mean)(a − mean)ᵀ]."""
    cross = np.outer(factor.sums.total, mean)
    return (
        factor.sums.gram + factor.sums.covariance - cross - cross.T + _observed(factor) * np.outer(mean, mean)
    )
