"""Factorization as a problem for `descend`: each block is one mode's factor."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..data.cells import Cells, Dense, Sparse
from ..data.reshaping import observed_entries
from ..data.slab_entries import slab_entries
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .factors import Factor, expected_gram, joint_gram
from .loop.descent import Problem, Step
from .loop.stopping import Assessment
from .objective.losses import Loss, ShardLoss
from .objective.priors import Prior
from .objective.regression import Regressors
from .objective.statistics import DataStatistics
from .passes.bands import cut_bands, is_tall, slab_bands
from .passes.base import Pass
from .passes.centred import CentredPass, Means
from .passes.dense import DensePass
from .passes.jobs import Update, Violation, measure, measure_expected
from .passes.slabs import SlabPass
from .passes.sparse import SparsePass, has_shared_hessian
from .passes.windows import Windows
from .rows import choice
from .rows.choice import choose_solver
from .rows.problem import Counts, RowProblem
from .rows.solver import Method, RowSolver, Structure
from .scales import Scales
from .state import State

Validate = Callable[[Pass, Sequence[Factor]], tuple[str, float, float]]  # a metric's name, value and loss
_ROUNDS, _ROUNDS_ALONE = 2, 200  # on a smooth mode under bounds: while other modes move, and if none does
_EXACT_WORK = 2**27  # entries × width²: below it, writing out each H costs too little to be worth saving
_PLAIN_SWEEPS = 2  # before features count, since rows that are still random say nothing of their worth


@dataclass
class Factorization(Problem[State]):
    data: Pass
    loss: Loss
    prior: Prior  # as the fit begins; the state has the present one
    method: Method
    statistics: DataStatistics
    seed: int = 0
    tol: float = 0.0
    validate: Validate | None = None
    learns: bool = True  # false while a prior that was learned is only applied
    regressors: Mapping[int, Regressors] = field(default_factory=dict)  # of the modes that have features
    held_means: Mapping[int, Sequence[Loader]] = field(default_factory=dict)  # from a finished fit's features

    def __post_init__(self) -> None:
        modes, width = self.prior.columns.modes, self.prior.columns.width
        self.blocks = np.array([mode for mode in range(modes) if mode not in self.prior.fixed_modes])
        self.scales = Scales.of(self.loss, self.statistics, math.prod(self.data.shape), self.prior.dtype)
        self.costly = _is_costly(self.data.matrix_entries, width)
        self.windows = {
            mode: Windows(self.data, mode, walk, width) for mode, walk in self.prior.walks.items()
        }
        self.count = self.loss.counted(self.data.cells, self.statistics).count

    def propose(self, state: State, block: int, step: Step) -> State:
        state = self._propose_rows(state, block, step)
        is_due = step.wants_loss and (step.sweep >= _PLAIN_SWEEPS or state.prior.regressions)
        return self.regressed(state, step.beta) if is_due else state

    def regressed(self, state: State, beta: float = 0.0) -> State:
        """With the features' coefficients fitted to the rows as they stand, and moved on by `beta`."""
        if not (self.regressors and np.isfinite(joint_gram(state.model)).all()):  # else the loop reports it
            return state
        prior = state.prior
        found = {
            mode: each.regress(
                state.model[mode], prior.regressions.get(mode), prior.learned_precision(mode), beta
            )
            for mode, each in self.regressors.items()
        }
        return state._replace(prior=replace(prior, regressions=found))

    def prior_means(self, state: State, mode: int) -> Sequence[Loader]:
        """For each shard, if the mode's rows have their own."""
        if found := state.prior.regressions.get(mode):
            return self.regressors[mode].means(found.coefficients)
        return self.held_means.get(mode, ())

    def with_means(self, state: State, mode: int, factors: Sequence[Factor]) -> list[Factor]:
        """As a job that solves the mode's rows takes them."""
        factors, means = list(factors), self.prior_means(state, mode)
        factors[mode] = replace(factors[mode], means=means) if means else factors[mode]
        return factors

    def _propose_rows(self, state: State, block: int, step: Step) -> State:
        if self.learns and not step.visit:
            state = state._replace(threshold=state.next_threshold)
        beta = step.beta if step.sweep and len(self.blocks) > 1 else 0.0
        if block in self.windows:
            return self._propose_smooth(state, block, step, beta)
        solver = self._solver(state, block, step)
        update = Update(self.loss_at(state), solver, self.data.scratch, beta, step.wants_loss)
        factors = self.with_means(state, block, [factor.for_tasks(solver.basis) for factor in state.factors])
        outcomes, nodes = self.data.map(update, block, factors, state.nodes)
        back = None if solver.basis is None else solver.basis.T
        ahead = solved = self.data.assemble(block, [each.ahead for each in outcomes]).in_basis(back)
        if update.keeps_both:
            solved = self.data.assemble(block, [each.solved for each in outcomes]).in_basis(back)
        state = state.with_mode(block, ahead, solved, nodes)
        if not step.wants_loss:
            return state
        parts = [each.loss for each in outcomes]
        if self.data.is_summed(block) and not self.loss.is_quadratic:
            parts = self.data.map(partial(measure, update.loss), self.data.tall, state.model, {})[0]
        state = state._replace(variance_term=sum(each.variance_term for each in outcomes))
        return self._with_loss(state, parts)

    def _propose_smooth(self, state: State, mode: int, step: Step, beta: float) -> State:
        loss, problem = self.loss_at(state), self._damped_problem(state, mode, step)
        rounds = self.method.inner or (_ROUNDS if len(self.blocks) > 1 else _ROUNDS_ALONE)
        new = self.windows[mode].solve(
            loss, problem, state.factors, state.nodes, beta, rounds, step.wants_loss
        )
        state = state.with_mode(mode, new.ahead, new.solved, new.nodes)
        if not step.wants_loss:
            return state
        measured, _ = self.data.map(partial(measure_expected, loss, problem), mode, state.model, state.nodes)
        parts, variances = zip(*measured, strict=True)
        return self._with_loss(
            state._replace(variance_term=max(new.variance_term + sum(variances), 0)), parts
        )

    def loss_at(self, state: State) -> Loss:
        return self.loss.with_threshold(state.threshold)

    def settle(self, state: State, step: Step) -> State:
        """Let the prior learn, and balance the factors unless the textbook method was asked for."""
        if self.learns and math.isfinite(state.expected_loss):  # else the loop reports it
            prior = state.prior.learn(state.model, state.expected_loss, self.count, step.sweep)
            state = state._replace(prior=prior)
        textbook = self.method.prox == 0 and not self.method.extrapolate
        is_due = not textbook and math.isfinite(state.loss)
        bases = state.prior.balancing(state.model, step.sweep) if is_due else []
        return state.rescaled(bases) if bases else state

    def drop_momentum(self, state: State) -> State:
        return state._replace(factors=state.model, nodes={})

    def objective_at(self, state: State) -> float:
        return state.prior.objective(state.model, state.expected_loss, self.count)

    def assess(self, state: State) -> Assessment:
        columns, held_out = {"error": self.error(state)}, None
        if self.validate:
            name, columns[name], held_out = self.validate(self.data, state.model)
        verdict = self.scales.assessment(self.objective_at(state), state, self.tol)
        verdict = replace(verdict, held_out=held_out, columns=columns)
        if state.is_solved and held_out is None:
            return replace(verdict, gap=0.0)
        return state.prior.reassess(verdict, self.count)

    def lipschitz(self, state: State) -> np.ndarray:
        problems = (self.row_problem(state, int(mode)) for mode in self.blocks)
        hessians = (self.scales.mean_weight * each.gram + each.prior.precision for each in problems)
        return np.array([np.linalg.norm(each, 2) for each in hessians])

    def violation(self, state: State, block: int) -> float:
        loss, problem = self.loss_at(state), self.row_problem(state, block)
        if block in self.windows:
            return math.sqrt(self.windows[block].violation(loss, problem, state.factors, state.nodes))
        factors = self.with_means(state, block, state.factors)
        return math.sqrt(sum(self.data.map(Violation(loss, problem), block, factors, state.nodes)[0]))

    @property
    def has_missing_cells(self) -> bool:
        cells = self.data.cells
        if isinstance(cells, Sparse) and self.loss.background:
            return cells.weighted and self.loss.absent_is_zero
        return self.statistics.count < math.prod(cells.shape)

    def error(self, state: State) -> float:
        return self.statistics.relative_error(state.loss)

    def row_problem(self, state: State, mode: int) -> RowProblem:
        fixed, cells = [each for other, each in enumerate(state.factors) if other != mode], self.data.cells
        counts = self.loss.counts(fixed, self.statistics, isinstance(cells, Sparse) and cells.weighted)
        prior, gram = state.prior.beside(mode, state.factors), joint_gram(fixed)
        problem = RowProblem(self.loss.background, gram, prior, counts=counts)
        if prior.covariance_form and problem.background:
            return problem._replace(gram_variance=math.prod(map(expected_gram, fixed)) - gram)
        return problem

    def _damped_problem(self, state: State, mode: int, step: Step) -> RowProblem:
        problem, prox = self.row_problem(state, mode), self.method.prox
        if state.is_solved and not step.sweep:
            prox = 0.0
        elif prox is None and problem.counts:
            prox = 0.0  # a multiplicative step is a proximal one already, in the divergence's own measure
        elif prox is None:
            prox = self.scales.prox(problem, state, mode, step.sweep)
            cells = self.data.cells
            rows_differ = self.loss.reweights or (isinstance(cells, Sparse) and cells.weighted)
            if rows_differ and not problem.background:
                problem = problem._replace(prox_weight=self.statistics.mean_weight)
        return problem._replace(prox=prox)

    def _solver(self, state: State, mode: int, step: Step) -> RowSolver:
        problem, count, typical = self._damped_problem(state, mode, step), self.statistics.count, None
        if self.data.matrix_entries:
            fixed = state.factors[1 - mode]
            by_entries = np.ndim(fixed.sums.counted) and not problem.background
            typical = fixed.sums.counted / count if by_entries else fixed.sums.gram / len(fixed)
        cells_per_row, alone = count / self.data.shape[mode], len(self.blocks) == 1
        entries_add = self.loss.is_ranking or not problem.background
        structure = Structure(
            self.data.shared_hessian, cells_per_row, self.costly, alone, typical, entries_add
        )
        return choose_solver(problem, structure, self.method, (self.seed, step.sweep, step.visit, mode))

    def _with_loss(self, state: State, parts: Sequence[ShardLoss]) -> State:
        sums = ShardLoss._make(map(sum, zip(*parts, strict=True)))
        loss = self.loss.total(sums.loss, state.model)
        if not self.data.terms_hold_targets:
            loss += self.scales.null
        if self.loss.cancels and self.scales.doubts(loss, state.loss, self.tol):
            loss = max(self.data.exact_loss(state.model), 0.0)
        lower = self.loss_at(state).next_threshold(sums, state.loss - loss, self.statistics, self.scales.eps)
        return state._replace(loss=loss, next_threshold=lower, capped=None if lower is None else sums.capped)


def open_pass(
    cells: Cells, loss: Loss, prior: Prior, method: Method, work: Workspace, means: Means | None = None
) -> Pass:
    """Under another loss than the squared, an array is sorted into entries only if its sums will not do.

    `means` are to be taken off the columns of a sparse matrix.
    """
    if isinstance(cells, Dense) and loss.is_plain:
        return DensePass(cells, loss, prior, work)
    if isinstance(cells, Dense):
        entries = slab_entries(cells)
        passes = _passes(entries, loss, prior, method)
        bands = slab_bands(entries, cells.lead, prior.columns.width, passes)
        if bands and _can_sum(loss, prior, method):
            return SlabPass(cells, entries, loss, prior, bands, work)
        cells = observed_entries(cells, work)
    is_banded = _can_sum(loss, prior, method) and is_tall(cells, prior)
    bands = cut_bands(cells, prior, _passes(cells, loss, prior, method)) if is_banded else None
    return (SparsePass if means is None else partial(CentredPass, means))(cells, loss, prior, bands, work)


def _is_costly(matrix_entries: int, width: int) -> bool:
    return width > 8 and matrix_entries * width**2 > _EXACT_WORK  # 8 fill one vector


def _can_sum(loss: Loss, prior: Prior, method: Method) -> bool:
    """The search along each row's Newton step needs the row's own entries, and so does a smooth mode."""
    takes_newton_steps = method.update == "block" or any(penalty.simplex for penalty in prior.penalties)
    return not (prior.walks or prior.held_ties or (loss.is_poisson and takes_newton_steps))


def _passes(cells: Sparse, loss: Loss, prior: Prior, method: Method) -> list[int | None]:
    """A mode's sums depend on its solver, which follows from the problem's form and not its numbers."""
    modes, unit = len(cells.shape), np.eye(prior.columns.width)
    shared, alone = has_shared_hessian(cells, loss), len(prior.fixed_modes) == modes - 1
    entries = cells.nnz if modes == 2 and not shared else 0
    structure = Structure(shared, 1.0, _is_costly(entries, len(unit)), alone, unit if entries else None)
    counts = Counts(unit[0], 1.0, True) if loss.is_poisson else None
    problems = (RowProblem(loss.background, unit, prior.of_mode(n), counts=counts) for n in range(modes))
    return [1 if shared else choice.choose_solver(each, structure, method, ()).passes for each in problems]
