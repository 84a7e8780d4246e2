"""out[i] = Σⱼ w y z: the sparse MTTKRP, with no Khatri–Rao matrix.

The letters and arrays are those of `entries.py`, and `out` is padded like `table`.
"""

import numpy as np

from .entries import clear, prefetch_tile, tile_of_z, tile_terms
from .jit import helper, kernel
from .tiles import add_combination, add_products, gather, offsets_of, times
from .vectors import at, lanes, load, load_like, prefetch, store, zeros

Array = np.ndarray
_AHEAD = 32  # entries between asking for a row and using it
_CACHED = 2**22  # bytes of a table whose rows are near enough without asking


@helper
def _strip(sums: tuple, span: tuple, entries: tuple, table: Array, k: int, out: Array, row: int) -> int:
    """As many vectors of a row as `sums` has, from column k, summed in registers. Gives the next column."""
    (others, targets, weights), width, step = entries, table.shape[1], lanes(table)
    count = others.shape[1]
    y_stride, w_stride = int(len(targets) == count), int(len(weights) == count)
    for j in range(span[0], span[1]):
        if len(sums) > 2:  # with fewer, the processor looks far enough ahead by itself
            later = at(others, min(j + _AHEAD, count - 1)) * width + k
            for part in range(len(sums)):
                prefetch(table, later + part * step)
        z = load_like(sums, table, at(others, j) * width + k, step)
        sums = add_products(sums, z, zeros(table) + at(targets, j * y_stride) * at(weights, j * w_stride))
    for part in range(len(sums)):
        store(out, row + k + part * step, sums[part])
    return k + len(sums) * step


@kernel
def matrix_product(
    starts: Array, others: Array, targets: Array, weights: Array, table: Array, out: Array
) -> None:
    """An entry at a time, in the widest strips that fit."""
    width, step, zero, entries = table.shape[1], lanes(table), zeros(table), (others, targets, weights)
    for i in range(len(out)):
        span, k = (at(starts, i), at(starts, i + 1)), 0
        while k + 4 * step <= width:
            k = _strip((zero, zero, zero, zero), span, entries, table, k, out, i * width)
        if k + 2 * step <= width:
            k = _strip((zero, zero), span, entries, table, k, out, i * width)
        if k < width:
            _strip((zero,), span, entries, table, k, out, i * width)


@helper
def _there_and_back(
    sums: tuple, span: tuple, others: Array, targets: Array, table: Array, k: int, out: Array
) -> int:
    """As many vectors of one row's term as `sums` has, from column k. Gives the next column."""
    width, step, stride = table.shape[1], lanes(table), int(len(targets) == others.shape[1])
    for j in range(span[0], span[1]):
        later = at(others, min(j + _AHEAD, others.shape[1] - 1)) * width + k
        prefetch(table, later)
        prefetch(out, later)
        z = load_like(sums, table, at(others, j) * width + k, step)
        sums = add_products(sums, z, zeros(table) + at(targets, j * stride))
    for j in range(span[0], span[1]):
        cell, y = at(others, j) * width + k, at(targets, j * stride)
        for part in range(len(sums)):
            store(out, cell + part * step, load(out, cell + part * step) + y * sums[part])
    return k + len(sums) * step


@kernel
def add_gram_product(starts: Array, others: Array, targets: Array, table: Array, out: Array) -> None:
    """out += XᵀX table, for the matrix X of these rows. X table is never written."""
    width, step, zero = table.shape[1], lanes(table), zeros(table)
    for i in range(len(starts) - 1):
        span, k = (at(starts, i), at(starts, i + 1)), 0
        while k + 2 * step <= width:
            k = _there_and_back((zero, zero), span, others, targets, table, k, out)
        if k < width:
            _there_and_back((zero,), span, others, targets, table, k, out)


@kernel
def tensor_product(
    starts: Array, others: Array, targets: Array, weights: Array, table: Array, bases: Array, out: Array
) -> None:
    """A tile of entries at a time, which spares a tensor's many short rows a mispredicted branch each."""
    width, step, count = table.shape[1], lanes(table), others.shape[1]
    for i in range(len(out)):
        end, row = at(starts, i + 1), i * width
        clear(out, row, width)
        for j in range(at(starts, i), end, step):
            first, y, w, _ = tile_terms(others, targets, weights, 0, j, end)
            for mode in range(len(others) if table.nbytes > _CACHED else 0):
                prefetch_tile(table, others, j + _AHEAD, mode, at(bases, mode))
            if len(others) == 2:  # the offsets then stay in registers across the row
                offsets = offsets_of(table, width, others, first)
                more = offsets_of(table, width, others, count + first)
                for k in range(0, width, step):
                    z = times(gather(table, offsets, k), gather(table, more, at(bases, 1) * width + k))
                    store(out, row + k, add_combination(load(out, row + k), z, w * y))
            else:
                for k in range(0, width, step):
                    z = tile_of_z(table, bases, others, first, k)
                    store(out, row + k, add_combination(load(out, row + k), z, w * y))
