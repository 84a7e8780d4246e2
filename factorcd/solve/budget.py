"""What a fit keeps where, so that each process stays within its memory. See docs/scaling.md."""

import math
from collections.abc import Sequence

import numpy as np

from ..data.cells import Cells, Dense, Sparse
from ..kernels.vectors import padded_width
from ..storage.workspace import Workspace
from .contraction import Tree, is_ready
from .objective import Objective
from .tables import moment_columns

_GENERATIONS = 4  # of a factor at once: old, solved, extrapolated and best
_COPIES = 5  # of a block's rows inside a task
_COPIED = 2**28  # bytes of an array in memory that may be kept a second time, rearranged for BLAS
_NEVER = 2**62  # a size that no budget holds


class Plan:
    """Reserves the memory of a fit, and decides which fixed factors are streamed."""

    def __init__(
        self,
        cells: Cells,
        entries: Sparse | None,
        cuts: Sequence[np.ndarray],
        objective: Objective,
        work: Workspace,
    ) -> None:
        self._cells, self._entries, self._cuts, self._remote = cells, entries, cuts, work.runner.remote
        self._item, width, shape = objective.dtype.itemsize, objective.columns.width, cells.shape
        spread = {"full": width**2, "diagonal": width}.get(objective.learned or "", 0)
        moments = moment_columns(width, objective.learned == "full") if objective.learned else 0
        row, table_row = (
            self._item * (width + spread),
            self._item * (padded_width(width, objective.dtype) + moments),
        )
        self.shelf = work.shelf(_GENERATIONS * row * sum(shape))

        block = max(int(np.diff(each).max()) for each in cuts)
        task = _COPIES * row * block + 6 * self._item * max(min(2**19, block * width**2), 16 * width**2)
        shared, self.streams = 0, [False] * len(shape)
        if isinstance(cells, Dense):
            task, shared = task + self._slab_task(cells, width), self._sides(cells, width)
        if entries is not None:
            largest = [int(layout.sizes.max()) for layout in entries.layouts]
            task += 2 * max(largest) * (4 * len(shape) + 2 * self._item)
            tables = [table_row * (sum(shape) - size) for size in shape]
            gathered = [(table_row + 40) * sum(min(most, size) for size in shape) for most in largest]
            room = work.room - shared - task
            # A table is held twice while it travels between workers.
            self.streams = [
                t * (1 + self._remote) > room / 1.5 and g < t for t, g in zip(tables, gathered, strict=True)
            ]
            task += max(g * streams for g, streams in zip(gathered, self.streams, strict=True))
            shared += max(t * (not streams) for t, streams in zip(tables, self.streams, strict=True)) * (
                1 + self._remote
            )
        work.reserve(task, shared)

    def shard_sizes(self, mode: int) -> list[int]:
        """What keeping each shard costs. Of one that is in memory already, only its targets and weights."""
        assert self._entries is not None
        layout = self._entries.layouts[mode]
        indices = (
            0
            if layout.resident and not (self._remote or self._entries.repeats)
            else 4 * (len(self._cuts) - 1)
        )
        columns = 1 + self._entries.weighted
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
        return (
            4 * self._item * width * sum(math.prod(cells.shape[mode] for mode in group) for group in groups)
        )
