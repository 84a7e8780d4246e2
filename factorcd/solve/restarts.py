"""A whole fit: a descent from each start, of which the best is kept."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from .factorization import Factorization
from .factors import joint_gram
from .loop.descent import Progress, Schedule, descend
from .starts import Start, begin
from .state import State

_SPARE_STARTS = 3  # beyond those asked for, while the best model has run away in the missing cells
_RUNAWAY = 4  # times the observed cells' mean square


class RestartState(NamedTuple):
    """Where a fit from several starts stands."""

    restart: int
    progress: Progress[State]
    champion: Progress[State] | None = None  # the best of the earlier starts

    @property
    def leader(self) -> Progress[State]:
        if self.champion and self.champion.merit <= self.progress.merit:
            return self.champion
        return self.progress


def best_of_starts(
    problem: Factorization,
    schedule: Schedule,
    start: Start,
    starts: int = 1,
    watch: Callable[[RestartState], object] = lambda now: None,
    now: RestartState | None = None,
) -> RestartState:
    """Go on from `now` if it is given. After the first start, all modes that may move start at random.

    `watch` is called after each sweep, and ends the fit by returning True.
    """
    stopped, spare = False, _SPARE_STARTS if schedule.stopping.tol and not start.given else 0
    kept = tuple(
        given if mode in problem.prior.fixed_modes else None for mode, given in enumerate(start.given)
    )

    def report(progress: Progress[State]) -> bool:
        nonlocal now, stopped
        assert now is not None
        now = now._replace(progress=progress)
        stopped = watch(now) is True
        return stopped

    for restart in range(now.restart if now else 0, starts + spare):
        seeded = replace(problem, seed=schedule.seed + (restart << 32))
        if now is None or now.restart < restart:
            state = begin(seeded, Start(given=kept) if restart else start, schedule.order.rule == "cyclic")
            now = RestartState(restart, Progress.at(state, problem.method.extrapolate), now and now.leader)
            del state  # so that its factors are freed as the descent moves on
        descend(seeded, now.progress, replace(schedule, seed=seeded.seed), report)
        if stopped or (restart + 1 >= starts and not has_run_away(problem, now.leader.best)):
            break
    assert now is not None
    return now


def has_run_away(problem: Factorization, state: State) -> bool:
    """Whether the model is far larger in the cells that were not observed than the data is."""
    if problem.loss.background or state.prior.covariance_form or not problem.has_missing_cells:
        return False
    squares = float(joint_gram(state.model).sum())
    return problem.scales.mean_weight * squares > _RUNAWAY * problem.statistics.squares
