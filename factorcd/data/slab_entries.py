"""A dense array read as entries where it lies, for losses that have no shortcut through dense products."""

import math
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..storage.arrays import Loader
from .cells import Cells, Dense, Entries, Layout, LoadEntries, Sparse

SHARD_ROWS = 4096  # in the modes along which the array is not cut
# All slabs of one shape name the same cells, so they share one array of positions while any is in use.
_POSITIONS: weakref.WeakValueDictionary[tuple[int, ...], np.ndarray] = weakref.WeakValueDictionary()


def mode_cuts(dense: Dense) -> list[np.ndarray]:
    """Where each mode's shards begin and end."""
    cuts = [np.append(np.arange(0, size, SHARD_ROWS), size) for size in dense.shape]
    cuts[dense.lead] = dense.cuts
    return cuts


def slab_entries(dense: Dense) -> Sparse:
    """Every cell is an entry, and a missing one weighs 0. Only the lead mode's layout has shards."""
    cells, holed = math.prod(dense.shape), dense.missing > 0
    shards = tuple(partial(_entries, slab, low, holed) for slab, _, low in dense.placed())
    layouts = (
        Layout(cuts, np.diff(cuts) * (cells // int(cuts[-1])), shards if mode == dense.lead else ())
        for mode, cuts in enumerate(mode_cuts(dense))
    )
    return replace(dense.blank(), layouts=tuple(layouts), weighted=holed)


def any_shards(cells: Cells) -> tuple[Sequence[LoadEntries], bool]:
    """All the cells as shards of one mode, and whether any cell is repeated."""
    if isinstance(cells, Dense):
        return slab_entries(cells).layouts[cells.lead].shards, False
    return next(layout.shards for layout in cells.layouts if layout.shards), cells.repeats > 0


def _entries(load: Loader, first: int, holed: bool) -> Entries:
    slab = load()
    values, weights = slab.reshape(-1), None
    if holed:
        seen = values == values
        values, weights = np.where(seen, values, 0), seen.astype(values.dtype)
    if (others := _POSITIONS.get(slab.shape)) is None:
        row = np.indices(slab.shape[1:], np.int32).reshape(slab.ndim - 1, -1)
        _POSITIONS[slab.shape] = others = np.tile(row, len(slab)).copy()  # no view, so that views hold it
    return Entries(first, np.arange(len(slab) + 1) * slab[0].size, others, values, weights)
