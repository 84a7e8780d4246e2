"""Some rows of mode 0: taken out of their shards, or given more entries. Other shards are not read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise

import numpy as np

from ..kernels.jit import frozen
from ..kernels.sorting import copy_runs, search_rows
from ..runtime.scratch import Scratch
from ..runtime.workspace import Workspace
from .cells import Entries, Layout, LoadEntries, Sparse, load_column
from .ids import Ids
from .moving import entry_bytes, put_entries
from .sorting import SHARD_COST, cut_rows, reserve_sorting, shard_cost


def take_rows(layout: Layout, rows: np.ndarray, timed: bool = True) -> LoadEntries:
    """A loader of these rows, in this order and numbered from 0. One that the layout lacks is empty."""
    numbers = layout.cuts.searchsorted(rows, "right") - 1
    order = np.argsort(numbers, kind="stable")
    bounds = numbers[order].searchsorted(np.arange(len(layout.cuts)))
    pieces = [
        (shard, order[low:high], rows[order[low:high]] - first)
        for shard, first, (low, high) in zip(layout.shards, layout.cuts, pairwise(bounds), strict=False)
        if low < high
    ]
    return partial(_taken, pieces or [(layout.shards[-1], order[:0], rows[:0])], len(rows), timed)


def _taken(pieces: Sequence[tuple[LoadEntries, np.ndarray, np.ndarray]], size: int, timed: bool) -> Entries:
    counts, taken = np.zeros(size, np.int64), None
    for load, places, rows in pieces:
        counts[places] = _counts(load, rows)
    starts = np.append(0, counts.cumsum())
    for load, places, rows in pieces:
        shard = load() if timed else load()._replace(times=None)
        taken = taken or _allocated(shard, 0, starts)
        _copy(shard, shard.starts[rows], counts[places], starts[places], taken)
    assert taken is not None
    return taken


def _allocated(like: Entries, first: int, starts: np.ndarray) -> Entries:
    """Room for rows with these `starts`, in the columns that `like` has."""
    columns = (
        None if each is None else np.empty((*each.shape[:-1], starts[-1]), each.dtype) for each in like[2:]
    )
    return Entries(first, starts, *columns)  # type: ignore[arg-type]


def _copy(
    source: Entries, firsts: np.ndarray, counts: np.ndarray, places: np.ndarray, target: Entries
) -> None:
    """Runs of entries, in every column that the target has."""
    runs = [frozen(each.astype(np.int64, copy=False)) for each in (firsts, counts, places)]
    for old, new in zip((*source.others, *source[3:]), (*target.others, *target[3:]), strict=True):
        if old is not None and new is not None:
            copy_runs(frozen(old), *runs, new)


def row_counts(layout: Layout, rows: np.ndarray, work: Workspace) -> np.ndarray:
    """The entries of ascending rows."""
    bounds = rows.searchsorted(layout.cuts)
    spans = zip(layout.shards, layout.cuts, pairwise(bounds), strict=False)
    tasks = ((shard, rows[low:high] - first) for shard, first, (low, high) in spans if low < high)
    return np.concatenate([*work.runner.map(_counts, tasks), np.zeros(len(rows) - bounds[-1], np.int64)])


def _counts(shard: LoadEntries, rows: np.ndarray) -> np.ndarray:
    starts = load_column(shard, "starts")
    return starts[rows + 1] - starts[rows]


def neighbours(layout: Layout, rows: np.ndarray, work: Workspace) -> np.ndarray:
    """The positions in a matrix's other mode that share an entry with any of these ascending rows."""
    groups = np.split(rows, rows.searchsorted(layout.cuts[1:-1]))
    tasks = ((take_rows(layout, group),) for group in groups if len(group))
    return reduce(np.union1d, work.runner.map(_named, tasks), rows[:0])


def _named(load: LoadEntries) -> np.ndarray:
    return np.unique(load().others[0])


def subset(cells: Sparse, rows: np.ndarray, ids: Ids, work: Workspace) -> Sparse:
    """Ascending rows as data of their own, under these ids, and sorted for mode 0 alone.

    Times are copied only if the cells are `timed`.
    """
    layout = cells.layouts[0]
    counts = row_counts(layout, rows, work)
    cuts, total = cut_rows(counts), np.append(0, counts.cumsum())
    reserve_sorting(cells, int(max(layout.sizes.max(), np.diff(total[cuts]).max())), work)
    scratch = work.scratch(int(total[-1]) * entry_bytes(cells) + 8 * len(rows))
    spans = pairwise(cuts.tolist())
    tasks = ((take_rows(layout, rows[low:high], cells.timed), low, scratch) for low, high in spans)
    shards = tuple(work.runner.map(_put, tasks))
    taken = Layout(cuts, np.diff(total[cuts]), shards, scratch.in_memory, work.runner.remote)
    return replace(cells, ids=(ids, *cells.ids[1:]), layouts=(taken,))


def _put(load: LoadEntries, first: int, scratch: Scratch) -> LoadEntries:
    return put_entries(load()._replace(first=first), scratch)


def extended(old: Sparse, new: Sparse, blank: Sparse, usual: float, owns: bool, work: Workspace) -> Sparse:
    """What `merge` gives for mode 0 of two matrices, at the cost of the shards that get new entries.

    `new` has its items at their places in `blank`. Entries with no weight get the `usual` one, if some have
    one. If the result `owns` its shards, it shares none with a store.
    """
    layout, places = old.layouts[0], blank.ids[0].rows_for(new.ids[0])
    order = np.argsort(places)
    rows, counts = places[order], row_counts(new.layouts[0], np.arange(len(places)), work)[order]
    cuts = _longer_cuts(layout, rows, counts, blank.shape[0])
    bounds, blanks = rows.searchsorted(cuts), len(cuts) - len(layout.cuts)
    added = np.diff(np.append(0, counts.cumsum())[bounds])
    shards, sizes = [*layout.shards, *[None] * blanks], np.pad(layout.sizes, (0, blanks)) + added
    changed = (added > 0) | (np.diff(cuts) != np.pad(np.diff(layout.cuts), (0, blanks)))
    changed |= (owns and not layout.resident) or (old.weighted, old.timed) != (blank.weighted, blank.timed)
    reserve_sorting(blank, int(sizes.max()), work)
    scratch = work.scratch(int(sizes[changed].sum()) * entry_bytes(blank) + 8 * cuts[-1], lasting=True)
    form, tasks = (usual if blank.weighted else None, blank.timed), []
    for number in np.flatnonzero(changed):
        own = slice(*bounds[number : number + 2])
        more = take_rows(new.layouts[0], order[own]), rows[own]
        tasks.append((shards[number], *more, *cuts[number : number + 2].tolist(), *form, scratch))
    repeats = old.repeats
    for number, (shard, more_repeats) in zip(
        np.flatnonzero(changed), work.runner.map(_merged, tasks), strict=True
    ):
        shards[number], repeats = shard, repeats + more_repeats
    resident = scratch.in_memory and (layout.resident or bool(changed.all()))
    merged = Layout(cuts, sizes, tuple(shards), resident, work.runner.remote)  # type: ignore[arg-type]
    return replace(blank, layouts=(merged,), repeats=repeats)


def _longer_cuts(layout: Layout, rows: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """New rows join the last shard while it has room, so that many small updates do not make many shards."""
    known = int(layout.cuts[-1])
    of_new = np.zeros(size - known, np.int64)
    of_new[rows[rows >= known] - known] = counts[rows >= known]
    cost = shard_cost(size - int(layout.cuts[-2]), int(layout.sizes[-1] + of_new.sum()))
    if not len(of_new) or cost <= SHARD_COST:
        return np.append(layout.cuts[:-1], size)
    return np.append(layout.cuts[:-1], known + cut_rows(of_new))


def _merged(
    shard: LoadEntries | None,
    load: LoadEntries,
    rows: np.ndarray,
    low: int,
    high: int,
    weight: float | None,
    timed: bool,
    scratch: Scratch,
) -> tuple[LoadEntries, int]:
    """A shard with the entries of `load` in these rows; and how many of them repeat a cell."""
    new = _in_form(load(), weight, timed)
    old = _in_form(shard(), weight, timed) if shard else _allocated(new, low, np.zeros(1, np.int64))
    starts = np.pad(old.starts, (0, high - low + 1 - len(old.starts)), "edge")
    owners, items = np.repeat(rows - low, np.diff(new.starts)), new.others[0]
    spans = np.empty((2, len(items)), np.int64)
    search_rows(*map(frozen, (starts, old.others[0], owners, items)), spans)
    repeats = (spans[0] < spans[1]) | (np.diff(owners << 32 | items, prepend=-1) == 0)

    added = np.bincount(owners + 1, minlength=len(starts)).cumsum()
    merged, numbers = _allocated(old, low, starts + added), np.arange(len(items) + 1)
    firsts = np.append(0, spans[1])  # of the runs of old entries, which the new ones part
    _copy(old, firsts, np.diff(firsts, append=starts[-1]), firsts + numbers, merged)
    _copy(new, numbers[:-1], np.ones_like(items), spans[1] + numbers[:-1], merged)
    return put_entries(merged, scratch), int(repeats.sum())


def _in_form(entries: Entries, weight: float | None, timed: bool) -> Entries:
    """With any `weight` if they have none, and with their times only if `timed`."""
    if weight is not None and entries.weights is None:
        entries = entries._replace(weights=np.full_like(entries.values, weight))
    return entries if timed else entries._replace(times=None)
