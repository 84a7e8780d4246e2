"""Rows' covariances. Symmetric matrices are packed as their lower triangles, row by row."""

import numpy as np

from .jit import kernel
from .vectors import at, lanes, load, put, store, zeros

Array = np.ndarray


@kernel
def second_moments(means: Array, covariances: Array, out: Array) -> None:
    """out[i] = aaᵀ + the covariance, packed, for a = means[i]. `out` may be padded."""
    rank = means.shape[1]
    for i in range(len(means)):
        source, target = i * covariances.shape[1], i * out.shape[1]
        for r in range(rank):
            scale, line = at(means, i * rank + r), r * (r + 1) // 2
            for c in range(r + 1):
                moment = scale * at(means, i * rank + c) + at(covariances, source + line + c)
                put(out, target + line + c, moment)


@kernel
def invert(
    matrices: Array, common: Array, free: Array, scale: float, work: Array, out: Array, pivots: Array
) -> None:
    """out[i] = scale × the inverse of matrices[i] + common on the `free` coordinates, and zero elsewhere.

    With a matrix in each lane: factor it as LDLᵀ, invert L in place, and multiply out. pivots[i] gets D,
    whose product is the determinant. `work` holds a packed matrix and two rows more, in 16 lanes.
    """
    rank, step, size = len(free), lanes(work), out.shape[1]
    inverses, spare, eps = size * step, (size + rank) * step, np.finfo(work.dtype).eps
    for low in range(0, len(out), step):
        for lane in range(step):
            source = min(low + lane, len(out) - 1) * matrices.shape[1]
            for cell in range(size):
                put(work, cell * step + lane, at(matrices, source + cell) + at(common, cell))
        for r in range(rank):
            line = r * (r + 1) // 2 * step
            for c in range(r + 1):
                cell, other = line + c * step, c * (c + 1) // 2 * step
                value = load(work, cell) * (free[r] * free[c])
                if c == r:  # rounding must not leave the matrix indefinite
                    value = value * (1 + rank * eps) + (1 - free[r])
                for p in range(0, c * step, step):
                    value -= load(work, spare + p) * load(work, other + p)
                store(work, spare + c * step, value)
                if c == r:
                    store(work, inverses + r * step, 1 / value)
                store(work, cell, value * load(work, inverses + c * step))
            for lane in range(min(step, len(out) - low)):
                put(pivots, (low + lane) * rank + r, at(work, spare + r * step + lane))
        for r in range(rank):
            line = r * (r + 1) // 2 * step
            for c in range(r):
                coefficient, other = 0 - load(work, line + c * step), c * (c + 1) // 2 * step
                store(work, line + c * step, zeros(work))
                for p in range(0, (c + 1) * step, step):
                    store(work, line + p, load(work, line + p) + coefficient * load(work, other + p))
        for r in range(rank):
            line, weight = r * (r + 1) // 2 * step, load(work, inverses + r * step) * (scale * free[r])
            for c in range(r + 1):
                coefficient, other = weight * load(work, line + c * step), c * (c + 1) // 2 * step
                for p in range(0, (c + 1) * step, step):
                    earlier = load(work, other + p) if c < r else zeros(work)
                    store(work, other + p, earlier + coefficient * load(work, line + p))
        for lane in range(min(step, len(out) - low)):
            for cell in range(size):
                put(out, (low + lane) * size + cell, at(work, cell * step + lane))


@kernel
def unpack(packed: Array, common: Array, out: Array) -> None:
    """out[i] = the whole matrix of packed[i], plus `common`."""
    rank = len(common)
    for i in range(len(out)):
        for r in range(rank):
            line = i * packed.shape[1] + r * (r + 1) // 2
            for c in range(r + 1):
                value = at(packed, line + c) + at(common, r * rank + c)
                put(out, (i * rank + r) * rank + c, value)
                put(out, (i * rank + c) * rank + r, value)
