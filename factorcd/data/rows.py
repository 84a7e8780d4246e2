"""Some rows of mode 0: taken out of their shards, or given more entries. Other shards are not read."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from ..runtime.scratch import Scratch
from ..runtime.workspace import Workspace
from .cells import Entries, Layout, LoadEntries, Sparse, load_column
from .ids import Ids
from .moving import entry_bytes, put_entries
from .sorting import SHARD_COST, cut_rows, reserve_sorting, shard_cost


def take_rows(layout: Layout, rows: np.ndarray) -> LoadEntries:
    """A loader of these rows, in this order and numbered from 0. One that the layout lacks is empty."""
    numbers = layout.cuts.searchsorted(rows, "right") - 1
    order = np.argsort(numbers, kind="stable")
    bounds = numbers[order].searchsorted(np.arange(len(layout.cuts)))
    pieces = [
        (shard, order[low:high], rows[order[low:high]])
        for shard, (low, high) in zip(layout.shards, pairwise(bounds), strict=True)
        if low < high
    ]
    return partial(_taken, pieces or [(layout.shards[-1], order[:0], rows[:0])], len(rows))


def _taken(pieces: Sequence[tuple[LoadEntries, np.ndarray, np.ndarray]], size: int) -> Entries:
    parts, counts = [], np.zeros(size, np.int64)
    for load, places, rows in pieces:
        shard = load()
        firsts = shard.starts[rows - shard.first]
        counts[places] = shard.starts[rows - shard.first + 1] - firsts
        parts.append(_columns(shard, _ranges(firsts, counts[places])))
    columns = [
        None if each[0] is None else np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)
    ]
    entries = Entries(0, np.append(0, counts.cumsum()), *columns)  # type: ignore[arg-type]
    places = np.concatenate([places for _, places, _ in pieces])
    if (places[:-1] < places[1:]).all():
        return entries
    return Entries(*entries[:2], *_columns(entries, np.argsort(places.repeat(counts[places]), kind="stable")))


def _ranges(firsts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.repeat(firsts + counts - counts.cumsum(), counts) + np.arange(counts.sum())


def _columns(entries: Entries, chosen: np.ndarray) -> list:
    return [None if column is None else column.take(chosen, axis=-1) for column in entries[2:]]


def row_counts(layout: Layout, rows: np.ndarray, work: Workspace) -> np.ndarray:
    """The entries of ascending rows."""
    bounds = rows.searchsorted(layout.cuts)
    spans = zip(layout.shards, layout.cuts, pairwise(bounds), strict=False)
    tasks = ((shard, rows[low:high] - first) for shard, first, (low, high) in spans if low < high)
    return np.concatenate([*work.runner.map(_counts, tasks), np.zeros(len(rows) - bounds[-1], np.int64)])


def _counts(shard: LoadEntries, rows: np.ndarray) -> np.ndarray:
    starts = load_column(shard, "starts")
    return starts[rows + 1] - starts[rows]


def subset(cells: Sparse, rows: np.ndarray, ids: Ids, work: Workspace) -> Sparse:
    """Ascending rows as data of their own, under these ids, and sorted for mode 0 alone."""
    layout = cells.layouts[0]
    counts = row_counts(layout, rows, work)
    cuts, total = cut_rows(counts), np.append(0, counts.cumsum())
    reserve_sorting(cells, int(max(layout.sizes.max(), np.diff(total[cuts]).max())), work)
    scratch = work.scratch(int(total[-1]) * entry_bytes(cells) + 8 * len(rows))
    tasks = ((take_rows(layout, rows[low:high]), low, scratch) for low, high in pairwise(cuts.tolist()))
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
    new, counts = load(), np.zeros(high - low, np.int64)
    old = shard() if shard else Entries(low, np.zeros(1, np.int64), *_columns(new, np.zeros(0, int)))
    counts[: len(old.starts) - 1] = np.diff(old.starts)
    firsts, local = counts.cumsum() - counts, rows - low
    owners = np.repeat(np.arange(len(rows)), np.diff(new.starts))
    theirs = np.repeat(np.arange(len(rows)), counts[local]) << 32
    theirs |= old.others[0].take(_ranges(firsts[local], counts[local]))
    ours = owners << 32 | new.others[0]
    before = theirs.searchsorted(ours, "right")
    repeats = (before > theirs.searchsorted(ours)) | (np.diff(ours, prepend=-1) == 0)
    places = before + (firsts[local] + counts[local] - counts[local].cumsum())[owners]
    counts[local] += np.diff(new.starts)

    def joined(name: str) -> np.ndarray:
        columns = (getattr(each, name) for each in (old, new))
        earlier, later = (
            np.full_like(each.values, weight) if column is None else column
            for each, column in zip((old, new), columns, strict=True)
        )
        return np.insert(earlier.ravel(), places, later.ravel())

    weights, times = None if weight is None else joined("weights"), joined("times") if timed else None
    entries = Entries(
        low, np.append(0, counts.cumsum()), joined("others")[None], joined("values"), weights, times
    )
    return put_entries(entries, scratch), int(repeats.sum())
