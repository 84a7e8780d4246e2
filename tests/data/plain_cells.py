"""Cells as plain arrays, and what they should be by a few lines of NumPy."""

import numpy as np

from factorcd.data.cells import Dense


def listed(cells, mode=0):
    """The coordinates (modes, entries), values and weights in one mode's shards, in their order."""
    layout = cells.layouts[mode]
    shards = [load() for load in layout.shards]
    assert [shard.first for shard in shards] == layout.cuts[:-1].tolist()
    assert [len(shard.starts) - 1 for shard in shards] == np.diff(layout.cuts).tolist()
    assert [len(shard.values) for shard in shards] == layout.sizes.tolist()
    assert layout.cuts[-1] == cells.shape[mode]
    for shard in shards:
        assert (shard.starts.dtype, shard.others.dtype, shard.values.dtype) == (
            np.int64,
            np.int32,
            cells.dtype,
        )
        assert shard.others.flags.c_contiguous and (shard.weights is not None) == cells.weighted
    rows = np.repeat(
        np.arange(cells.shape[mode]), np.concatenate([np.diff(shard.starts) for shard in shards])
    )
    coords = np.insert(np.hstack([shard.others for shard in shards]), mode, rows, axis=0)
    weights = np.concatenate([shard.weights for shard in shards]) if cells.weighted else None
    return coords, np.concatenate([shard.values for shard in shards]), weights


def assert_holds(cells, coords, values, weights=None):
    """Every mode's shards hold these entries, sorted by that mode, then the others, then input order."""
    coords = np.asarray(coords)
    for mode in range(len(coords)):
        order = np.lexsort([*np.delete(coords, mode, axis=0)[::-1], coords[mode]])
        found = listed(cells, mode)
        np.testing.assert_array_equal(found[0], coords[:, order])
        np.testing.assert_array_equal(found[1], np.asarray(values, cells.dtype)[order])
        if weights is not None:
            np.testing.assert_array_equal(found[2], np.asarray(weights, cells.dtype)[order])
    assert cells.repeats == coords.shape[1] - np.unique(coords, axis=1).shape[1]


def as_array(cells):
    """The whole array, with NaN where there is no cell."""
    if isinstance(cells, Dense):
        slabs = [load() for load in cells.slabs]
        assert [len(slab) for slab in slabs] == np.diff(cells.cuts).tolist()
        assert all(slab.dtype == cells.dtype for slab in slabs)
        return np.moveaxis(np.concatenate(slabs), 0, cells.lead)
    array = np.full(cells.shape, np.nan, cells.dtype)
    coords, values, _ = listed(cells)
    array[tuple(coords)] = values
    return array


def rows_of(data):
    """A data set's entries as sorted tuples of labels and a value."""
    coords, values, _ = listed(data._cells)
    labels = [ids[index].tolist() for ids, index in zip(data.ids, coords, strict=True)]
    return sorted(zip(*labels, values.tolist(), strict=True))
