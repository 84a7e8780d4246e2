"""Many small positive definite systems at once, one in each lane of a vector."""

import numpy as np

from .jit import helper, kernel
from .tiles import add_products, transposed, zero_tile
from .vectors import at, lanes, load, load_first, load_like, put, square_root, store, where_positive, zeros

Array = np.ndarray
_ROWS = 4  # of the factor that are found together, and stay in cache meanwhile


def work_shape(rank: int, sides: int) -> tuple[int, int]:
    """Lines for H, the sides, a few to spare, the mask and the pivots' inverse roots, in 16 lanes.

    A line has an odd number of vectors, so that neighbours do not compete for one set of the cache.
    """
    return rank + sides + _ROWS + 1, 16 * (-(-rank // 16) * 16 + 1)


@helper
def _interleave(source: Array, low: int, start: int, count: int, work: Array, line: int) -> None:
    """Put source[low + e].flat[start + j] in lane e of the line's vector j, for j up to `count`."""
    step, size = lanes(work), source.size // len(source)
    for j in range(0, count, step):
        corner = line + j * step
        for e in range(step):
            first = min(low + e, len(source) - 1) * size + start + j
            store(work, corner + e * step, load_first(source, first, count - j))
        tile = transposed(load_like(zero_tile(work), work, corner, step))
        for e in range(step):
            store(work, corner + e * step, tile[e])


@helper
def _eliminate(work: Array, i: int, j: int) -> None:
    """Subtract the finished columns from column j, in the `_ROWS` rows from i on."""
    step, line, zero = lanes(work), work.shape[1], zeros(work)
    sums = (zero, zero, zero, zero)
    for p in range(0, j * step, step):
        sums = add_products(sums, load_like(sums, work, i * line + p, line), load(work, j * line + p))
    for r in range(_ROWS):
        cell = (i + r) * line + j * step
        store(work, cell, load(work, cell) - sums[r])


@kernel
def solve(hessians: Array, free: Array, work: Array, sides: Array, pivots: Array) -> None:
    """Overwrite each sides[i, s] with H⁻¹ times it, for H = hessians[i] on the coordinates free[i].

    Other coordinates get 0. `hessians` and `free` may hold one for all. pivots[i] gets the squares of
    the Cholesky factor's diagonal, by which the caller tells a singular H; such a row's result is void.
    The right-hand sides ride below H as extra rows, so that factoring also substitutes forward.
    """
    count, height, rank = len(sides), sides.shape[2] + sides.shape[1], sides.shape[2]
    step, line = lanes(work), work.shape[1]
    mask, inverses = (len(work) - 2) * line, (len(work) - 1) * line
    for low in range(0, count, step):
        _interleave(free, low, 0, rank, work, mask)
        for i in range(rank):
            _interleave(hessians, low, i * rank, i + 1, work, i * line)
            on = load(work, mask + i * step)
            for p in range(0, (i + 1) * step, step):
                store(work, i * line + p, on * load(work, mask + p) * load(work, i * line + p))
            store(work, i * line + i * step, where_positive(on, load(work, i * line + i * step), 1 - on))
        for s in range(rank, height):
            _interleave(sides, low, (s - rank) * rank, rank, work, s * line)
            for p in range(0, rank * step, step):
                store(work, s * line + p, load(work, mask + p) * load(work, s * line + p))
        for i in range(0, height, _ROWS):
            for j in range(min(i + _ROWS, rank)):
                _eliminate(work, i, j)
                if j >= i:
                    pivot = load(work, j * line + j * step)
                    store(
                        work, inverses + j * step, where_positive(pivot, 1 / square_root(pivot), zeros(work))
                    )
                inverse = load(work, inverses + j * step)
                for r in range(max(i, j + 1), i + _ROWS):
                    store(work, r * line + j * step, load(work, r * line + j * step) * inverse)
        for s in range(rank, height):
            for j in range(rank - 1, -1, -1):
                x = load(work, s * line + j * step) * load(work, inverses + j * step)
                store(work, s * line + j * step, x)
                for p in range(0, j * step, step):
                    store(work, s * line + p, load(work, s * line + p) - x * load(work, j * line + p))
        for lane in range(min(step, count - low)):
            for j in range(rank):
                put(pivots, (low + lane) * rank + j, at(work, j * line + j * step + lane))
                for s in range(rank, height):
                    value = at(work, s * line + j * step + lane)
                    put(sides, ((low + lane) * (height - rank) + s - rank) * rank + j, value)
