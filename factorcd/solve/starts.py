"""Where a factorization begins: at random, at the leading singular vectors, or at given rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..orders import Order
from ..penalties import Penalty
from ..runtime.scratch import Scratch
from ..storage.arrays import Loader
from .factorization import Factorization
from .factors import Factor, Piece
from .loop.descent import Progress, Schedule, descend
from .loop.stopping import Stopping
from .objective.columns import Columns
from .objective.huber import HuberLoss
from .objective.losses import Loss, SquaredLoss
from .objective.priors import Hyperparameters, Prior
from .passes.jobs import row_sums
from .rows.posterior import unpacked
from .rows.problem import ShardRows, column_sums
from .rows.simplex import onto_simplex
from .rows.solver import Method
from .singular import exact_vectors, leading_vectors, nearly_nonnegative_vectors
from .state import State

# Rows `low` to `high` with all their columns, then any covariances; NaN where they are to be drawn.
Given = Callable[[int, int], Loader]

_POWER_SWEEPS = {"svd": 3, "sketch": 1}
# With weights or missing cells, singular values overstate the model. Too small a start does little harm.
_CAUTION = 0.02
_JITTER = 1e-3  # the share of a random draw that is added to singular vectors, so that no column is all zero
# Under the Poisson loss no one mode can reach a count whose cell is zero in two, so a start has no zeros.
_POISSON_JITTER = 1.0
_LIFT = 1e-6  # of the largest draw: what takes the place of a given zero
# Columns beyond the rank speed subspace iteration up. No budget counts them, so they hold few numbers in all.
_SPARE_COLUMNS, _SPARE_NUMBERS = 10, 2**18
_WARY_SWEEPS = 8
_BESIDE_BIASES = 0.01  # the size of a random component, as a share of the data's, where biases go first


class Start(NamedTuple):
    kind: str = "random"  # or "auto", "svd", "sketch" or "zero", for the modes that are not given
    given: tuple[Given | None, ...] = ()
    hyperparameters: Hyperparameters | None = None


@dataclass(frozen=True)
class _Begin:
    """The job that draws what a shard's rows lack, and puts them within their bounds."""

    loss: Loss
    prior: Prior
    scratch: Scratch
    mode: int
    span: tuple[float, float]
    seed: int
    jitter: float
    lifts: bool  # whether given values are to be above zero
    sums_to_one: bool  # whether rows are to be on their simplex yet

    def __call__(self, shard: ShardRows) -> Piece:
        (count, given), dtype, columns = shard.rows.shape, self.prior.dtype, self.prior.columns
        prior, rank, width = self.prior.of_mode(self.mode), columns.rank, columns.width
        rows = np.zeros((count, width), dtype)  # row by row, as kernels read it, whatever the given order
        if given:
            rows[:] = shard.rows[:, :width]
        gaps = np.isnan(rows) if given else None
        has_gaps = gaps is not None and gaps.any()
        if self.span[0] < self.span[1] and (gaps is None or self.jitter or self.lifts or has_gaps):
            low, length = dtype.type(self.span[0]), dtype.type(self.span[1] - self.span[0])
            drawn = self._uniform(shard.first, count, rank) * length + low
            if gaps is not None:
                if self.lifts:
                    rows[rows <= 0] = _LIFT * self.span[1]
                drawn = np.where(gaps[:, :rank], drawn, rows[:, :rank] + self.jitter * drawn)
            rows[:, :rank] = drawn
        if has_gaps:
            rows[np.isnan(rows)] = 0
        if columns.biases or not prior.penalty.is_quadratic:
            rows.clip(*prior.limits[1:], out=rows)
        if prior.penalty.simplex and self.sums_to_one:
            totals = rows.sum(axis=1, keepdims=True)
            rows = onto_simplex(rows / np.where(totals > 0, totals, 1), prior.limits)
        covariances, sums = None, row_sums(rows, prior, shard.counts, self.loss)
        if size := self.prior.covariance_size:
            known = np.nan_to_num(shard.rows[:, width:]) if given > width else np.zeros((count, size))
            covariances = self.scratch.put(known.astype(dtype))
            certain = np.log(np.finfo(dtype).eps * columns.pin**2)  # until the mode is first solved
            sums = sums._replace(entropy=count * prior.free.sum() * certain)
            if self.mode in self.prior.fixed_modes and self.loss.background:
                sums = sums._replace(covariance=unpacked(column_sums(known), width))
        return Piece(self.scratch.put(rows), sums, covariances)

    def _uniform(self, first: int, count: int, rank: int) -> np.ndarray:
        """These rows of the mode's one stream of draws, so that no cut of the data changes the start."""
        skipped, odd = divmod(first * rank, 2)  # a step of the generator makes two draws
        rng = np.random.Generator(np.random.PCG64([self.seed, self.mode, 0]).advance(skipped))
        return rng.random(odd + count * rank, np.float32)[odd:].reshape(count, rank)


def begin(problem: Factorization, start: Start, is_cyclic: bool = False) -> State:
    prior, kind = problem.prior, start.kind
    if kind == "auto" and _is_svd(problem) and (found := exact_vectors(problem, is_cyclic)):
        return State(tuple(found[0]), tuple(found[0]), prior, is_solved=found[1])
    if kind == "auto" and problem.loss.is_poisson:
        kind = "svd"  # which ends in lower minima than a random start, and in half the sweeps
    elif kind == "auto" and prior.is_quadratic and problem.costly:
        kind = "sketch"  # one round of subspace iteration: a third of a costly sweep, which saves one or two
    elif kind == "auto" and problem.method.order.rule == "importance":
        kind = "random"  # tests/released holds such fits to this start
    if kind in ("auto", "svd") and _is_whole_nonnegative_matrix(problem):
        factors = _near(problem, nearly_nonnegative_vectors(problem, _probes(problem), _gain(problem)))
    elif kind in _POWER_SWEEPS:
        drawn = [_drawn(problem, start, mode) for mode in range(1, prior.columns.modes)]
        vectors = leading_vectors(problem, drawn, _POWER_SWEEPS[kind], _gain(problem))
        factors = _near(
            problem, vectors, spares_first=kind == "sketch" and is_cyclic and _needs_gram_alone(prior)
        )
    else:
        factors = [_drawn(problem, start, mode) for mode in range(prior.columns.modes)]
    if not any(start.given):
        factors = _onto_simplices(problem, factors)
    for mode, windows in problem.windows.items():
        factors[mode] = windows.with_steps(factors[mode])
    if start.hyperparameters:
        prior = replace(prior, hyperparameters=start.hyperparameters)
    state, is_given = State(tuple(factors), tuple(factors), prior), start.given and all(start.given)
    if isinstance(problem.loss, HuberLoss) and problem.learns and not is_given:
        return _past_outliers(problem, problem.loss, state)
    return problem.regressed(state) if is_given else state


def _drawn(problem: Factorization, start: Start, mode: int) -> Factor:
    """A mode's given rows, and the others at random or at zero."""
    span = (0.0, 0.0) if start.kind == "zero" else _span(problem, mode)
    given = start.given[mode] if start.given else None
    return _place(problem, problem.prior, mode, span, given, sums_to_one=any(start.given))


def _needs_gram_alone(prior: Prior) -> bool:
    """Whether any rows will do as a factor of a smooth problem, with no pinned column and no other sums."""
    return not (prior.columns.biases or prior.covariance_form or prior.of_mode(0).by_count)


def _onto_simplices(problem: Factorization, factors: list[Factor]) -> list[Factor]:
    """Rows are divided by their sums, and another mode takes over the mean of those."""
    prior, unit = problem.prior, np.eye(problem.prior.columns.width)
    scalable = [mode for mode, penalty in enumerate(prior.penalties) if penalty.scalable]
    for mode in (mode for mode, penalty in enumerate(prior.penalties) if penalty.simplex):
        rows = factors[mode].lazy()
        if scalable:
            mean = sum(rows.map(column_sums, problem.data.runner)).sum() / len(rows)  # type: ignore[union-attr]
            factors[scalable[0]] = _place(
                problem,
                prior,
                scalable[0],
                (0.0, 0.0),
                factors[scalable[0]].in_basis((mean or 1) * unit).lazy().loader,
            )
        factors[mode] = _place(problem, prior, mode, (0.0, 0.0), rows.loader, sums_to_one=True)
    return factors


def _past_outliers(problem: Factorization, loss: HuberLoss, state: State) -> State:
    """A few sweeps in which the farthest cells pull the least.

    Under Huber's loss itself each outlier pulls as hard as the threshold, which is large at first. Together
    they would capture any weak component.
    """
    wary = replace(problem, loss=replace(loss, is_wary=True), validate=None)
    schedule = Schedule(Order(), Stopping(_WARY_SWEEPS, 0.0))
    return wary.drop_momentum(descend(wary, Progress.at(state, problem.method.extrapolate), schedule).state)


def _place(
    problem: Factorization,
    prior: Prior,
    mode: int,
    span: tuple[float, float],
    given: Given | None = None,
    jitter: float = 0.0,
    sums_to_one: bool = False,
) -> Factor:
    data = problem.data
    cuts = pairwise(data.cuts[mode].tolist())
    rows = (given(low, high) if given else partial(np.empty, (high - low, 0)) for low, high in cuts)
    lifts = problem.loss.is_poisson and problem.learns and mode not in prior.fixed_modes
    job = _Begin(problem.loss, prior, data.scratch, mode, span, problem.seed, jitter, lifts, sums_to_one)
    return data.assemble(mode, data.map_rows(job, mode, rows))


def _gain(problem: Factorization) -> float:
    """From the singular values of the stored cells, as the loss has them for a start, to the model's."""
    density = _counted_cells(problem) / math.prod(problem.data.shape)
    if problem.loss.is_poisson:  # those are square roots
        return math.sqrt(problem.statistics.mean) / density
    return (1 if problem.data.shared_hessian else _CAUTION) / density


def _near(problem: Factorization, vectors: list[Factor], spares_first: bool = False) -> list[Factor]:
    """These factors within the bounds, and with a little of a random draw.

    The first needs none if it is about to be solved against the others. It is often by far the tallest.
    """
    jitter = _POISSON_JITTER if problem.loss.is_poisson else _JITTER
    factors = list(vectors)
    for mode in range(spares_first, len(factors)):
        rows = factors[mode].lazy().loader
        factors[mode] = _place(problem, problem.prior, mode, _span(problem, mode), rows, jitter)
    return factors


def _is_svd(problem: Factorization) -> bool:
    """Whether the answer is the truncated SVD, and the user has left the way to it open."""
    return problem.data.shared_hessian and problem.prior.is_plain_matrix and problem.method == Method()


def _is_whole_nonnegative_matrix(problem: Factorization) -> bool:
    """Whether this is NMF of counts or of cells all alike, where a random start often loses a small block."""
    is_whole = problem.data.shared_hessian or problem.loss.is_poisson
    return is_whole and [each.lower for each in problem.prior.penalties] == [0, 0]


def _probes(problem: Factorization) -> list[Factor]:
    """Random factors of a matrix for subspace iteration, with any spare columns."""
    shape, rank = problem.data.shape, problem.prior.columns.rank
    spare = max(0, min(_SPARE_COLUMNS, _SPARE_NUMBERS // sum(shape), min(shape) - rank))
    plain = Prior(Columns(rank + spare, modes=2), (Penalty(), Penalty()), problem.prior.dtype)
    problem = replace(problem, loss=SquaredLoss(problem.loss.background))  # they need no sums but the Gram
    return [_place(problem, plain, 0, (0.0, 0.0)), _place(problem, plain, 1, (-1.0, 1.0))]


def _counted_cells(problem: Factorization) -> float:
    return (math.prod(problem.data.shape) if problem.loss.background else problem.statistics.weight) or 1


def _span(problem: Factorization, mode: int) -> tuple[float, float]:
    """The range to draw from, so that the model starts at about the size of the data."""
    penalty, (rank, modes, biases, pin) = problem.prior.penalties[mode], problem.prior.columns
    typical = math.sqrt(problem.statistics.squares / _counted_cells(problem))
    if problem.loss.absent_is_zero:
        typical *= math.sqrt(problem.scales.filled)  # what a flat model can explain of sparse data
    positive = 2 * (typical / rank) ** (1 / modes)
    if penalty.lower >= 0:
        return penalty.lower, min(penalty.lower + positive, penalty.upper)
    if penalty.upper <= 0:
        return max(penalty.upper - positive, penalty.lower), penalty.upper
    if modes > 2 and not (biases or problem.statistics.negative):
        return 0.0, positive  # signs that disagree are a common way into a swamp
    unit, size = (pin, _BESIDE_BIASES) if biases else (1, typical / rank**0.5)
    reach = unit * 3**0.5 * size ** (1 / modes)  # a uniform draw within ±√3 has a variance of 1
    return -reach, reach
