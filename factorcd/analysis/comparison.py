"""A new model beside the one that it would replace, on the entries that neither was trained on."""

import math
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.cells import Entries, LoadEntries, Loose, Sparse
from ..data.rows import take_rows
from ..data.sorting import reserve_sorting, sort
from ..runtime.workspace import Workspace
from .evaluation import Judging

_FOLDS = 16
_CHANCE = 2.0  # standard errors


class Difference(NamedTuple):
    new: float
    old: float
    noise: float  # the most of a difference that is put down to chance


def compare(
    new: Any, old: Any, test: Sparse, names: Collection[str], work: Workspace, **how: Any
) -> dict[str, Difference]:
    """Each of these metrics. What makes some users or cells harder than others cancels in the noise."""
    judged = [Judging(model, test, work, is_strict=False, **how).by_fold(_FOLDS) for model in (new, old)]
    found = {}
    for name in names:
        (ours, our_folds), (theirs, their_folds) = (each[name] for each in judged)
        gaps = our_folds - their_folds
        error = np.std(gaps, ddof=1) / math.sqrt(len(gaps)) if len(gaps) > 1 else math.inf
        found[name] = Difference(ours, theirs, _CHANCE * float(error))
    return found


def unknown_to(known: Sparse, cells: Sparse, work: Workspace) -> Sparse:
    """The entries of the cells that `known` lacks; and with times, later repeats of those that it has."""
    return _beyond(cells, known, 1, work)


def without(cells: Sparse, latest: Sparse, work: Workspace) -> Sparse:
    """The entries of the cells that `latest` lacks; and with times, earlier ones of those that it has."""
    return _beyond(cells, latest, -1, work)


def _beyond(cells: Sparse, known: Sparse, sign: int, work: Workspace) -> Sparse:
    rows, *others = (
        theirs.positions(ours).astype(np.int32) for ours, theirs in zip(cells.ids, known.ids, strict=True)
    )
    layout, places = cells.layouts[0], work.runner.share(tuple, others)
    largest = int(layout.sizes.max())
    reserve_sorting(known, largest + 2 * int(known.layouts[0].sizes.max()), work)
    parts = [
        partial(_chosen, shard, take_rows(known.layouts[0], rows[low:high]), places, known.shape, sign)
        for shard, low, high in zip(layout.shards, layout.cuts, layout.cuts[1:], strict=False)
    ]
    return sort(parts, cells, work, largest)


def _chosen(shard: LoadEntries, load: LoadEntries, places: Any, shape: Sequence[int], sign: int) -> Loose:
    ours, theirs = shard(), load()
    others = list(map(np.take, places.get(), ours.others))
    wanted, keys = _keys(ours, others, shape), _keys(theirs, theirs.others, shape)
    is_known = np.isin(wanted, keys) & (np.min(others, axis=0, initial=0) >= 0)
    if ours.times is not None and theirs.times is not None and len(keys):
        heads = np.flatnonzero(np.diff(keys, prepend=-1))
        latest = np.fmax.reduceat(sign * theirs.times, heads)
        is_known &= ~(sign * ours.times > latest.take(keys[heads].searchsorted(wanted), mode="clip"))
    return ours.loose(0).select(np.flatnonzero(~is_known))


def _keys(entries: Entries, others: Any, shape: Sequence[int]) -> np.ndarray:
    keys = np.repeat(np.arange(len(entries.starts) - 1), np.diff(entries.starts))
    for index, size in zip(others, shape[1:], strict=True):
        keys = keys * size + index
    return keys
