"""Products of dense data with thin factors, and of a factor with itself."""
# Lends code to other kernel files.

import numpy as np

from .jit import frozen, helper, kernel
from .vectors import (
    TILE,
    VECTOR_BYTES,
    add_outer,
    aligned,
    at,
    lanes,
    load,
    load_like,
    padded_width,
    prefetch,
    put,
    store,
    zeros,
)

Array = np.ndarray
_ALONG, _ACROSS = 4096, 64  # terms of a sum at a time, where rows are contiguous and where columns are
_NEAR = 2**15  # numbers that may be asked for ahead, and still be in cache when they are used
WIDE, _PANEL_NUMBERS = 128, 2**16  # a wide table's least sides; and how much of it stays in cache
_WIDE_ROWS = TILE if VECTOR_BYTES == 64 else 5  # of a tile: wider vectors come with twice the registers
_TALL, _THIN = 2**18, 8  # a Gram matrix is ours from so many numbers, in rows of fewer than so many vectors
_CACHED_ROWS = 64  # that stay in cache for all the tiles of a Gram matrix
_RUN = 1024  # rows whose products are added up in their own precision


@helper
def _add_tile(
    cells: Array, strides: tuple, table: Array, span: tuple, row: int, ahead: int, out: Array
) -> None:
    """`TILE` rows of the product from `row` on. The last tile overlaps the one before, and stores less."""
    (down, across), width, top = strides, table.shape[1], min(row, len(out) - TILE)
    zero = zeros(out)
    for k in range(0, width, lanes(table)):
        tile = (zero, zero, zero, zero, zero, zero, zero, zero)
        if span[0]:
            tile = load_like(tile, out, top * width + k, width)
        for j in range(span[0], span[1]):
            tile = add_outer(cells, top * down + j * across, down, load(table, j * width + k), tile)
            prefetch(cells, top * down + ahead + ((j & 7) * down + (j & ~7) if across == 1 else j * across))
        for r in range(TILE):
            if top + r >= row:
                store(out, (top + r) * width + k, tile[r])


def multiply(matrix: Array, table: Array, out: Array) -> None:
    """out = matrix @ table, for a matrix with contiguous rows or columns. `out` is padded like `table`.

    The matrix is read where it lies: BLAS would first repack it, which costs more than a thin product.
    And unlike BLAS, this gives a row the same bits in any layout, and among any other rows.
    """
    if len(matrix) < TILE:
        taller = np.empty((TILE, out.shape[1]), out.dtype)
        multiply(np.pad(matrix, ((0, TILE - len(matrix)), (0, 0))), table, taller)
        out[:] = taller[: len(out)]
        return
    down, across = (stride // matrix.itemsize for stride in matrix.strides)
    if across == 1 and min(table.shape) >= WIDE:
        _multiply_wide(frozen(matrix[0, :1]), down, _panels(table), out)
    else:
        _multiply(frozen(matrix[0, :1]), down, across if matrix.shape[1] > 1 else 1, table, out)


def _panels(table: Array) -> Array:
    """Strips of two vectors, each in one piece. The last overlaps the one before if it must."""
    (depth, width), strip = table.shape, 2 * VECTOR_BYTES // table.itemsize
    panels = aligned((-(-width // strip), depth, strip), table.dtype)
    for number, panel in enumerate(panels):
        panel[:] = table[:, min(number * strip, width - strip) :][:, :strip]
    return frozen(panels)


@kernel
def _multiply_wide(cells: Array, down: int, panels: Array, out: Array) -> None:
    """The same sums in the same order, in tiles that use each number of the matrix twice."""
    (count, depth, strip), width, step, zero = panels.shape, out.shape[1], lanes(out), zeros(out)
    at_once = max(1, _PANEL_NUMBERS // (depth * strip))
    for first in range(0, count, at_once):
        for row in range(0, len(out), _WIDE_ROWS):
            top = min(row, len(out) - _WIDE_ROWS)
            for number in range(first, min(first + at_once, count)):
                left = right = (zero, zero, zero, zero, zero, zero, zero, zero)[:_WIDE_ROWS]
                for j in range(depth):
                    place = (number * depth + j) * strip
                    left = add_outer(cells, top * down + j, down, load(panels, place), left)
                    right = add_outer(cells, top * down + j, down, load(panels, place + step), right)
                for r in range(_WIDE_ROWS):
                    place = (top + r) * width + min(number * strip, width - strip)
                    store(out, place, left[r])
                    store(out, place + step, right[r])


@kernel
def _multiply(cells: Array, down: int, across: int, table: Array, out: Array) -> None:
    """The matrix's cell (i, j) lies `down` × i + `across` × j numbers after the first of `cells`."""
    depth = _ALONG if across == 1 else _ACROSS
    for low in range(0, len(table), depth):
        span = low, min(low + depth, len(table))
        for row in range(0, len(out), TILE):
            if across == 1:
                _add_tile(cells, (down, 1), table, span, row, TILE * down, out)
            else:
                ahead = depth * across if depth * across < _NEAR else 2 * lanes(table)
                _add_tile(cells, (1, across), table, span, row, ahead, out)


def gram(rows: Array) -> Array:
    """rowsᵀ rows, as float64. On tall, thin rows our kernel takes two thirds of the time that BLAS does."""
    width = rows.shape[1]
    is_thin = width * rows.itemsize < _THIN * VECTOR_BYTES
    if not (rows.size >= _TALL and is_thin and width == padded_width(width, rows.dtype)):
        return (rows.T @ rows).astype(float)
    _add_gram(frozen(rows), aligned((width, width), rows.dtype), out := np.zeros((width, width)))
    return out


@helper
def add_panel(plain: Array, scaled: Array, count: int, rank: int, upper: Array) -> None:
    """Add the upper triangle of scaledᵀ plain, over their first `count` rows, to `upper`."""
    width, step = upper.shape[1], lanes(upper)
    for top in range(0, rank, TILE):
        for k in range(top // step * step, rank, step):
            zero = zeros(upper)
            tile = (zero, zero, zero, zero, zero, zero, zero, zero)
            for e in range(count):
                tile = add_outer(scaled, e * width + top, 1, load(plain, e * width + k), tile)
            for r in range(TILE):
                cell = (top + r) * width + k
                store(upper, cell, load(upper, cell) + tile[r])


@kernel
def _add_gram(rows: Array, upper: Array, out: Array) -> None:
    width = len(out)
    for first in range(0, len(rows), _RUN):
        upper[:] = 0
        for low in range(first, min(first + _RUN, len(rows)), _CACHED_ROWS):
            panel = rows[low : low + _CACHED_ROWS]
            add_panel(panel, panel, len(panel), width, upper)
        for r in range(width):
            for k in range(r, width):
                out[k, r] = out[r, k] = out[r, k] + upper[r, k]


@kernel
def contract(node: Array, factor: Array, first: bool, out: Array) -> None:
    """out[j] += Σᵢ node[i, j] factor[i] over the `first` axis; else out[i] += Σⱼ node[i, j] factor[j]."""
    (height, length, rank), step = node.shape, lanes(node)
    for i in range(height):
        for j in range(length):
            cell, (by, to) = (i * length + j) * rank, (i * rank, j * rank) if first else (j * rank, i * rank)
            for k in range(0, rank - step + 1, step):
                store(out, to + k, load(out, to + k) + load(node, cell + k) * load(factor, by + k))
            for k in range(rank // step * step, rank):
                put(out, to + k, at(out, to + k) + at(node, cell + k) * at(factor, by + k))


@kernel
def khatri_rao(left: Array, right: Array, out: Array) -> None:
    """out[i × len(right) + j] = left[i] × right[j]."""
    rank, step = out.shape[1], lanes(out)
    for i in range(len(left)):
        for j in range(len(right)):
            to = (i * len(right) + j) * rank
            for k in range(0, rank - step + 1, step):
                store(out, to + k, load(left, i * rank + k) * load(right, j * rank + k))
            for k in range(rank // step * step, rank):
                put(out, to + k, at(left, i * rank + k) * at(right, j * rank + k))
