"""The shuffle: from parts in any order, the runs of cells that belong to each shard.

A part is dealt to a bounded number of buckets. If those are not yet shards, each bucket's runs are joined
into new parts and dealt again. So a task makes a bounded number of reads, however large the data. Cells keep
their order.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..bars import tracked
from ..kernels.jit import frozen
from ..kernels.sorting import find_shards, scatter, tally
from ..runtime.scratch import Scratch, ScratchArray
from ..runtime.workspace import Workspace
from .cells import Loose, Part, Sparse
from .moving import entry_bytes

MOST_BUCKETS = 256  # so that a run of a full part still has some thousand entries
Run = list[ScratchArray]  # some cells: their positions in each mode, values, then any weights and times


class Dealt(NamedTuple):
    """A part's columns, grouped by bucket."""

    starts: np.ndarray
    columns: Run


class Shuffled(NamedTuple):
    runs: list[list[Run]]  # of each shard, in the order of the parts
    scratch: Scratch
    dealt: list[Dealt]

    def discard(self) -> None:
        self.scratch.discard(array for part in self.dealt for array in part.columns)


def shuffle(
    parts: Sequence[Part], mode: int, cuts: np.ndarray, entries: int, cells: Sparse, work: Workspace
) -> Shuffled:
    shards, before = len(cuts) - 1, None
    rounds = next(count for count in range(1, 64) if MOST_BUCKETS**count >= shards)
    fan_out, buckets = math.ceil(shards ** (1 / rounds)), [(cuts, list(parts))]
    for left in reversed(range(rounds)):
        scratch, step = work.scratch(entries * entry_bytes(cells)), fan_out**left
        tasks = [
            (part, mode, np.append(own[:-1:step], own[-1]), cells.timed, scratch)
            for own, inside in buckets
            for part in inside
        ]
        dealt = list(tracked(work.runner.map(_deal, tasks, evenly=True), "Dealing", len(tasks), "parts"))
        if before:
            before.discard()
        runs, finer, first = [], [], 0
        for own, inside in buckets:
            holders, first = dealt[first : first + len(inside)], first + len(inside)
            for number, low in enumerate(range(0, len(own) - 1, step)):
                runs.append(_runs(holders, number))
                finer.append(own[low : low + step + 1])
        before = Shuffled(runs, scratch, dealt)
        if left:
            most = max(int(part.starts[-1]) for part in dealt)
            buckets = [(own, _as_parts(each, most, cells)) for own, each in zip(finer, runs, strict=True)]
    assert before is not None
    return before


def _deal(part: Part, mode: int, cuts: np.ndarray, timed: bool, scratch: Scratch) -> Dealt:
    loose = part()
    shift = max(int(cuts[-1]).bit_length() - 14, 0)
    hints = cuts[1:].searchsorted(np.arange(0, cuts[-1], 1 << shift), "right").astype(np.int32)
    buckets = np.empty(len(loose.values), np.int32)
    find_shards(frozen(loose.coords[mode]), frozen(cuts), hints, shift, buckets)
    starts = key_starts([buckets], 0, len(cuts) - 1)
    columns = columns_of(loose, timed)
    grouped = [np.empty(len(buckets), column.dtype) for column in columns]
    counting_sort([buckets], 0, starts, [columns], grouped)
    return Dealt(starts, list(map(scratch.put, grouped)))


def _runs(dealt: Sequence[Dealt], bucket: int) -> list[Run]:
    holders = [part for part in dealt if part.starts[bucket] < part.starts[bucket + 1]] or dealt[:1]
    spans = (part.starts[bucket : bucket + 2].tolist() for part in holders)
    return [[array.rows(*span) for array in part.columns] for part, span in zip(holders, spans, strict=True)]


def _as_parts(runs: list[Run], most: int, cells: Sparse) -> list[Part]:
    """Neighbouring runs together, up to `most` entries at a time."""
    edges, size = [0], 0
    for number, run in enumerate(runs):
        size += run[0].shape[0]
        if size > most:
            edges, size = [*edges, number], run[0].shape[0]
    form = len(cells.ids), cells.weighted, cells.timed
    return [partial(_joined, runs[low:high], *form) for low, high in pairwise([*edges, len(runs)])]


def _joined(runs: list[Run], modes: int, weighted: bool, timed: bool) -> Loose:
    columns = [np.concatenate([load() for load in column]) for column in zip(*runs, strict=True)]
    weights, times = columns[modes + 1] if weighted else None, columns[-1] if timed else None
    return Loose(tuple(columns[:modes]), columns[modes], weights, times)


def columns_of(loose: Loose, timed: bool) -> list[np.ndarray]:
    columns = (*loose.coords, loose.values, loose.weights, loose.times if timed else None)
    return [column for column in columns if column is not None]


def key_starts(keys: Sequence[np.ndarray], first: int, size: int) -> np.ndarray:
    """Where each of `size` keys from `first` on would start, were these runs of them sorted."""
    starts = np.zeros(size + 1, np.int64)
    for run in keys:
        tally(frozen(run), first, starts[1:])
    return np.cumsum(starts, out=starts)


def counting_sort(
    keys: list[np.ndarray],
    first: int,
    starts: np.ndarray,
    runs: list[list[np.ndarray]],
    targets: list[np.ndarray],
) -> None:
    """Fill `targets` with the runs' columns, stably sorted. Columns of one width move together, as bits."""
    for width in {target.itemsize for target in targets}:
        chosen = [c for c, target in enumerate(targets) if target.itemsize == width]
        cursors, into = starts.copy(), tuple(targets[c].view(f"i{width}") for c in chosen)
        for run_keys, run in zip(keys, runs, strict=True):
            columns = tuple(frozen(run[c]).view(f"i{width}") for c in chosen)
            scatter(frozen(run_keys), first, cursors, columns, into)
