"""A learned prior: a Gaussian for each mode's rows, and the variance of the noise.

Where smoothness is learned too, the steps between neighbours have a precision Q beside the rows' own, P. With
Q = 0 the rows are independent, and with P near 0 they are a pure random walk.

Rows, priors and noise are all blocks of one objective, the variational free energy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import eigh

from ...penalties import Penalty
from ..factors import Factor, Sums, expected_gram, in_bases
from ..loop.stopping import Assessment
from ..rows.problem import RowPrior
from .columns import Columns
from .priors import Hyperparameters, Prior

# A Wishart prior on each mode's covariance: the first guess counts as this many more rows for each real one.
# It keeps spare components from creeping toward zero for hundreds of sweeps.
GUESS_SHARE = 0.02
# The likelihood's power. Real noise is neither Gaussian nor the same for all rows, and a posterior that
# trusts it fully spends components on the noisiest rows. Diagonal covariances are cautious enough.
TRUST = {"full": 0.9, "diagonal": 1.0}

# The first guess, in shares of the data's variance. It is low for a component, since many share the signal.
_COMPONENT_SHARE = 1 / 64
# Ratings are mostly noise. Measurements may have next to none, and in a tensor zero attracts. So there
# components get longer to grow, under a lower guess of the noise.
_NOISE_SHARE = {"ratings": 0.4, "measurements": 0.05}
# Smooth data may have far less noise still, so there the guess falls to the residuals' variance. With no
# biases it counts the data's mean too, and falls to this share of that variance.
_FALLING_NOISE = 0.5
# Sweeps before the rest is learned. A prior learned from a random start would switch every component off.
WARM_UP = {"ratings": 4, "measurements": 20}
_LEAST_NOISE = 100  # roundings of the data's variance, which keeps the energy finite at an exact fit
# The free energy is a sum of logarithms, so its change for each cell is a relative one. `tol` is a share
# of this much for each cell.
_ENERGY_PER_CELL = 3
# The energy falls slowly for long after predictions are at their best, as components grow and cancel. So a
# model's default `tol`, which may be meant for least squares, stands for this one.
USUAL_TOL = 1e-4
_FIRST_RATIO = 10.0  # of Q to P: enough for empty rows to begin between their neighbours
_LEAST_INFORMED = 1e-3  # so that some direction has a say
_PADDING = 1e-3  # of a Gram matrix's mean diagonal: added to it, so that no direction is empty


@dataclass(frozen=True, eq=False)
class LearnedPrior(Prior):
    """Learned on top of any given penalties and bounds."""

    hyperparameters: Hyperparameters = None  # type: ignore[assignment]
    expects: str = "ratings"  # or "measurements"
    fixed_sizes: Sequence[float] = ()  # of the values in each mode that is fixed, and else 0
    leniency: float = 1.0  # by which `tol` is multiplied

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
        variances = self._sizes() ** 2 * _COMPONENT_SHARE ** (1 / columns.modes)
        free = np.array([columns.free(mode) for mode in range(columns.modes)])
        covariances = (variances[:, None] * free)[:, :, None] * np.eye(columns.width)
        noise, trust = _NOISE_SHARE[self.expects] * self._weighted_variance, TRUST[str(self.covariance_form)]
        return Hyperparameters(columns.pin * ~free, covariances, noise, trust, updated=False)

    def _sizes(self) -> np.ndarray:
        """Of each mode's values. Their product is the data's, so free modes make up for the others."""
        columns = self.columns
        sizes = np.array([_held_size(penalty, columns) for penalty in self.penalties])
        if any(self.fixed_sizes):
            sizes = np.where(self.fixed_sizes, self.fixed_sizes, sizes)
        is_held = sizes > 0
        if columns.biases or not is_held.any():
            return np.full(columns.modes, columns.pin)
        rest = (columns.pin**columns.modes / sizes[is_held].prod()) ** (1 / max(int(np.sum(~is_held)), 1))
        return np.where(is_held, sizes, rest)

    def of_mode(self, mode: int) -> RowPrior:
        given, (precision, steps) = super().of_mode(mode), self._precisions(mode)
        return replace(
            given,
            precision=self._temperature * precision,
            mean=self.hyperparameters.means[mode],
            covariance_form=self.covariance_form,
            temperature=self._temperature,
            steps=None if steps is None else self._temperature * steps,
        ).with_ridges(given.precision.diagonal())

    def learned_precision(self, mode: int) -> np.ndarray:
        return self._inverse_covariance(mode)

    def objective(self, model: Sequence[Factor], loss: float, count: int) -> float:
        """The free energy, up to a constant that makes it independent of the data's units."""
        now, guess = self.hyperparameters, self.guess.covariances
        energy = super().objective(model, loss, count) / self._temperature
        energy += now.trust * count / 2 * np.log(now.noise / self._weighted_variance)
        for mode, factor in enumerate(model):
            if mode not in self.fixed_modes:
                free, (precision, steps) = self.columns.free(mode), self._precisions(mode)
                movable = np.ix_(free, free)
                volume = -np.linalg.slogdet(precision[movable])[1]
                guessed = np.linalg.slogdet(guess[mode][movable])[1]
                if steps is not None:
                    ratios = eigh(steps[movable], precision[movable], eigvals_only=True)
                    energy += (np.sum(steps * factor.sums.steps) - self.walks[mode].volume(ratios).sum()) / 2
                if mode in self.regressions:
                    energy += free.sum() * self.regressions[mode].volume / 2
                distance = np.sum(precision * self._scatter(mode, factor, now.means[mode]))
                energy += (distance + _observed(factor) * (volume - free.sum()) - factor.sums.entropy) / 2
                departure = np.sum(precision * guess[mode]) + volume - guessed - free.sum()
                energy += GUESS_SHARE * _observed(factor) * departure / 2
        return float(energy)

    def learn(self, model: Sequence[Factor], loss: float, count: int, sweep: int) -> Self:
        """The Gaussians and the noise of least free energy, given the rows."""
        old = self.hyperparameters
        least = _LEAST_NOISE * float(np.finfo(self.dtype).eps) * self._weighted_variance
        noise = max(2 * super().objective(model, loss, count) / count, least)
        if not old.updated and sweep < WARM_UP[self.expects]:
            if self.expects == "ratings" or (self.columns.biases and not self.walks):
                return self
            lower = min(old.noise, noise if self.columns.biases else max(_FALLING_NOISE * noise, least))
            return replace(self, hyperparameters=old._replace(noise=lower))
        means, covariances = old.means.copy(), old.covariances.copy()
        walks = None
        if any(penalty.learns_smooth for penalty in self.penalties):
            walks = np.zeros((len(model), 2, *covariances.shape[1:]))
        for mode, factor in enumerate(model):
            if mode not in self.fixed_modes and np.ndim(factor.sums.covariance):
                free = self.columns.free(mode)
                found = self.regressions.get(mode)  # its first feature is the constant
                mean = found.coefficients[0] if found else factor.sums.total / _observed(factor)
                means[mode] = np.where(free, mean, self.columns.pin)
                kept = np.outer(free, free) if self.covariance_form == "full" else np.diag(free)
                observed = kept * self._scatter(mode, factor, means[mode]) / _observed(factor)
                guessed = GUESS_SHARE * self.guess.covariances[mode]
                covariances[mode] = (observed + guessed) / (1 + GUESS_SHARE)
                if walks is not None and self.penalties[mode].learns_smooth:
                    walks[mode] = self._learn_walk(mode, covariances[mode], factor.sums)
        return replace(
            self, hyperparameters=Hyperparameters(means, covariances, noise, old.trust, True, walks)
        )

    def _scatter(self, mode: int, factor: Factor, mean: np.ndarray) -> np.ndarray:
        """Σ E[(a − μ)(a − μ)ᵀ], where μ is `mean` or follows from the row's features."""
        moments, cross = expected_gram(factor), np.outer(factor.sums.total, mean)
        if mode in self.regressions:
            return moments - self.regressions[mode].explained
        return moments - cross - cross.T + _observed(factor) * np.outer(mean, mean)

    def _learn_walk(self, mode: int, covariance: np.ndarray, sums: Sums) -> np.ndarray:
        """P, and its multiple Q. With a ratio for each direction, a short mode would learn its noise."""
        walk, free = self.walks[mode], self.columns.free(mode)
        rows, movable = (1 + GUESS_SHARE) * len(walk.order), np.ix_(free, free)
        if self.covariance_form == "full":
            roughness, directions = eigh(sums.steps[movable] / rows, covariance[movable])
        else:
            variances = covariance.diagonal()[free]
            roughness, directions = sums.steps.diagonal()[free] / rows / variances, np.diag(variances**-0.5)
        # A direction that the data says nothing of echoes the last ratio, and would hold the next one back.
        of_means = (sums.gram - np.outer(sums.total, sums.total) / len(walk.order))[movable]
        informed = np.sum(directions * (of_means @ directions), axis=0).clip(0) / rows
        ratio = walk.best_ratio(roughness.clip(0), informed + _LEAST_INFORMED, rows)
        precisions, both = 1 / (1 + ratio * roughness.clip(0)), np.zeros((2, *covariance.shape))
        for matrix, values in zip(both, (precisions, ratio * precisions), strict=True):
            matrix[movable] = directions * values @ directions.T
        return both

    def roughness(self, mode: int, factor: Factor) -> float:
        """The mean square of a smooth mode's steps, over that of its rows about their mean."""
        if mode not in self.walks:
            return 0.0
        return float(factor.sums.steps.trace() / len(factor) / self.hyperparameters.covariances[mode].trace())

    def reassess(self, verdict: Assessment, count: int) -> Assessment:
        warm = self.hyperparameters.updated  # no fit ends during the warm-up
        scale = _ENERGY_PER_CELL * self.leniency * count if warm else 0.0
        return replace(verdict, scale=scale, gap=None, rounding=0.0)

    def canonical_bases(self, model: Sequence[Factor]) -> tuple[list[np.ndarray], float]:
        """Every basis can be undone, since the rows' covariances stay in the old one."""
        if not (self.columns.modes == 2 and self.is_quadratic):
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

    def _precisions(self, mode: int) -> tuple[np.ndarray, np.ndarray | None]:
        """P; and Q, if it is learned."""
        walks = self.hyperparameters.walks
        if not self.penalties[mode].learns_smooth:
            return self._inverse_covariance(mode), None
        if walks is not None and walks[mode].any():
            return walks[mode, 0], walks[mode, 1]
        precision = self._inverse_covariance(mode) / (1 + 4 * _FIRST_RATIO) ** 0.5  # which keeps the variance
        return precision, _FIRST_RATIO * precision

    def _inverse_covariance(self, mode: int) -> np.ndarray:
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


def _held_size(penalty: Penalty, columns: Columns) -> float:
    """That of a mode's values, if its constraints keep them from the usual size; else 0."""
    if penalty.simplex:
        return columns.rank**-0.5
    reach = max(-penalty.lower, penalty.upper)
    return reach if reach < columns.pin else 0.0


def _padded(factor: Factor, rank: int) -> Factor:
    gram = factor.sums.gram
    return replace(factor, sums=Sums(gram + _PADDING * gram.diagonal()[:rank].mean() * np.eye(len(gram))))


def _observed(factor: Factor) -> int:
    return len(factor) - factor.sums.unobserved
