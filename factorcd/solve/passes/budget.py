"""What a fit keeps where, so that each process stays within its memory. See docs/scaling.md."""

import math
from collections.abc import Sequence

import numpy as np

from ...data.cells import Cells, Dense, Sparse
from ...kernels.vectors import padded_width
from ...runtime.workspace import Workspace
from ..objective.losses import Loss
from ..objective.priors import Prior
from . import bands
from .bands import Bands
from .contraction import Tree, is_ready
from .tables import moment_columns

_GENERATIONS = 4  # of a factor at once: old, solved, extrapolated and best
_ANCHORS = 2  # more on workers: what a lineage ends at, and a copy of a neighbour's
_COPIES = 5  # of a shard's rows, and of a batch of their Hs, inside a task
_SUMS, _TASK_SUMS = 12, 2  # of a block's sums at once: in the tree and the solver, and in each task
_RESOLVING, _RENUMBERING = 32, 32  # bytes for each entry while repeats are resolved, and rows gathered
_COPIED = 2**28  # bytes of an array in memory that may be kept a second time, rearranged for BLAS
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
        self._reweighted = not loss.is_plain
        row = self._item * (width + prior.covariance_size)
        self.scratch = work.scratch((_GENERATIONS + _ANCHORS * self._remote) * row * sum(cells.shape))
        self.streams = [False] * len(cells.shape)  # whether each shard gets a table of its own
        self.exchanges = [False] * len(cells.shape)  # whether a worker gets only the rows that it names
        self.block_rows: dict[int, int] = {}  # of each short mode, whose sums are made at a time

        longest = max(int(np.diff(each).max()) for each in cuts)
        hessians = self._item * max(min(2**19, longest * width**2), 16 * width**2)
        task, common = _COPIES * (row * longest + hessians), sum(ids.nbytes for ids in cells.ids)
        if isinstance(cells, Dense):
            task, common = task + self._slab_task(cells, width), common + self._sides(cells, width)
        if entries is not None:
            largest = [int(layout.sizes.max()) for layout in entries.layouts]
            entry = 2 * (4 * len(cuts) + 2 * self._item) + _RESOLVING * (entries.repeats > 0)
            task += entry * max(size for mode, size in enumerate(largest) if not self._is_summed(mode))
            sums = self._place_sums(work.room - common - task)
            task, common = task + _TASK_SUMS * sums, common + _SUMS * sums
            gathered, table = self._place_tables(prior, largest, work.room - common - task)
            task, common = task + gathered, common + table
        work.reserve(task, common)

    def _is_summed(self, mode: int) -> bool:
        return bool(self._bands and mode in self._bands.summed)

    def _place_sums(self, room: int) -> int:
        """Decide `block_rows`. Gives the most bytes that the sums of a block take."""
        most = 0
        for mode, numbers in self._bands.summed.items() if self._bands else ():
            row = self._item * numbers + 16
            shard = int(np.diff(self._cuts[mode]).max())
            self.block_rows[mode] = min(
                max(room // (2 * (_SUMS + _TASK_SUMS) * row), shard), self._cells.shape[mode]
            )
            most = max(most, row * self.block_rows[mode])
        return most

    def _place_tables(self, prior: Prior, largest: list[int], room: int) -> tuple[int, int]:
        """Decide `streams` and `exchanges`. Gives the most bytes of a task's table, and of a shared one."""
        assert self._entries is not None
        width, shape = prior.columns.width, self._cells.shape
        moments = moment_columns(width, prior.covariance_size) if prior.covariance_form else 0
        row = self._item * sum(padded_width(each, prior.dtype) for each in (width, moments) if each)
        copies = 2 if self._remote else 1  # on a worker, a table stands beside the rows that it is made of
        most_gathered = most_whole = 0
        for mode, entries in enumerate(largest):
            away = (mode, self._bands.tall) if self._bands and self._is_summed(mode) else (mode,)
            fixed = [size for other, size in enumerate(shape) if other not in away]
            whole = copies * row * sum(fixed)
            gathered = sum(copies * row * min(entries, size) + _RENUMBERING * entries for size in fixed)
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
        columns = 2 if self._entries.weighted or self._reweighted else 1
        return list(layout.sizes * (indices + columns * self._item) + 8 * np.diff(layout.cuts))

    def slab_sizes(self) -> list[int]:
        cells = self._cells
        assert isinstance(cells, Dense)
        sizes = np.diff(cells.cuts) * (math.prod(cells.shape) // cells.shape[cells.lead] * self._item)
        if self._remote or not cells.resident:
            return list(sizes)
        if not cells.missing and is_ready(cells.slabs[0]()):
            return [0] * len(sizes)
        return list(np.where(sizes.cumsum() <= _COPIED, sizes, _NEVER))

    def _slab_task(self, cells: Dense, width: int) -> int:
        """A slab as read and as rearranged, its half-contracted form, and its part of a node."""
        tree, rows = Tree.of(cells.shape, cells.lead), int(np.diff(cells.cuts).max())
        left, right = (math.prod(cells.shape[mode] for mode in group) for group in tree[1:])
        return self._item * (rows * left * (2 * right + 2 * width) + max(left, right) * width)

    def _sides(self, cells: Dense, width: int) -> int:
        groups = Tree.of(cells.shape, cells.lead)[1:]
        rows = sum(math.prod(cells.shape[mode] for mode in group) for group in groups)
        return 4 * self._item * width * rows


def _should_stream(whole: int, gathered: int, room: int) -> bool:
    """Only as a last resort: each shard then reads all of the fixed factors."""
    return whole > 0.8 * room and gathered < whole
