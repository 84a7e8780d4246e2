"""What a fit keeps where, so that each process stays within its memory. See docs/scaling.md."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...data.cells import Cells, Dense, Sparse
from ...errors import log
from ...kernels.vectors import padded_width
from ...runners.machine import format_memory
from ...runtime.workspace import Workspace
from ..lanczos import Sizes
from ..objective.losses import Loss
from ..objective.priors import Prior
from . import bands
from .bands import Bands
from .contraction import Tree
from .tables import moment_columns

_GENERATIONS = 4  # of a factor at once: old, solved, extrapolated and best
_ANCHORS = 2  # more on workers: what a lineage ends at, and a copy of a neighbour's
_RECYCLED = 2  # whose memory waits to be used again: one that was dropped, and a table
_COPIES = 5  # of a shard's rows, and of a batch of their Hs, inside a task
_SUMS, _TASK_SUMS = 12, 2  # of a block's sums at once: in the tree and the solver, and in each task
SUMS_AT_ONCE = _SUMS + _TASK_SUMS  # with one task at a time
_RESOLVING, _RENUMBERING = 32, 32  # bytes for each entry while repeats are resolved, and rows gathered
_MODEL_VALUES = 4  # numbers for each entry under a loss that needs the model's value there
_COPIED = 2**28  # bytes of an array in memory that may be kept a second time, rearranged for BLAS
WHOLE_SHARE = 0.8  # of the room, at most, for a whole table where streaming would take less
WINDOW_NUMBERS, _LEAST_WINDOW, _MOST_WINDOW = 2**20, 32, 2**15  # in the Hs of a window; and its rows
_WINDOW_MATRICES, _WINDOW_VECTORS = 6, 24  # for each row of a window, at once
WALK_BYTES = 64  # for each row of a smooth mode: its label as a number, its rank and its tie
_NEVER = 2**62  # a size that no budget holds


class Plan:
    """Reserves the memory of a fit, and decides how each mode's tasks get the fixed factors."""

    def __init__(
        self,
        cells: Cells,
        entries: Sparse | None,
        cuts: Sequence[np.ndarray],
        loss: Loss,
        prior: Prior,
        work: Workspace,
        bands: Bands | None = None,
    ) -> None:
        self._cells, self._entries, self._cuts, self._bands = cells, entries, cuts, bands
        self._remote, self._processes = work.runner.remote, work.processes
        self._item, width = prior.dtype.itemsize, prior.columns.width
        self._own_weights, self._is_quadratic = loss.is_ranking, loss.is_quadratic
        # The matrix products of slabs.py take all rows at once. Slabs have no shards in their summed modes.
        self._sums_whole_modes = loss.is_poisson and bool(
            entries and not all(each.shards for each in entries.layouts)
        )
        row = self._item * (width + prior.covariance_size)
        self.streams = [False] * len(cells.shape)  # whether each shard gets a table of its own
        self.exchanges = [False] * len(cells.shape)  # whether a worker gets only the rows that it names
        self.block_rows: dict[int, int] = {}  # of each short mode, whose sums are made at a time

        factors = (_GENERATIONS + _ANCHORS * self._remote) * row * sum(cells.shape)
        factors += max(
            (walk_scratch(cells.shape[mode], width, self._item) for mode in prior.walks), default=0
        )
        self.scratch = work.scratch(factors, last=True)
        task, common = self._arrange(prior, work.room)
        if task + common > work.room and self.scratch.claim:  # the factors make way, and go to files
            self.scratch.claim = 0
            self.scratch = work.scratch(None)
            task, common = self._arrange(prior, work.room)
        may_be_svd = prior.is_plain_matrix and loss.background and loss.is_plain
        sizes = Sizes.of(min(cells.shape), width, isinstance(cells, Dense)) if may_be_svd else None
        basis = self._item * min(cells.shape) * sizes.columns if sizes else 0
        self.lanczos = sizes if task + common + basis <= work.room else None  # a quicker start, if it fits
        if sizes and not self.lanczos:
            log.info(
                "The fit starts at random. With %s more memory it would need fewer sweeps.",
                format_memory(basis),
            )
        common += basis * bool(self.lanczos)
        if self.scratch.in_memory:
            tasks = work.runner.width * task
            work.recycle(_RECYCLED * row * sum(cells.shape) + tasks, common + tasks)
        work.reserve(task, common)

    def _arrange(self, prior: Prior, room: int) -> tuple[int, int]:
        """Place the sums and the tables. Gives the bytes of a task, and of what all tasks share."""
        cells, entries, width = self._cells, self._entries, prior.columns.width
        longest = max(int(np.diff(each).max()) for each in self._cuts)
        task = rows_task(longest, width, prior.covariance_size, self._item)
        common = sum(ids.nbytes for ids in cells.ids)
        if prior.walks:
            longest_walk = max(cells.shape[mode] for mode in prior.walks)
            task += window_task(longest_walk, longest, width, self._item)
            common += WALK_BYTES * sum(cells.shape[mode] for mode in prior.walks)
        if isinstance(cells, Dense):
            slab, sides = slab_bytes(
                cells.shape, cells.lead, int(np.diff(cells.cuts).max()), width, self._item
            )
            task, common = task + slab, common + sides
        if entries is not None:
            largest = [int(layout.sizes.max()) for layout in entries.layouts]
            entry = entry_task(len(self._cuts), self._item, entries.repeats > 0, self._is_quadratic)
            task += entry * max(size for mode, size in enumerate(largest) if not self._is_summed(mode))
            left = room - common - task
            for for_sums in (left, 0):  # their blocks are the smallest if the tables need the room
                sums = self._place_sums(for_sums)
                for_tables = left - SUMS_AT_ONCE * sums
                gathered, table = self._place_tables(prior, largest, for_tables)
                if gathered + table > for_tables:  # one mode's whole table crowds out another that streams
                    gathered, table = self._place_tables(prior, largest, for_tables - gathered)
                if gathered + table <= for_tables:
                    break
            task, common = task + _TASK_SUMS * sums + gathered, common + _SUMS * sums + table
        return task, common

    def _is_summed(self, mode: int) -> bool:
        return bool(self._bands and mode in self._bands.summed)

    def _place_sums(self, room: int) -> int:
        """Decide `block_rows`. Gives the most bytes that the sums of a block take."""
        most = 0
        for mode, numbers in self._bands.summed.items() if self._bands else ():
            row = sums_row(numbers, self._item)
            shard = (
                self._cells.shape[mode] if self._sums_whole_modes else int(np.diff(self._cuts[mode]).max())
            )
            self.block_rows[mode] = min(max(room // (2 * SUMS_AT_ONCE * row), shard), self._cells.shape[mode])
            most = max(most, row * self.block_rows[mode])
        return most

    def _place_tables(self, prior: Prior, largest: list[int], room: int) -> tuple[int, int]:
        """Decide `streams` and `exchanges`. Gives the most bytes of a task's table, and of a shared one."""
        assert self._entries is not None
        width, shape = prior.columns.width, self._cells.shape
        moments = moment_columns(width, prior.covariance_size) if prior.covariance_form else 0
        row = table_row(width, moments, self._item)
        copies = 2 if self._remote else 1  # on a worker, a table stands beside the rows that it is made of
        most_gathered = most_whole = 0
        for mode, entries in enumerate(largest):
            away = (mode, self._bands.tall) if self._bands and self._is_summed(mode) else (mode,)
            fixed = [size for other, size in enumerate(shape) if other not in away]
            whole = copies * row * sum(fixed)
            gathered = gathered_table(fixed, entries, copies * row)
            is_large = len(away) == 1 and row * sum(fixed) >= bands.LEAST_BYTES
            if is_large and self._processes > 1:
                each = self._entries.nnz / self._processes  # which name the most rows if they fall evenly
                whole = sum(int(copies * row * size * -math.expm1(-each / size)) + 4 * size for size in fixed)
            self.streams[mode] = _should_stream(whole, gathered, room)
            self.exchanges[mode] = is_large and self._remote and (self._processes > 1 or self.streams[mode])
            if self.streams[mode]:
                most_gathered = max(most_gathered, gathered)
            else:
                most_whole = max(most_whole, whole)
        return most_gathered, most_whole

    def shard_sizes(self, mode: int) -> list[int]:
        """What keeping each shard costs. Of one that is in memory already, only its targets and weights."""
        assert self._entries is not None
        layout = self._entries.layouts[mode]
        in_place = layout.resident and not (self._remote or self._entries.repeats)
        indices = 0 if in_place else 4 * (len(self._cuts) - 1)
        columns = 2 if self._entries.weighted or self._own_weights else 1
        return list(layout.sizes * (indices + columns * self._item) + 8 * np.diff(layout.cuts))

    def slab_sizes(self, cells: Dense, is_usable: Callable[[np.ndarray], bool], copies: int = 1) -> list[int]:
        """What keeping so many copies of each slab costs. One that `is_usable` where it lies needs none."""
        row = math.prod(cells.shape) // cells.shape[cells.lead] * self._item
        sizes = np.diff(cells.cuts) * (copies * row)
        if self._remote or not cells.resident:
            return list(sizes)
        if not cells.missing and is_usable(cells.slabs[0]()):
            return [0] * len(sizes)
        return list(np.where(sizes.cumsum() <= _COPIED, sizes, _NEVER))


def rows_task(rows: int, width: int, covariance: int, item: int) -> int:
    """A task's bytes for a shard of so many rows, and for a batch of their Hs."""
    hessians = max(min(2**19, rows * width**2), 16 * width**2)
    return _COPIES * item * (rows * (width + covariance) + hessians)


def window_rows(width: int) -> tuple[int, int]:
    """The rows that a window of a smooth mode keeps, and those of each of its margins."""
    rows = min(max(WINDOW_NUMBERS // width**2, _LEAST_WINDOW), _MOST_WINDOW)
    return rows * 3 // 4, rows // 8


def window_task(mode_rows: int, shard_rows: int, width: int, item: int) -> int:
    """A task's further bytes in a smooth mode: for a window, or for a shard's lines."""
    kept, margin = window_rows(width)
    window = 8 * min(mode_rows, kept + 2 * margin) * (_WINDOW_MATRICES * width**2 + _WINDOW_VECTORS * width)
    return window + 2 * walk_scratch(min(mode_rows, shard_rows), width, item)


def walk_scratch(rows: int, width: int, item: int) -> int:
    """What the shards of a smooth mode write for its windows, and those for the shards."""
    return item * rows * (width + 1) * (width + 4)


def entry_task(modes: int, item: int, repeats: bool, is_quadratic: bool) -> int:
    """A task's bytes for each entry of its shard."""
    return 2 * (4 * modes + 2 * item) + _RESOLVING * repeats + (0 if is_quadratic else _MODEL_VALUES * item)


def sums_row(numbers: int, item: int) -> int:
    return item * numbers + 16


def table_row(width: int, moments: int, item: int) -> int:
    return item * sum(padded_width(each, np.dtype(f"f{item}")) for each in (width, moments) if each)


def gathered_table(fixed: Sequence[int], entries: int, row: int) -> int:
    """The bytes of a table of the rows that a shard's entries name, in modes of those sizes."""
    return sum(row * min(entries, size) + _RENUMBERING * entries for size in fixed)


def slab_bytes(shape: Sequence[int], lead: int, rows: int, width: int, item: int) -> tuple[int, int]:
    """The bytes of a task on a slab of so many rows, and of the Khatri–Rao products that all tasks share.

    A task has the slab as read and as rearranged, its half-contracted form, and its part of a node.
    """
    left, right = (math.prod(shape[mode] for mode in group) for group in Tree.of(shape, lead)[1:])
    task = rows * left * (2 * right + 2 * width) + max(left, right) * width
    return item * task, 4 * item * width * (left + right)


def _should_stream(whole: int, gathered: int, room: int) -> bool:
    """Only as a last resort: each shard then reads all of the fixed factors."""
    return whole > WHOLE_SHARE * room and gathered < whole
