"""What a recommender has to beat, learned from the entries that it keeps: popularity, and biases alone."""

import numpy as np

from ..data.cells import LoadEntries
from ..data.reshaping import new_cells, resolve_repeats
from ..measures.scorer import Scorer
from ..models.fitted import Fitted
from ..runtime.workspace import Workspace

_DAMPING = 5.0  # each bias is shrunk as if its id had this many more entries, all at the mean
_PASSES = 4


def entry_counts(fitted: Fitted, positive: bool, work: Workspace) -> list[np.ndarray]:
    """For each mode, the distinct training cells of each id; with `positive`, those above zero alone."""
    assert fitted.entries
    _reserve(fitted, work)
    shape, layout = fitted.entries.shape, fitted.entries.layouts[0]
    counts = [np.zeros(size, np.int64) for size in shape]
    results = work.runner.map(_count, ((load, shape, positive) for load in layout.shards))
    for low, (own, *others) in zip(layout.cuts, results, strict=False):
        counts[0][low : low + len(own)] = own
        for total, part in zip(counts[1:], others, strict=True):
            total += part
    return counts


def baseline(fitted: Fitted, work: Workspace) -> Scorer:
    """The mean; for a model with entries, plus a damped bias for each id, by alternating least squares.

    The model's own biases would be an easier mark, because its factors take over some of their work.
    """
    shape, mean = fitted.facts.shape, fitted.facts.mean
    blank = tuple(np.zeros((size, 1), np.float32) for size in shape)
    if not fitted.entries:
        return Scorer(blank, offset=mean)
    _reserve(fitted, work)
    layout = fitted.entries.layouts[0]
    biases = [np.zeros(size) for size in shape]
    for mode in [*range(1, len(shape))] * _PASSES:
        others, sums = work.runner.share(tuple, biases[1:]), np.zeros((2, shape[mode]))
        results = work.runner.map(_bias_pass, ((load, mean, others, mode) for load in layout.shards))
        for low, (own, part) in zip(layout.cuts, results, strict=False):
            biases[0][low : low + len(own)] = own
            sums += part
        biases[mode] = sums[0] / (sums[1] + _DAMPING)
    return Scorer(blank, tuple(biases), mean, fitted.clip)


def _reserve(fitted: Fitted, work: Workspace) -> None:
    assert fitted.entries
    shape, largest = fitted.entries.shape, int(fitted.entries.layouts[0].sizes.max())
    work.reserve(largest * (48 + 8 * len(shape)) + 32 * sum(shape[1:]), 20 * sum(shape) + 32 * max(shape[1:]))


def _count(load: LoadEntries, shape: tuple[int, ...], positive: bool) -> list[np.ndarray]:
    entries = load()
    if not new_cells(entries).all():
        entries = resolve_repeats(entries, "max")
    cells = entries.loose(0)
    own, *others = (cells.select(cells.values > 0) if positive else cells).coords
    counts = (np.bincount(index, minlength=size) for index, size in zip(others, shape[1:], strict=True))
    return [np.bincount(own - entries.first, minlength=len(entries.starts) - 1), *counts]


def _bias_pass(
    load: LoadEntries, mean: float, biases: tuple[np.ndarray, ...], mode: int
) -> tuple[np.ndarray, ...]:
    """A shard's own biases given the others, then its part of the (sums, counts) that make `mode`'s."""
    entries = load()
    counts = np.diff(entries.starts)
    rows = np.repeat(np.arange(len(counts)), counts)
    index, size = entries.others[mode - 1], len(biases[mode - 1])
    residuals = entries.values - np.float64(mean)
    for bias, positions in zip(biases, entries.others, strict=True):
        residuals -= bias[positions]
    own = np.bincount(rows, residuals, len(counts)) / (counts + _DAMPING)
    residuals += biases[mode - 1][index] - own[rows]
    return own, np.stack([np.bincount(index, residuals, size), np.bincount(index, minlength=size)])
