"""A whole fit: a descent from each start, of which the best is kept."""

from collections.abc import Callable
from dataclasses import replace

from .checkpoint import Standing
from .factorization import Factorization, State
from .loop.descent import Progress, Schedule, descend
from .starts import Start, begin

_SPARE_STARTS = 3  # beyond those asked for, while the best model has run away in the missing cells


def best_of_starts(
    problem: Factorization,
    schedule: Schedule,
    start: Start,
    starts: int = 1,
    watch: Callable[[Standing], object] = lambda standing: None,
    standing: Standing | None = None,
) -> Standing:
    """Go on from `standing` if there is one. After the first start, all modes that may move start at random.

    `watch` is called after each sweep, and ends the fit by returning True.
    """
    stopped, goal = False, problem.goal
    spare = _SPARE_STARTS if schedule.stopping.tol and not start.given else 0
    for restart in range(standing.restart if standing else 0, starts + spare):
        seed = schedule.seed + (restart << 32)
        if standing is None or standing.restart < restart:
            fixed = tuple(given if mode in goal.fixed else None for mode, given in enumerate(start.given))
            state = begin(
                problem.shards, goal, problem.survey, Start(given=fixed) if restart else start, seed
            )
            standing = Standing(
                restart, Progress.at(state, problem.method.extrapolate), standing and standing.leader
            )
            del state

        def report(progress: Progress[State]) -> bool:
            nonlocal standing, stopped
            assert standing is not None
            standing = standing._replace(progress=progress)
            stopped = watch(standing) is True
            return stopped

        descend(replace(problem, seed=seed), standing.progress, replace(schedule, seed=seed), report)
        if stopped or (restart + 1 >= starts and not problem.has_run_away(standing.leader.best)):
            break
    assert standing is not None
    return standing
