"""Seeded inputs that are written a piece at a time, with structure planted for a fit to find."""

import math
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp
import zarr

import factorcd as fcd
from factorcd.storage.addresses import locate

from ..workloads import clicks, long_tail

RANK, NOISE = 8, 0.1  # of the dense arrays
_GROUPS, _FILE_ROWS = 16, 5_000_000


def write_events(folder, users, items, entries):
    """Parquet files in no order. Every user occurs, and prefers the items that are popular in their group."""
    Path(folder).mkdir()
    for low in range(0, entries, _FILE_ROWS):
        rng, rows = np.random.default_rng(low), np.arange(low, min(low + _FILE_ROWS, entries))
        user = np.where(rows < users, rows * 1_000_003 % users, rng.integers(users, size=len(rows)))
        place = (50 * (1 + items / 50) ** rng.random(len(rows)) - 50).astype(int)
        item = (place + user % _GROUPS * (items // _GROUPS)) % items
        table = {"user": 7 * user + 1, "item": item, "count": rng.integers(1, 4, len(rows), np.int8)}
        pq.write_table(pa.table(table), f"{folder}/{low:012}.parquet", use_dictionary=False)


def write_lopsided(path, entries):
    """One user with `entries` items, then 300,000 with none, then 50,000 with about 20 each."""
    rng = np.random.default_rng(0)
    rest = sp.random_array((50_000, entries), density=20 / entries, dtype=np.float32, rng=rng)
    parts = [sp.csr_array(np.ones((1, entries), np.float32)), sp.csr_array((300_000, entries)), rest]
    sp.save_npz(path, sp.vstack(parts, "csr", np.float32), compressed=False)


def ingest_clicks(store, copies):
    """`clicks` with that many times the users. From two copies on, each item is split in two."""
    rng, base, split = np.random.default_rng(0), clicks(), min(copies, 2)
    rows, columns = base.shape
    places = (split * np.arange(columns) + rng.integers(split, size=(copies, columns))).astype(np.int32)
    parts = [
        sp.csr_array((base.data, to[base.indices], base.indptr), (rows, split * columns)) for to in places
    ]
    return fcd.ingest(sp.vstack(parts, "csr"), store).nnz


def ingest_long_tail(store, users, items):
    return fcd.ingest(long_tail(users, items), store).nnz


def write_long_tail(folder, users, items, step=250_000):
    """As Parquet files, to a folder or URL."""
    for low in range(0, users, step):
        user, item = long_tail(min(step, users - low), items, draw=low).tocoo().coords
        pq.write_table(pa.table({"user": user + low, "item": item}), file := pa.BufferOutputStream())
        (locate(folder) / f"{low:012}.parquet").write(file.getvalue().to_pybytes())


def write_npy(path, shape):
    array = np.lib.format.open_memmap(path, "w+", np.float32, tuple(shape))
    _plant(array, 2**22 // math.prod(shape[1:]))


def write_zarr(path, shape):
    """In cubes, which cut across the slabs that a fit works on."""
    array = zarr.create_array(path, shape=shape, chunks=(100,) * len(shape), dtype="f4", compressors=None)
    _plant(array, 100)


def _plant(array, step):
    rng = np.random.default_rng(0)
    first, *others = (rng.random((size, RANK), np.float32) ** 2 for size in array.shape)
    rest = others[0]
    for factor in others[1:]:
        rest = (rest[:, None] * factor).reshape(-1, RANK)
    for low in range(0, len(first), step):
        block = first[low : low + step] @ rest.T
        block *= 1 + NOISE * 12**0.5 * (rng.random(block.shape, np.float32) - 0.5)
        array[low : low + step] = block.reshape(-1, *array.shape[1:])
