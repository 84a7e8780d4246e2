"""f(Ax) + g(x) as a problem for `descend`. Its one block is a proximal Newton step on a working set."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..checks import draw_seed, nonnegative, one_of, whole
from ..kernels import linear as kernels
from ..kernels.jit import frozen
from ..orders import Order, parse_order
from ..solve.loop.descent import Problem, Progress, Schedule, Step, descend
from ..solve.loop.stopping import Assessment, Stopping
from .design import Design
from .faces import descend_faces
from .losses import Loss, balance
from .model import Model
from .passes import ACCELERATIONS, improve
from .penalty import columns_of, gains, in_units, terms_by_row, violations, with_free_block

_FEWEST_NEWCOMERS = 100  # blocks that may join the working set in a round, however small the support
_SMALL = 50  # nonzero coefficients
_ROUNDING = 1e-14


@dataclass(frozen=True)
class Settings:
    order: Order
    acceleration: str | None
    stopping: Stopping
    seed: int

    @classmethod
    def parse(cls, given: dict[str, Any], blocks: int) -> "Settings":
        acceleration = given.get("acceleration", "anderson")
        return cls(
            parse_order("order", given["order"], blocks),
            None if acceleration is None else one_of("acceleration", acceleration, ACCELERATIONS),
            Stopping(whole("max_iter", given["max_iter"], 1), nonnegative("tol", given["tol"])),
            draw_seed(given["random_state"]),
        )


class Point(NamedTuple):
    """An iterate, with all that is known of it after one pass over the data."""

    x: np.ndarray
    margins: np.ndarray  # (Ax)ᵀ
    slopes: np.ndarray
    curvature: kernels.Curvature
    objective: float
    gap: float | None
    violations: np.ndarray  # each block's distance from optimality, as a cosine
    free: np.ndarray


class Solution(NamedTuple):
    x: np.ndarray
    margins: np.ndarray
    objective: float
    gap: float | None
    rounds: int
    converged: bool


def solve(design: Design, loss: Loss, penalty: np.ndarray, start: np.ndarray, settings: Settings) -> Solution:
    """In units that bring the weights and targets near 1, so that their squares stay within range."""
    weight, unit = _unit_of(loss.weights), _unit_of(loss.targets)
    loss = replace(loss, targets=loss.targets / unit, weights=loss.weights / weight)
    problem = Rounds(design, loss, in_units(penalty, unit, weight), settings)
    first = Progress.at(problem.start(start / unit))
    progress = descend(problem, first, Schedule(Order(), settings.stopping))
    point = problem.polish(progress.state) if progress.converged else progress.state
    objective = float(point.objective) * weight * unit * unit
    gap = None if point.gap is None else float(point.gap) * weight * unit * unit
    return Solution(
        point.x * unit, point.margins * unit, objective, gap, len(progress.history), progress.converged
    )


def _unit_of(values: np.ndarray) -> float:
    """A power of two, by which dividing changes no digit. It is 1 for zeros and ones."""
    return 2.0 ** (math.frexp(np.abs(values).max() or 1)[1] - 1)


class Rounds(Problem[Point]):
    blocks = np.arange(1)

    def __init__(self, design: Design, loss: Loss, penalty: np.ndarray, settings: Settings) -> None:
        self.design, self.loss, self.settings = design, loss, settings
        self.penalty = penalty if design.means is None else with_free_block(penalty)
        self.penalized, self.everything = np.arange(len(penalty)), np.arange(len(self.penalty))
        self.constants = design.lipschitz(self.penalty, loss.weights)
        self.inverse_norms = 1 / np.sqrt(np.where(self.constants > 0, self.constants, 1))
        self.thresholds = penalty["l1"] + penalty["group"]
        self.finite_conjugate = np.all((penalty["l2"] > 0) | np.isfinite(penalty["high"] - penalty["low"]))
        self.origin = np.zeros((design.matrix.shape[1], len(loss.targets)))
        self.null_loss = loss.value(np.zeros_like(loss.targets))

    def start(self, x: np.ndarray) -> Point:
        terms = terms_by_row(self.penalty, self.everything)
        x = np.ascontiguousarray(x.clip(terms["low"], terms["high"]))
        margins = self.design.times(np.arange(len(x)), x)
        return self._point(x, margins, self._value(x, margins))

    def propose(self, state: Point, block: int, step: Step) -> Point:
        if not len(blocks := self._working_set(state)):
            return state
        model, settings = self._model(state, blocks), self.settings
        rng = np.random.default_rng([settings.seed, step.sweep])
        effort = min(4 * (step.sweep + 1), 200)  # early working sets are not worth solving well
        improve(model, settings.order, settings.acceleration, rng, effort)
        return self._search(state, model)

    def polish(self, state: Point) -> Point:
        """A small quadratic problem is solved to rounding on its last face, at next to no cost."""
        small = state.free.any() and np.count_nonzero(state.x) <= _SMALL
        if not (small and self.loss.quadratic and self.settings.acceleration):
            return state
        model = self._model(state, np.flatnonzero(state.free))
        descend_faces(model, products=2 * _SMALL, reduction=_ROUNDING)
        polished = self._search(state, model)
        gap_grew = (polished.gap or 0) > (state.gap or 0) + _ROUNDING * abs(state.objective)
        return state if gap_grew else polished

    def objective_at(self, state: Point) -> float:
        return state.objective

    def assess(self, state: Point) -> Assessment:
        """Without a gap, and once rounding leaves nothing to gain, the worst violation decides."""
        if (worst := float(state.violations.max())) <= _ROUNDING or state.gap is None:
            return Assessment(state.objective, scale=1.0, gap=max(worst - _ROUNDING, 0.0))
        return Assessment(state.objective, scale=abs(state.objective), gap=state.gap)

    def _working_set(self, state: Point) -> np.ndarray:
        """The free blocks, and the worst of the others: as many as there are nonzero blocks."""
        newcomers = np.flatnonzero((state.violations > 0) & ~state.free)
        nonzero = np.logical_or.reduceat(state.x.any(axis=1), self.penalty["first"])
        room = max(int(nonzero.sum()), _FEWEST_NEWCOMERS)
        if len(newcomers) > room:
            newcomers = newcomers[np.argpartition(-state.violations[newcomers], room)[:room]]
        chosen = state.free.copy()
        chosen[newcomers] = True
        return np.flatnonzero(chosen)

    def _model(self, state: Point, blocks: np.ndarray) -> Model:
        constants = self.constants if self.loss.quadratic else self._local_constants(state.curvature, blocks)
        x, slopes = state.x.copy(), state.slopes.copy()
        return Model(self.design, state.curvature, self.penalty, constants, blocks, x, slopes)

    def _local_constants(self, curvature: kernels.Curvature, blocks: np.ndarray) -> np.ndarray:
        """Gershgorin's bound for each column. A row of the softmax's Hessian sums to twice its diagonal."""
        diagonal, coupling = curvature
        row_sums = 2 * (diagonal - coupling**2) if coupling.size else diagonal
        constants = np.zeros(len(self.penalty))
        columns = columns_of(self.penalty, blocks)
        kernels.squared_norms(self.design.columns, columns, frozen(row_sums), constants)
        return constants

    def _value(self, x: np.ndarray, margins: np.ndarray) -> float:
        return self.loss.value(margins) + kernels.rise(self.penalty, self.penalized, self.origin, x)

    def _search(self, state: Point, model: Model) -> Point:
        """Halve the model's step until the objective falls by a share of what its slope promises."""
        x, change = model.x, self.design.times(model.columns, model.position() - state.x[model.columns])
        promise = np.sum(state.slopes * change) + kernels.rise(self.penalty, self.penalized, state.x, x)
        for _ in range(60):
            objective = self._value(x, margins := state.margins + change)
            if self.loss.quadratic or objective <= state.objective * (1 + _ROUNDING) + promise / 100:
                return self._point(x, margins, objective)
            x, change, promise = (state.x + x) / 2, change / 2, promise / 2
        return state

    def _point(self, x: np.ndarray, margins: np.ndarray, objective: float) -> Point:
        slopes, curvature = self.loss.expand(margins)
        dual = slopes if self.design.means is None else balance(slopes, curvature)
        gradient = np.empty_like(x)
        kernels.correlate(self.design.columns, self.penalty, self.penalized, dual, gradient)
        if self.design.means is not None:
            gradient[-1] = slopes.sum(axis=1)
        distances, free = violations(self.penalty, self.everything, x, gradient)
        cosines = distances * self.inverse_norms / np.sqrt(2 * max(self.null_loss, abs(objective)) or 1)
        bounds = self._lower_bounds(dual, gradient)
        gap = max(objective - max(bounds), 0.0) if bounds else None
        return Point(x, margins, slopes, curvature, objective, gap, cosines, free)

    def _lower_bounds(self, dual: np.ndarray, gradient: np.ndarray) -> list[float]:
        """The dual objective −f*(θ) − g*(−Aᵀθ), at the slopes and at their largest multiple where g* is 0."""
        bounds = []
        if self.finite_conjugate:
            flat = np.zeros(len(self.penalty))
            conjugates = gains(self.penalty, self.penalized, flat, self.origin, gradient)
            bounds.append(-self.loss.conjugate(dual) - float(conjugates.sum()))
        if self.thresholds.all():
            excess, _ = violations(self.penalty, self.penalized, self.origin, gradient)
            bounds.append(-self.loss.conjugate(dual / (1 + np.max(excess / self.thresholds))))
        return bounds
