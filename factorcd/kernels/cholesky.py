"""Many small positive definite systems at once, one in each lane of a vector."""

import numpy as np

from .jit import helper, kernel
from .vectors import at, lanes, load, put, store, zeros

Array = np.ndarray


def work_size(rank: int, sides: int) -> int:
    """Numbers that `solve` needs: rank + sides rows, three to spare and the pivots, in 16 lanes."""
    return (rank + sides + 4) * rank * 16


@helper
def _eliminate(work: Array, rank: int, height: int, j: int) -> None:
    """Subtract the finished columns from column j, four rows at a time."""
    step = lanes(work)
    line = rank * step
    for i in range(j, height, 4):
        a, b, c, d = zeros(work), zeros(work), zeros(work), zeros(work)
        for p in range(0, j * step, step):
            pivot_row = load(work, j * line + p)
            a += pivot_row * load(work, i * line + p)
            b += pivot_row * load(work, (i + 1) * line + p)
            c += pivot_row * load(work, (i + 2) * line + p)
            d += pivot_row * load(work, (i + 3) * line + p)
        sums = (a, b, c, d)
        for r in range(4):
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
    step = lanes(work)
    line = rank * step
    inverses = (height + 3) * line
    for low in range(0, count, step):
        for lane in range(step):
            row = min(low + lane, count - 1)
            matrix, mask = min(row, len(hessians) - 1) * rank * rank, min(row, len(free) - 1) * rank
            for i in range(rank):
                on = at(free, mask + i)
                for j in range(i + 1):
                    value = on * at(free, mask + j) * at(hessians, matrix + i * rank + j)
                    put(work, i * line + j * step + lane, value)
                if not on:
                    put(work, i * line + i * step + lane, 1)
            for s in range(height - rank):
                for j in range(rank):
                    value = at(free, mask + j) * at(sides, (row * (height - rank) + s) * rank + j)
                    put(work, (rank + s) * line + j * step + lane, value)
        for j in range(rank):
            _eliminate(work, rank, height, j)
            for lane in range(step):
                pivot = at(work, j * line + j * step + lane)
                put(pivots, min(low + lane, count - 1) * rank + j, pivot)
                put(work, inverses + j * step + lane, 1 / np.sqrt(pivot) if pivot > 0 else 0)
            inverse = load(work, inverses + j * step)
            for i in range(j + 1, height):
                store(work, i * line + j * step, load(work, i * line + j * step) * inverse)
        for s in range(rank, height):
            for j in range(rank - 1, -1, -1):
                x = load(work, s * line + j * step) * load(work, inverses + j * step)
                store(work, s * line + j * step, x)
                for p in range(0, j * step, step):
                    store(work, s * line + p, load(work, s * line + p) - x * load(work, j * line + p))
            for lane in range(min(step, count - low)):
                for j in range(rank):
                    value = at(work, s * line + j * step + lane)
                    put(sides, ((low + lane) * (height - rank) + s - rank) * rank + j, value)
