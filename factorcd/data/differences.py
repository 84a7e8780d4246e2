"""The entries that one data set has and another lacks, matched by id."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..runtime.workspace import Workspace
from .cells import Entries, LoadEntries, Loose, Sparse
from .rows import take_rows
from .sorting import reserve_sorting, sort

# Which of our entries are among theirs. Each side comes with the keys of its cells, and theirs ascend.
_Match = Callable[[Entries, np.ndarray, Entries, np.ndarray], np.ndarray]


def unknown_to(known: Sparse, cells: Sparse, work: Workspace) -> Sparse:
    """The entries of the cells that `known` lacks; and with times, later repeats of those that it has."""
    return _unmatched(cells, known, partial(_is_no_later, 1), work)


def without(cells: Sparse, latest: Sparse, work: Workspace) -> Sparse:
    """The entries of the cells that `latest` lacks; and with times, earlier ones of those that it has."""
    return _unmatched(cells, latest, partial(_is_no_later, -1), work)


def has_grown_from(earlier: Sparse, cells: Sparse, work: Workspace) -> bool:
    """Whether `cells` has every entry of `earlier`, unchanged and ahead of any others of its cell."""
    if earlier.nnz > cells.nnz:
        return False
    parts = _unmatched_parts(earlier, cells, _is_same, work)
    return not sum(work.runner.map(_count, ((part,) for part in parts)))


def added_to(earlier: Sparse, cells: Sparse, work: Workspace) -> Sparse:
    """The entries by which `cells` has grown from `earlier`."""
    return _unmatched(cells, earlier, _is_same, work)


def _is_no_later(
    sign: int, ours: Entries, wanted: np.ndarray, theirs: Entries, keys: np.ndarray
) -> np.ndarray:
    is_known = np.isin(wanted, keys)
    if ours.times is not None and theirs.times is not None:
        heads = np.flatnonzero(np.diff(keys, prepend=-1))
        latest = np.fmax.reduceat(sign * theirs.times, heads)
        is_known &= ~(sign * ours.times > latest.take(keys[heads].searchsorted(wanted), mode="clip"))
    return is_known


def _is_same(ours: Entries, wanted: np.ndarray, theirs: Entries, keys: np.ndarray) -> np.ndarray:
    """A cell's first entry is held against their first, its second against their second, and so on."""
    numbers = np.arange(len(wanted))
    heads = np.maximum.accumulate(np.where(np.diff(wanted, prepend=-1) != 0, numbers, 0))
    places = keys.searchsorted(wanted) + numbers - heads
    is_same = (places < len(keys)) & (keys.take(places, mode="clip") == wanted)
    for name, dtype in (("values", np.float32), ("weights", np.float32), ("times", np.float64)):
        own, other = getattr(ours, name), getattr(theirs, name)
        if own is not None and other is not None:
            own, other = own.astype(dtype), other.take(places, mode="clip").astype(dtype)
            is_same &= (own == other) | (np.isnan(own) & np.isnan(other))
    return is_same


def _unmatched(cells: Sparse, other: Sparse, match: _Match, work: Workspace) -> Sparse:
    parts = _unmatched_parts(cells, other, match, work)
    return sort(parts, cells, work, int(cells.layouts[0].sizes.max()))


def _unmatched_parts(
    cells: Sparse, other: Sparse, match: _Match, work: Workspace
) -> list[Callable[[], Loose]]:
    rows, *others = (
        theirs.positions(ours).astype(np.int32) for ours, theirs in zip(cells.ids, other.ids, strict=True)
    )
    layout, places = cells.layouts[0], work.runner.share(tuple, others)
    reserve_sorting(other, int(layout.sizes.max()) + 2 * int(other.layouts[0].sizes.max()), work)
    return [
        partial(_of_shard, shard, take_rows(other.layouts[0], rows[low:high]), places, other.shape, match)
        for shard, low, high in zip(layout.shards, layout.cuts, layout.cuts[1:], strict=False)
    ]


def _of_shard(
    shard: LoadEntries, load: LoadEntries, places: Any, shape: tuple[int, ...], match: _Match
) -> Loose:
    ours, theirs = shard(), load()
    if not len(theirs.values):
        return ours.loose(0)
    others = list(map(np.take, places.get(), ours.others))
    wanted = np.where(np.min(others, axis=0) >= 0, _keys(ours, others, shape), -1)
    is_matched = match(ours, wanted, theirs, _keys(theirs, theirs.others, shape))
    return ours.loose(0).select(np.flatnonzero(~is_matched))


def _keys(entries: Entries, others: Any, shape: tuple[int, ...]) -> np.ndarray:
    keys = np.repeat(np.arange(len(entries.starts) - 1), np.diff(entries.starts))
    for index, size in zip(others, shape[1:], strict=True):
        keys = keys * size + index
    return keys


def _count(part: Callable[[], Loose]) -> int:
    return len(part().values)
