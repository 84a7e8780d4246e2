"""The one outer loop. A problem proposes a block's new value, and the loop accepts it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...errors import FactorCDError
from ...orders import Order
from .momentum import Momentum
from .stopping import Assessment, Stopping

State = TypeVar("State")


class Step(NamedTuple):
    """Where the loop stands when it asks for a proposal."""

    sweep: int  # from 0
    visit: int  # proposals accepted so far in this sweep
    beta: float  # how far to extrapolate
    wants_loss: bool = True  # whether the proposal's objective will be asked for


class Problem(Generic[State]):
    """What `descend` minimizes. States are values: no method changes one that it is given."""

    blocks: np.ndarray  # the numbers of the blocks that may move

    def propose(self, state: State, block: int, step: Step) -> State:
        """The state with one block updated."""
        raise NotImplementedError

    def objective_at(self, state: State) -> float:
        raise NotImplementedError

    def assess(self, state: State) -> Assessment:
        """Judge the state at the end of a sweep."""
        objective = self.objective_at(state)
        return Assessment(objective, scale=abs(objective))

    def settle(self, state: State, step: Step) -> State:
        """End a sweep with any move that involves all blocks and does not raise the objective."""
        return state

    def drop_momentum(self, state: State) -> State:
        """The state without its extrapolation: the best one, or one in which the objective rose."""
        return state

    def lipschitz(self, state: State) -> np.ndarray:
        """A Lipschitz constant of the gradient for each of `blocks`, for the importance order."""
        raise NotImplementedError

    def violation(self, state: State, block: int) -> float:
        """The distance of a block's gradient to its penalty's subdifferential, for the greedy order."""
        raise NotImplementedError


@dataclass(frozen=True)
class Schedule:
    order: Order
    stopping: Stopping
    seed: int = 0


@dataclass(frozen=True)
class Progress(Generic[State]):
    """All that the next sweep needs, so that a descent can be stored and resumed."""

    state: State
    best: State
    momentum: Momentum
    history: tuple[dict[str, float], ...] = ()
    merit: float = np.inf  # of `best`; lower is better
    stalled: int = 0  # sweeps in a row that gained next to nothing
    converged: bool = False

    @classmethod
    def at(cls, start: State, extrapolate: bool = False) -> "Progress[State]":
        return cls(start, start, Momentum() if extrapolate else Momentum(0.0))


def descend(
    problem: Problem[State],
    progress: Progress[State],
    schedule: Schedule,
    watch: Callable[[Progress[State]], object] = lambda progress: None,
) -> Progress[State]:
    """Sweep until the stopping rule is met, or `watch`, called after each sweep, returns True."""
    while not progress.converged and len(progress.history) < schedule.stopping.max_iter:
        began, sweep, state = time.perf_counter(), len(progress.history), progress.state
        step = Step(sweep, 0, progress.momentum.beta)
        visits, compares = _visits(problem, state, schedule, sweep), schedule.order.rule == "max_improvement"
        for visit, block in enumerate(visits):
            step = Step(sweep, visit, step.beta, wants_loss=compares or visit == len(visits) - 1)
            if compares:
                proposals = (problem.propose(state, int(each), step) for each in problem.blocks)
                state = min(proposals, key=problem.objective_at)
                continue
            if schedule.order.rule == "greedy":
                block = problem.blocks[np.argmax([problem.violation(state, int(b)) for b in problem.blocks])]
            state = problem.propose(state, int(block), step)
        state = problem.settle(state, step)
        progress = _accept(problem, progress, state, schedule.stopping, began)
        if watch(progress) is True:
            break
    return progress


def _visits(problem: Problem[State], state: State, schedule: Schedule, sweep: int) -> np.ndarray:
    if schedule.order.rule == "cyclic":
        return problem.blocks
    lipschitz = problem.lipschitz(state) if schedule.order.rule == "importance" else None
    return schedule.order.draw(problem.blocks, np.random.default_rng([schedule.seed, sweep]), lipschitz)


def _accept(
    problem: Problem[State], progress: Progress[State], state: State, stopping: Stopping, began: float
) -> Progress[State]:
    """Record a sweep, keep it if it is the best, and restart the momentum if the objective rose."""
    verdict, sweep = problem.assess(state), len(progress.history) + 1
    if not np.isfinite(verdict.objective):
        raise FactorCDError(
            f"The objective became {verdict.objective} in sweep {sweep}. "
            "Rescale the data, use float64, or add a penalty."
        )
    gain = progress.history[-1]["objective"] - verdict.objective if progress.history else np.inf
    restarts = gain < 0 and progress.momentum.beta > 0
    stalled = progress.stalled + 1 if stopping.stalls(verdict, gain, progress.merit) else 0
    row = {"sweep": sweep, "objective": verdict.objective, **verdict.columns}
    if verdict.merit <= progress.merit or (not progress.momentum.beta and verdict.held_out is None):
        progress = replace(progress, best=problem.drop_momentum(state), merit=verdict.merit)
    return replace(
        progress,
        state=problem.drop_momentum(state) if restarts else state,
        momentum=progress.momentum.after(gain),
        history=(*progress.history, {**row, "seconds": time.perf_counter() - began}),
        stalled=stalled,
        converged=stopping.is_met(verdict, stalled),
    )
