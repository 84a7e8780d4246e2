"""Factorization as a problem for `descend`: each block is one mode's factor."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ..data.cells import Sparse
from . import choices, priors
from .balance import balancing, embedded
from .exact import Inverse
from .factors import Factor, joint_gram
from .jobs import Update, squared_violation
from .loop.descent import Problem, Step
from .loop.stopping import Assessment
from .objective import Method, Objective, RowPenalty
from .priors import Priors
from .rows import RowProblem
from .shards import Nodes, Shards
from .survey import Survey

Judge = Callable[[Sequence[Factor]], tuple[str, float, float]]  # a held-out metric's name, value and loss
_RUNAWAY = 4  # times the observed cells' mean square


class State(NamedTuple):
    """`factors` are extrapolated. `model`, which `loss` is of, has the last one to move as it was solved."""

    factors: tuple[Factor, ...]
    model: tuple[Factor, ...]
    priors: Priors | None = None
    loss: float = math.inf
    blur: float = 0.0  # what the rows' covariances add to the expected loss
    nodes: Nodes = MappingProxyType({})


@dataclass
class Factorization(Problem[State]):
    shards: Shards
    goal: Objective
    method: Method
    survey: Survey  # of the values as the user gave them
    seed: int
    tol: float
    judge: Judge | None = None
    learns: bool = True  # false while priors that were learned are only applied

    def __post_init__(self) -> None:
        goal = self.goal
        self.blocks = np.array([mode for mode in range(goal.columns.modes) if mode not in goal.fixed])
        self._warm_up = priors.warm_up(goal.columns.modes)
        self._eps = float(np.finfo(goal.dtype).eps)
        self._null = (self.survey.deviations if goal.weighting.offset else self.survey.squares) / 2
        background, cells = goal.weighting.background, math.prod(self.shards.shape)
        # The mean weight of a cell, so that the mean of H is about this times G.
        self._density = background + (self.survey.weight - background * self.survey.count) / cells

    def propose(self, state: State, block: int, step: Step) -> State:
        goal, factors = self.goal, state.factors
        problem = self._row_problem(state, block, step)
        turn = bias = None
        if problem.update == "cg" and self._is_matrix_free():
            problem, turn = self._whitened(problem, factors[1 - block])
            factors = tuple(factor.turned(turn) for factor in factors)
            bias = goal.columns.rank + 1 - block if goal.columns.biases else None
        beta = step.beta if step.sweep and len(self.blocks) > 1 else 0.0
        temperature = state.priors.temperature if state.priors else 0.0
        job = Update(problem, self.shards.scratch, beta, step.judged, goal.learned, temperature)
        outcomes, nodes = self.shards.map(job, block, factors, state.nodes, bias)
        versions = [each.ahead for each in outcomes], [each.solved for each in outcomes]
        made = self.shards.assemble(block, *versions[: 2 if beta and step.judged else 1])
        made = [factor.turned(None if turn is None else turn.T) for factor in made]
        ahead, solved = made[0], made[-1]
        before, after = state.factors[:block], state.factors[block + 1 :]
        state = state._replace(factors=(*before, ahead, *after), model=(*before, solved, *after), nodes=nodes)
        if not step.judged:
            return state
        loss = self._whole_loss(sum(each.loss for each in outcomes), state)
        return state._replace(loss=loss, blur=sum(each.blur for each in outcomes))

    def settle(self, state: State, step: Step) -> State:
        if state.priors and self.learns and (state.priors.learned or step.sweep >= self._warm_up):
            learned = priors.learn(self.goal, state.model, state.priors, self._cost(state), self.survey.count)
            return state._replace(priors=learned)
        balances = not self.method.textbook and math.isfinite(state.loss)
        if not (balances and (bases := balancing(self.goal, state.model))):
            return state
        turned = {
            id(factor): factor.turned(basis)
            for each in (state.factors, state.model)
            for factor, basis in zip(each, bases, strict=True)
        }
        factors, model = (
            tuple(turned[id(factor)] for factor in each) for each in (state.factors, state.model)
        )
        nodes = {}
        for group, node in state.nodes.items():
            outside = [basis for mode, basis in enumerate(bases) if mode not in group]
            nodes[group] = node @ np.prod(outside, axis=0).astype(node.dtype)
        return state._replace(factors=factors, model=model, nodes=nodes)

    def restart(self, state: State) -> State:
        return state._replace(factors=state.model, nodes={})

    def objective(self, state: State) -> float:
        cost = self._cost(state)
        if state.priors:
            return priors.free_energy(self.goal, state.model, state.priors, cost, self.survey.count)
        return cost

    def assess(self, state: State) -> Assessment:
        objective, columns, held_out = self.objective(state), {"error": self.error(state)}, None
        if self.judge:
            name, columns[name], held_out = self.judge(state.model)
        if state.priors:  # the free energy is a sum of logarithms, so a change per cell is a relative one
            scale = 3 * self.survey.count if state.priors.learned else 0.0
            return Assessment(objective, scale, held_out=held_out, columns=columns)
        exact = objective <= max(self.tol, 8 * self._eps) ** 2 * self._null
        rounding = self._eps * math.sqrt(state.loss * self._null)
        return Assessment(objective, objective, 0.0 if exact else None, held_out, columns, rounding)

    def lipschitz(self, state: State) -> np.ndarray:
        problems = (self._plain_problem(state, int(mode)) for mode in self.blocks)
        return np.array([np.linalg.norm(self._density * p.gram + p.penalty.precision, 2) for p in problems])

    def violation(self, state: State, block: int) -> float:
        job = partial(squared_violation, self._plain_problem(state, block))
        return math.sqrt(sum(self.shards.map(job, block, state.factors, state.nodes)[0]))

    def _plain_problem(self, state: State, mode: int) -> RowProblem:
        gram = joint_gram(each for other, each in enumerate(state.factors) if other != mode)
        return RowProblem(self.goal.weighting.background, gram, self._penalty(state, mode))

    def _row_problem(self, state: State, mode: int, step: Step) -> RowProblem:
        problem, method, shared = self._plain_problem(state, mode), self.method, self.shards.shared
        update = choices.choose_update(method, self.goal, mode, shared, self.shards.entries)
        cells_per_row = self.survey.count / self.shards.shape[mode]
        inner = choices.choose_inner(method, update, shared, cells_per_row, len(problem.gram))
        free, rank = problem.penalty.free, problem.penalty.rank
        curvature = self._density * float(problem.gram.diagonal() @ free) / np.count_nonzero(free)
        overlaps = (problem.gram * state.factors[mode].sums.gram)[:rank, :rank]
        parts, whole = float(overlaps.trace()), float(overlaps.sum())
        prox = choices.choose_prox(
            method, self.goal, curvature, parts, whole, self._need(state, whole), step.sweep
        )
        seed = self.seed, step.sweep, step.visit, mode
        problem = problem._replace(prox=prox, update=update, order=method.order, inner=inner, seed=seed)
        if shared and update == "block" and problem.penalty.smooth and not problem.penalty.by_count:
            return problem._replace(inverse=Inverse.of(problem.damped[None], free, prox > 0, self.goal.dtype))
        return problem

    def _need(self, state: State, squares: float) -> float:
        """How much the last iterate is worth holding on to: the relative error, with two exceptions.

        A start much larger than the data is worth nothing. And the error on data that is mostly zeros
        stays near 1 however good the fit.
        """
        if self._density * squares > 8 * self._null:
            return 0.0
        filled = self.survey.count / math.prod(self.shards.shape) if self.goal.weighting.background else 1
        return filled * min(math.sqrt(state.loss / (self._null or 1)), 1)

    def _penalty(self, state: State, mode: int) -> RowPenalty:
        penalty = self.goal.row_penalties[mode]
        return state.priors.as_penalty(mode, penalty) if state.priors else penalty

    def _is_matrix_free(self) -> bool:
        sparse_matrix = isinstance(self.shards.cells, Sparse) and len(self.shards.shape) == 2
        return sparse_matrix and not self.shards.shared and self.goal.learned != "full"

    def _whitened(self, problem: RowProblem, fixed: Factor) -> tuple[RowProblem, np.ndarray | None]:
        """The problem in the basis where G is diagonal, and that basis.

        A rotation leaves l2 and the proximal term as they are, so all of the shared part of H is then
        diagonal: conjugate gradients divide by it, and need no product with G.
        """
        turn, rank, typical = None, problem.penalty.rank, fixed.sums.gram / len(fixed)
        if not problem.background and np.ndim(fixed.sums.counted):
            typical = fixed.sums.counted / self.survey.count
        if not self.goal.learned and np.isfinite(typical).all():  # diagonal covariances belong to their basis
            turn = embedded(np.linalg.eigh(typical[:rank, :rank])[1], self.goal)
            problem, typical = problem._replace(gram=turn.T @ problem.gram @ turn), turn.T @ typical @ turn
        return problem._replace(typical=typical.diagonal().clip(0)), turn

    def _whole_loss(self, of_rows: float, state: State) -> float:
        """Add what the rows' sums leave out: the squares of the model and, with a shared H, of the data."""
        if not self.goal.weighting.background:
            return max(of_rows, 0.0) if of_rows == of_rows else of_rows
        loss = of_rows + float(joint_gram(state.model).sum()) / 2
        if self.shards.shared or not isinstance(self.shards.cells, Sparse):
            loss += self._null
        # That difference is only good to `noise`. Where the fit or its stopping turns on less, use residuals.
        noise = self._eps * self._null
        undecided = 0 < self.tol * loss < 4 * noise and abs(state.loss - loss) < 8 * noise
        return max(self.shards.exact_loss(state.model), 0.0) if undecided or loss < 1e3 * noise else loss

    def _cost(self, state: State) -> float:
        """The expected loss, and the penalties that were given."""
        cost = state.loss + state.blur
        for factor, penalty in zip(state.model, self.goal.row_penalties, strict=True):
            sums = factor.sums
            squares = (sums.counted if penalty.by_count else sums.gram).diagonal()
            cost += penalty.precision.diagonal() @ squares / 2
            if penalty.sparse:
                cost += penalty.limits[0] @ sums.absolute + penalty.group * sums.norms
        return float(cost)

    def cold_rows(self, mode: int) -> np.ndarray:
        """The rows that no cell informs, and that have no bias or prior to say what is usual."""
        goal = self.goal
        zeros_inform = goal.weighting.background and not goal.weighting.confidence
        if zeros_inform or goal.columns.biases or goal.learned or mode in goal.fixed:
            return np.zeros(0, np.int32)
        return self.shards.unobserved(mode)

    def has_run_away(self, state: State) -> bool:
        """Whether the model is far larger in the cells that were not observed than the data is."""
        if self.goal.weighting.background or self.goal.learned:
            return False
        squares = float(joint_gram(state.model).sum())
        return self._density * squares > _RUNAWAY * self.survey.squares

    def error(self, state: State) -> float:
        return math.sqrt(2 * state.loss / self.survey.squares) if self.survey.squares else 0.0
