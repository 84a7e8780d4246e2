"""Sorting cells into shards, the same way in memory, on disk and on a cluster.

Tasks count the rows, deal each part's cells to shards in scratch, then put each shard in order.
Only the first mode needs comparisons: the others are stable counting sorts of its shards.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..bars import tracked
from ..kernels.jit import frozen
from ..kernels.sorting import count_repeats, tally
from ..runtime.scratch import Scratch
from ..runtime.workspace import Workspace
from ..storage.arrays import Loader
from .cells import Entries, Layout, LoadEntries, Part, Sparse, load_column
from .dealing import Run, columns_of, counting_sort, key_starts, shuffle
from .moving import entry_bytes, put_entries

SHARD_COST = 1 << 20  # the most that a shard of several rows costs; also the entries in a part
_LEAST_COST, _SHARDS, _ROW_COST = 1 << 16, 16, 16
_SORTING_BYTES = 32  # bytes for each entry that sorting needs beside the entries


def cut_rows(counts: np.ndarray) -> np.ndarray:
    """Where shards begin and end, so that their entries + 16 × rows are about equal."""
    target = _target_cost(len(counts), int(counts.sum()))
    cuts = [0]
    while cuts[-1] < len(counts):
        costs = np.cumsum(counts[cuts[-1] : cuts[-1] + target // _ROW_COST + 1] + np.int64(_ROW_COST))
        rows = min(costs.searchsorted(target) + 1, costs.searchsorted(SHARD_COST, "right"))
        cuts.append(cuts[-1] + max(int(rows), 1))
    return np.array(cuts, np.int64)


def shard_cost(rows: int, entries: int) -> int:
    return entries + _ROW_COST * rows


def most_shard_rows(rows: int, entries: int) -> int:
    """The most rows that `cut_rows` gives to one shard of such a mode."""
    return min(rows, _target_cost(rows, entries) // _ROW_COST + 1)


def _target_cost(rows: int, entries: int) -> int:
    return min(max(-(-shard_cost(rows, entries) // _SHARDS), _LEAST_COST), SHARD_COST)


def sort(parts: Sequence[Part], blank: Sparse, work: Workspace, largest: int = SHARD_COST) -> Sparse:
    """`blank` with the cells of `parts`, of which none holds more than about `largest`."""
    layout, repeats = lay_out(parts, 0, blank, work, largest=largest)
    return sorted_for_all_modes(replace(blank, layouts=(layout,), repeats=repeats), work)


def sorted_for_all_modes(cells: Sparse, work: Workspace) -> Sparse:
    """Cells that are sorted for mode 0 alone, sorted for every mode."""
    layouts = list(cells.layouts)
    for mode in range(len(layouts), len(cells.ids)):
        layouts.append(transpose(layouts[0], 0, mode, cells, work))
    return replace(cells, layouts=tuple(layouts))


def transpose(layout: Layout, source: int, mode: int, cells: Sparse, work: Workspace) -> Layout:
    """The layout of `mode` from that of `source`, which must be the first of the other modes."""
    reserve_sorting(cells, int(layout.sizes.max()), work)
    cells, size, parts = replace(cells, timed=False), cells.shape[mode], layout.parts(source)
    along = [partial(_other, shard, mode - (mode > source)) for shard in layout.shards]
    entries = int(layout.sizes.sum())
    final = _final_scratch(cells, mode, entries, work)
    if final.in_memory and size * len(parts) <= max(entries, _LEAST_COST):
        return _in_shared_memory(parts, along, mode, cells, _only_value(layout, work), final, work)
    return _shuffle(parts, mode, _plan(along, size, work), cells, final, work, in_order=True)[0]


def lay_out(
    parts: Sequence[Part],
    mode: int,
    cells: Sparse,
    work: Workspace,
    largest: int = SHARD_COST,
    cuts: np.ndarray | None = None,
) -> tuple[Layout, int]:
    """One mode's shards from cells in any order, and the number of repeats among them."""
    reserve_sorting(cells, largest, work)
    plan = _plan([partial(_along, part, mode) for part in parts], cells.shape[mode], work, cuts)
    cells = replace(cells, timed=cells.timed and mode == 0)
    final = _final_scratch(cells, mode, int(plan.sizes.sum()), work)
    return _shuffle(parts, mode, plan, cells, final, work, in_order=False)


def _final_scratch(cells: Sparse, mode: int, entries: int, work: Workspace) -> Scratch:
    return work.scratch(entries * (entry_bytes(cells) - 4) + 8 * cells.shape[mode], lasting=True)


def reserve_sorting(cells: Sparse, entries: int, work: Workspace, extra: int = _SORTING_BYTES) -> None:
    shared = 4 * max(cells.shape) + sum(ids.nbytes for ids in cells.ids)
    work.reserve(entries * (2 * entry_bytes(cells) + extra), shared)


def _other(shard: LoadEntries, index: int) -> np.ndarray:
    return load_column(shard, "others")[index]


def _along(part: Part, mode: int) -> np.ndarray:
    return part().coords[mode]


def _plan(along: Sequence[Loader], size: int, work: Workspace, cuts: np.ndarray | None = None) -> Layout:
    """The cuts and sizes of a mode's shards, from the row of every entry."""
    counts = np.zeros(size, np.uint32)
    tasks = ((along[run.start : run.stop], size) for run in work.runner.runs(len(along)))
    for rows, found in work.runner.map(_count_rows, tasks):
        counts[rows] += found
    cuts = cut_rows(counts) if cuts is None else cuts
    return Layout(cuts, np.array([counts[low:high].sum() for low, high in pairwise(cuts)], np.int64), ())


def _count_rows(loaders: Sequence[Loader], size: int) -> tuple[np.ndarray | slice, np.ndarray]:
    if len(loaders) > 1:
        total = np.zeros(size, np.uint32)
        for load in loaders:
            tally(frozen(load()), 0, total)
        named = np.flatnonzero(total).astype(np.int32)
        return (named, total[named]) if 2 * len(named) < size else (slice(None), total)
    rows = loaders[0]()
    first, last = (0, size) if size <= len(rows) or not len(rows) else (int(rows.min()), int(rows.max()) + 1)
    if last - first > len(rows):
        rows, counts = np.unique(rows, return_counts=True)
        return rows, counts.astype(np.uint32)
    return slice(first, last), np.diff(key_starts([rows], first, last - first)).astype(np.uint32)


def _shuffle(
    parts: Sequence[Part],
    mode: int,
    plan: Layout,
    cells: Sparse,
    final: Scratch,
    work: Workspace,
    in_order: bool,
) -> tuple[Layout, int]:
    shuffled = shuffle(parts, mode, plan.cuts, int(plan.sizes.sum()), cells, work)
    reserve_sorting(cells, int(plan.sizes.max()), work, 0 if in_order else _SORTING_BYTES)
    form = _Form(mode, cells.shape, cells.weighted, cells.timed, in_order)
    spans = zip(shuffled.runs, pairwise(plan.cuts.tolist()), strict=True)
    made = work.runner.map(_assemble, ((runs, *span, form, final) for runs, span in spans), evenly=True)
    shards, repeats = zip(*tracked(made, f"Sorting mode {mode}", len(plan.sizes), "shards"), strict=True)
    shuffled.discard()
    return replace(plan, shards=shards, resident=final.in_memory, on_workers=work.runner.remote), sum(repeats)


class _Form(NamedTuple):
    mode: int
    shape: tuple[int, ...]
    weighted: bool
    timed: bool
    in_order: bool  # each row's cells arrive in their final order


def _assemble(
    pieces: list[Run], low: int, high: int, form: _Form, scratch: Scratch
) -> tuple[LoadEntries, int]:
    runs = [[load() for load in run] for run in pieces]
    rows = [run.pop(form.mode) for run in runs]
    starts, modes = key_starts(rows, low, high - low), len(form.shape) - 1
    others = np.empty((modes, starts[-1]), np.int32)
    payload = [np.empty(starts[-1], column.dtype) for column in runs[0][modes:]]
    repeats = 0
    if form.in_order:
        counting_sort(rows, low, starts, runs, [*others, *payload])
    else:
        columns = [np.concatenate(column) for column in zip(*runs, strict=True)]
        del runs
        sizes = [size for mode, size in enumerate(form.shape) if mode != form.mode]
        order = _lexical_order([np.concatenate(rows) - low, *columns[:modes]], [high - low, *sizes])
        for column, target in zip(columns, [*others, *payload], strict=True):
            column.take(order, out=target, mode="clip")
        repeats = count_repeats(frozen(starts), frozen(others))
    weights, times = payload[1] if form.weighted else None, payload[-1] if form.timed else None
    return put_entries(Entries(low, starts, others, payload[0], weights, times), scratch), repeats


def _in_shared_memory(
    parts: Sequence[Part],
    along: Sequence[Loader],
    mode: int,
    cells: Sparse,
    value: np.generic | None,
    scratch: Scratch,
    work: Workspace,
) -> Layout:
    """What `_shuffle` makes of cells in order, without the dealing: touching fresh memory costs the most.

    Threads share the finished arrays, and each part fills slots of its own. If all cells hold one `value`,
    as clicks do, it is neither moved nor stored.
    """
    before = list(work.runner.map(lambda load: key_starts([load()], 0, cells.shape[mode]), zip(along)))
    starts = np.sum(before, axis=0)
    cuts = cut_rows(np.diff(starts))
    others = np.empty((len(cells.ids) - 1, starts[-1]), np.int32)
    payload = [np.empty(starts[-1], cells.dtype) for _ in range((value is None) + cells.weighted)]

    def fill(part: Part, cursors: np.ndarray) -> None:
        columns = columns_of(part(), timed=False)
        if value is not None:
            del columns[len(cells.ids)]
        counting_sort([columns.pop(mode)], 0, cursors, [columns], [*others, *payload])

    cursors = accumulate(map(np.diff, before), initial=starts[:-1])
    list(work.runner.map(fill, zip(parts, cursors, strict=False)))
    shards, payload = [], payload if value is None else [np.broadcast_to(value, starts[-1]), *payload]
    for low, high in pairwise(cuts.tolist()):
        span = slice(starts[low], starts[high])
        rows, positions = starts[low : high + 1] - starts[low], np.ascontiguousarray(others[:, span])
        entries = Entries(low, rows, positions, *(column[span] for column in payload))
        shards.append(put_entries(entries, scratch))
    return Layout(cuts, np.diff(starts[cuts]), tuple(shards), resident=True)


def _only_value(layout: Layout, work: Workspace) -> np.generic | None:
    ends = [end for pair in work.runner.map(_ends, zip(layout.shards)) for end in pair]
    return ends[0] if ends and min(ends) == max(ends) else None


def _ends(shard: LoadEntries) -> tuple[Any, ...]:
    """The least and the largest value, or sooner any two that differ."""
    values = load_column(shard, "values")
    values = values if (values[:64] == values[:1]).all() else values[:64]
    return (values.min(), values.max()) if len(values) else ()


def _lexical_order(coords: list[np.ndarray], sizes: list[int]) -> np.ndarray:
    """The stable order by all `coords`, the first weighing most.

    As many as fit are packed above the entry's own index in one integer, which NumPy sorts in vector lanes.
    """
    count = len(coords[0])
    index_bits, order = count.bit_length(), None
    while coords:
        packed, used = np.arange(count), index_bits
        while coords and used + (sizes[-1] - 1).bit_length() < 64:
            index = coords.pop()
            packed |= np.left_shift(index if order is None else index[order], used, dtype=np.int64)
            used += (sizes.pop() - 1).bit_length()
        if (packed[1:] < packed[:-1]).any():
            packed.sort()
        packed &= (1 << index_bits) - 1
        order = packed if order is None else order[packed]
    assert order is not None
    return order
