"""A large matrix M times a narrow one, read where it lies.

BLAS first copies M into a layout of its own, which costs more than so thin a product does.
Each sum runs in the same order however M is laid out, so memory and disk give the same bits.
"""

import numpy as np

from .jit import helper, kernel
from .vectors import TILE, add_outer, lanes, load, load_like, prefetch, store, zeros

Array = np.ndarray
_ALONG, _ACROSS = 4096, 64  # terms of a sum at a time, where M's rows are contiguous, and its columns
_NEAR = 2**15  # numbers of M that may be asked for ahead, and still be in cache when they are used


@helper
def _add_tile(
    cells: Array, strides: tuple, table: Array, span: tuple, row: int, ahead: int, out: Array
) -> None:
    """`TILE` rows of the product from `row` on. The last tile overlaps the one before, and stores less."""
    (down, across), width, top = strides, table.shape[1], min(row, len(out) - TILE)
    zero = zeros(out)
    for k in range(0, width, lanes(table)):
        tile = load_like((zero, zero, zero, zero, zero, zero, zero, zero), out, top * width + k, width)
        for j in range(span[0], span[1]):
            tile = add_outer(cells, top * down + j * across, down, load(table, j * width + k), tile)
            prefetch(cells, top * down + ahead + ((j & 7) * down + (j & ~7) if across == 1 else j * across))
        for r in range(TILE):
            if top + r >= row:
                store(out, (top + r) * width + k, tile[r])


@kernel
def add_product(cells: Array, down: int, across: int, table: Array, out: Array) -> None:
    """out += M @ table, where M[i, j] lies `down` × i + `across` × j numbers after the first of `cells`.

    One of the two strides is 1. `out` has at least `TILE` rows, and is padded like `table`.
    """
    depth = _ALONG if across == 1 else _ACROSS
    for low in range(0, len(table), depth):
        span = low, min(low + depth, len(table))
        for row in range(0, len(out), TILE):
            if across == 1:
                _add_tile(cells, (down, 1), table, span, row, TILE * down, out)
            else:
                ahead = depth * across if depth * across < _NEAR else 2 * lanes(table)
                _add_tile(cells, (1, across), table, span, row, ahead, out)
