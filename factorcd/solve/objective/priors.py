"""The prior on the factors: here, the penalties and bounds that the user gave."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...penalties import Penalty
from ..factors import Factor, expected_gram
from ..loop.stopping import Assessment
from ..rows.problem import RowPrior
from .balance import HIGH_RANK, component_scales, singular_bases
from .columns import Columns
from .regression import Regression
from .walks import Ties, Walk

_LOPSIDED = 2  # a ratio of scales between modes from which even an unpenalized model is balanced
# At a high rank, balancing a matrix costs as much as a sweep. After the first few, factors drift little.
_UNSETTLED_SWEEPS, _BALANCE_EVERY = 2, 8


class Hyperparameters(NamedTuple):
    """What a prior has learned. Pickles hold these by position."""

    means: np.ndarray  # (modes, width)
    covariances: np.ndarray  # (modes, width, width), zero in pinned columns
    noise: float  # the variance about the model of a cell of weight 1
    trust: float  # the likelihood's power
    updated: bool = True  # false for the first guess
    walks: np.ndarray | None = None  # (modes, 2, width, width): where smoothness is learned, its P and Q


@dataclass(frozen=True, eq=False)
class Prior:
    """½ l2 ‖F‖² + l1 ‖F‖₁ + group Σ ‖row‖ for each factor F, within its bounds; and any smoothness.

    The steps of a smooth mode's column count times that column's squares in every `loose` mode. Else a fit
    could escape their weight, by shrinking the one and growing the other.

    A prior is a value, and part of the loop's state: one that learns returns a new one.
    """

    columns: Columns
    penalties: tuple[Penalty, ...]
    dtype: np.dtype  # of the factors
    by_count: bool = False  # whether a row's l2 is multiplied by its count of entries
    fixed_modes: tuple[int, ...] = ()
    covariance_form: str | None = None  # "full" or "diagonal", if rows keep their covariances
    hyperparameters: Hyperparameters | None = None
    usual_weight: float = 1.0  # of a cell, from which a prior that learns the noise makes its first guess
    walks: Mapping[int, Walk] = field(default_factory=dict)  # of the smooth modes
    held_ties: Ties | None = None  # those of a finished fit, for new rows
    regressions: Mapping[int, Regression] = field(default_factory=dict)  # of the modes that have features

    def of_mode(self, mode: int) -> RowPrior:
        return self._given[mode]

    def learned_precision(self, mode: int) -> np.ndarray | None:
        """Of the mode's rows about their means, if that is learned."""
        return None

    def in_bases(self, bases: Sequence[np.ndarray]) -> Self:
        if not self.regressions:
            return self
        return replace(self, regressions={n: each.in_basis(bases[n]) for n, each in self.regressions.items()})

    def beside(self, mode: int, factors: Sequence[Factor]) -> RowPrior:
        """`of_mode`, with what given weights of smoothness add to it while the others are as in `factors`."""
        prior, ties = self.of_mode(mode), self.ties(factors)
        if ties is None:
            return prior
        if mode in self.walks:
            prior = replace(
                prior, steps=np.diag(ties.steps[mode]) + (0 if prior.steps is None else prior.steps)
            )
        return prior.with_ridges(ties.ridges[mode])

    def ties(self, factors: Sequence[Factor]) -> Ties | None:
        if self.held_ties or not any(penalty.smooth for penalty in self.penalties):
            return self.held_ties
        columns, modes = self.columns, range(len(factors))
        units = np.where(np.arange(columns.width) < columns.rank, 1.0, columns.pin**2)
        sizes = [expected_gram(factors[mode]).diagonal() if mode in self.loose else units for mode in modes]
        steps, ridges = np.zeros((2, len(factors), columns.width))
        for mode in self.walks:
            others = [] if self.penalties[mode].simplex else [other for other in modes if other != mode]
            weights = self.penalties[mode].smooth * columns.free(mode)
            steps[mode] = weights * np.prod([sizes[other] for other in others], axis=0)
            for loose in self.loose.intersection(others):
                rest = np.prod([sizes[other] for other in others if other != loose], axis=0)
                ridges[loose] += weights * rest * factors[mode].sums.steps.diagonal() * columns.free(loose)
        return Ties(steps, ridges)

    @cached_property
    def loose(self) -> frozenset[int]:
        """The modes that may move, and that nothing keeps from growing."""
        return frozenset(n for n, each in enumerate(self.penalties) if not each.confines) - set(
            self.fixed_modes
        )

    def objective(self, model: Sequence[Factor], loss: float, count: int) -> float:
        """The whole objective, given the loss on `count` observed cells."""
        for factor, prior in zip(model, self._given, strict=True):
            sums = factor.sums
            squares = (sums.counted if prior.by_count else expected_gram(factor)).diagonal()
            loss += prior.precision.diagonal() @ squares / 2
            if prior.penalty.sparse:
                loss += prior.limits[0] @ sums.absolute + prior.penalty.group * sums.norms
        for mode, explained in self._explained.items():
            loss -= self._given[mode].precision.diagonal() @ explained.diagonal() / 2
        if ties := self.ties(model):
            loss += sum(ties.steps[mode] @ model[mode].sums.steps.diagonal() for mode in self.walks) / 2
        if self.held_ties:  # in a fit, these are within the steps' weights
            loss += np.vdot(self.held_ties.ridges, [factor.sums.gram.diagonal() for factor in model]) / 2
        return float(loss)

    def learn(self, model: Sequence[Factor], loss: float, count: int, sweep: int) -> Self:
        """The prior for the next sweep, which must not raise the objective."""
        return self

    def reassess(self, verdict: Assessment, count: int) -> Assessment:
        """`verdict` assumes that the objective is a sum of squares. Where it is not, this corrects it."""
        return verdict

    def balancing(self, model: Sequence[Factor], sweep: int) -> list[np.ndarray]:
        """For each mode, a basis that lowers the penalty and keeps the product; or none."""
        is_costly = self.rotatable and self.penalties[0].l2 and self.columns.rank >= HIGH_RANK
        is_due = not is_costly or sweep < _UNSETTLED_SWEEPS or sweep % _BALANCE_EVERY == 0
        if not (self.rescalable and is_due):
            return []
        if self.rotatable and self.penalties[0].l2 and (bases := self.singular_bases(model, whole=True)):
            return bases
        scales = self._scales(model)
        return self.columns.scalings(scales) if self.penalties[0].shrinks or scales.max() >= _LOPSIDED else []

    def canonical_bases(self, model: Sequence[Factor]) -> tuple[list[np.ndarray], float]:
        """Bases in which equal models look equal, or none; and what that change adds to the offset."""
        if self.rotatable:
            return self.singular_bases(model), 0.0
        if not self.rescalable:
            return [], 0.0
        scales = self._scales(model)
        if self.walks and self.loose:  # all other modes get unit columns, so that a weight is just that
            norms = np.sqrt([factor.sums.gram.diagonal()[: self.columns.rank] for factor in model])
            scales = np.divide(1, norms, out=np.ones_like(norms), where=(norms > 0).all(axis=0))
            scales[max(self.walks)] /= scales.prod(axis=0)
        return self.columns.scalings(scales), 0.0

    def singular_bases(self, model: Sequence[Factor], whole: bool = False) -> list[np.ndarray]:
        return list(map(self.columns.embedded, singular_bases(self._grams(model), self.dtype, whole)))

    @property
    def pins_basis(self) -> bool:
        """Whether the components must keep their order, signs and scales."""
        return bool(self.fixed_modes)

    @cached_property
    def rescalable(self) -> bool:
        """Whether a component's scale may move from one mode to another."""
        alike = len({penalty.shrinks for penalty in self.penalties}) == 1
        allowed = all(penalty.scalable and not penalty.group for penalty in self.penalties)
        return alike and allowed and not (self.pins_basis or self.covariance_form)

    @cached_property
    def rotatable(self) -> bool:
        """Whether the components may also be mixed."""
        return (
            self.columns.modes == 2
            and self.rescalable
            and self.is_quadratic
            and not (self.walks and self.loose)
        )

    @property
    def is_quadratic(self) -> bool:
        return all(penalty.is_quadratic for penalty in self.penalties)

    @property
    def is_plain_matrix(self) -> bool:
        return self.penalties == (Penalty(), Penalty()) and not (self.fixed_modes or self.covariance_form)

    @property
    def has_ridge(self) -> bool:
        """Whether every row's problem has one minimum, however few its entries."""
        return all(penalty.l2 for penalty in self.penalties)

    @property
    def covariance_size(self) -> int:
        """How many numbers a row's covariance takes."""
        width = self.columns.width
        return {"full": width * (width + 1) // 2, "diagonal": width, None: 0}[self.covariance_form]

    @cached_property
    def _given(self) -> list[RowPrior]:
        columns, rank, priors = self.columns, self.columns.rank, []
        for mode, penalty in enumerate(self.penalties):
            free = columns.free(mode)
            l2, limits = free * penalty.l2, np.zeros((3, columns.width), self.dtype)
            l2[rank:] *= columns.bias_unit**2
            limits[1:] = np.where(free, [[-np.inf], [np.inf]], columns.pin)
            limits[:, :rank] = [[penalty.l1], [penalty.lower], [penalty.upper]]
            by_count = self.by_count and penalty.l2 > 0
            priors.append(RowPrior(np.diag(l2), limits, free, rank, penalty, by_count))
        return priors

    @property
    def _explained(self) -> dict[int, np.ndarray]:
        """What features take off the Gram matrices that a given l2 counts."""
        modes = () if self.covariance_form else self.regressions
        return {mode: self.regressions[mode].explained for mode in modes if self.penalties[mode].l2}

    def _grams(self, model: Sequence[Factor]) -> list[np.ndarray]:
        """Matrices whose traces are twice the quadratic penalties; with none, the plain Gram matrices."""
        rank = self.columns.rank
        pairs = zip(model, self._given, strict=True)
        grams = (factor.sums.counted if prior.by_count else factor.sums.gram for factor, prior in pairs)
        weights = (penalty.l2 if penalty.shrinks else 1 for penalty in self.penalties)
        scaled = [weight * gram[:rank, :rank] for weight, gram in zip(weights, grams, strict=True)]
        for mode, explained in self._explained.items():
            scaled[mode] -= self.penalties[mode].l2 * explained[:rank, :rank]
        for mode in () if self.loose or self.covariance_form else self.walks:
            scaled[mode] += self.penalties[mode].smooth * model[mode].sums.steps[:rank, :rank]
        return scaled

    def _scales(self, model: Sequence[Factor]) -> np.ndarray:
        squares = np.array([gram.diagonal() for gram in self._grams(model)])
        absolute = np.zeros(squares.shape)
        for mode, penalty in enumerate(self.penalties):
            if penalty.l1:
                absolute[mode] = penalty.l1 * model[mode].sums.absolute[: self.columns.rank]
        return component_scales(squares, absolute, self.dtype)
