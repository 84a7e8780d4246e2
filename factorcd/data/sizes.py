"""The size of data whose shape is known before it is read, for a forecast of its memory."""

import math

import numpy as np

from ..readers.sources import DenseSource, SparseSource
from ..runtime.forecast import DataSize
from .cells import Cells, Dense
from .dense import cut_slabs
from .sorting import SHARD_COST


def cells_size(cells: Cells) -> DataSize:
    id_bytes = sum(ids.loaded_bytes for ids in cells.ids)
    if isinstance(cells, Dense):
        return _dense(cells.shape, id_bytes, cells.dtype)
    # Shards that are sorted anew, as after a split, may come out as large as any.
    largest = max(min(cells.nnz, SHARD_COST), *(int(layout.sizes.max()) for layout in cells.layouts))
    return DataSize(cells.shape, cells.nnz, largest, id_bytes, cells.dtype.itemsize)


def array_size(source: DenseSource | SparseSource, id_bytes: int, dtype: np.dtype) -> DataSize:
    if isinstance(source, DenseSource):
        return _dense(source.shape, id_bytes, dtype)
    shape, entries = source.array.shape, source.array.nnz
    fullest = math.prod(shape) // max(min(shape), 1)
    return DataSize(shape, entries, min(entries, max(SHARD_COST, fullest)), id_bytes, dtype.itemsize)


def _dense(shape: tuple[int, ...], id_bytes: int, dtype: np.dtype) -> DataSize:
    (lead, cuts), cells = cut_slabs(shape), math.prod(shape)
    slab = int(np.diff(cuts).max()) * (cells // shape[lead])
    return DataSize(shape, cells, slab, id_bytes, dtype.itemsize, dense=True)
