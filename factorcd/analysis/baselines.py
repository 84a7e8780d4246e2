"""What a recommender has to beat, learned from the entries that it keeps: popularity, and biases alone."""

from functools import partial

import numpy as np

from ..data.cells import Entries, LoadEntries, Sparse
from ..data.degrees import degrees
from ..data.reshaping import new_cells, resolve_repeats
from ..data.sorting import sorted_for_all_modes
from ..data.times import Timeline, decayed_counts
from ..measures.scorer import Scorer
from ..models.fitted import Fitted
from ..runtime.workspace import Workspace
from ..serving.recency import most_promising
from ..solve.objective.losses import Loss

_DAMPING = 5.0  # each bias is shrunk as if its id had this many more entries, all at the mean
_PASSES = 4
_HALF_LIVES_TRIED = 3


def entry_counts(fitted: Fitted, positive: bool, work: Workspace) -> list[np.ndarray]:
    """For each mode, the distinct training cells of each id; with `positive`, those above zero alone."""
    assert fitted.entries
    _reserve(fitted, work)
    shape, layout = fitted.entries.shape, fitted.entries.layouts[0]
    owns, others = work.runner.map_and_total(_count, [(load, shape, positive) for load in layout.shards])
    return [np.concatenate(owns), *others.get()]


def recent_counts(
    fitted: Fitted, test: Sparse, places: np.ndarray, positive: bool, work: Workspace
) -> tuple[dict[float, np.ndarray], bool]:
    """The items' decayed counts, for the half-lives that promise most on `test`, whose items are at `places`.

    And whether those are in seconds, or else in the units of the times. There are none without times.
    """
    entries = fitted.entries
    if not (entries and entries.timed and len((timeline := Timeline.of(entries, work)).sample)):
        return {}, False
    half_lives = timeline.half_lives() or [timeline.second or 1.0]
    decayed = decayed_counts(entries, half_lives, timeline.now, work, positive)
    later = np.bincount(
        places[places >= 0], degrees(sorted_for_all_modes(test, work), 1, work)[places >= 0], decayed.shape[1]
    )
    best = most_promising(decayed, later)[:_HALF_LIVES_TRIED]
    counts = {half_lives[place] / (timeline.second or 1): decayed[place].copy() for place in best}
    return counts, timeline.second is not None


def baseline(fitted: Fitted, loss: Loss, work: Workspace) -> Scorer:
    """The mean; for a model with entries, plus a damped bias for each id, by alternating least squares.

    The model's own biases would be an easier mark, because its factors take over some of their work.
    """
    shape, mean = fitted.facts.shape, fitted.facts.mean
    blank = tuple(np.zeros((size, 1), fitted.facts.chosen.dtype) for size in shape)
    if not fitted.entries:
        return Scorer(blank, offset=mean)
    _reserve(fitted, work)
    repeats, usual = fitted.entries.repeats > 0, fitted.facts.chosen.usual
    shards = [partial(_values, loss, shard, repeats, usual) for shard in fitted.entries.layouts[0].shards]
    biases = [np.zeros(size) for size in shape]
    modes = [*range(1, len(shape))] * _PASSES
    for number, mode in enumerate(modes, 1):
        others = work.runner.share(tuple, biases[1:])
        tasks = [(load, mean, others, mode, number == len(modes)) for load in shards]
        owns, total = work.runner.map_and_total(_bias_pass, tasks)
        sums = total.get()
        biases[mode] = sums[0] / (sums[1] + _DAMPING)
    biases[0] = np.concatenate(owns)
    return Scorer(blank, tuple(biases), mean, fitted.clip)


def _values(loss: Loss, shard: LoadEntries, repeats: bool, usual: list[float] | None) -> Entries:
    """Beside a model that discounts outliers, a baseline that they ruin would be no mark at all."""
    entries = loss.entries(shard, repeats)
    return entries if usual is None else entries._replace(values=entries.values.clip(usual[0], usual[1]))


def _reserve(fitted: Fitted, work: Workspace) -> None:
    assert fitted.entries
    shape, largest = fitted.entries.shape, int(fitted.entries.layouts[0].sizes.max())
    work.reserve(
        largest * (48 + 8 * len(shape)) + 32 * sum(shape[1:]), 20 * sum(shape) + 256 * max(shape[1:])
    )


def _count(
    load: LoadEntries, shape: tuple[int, ...], positive: bool
) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    entries = load()
    if not new_cells(entries).all():
        entries = resolve_repeats(entries, "max")
    cells = entries.loose(0)
    own, *others = (cells.select(cells.values > 0) if positive else cells).coords
    counts = (np.bincount(index, minlength=size) for index, size in zip(others, shape[1:], strict=True))
    return np.bincount(own - entries.first, minlength=len(entries.starts) - 1).astype(np.int32), tuple(counts)


def _bias_pass(
    load: LoadEntries, mean: float, biases: tuple[np.ndarray, ...], mode: int, is_last: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A shard's own biases, in the last pass; and its part of the (sums, counts) that make `mode`'s."""
    entries = load()
    counts = np.diff(entries.starts)
    rows = np.repeat(np.arange(len(counts)), counts)
    index, size = entries.others[mode - 1], len(biases[mode - 1])
    residuals = entries.values - np.float64(mean)
    for bias, positions in zip(biases, entries.others, strict=True):
        residuals -= bias[positions]
    own = np.bincount(rows, residuals, len(counts)) / (counts + _DAMPING)
    residuals += biases[mode - 1][index] - own[rows]
    return own if is_last else own[:0], np.stack(
        [np.bincount(index, residuals, size), np.bincount(index, minlength=size)]
    )
