"""The choice of a half-life, and of how much popularity to mix in: by a short trial on the latest entries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ..checks import is_auto
from ..data.cells import Sparse
from ..data.degrees import degrees
from ..data.rows import subset
from ..data.splits import split_at
from ..data.times import DAY, Duration, Timeline, decayed_counts, duration
from ..errors import InputError, log
from ..runtime.workspace import Workspace
from ..serving.quality import ndcg_of_all
from ..serving.recency import Mix, Recency, most_promising
from .fitted import Chosen
from .formulation import FitTrial

_POPULARITIES = 0.25, 1.0, 4.0, 16.0, 64.0, 256.0
_UNTRIED = 1.0  # the popularity where there are too few entries to choose one
# Items that only features know are as fresh as can be, unless they then crowd out what is in demand.
_LOWER_NEWNESS, _CLEAR_GAIN = (1 / 4, 1 / 16), 1.1
_ENOUGH, _LEAST = 1000, 30  # entries to judge by
_MOST_JUDGED = 10_000  # users
_PATIENCE = 2  # half-lives in a row that may bring no gain
_CLEAR = 3  # standard errors by which decayed counts must foretell the latest entries better than whole ones


def given_half_life(value: object) -> Duration | None:
    return None if value is None or is_auto(value) else duration("half_life", value, ', or "auto"')


def with_half_life(chosen: Chosen, given: object, cells: Sparse, trial: FitTrial, work: Workspace) -> Chosen:
    if not cells.timed or not len((timeline := Timeline.of(cells, work)).sample):
        raise InputError(
            "half_life needs the entries' times, and the data has none. "
            "Name their column with time= in ingest, or leave half_life out."
        )
    fixed = given_half_life(given)
    half_lives = [timeline.length("half_life", fixed)] if fixed else timeline.half_lives()
    found = Mix(half_lives[0], _UNTRIED) if fixed else None
    if half_lives and (first := _first_judged(timeline)) is not None:
        with work.nested() as inner:
            sides = split_at(cells, first, inner)
            found = _search(*sides, first, half_lives, not fixed, trial, inner)
    if found is None:
        log.info("Chose no half-life: the latest entries show no gain from one.")
        return chosen
    if not fixed:
        log.info("Chose half_life=%r.", timeline.shown(found.half_life))
    return chosen.changed(**found._asdict(), second=timeline.second)


def refuse_other_times(chosen: Chosen, new: Sparse, work: Workspace) -> None:
    """New entries of a model with a half-life need times, in the units of the first ones."""
    if chosen.half_life is None:
        return
    if not new.timed:
        raise InputError(
            "This model has a half-life, so new entries need their times, and X has none. "
            "Name their column with time= in ingest."
        )
    timeline = Timeline.of(new, work)
    if len(timeline.sample) and chosen.second and timeline.second != chosen.second:
        raise InputError(
            f"The times of X, such as {timeline.quantile(0.5):.15g}, are in other units than those that the "
            "model was fitted to. Give them in the same form."
        )


def _first_judged(timeline: Timeline) -> float | None:
    """The time from which on entries are held out: about a day's, as a nightly model must foretell."""
    times, step = timeline.sample, timeline.step
    count = len(times) // 50
    if timeline.second:
        count = len(times) - int(times.searchsorted(timeline.now - DAY * timeline.second, "right"))
    count = min(max(count, _ENOUGH // step, 1), max(len(times) // 10, 1))
    earlier = int(times.searchsorted(times[-count]))
    is_enough = min(earlier, len(times) - earlier) * step >= _LEAST
    return float(times[earlier]) if is_enough else None


def _search(
    train: Sparse,
    test: Sparse,
    now: float,
    half_lives: Sequence[float],
    is_open: bool,
    trial: FitTrial,
    work: Workspace,
) -> Mix | None:
    """That with the best lists, near the half-life that suits popularity alone.

    If the choice `is_open`, as under "auto", it may also be none, or have a lower newness.
    """
    counts, *decayed = decayed_counts(train, (math.inf, *half_lives), now, work)
    later = degrees(test, 1, work)
    if is_open and not any(_foretells(each, counts, later) for each in decayed):
        return None
    users = np.flatnonzero(degrees(test, 0, work))
    users = users[:: -(-len(users) // _MOST_JUDGED)]
    ids = train.ids[0].subset(users)
    seen, wanted = (subset(side, users, ids, work) for side in (train, test))
    with trial(train) as whole:
        cold = np.flatnonzero(np.isin(users, whole.cold[0]))
        fitted = replace(whole.with_mode(0, ids, whole.factors[0][users], cold=cold), entries=seen)

        @cache
        def score(mix: Mix | None) -> float:
            own = mix and decayed[half_lives.index(mix.half_life)]
            recency = mix and Recency(mix, now, train.shape[0], counts, own)
            return ndcg_of_all(replace(fitted, recency=recency).server, wanted, work)

        start = int(most_promising(decayed, later)[0])
        best = _climb(score, half_lives, start, 1.0)
        if is_open and len(whole.inferred[1]):
            lower = max((_climb(score, half_lives, start, each) for each in _LOWER_NEWNESS), key=score)
            best = lower if score(lower) > _CLEAR_GAIN * score(best) else best
        return None if is_open and score(None) > score(best) else best


def _climb(score: Callable[[Mix], float], half_lives: Sequence[float], start: int, newness: float) -> Mix:
    """From one half-life to longer ones and to shorter ones, each at its best popularity."""

    def at(half_life: float) -> Mix:
        return max((Mix(half_life, each, newness) for each in _POPULARITIES), key=score)

    best = at(half_lives[start])
    for others in (half_lives[:start][::-1], half_lives[start + 1 :]):
        failures = 0
        for mix in map(at, others):
            best, failures = (mix, 0) if score(mix) > score(best) else (best, failures + 1)
            if failures == _PATIENCE:
                break
    return best


def _foretells(decayed: np.ndarray, counts: np.ndarray, later: np.ndarray) -> bool:
    """Whether items drift: by the likelihood of the later entries, among the items that had earlier ones."""
    known = counts > 0
    if not (later[known].any() and decayed.any()):
        return False
    ratios = decayed[known] / decayed.sum() / (counts[known] / counts.sum())
    gains, weights = np.log(0.5 + 0.5 * ratios), later[known]
    mean = np.average(gains, weights=weights)
    return bool(
        mean > _CLEAR * math.sqrt(np.average((gains - mean) ** 2, weights=weights) / weights.sum()) > 0
    )
