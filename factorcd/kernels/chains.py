"""Block-tridiagonal systems: rows that are each tied to the next. All arrays are float64.

Row i has the Hessian Hᵢ, and the step from it to row i + 1 costs ½ cᵢ ‖step‖² in the norm of Q. Eliminating
the rows before it leaves row i the matrix Hᵢ + (cᵢ₋₁ + cᵢ) Q − cᵢ₋₁² Q Dᵢ₋₁ Q, whose inverse is Dᵢ.
"""

import numpy as np

from .jit import helper, kernel
from .vectors import at, put

Array = np.ndarray
_SINGULAR = 1e-14  # of its diagonal: a smaller pivot is rounding, and its coordinate is held where it is


@helper
def _multiply(left: Array, right: Array, scale: float, out: Array) -> None:
    """out += scale × left @ right."""
    width = len(out)
    for r in range(width):
        for p in range(width):
            factor = scale * at(left, r * width + p)
            for c in range(width if factor != 0 else 0):  # so that a diagonal `left` costs little
                put(out, r * width + c, at(out, r * width + c) + factor * at(right, p * width + c))


@helper
def _apply(matrix: Array, vector: Array, scale: float, out: Array) -> None:
    """out += scale × matrix @ vector."""
    width = len(out)
    for r in range(width):
        total = 0.0
        for c in range(width):
            total += at(matrix, r * width + c) * at(vector, c)
        put(out, r, at(out, r) + scale * total)


@helper
def _clear(array: Array) -> None:
    for cell in range(array.size):
        put(array, cell, 0.0)


@helper
def _invert(matrix: Array, free: Array, least: Array, line: Array) -> float:
    """In place, on the free coordinates, by Gauss–Jordan steps. Gives the log determinant of the inverse."""
    width, logarithm = len(matrix), 0.0
    for k in range(width):
        pivot = at(matrix, k * width + k)
        inverse = 1 / pivot if free[k] and pivot > at(least, k) else 0.0
        logarithm += np.log(inverse) if inverse > 0 else 0.0
        put(matrix, k * width + k, 1.0)
        for c in range(width):
            put(line, c, at(matrix, k * width + c) * inverse)
        for r in range(width):
            factor = at(matrix, r * width + k)
            put(matrix, r * width + k, 0.0)
            for c in range(width):
                put(matrix, r * width + c, at(matrix, r * width + c) - factor * at(line, c))
        for c in range(width):
            put(matrix, k * width + c, at(line, c))
    return logarithm


@helper
def _keep_sum(inverse: Array, line: Array) -> None:
    """Restrict an inverse to the steps that add up to zero."""
    width, total = len(inverse), 0.0
    for r in range(width):
        put(line, r, 0.0)
        for c in range(width):
            put(line, r, at(line, r) + at(inverse, r * width + c))
        total += at(line, r)
    for r in range(width if total > 0 else 0):
        for c in range(width):
            put(inverse, r * width + c, at(inverse, r * width + c) - at(line, r) * at(line, c) / total)


@kernel
def eliminate(
    hessians: Array,
    ties: Array,
    steps: Array,
    free: Array,
    simplex: bool,
    work: Array,
    out: Array,
    logs: Array,
) -> None:
    """out[i] = Dᵢ, and logs[i] its log determinant. `ties` are c, and `steps` is Q.

    Only the coordinates free[i] move, and with `simplex` their sum does not. `work` is (2 + width, width).
    """
    count, width = free.shape
    least, line, product = work[0], work[1], work[2:]
    for i in range(count):
        before, after = ties[i - 1] if i else 0.0, ties[i] if i < count - 1 else 0.0
        matrix, own = out[i], hessians[i]
        for cell in range(width * width):
            put(matrix, cell, at(own, cell) + (before + after) * at(steps, cell))
        for k in range(width):
            put(least, k, _SINGULAR * at(matrix, k * width + k))
        if simplex:  # a constant changes no step that keeps the sum, and fills a null space across those
            constant = 0.0
            for k in range(width):
                constant += at(matrix, k * width + k) / width
            for cell in range(width * width):
                put(matrix, cell, at(matrix, cell) + constant)
        if i:
            _clear(product)
            _multiply(steps, out[i - 1], before, product)
            for r in range(width):  # as its transpose, so that a diagonal Q stands on the left again
                for c in range(r):
                    product[r, c], product[c, r] = product[c, r], product[r, c]
            _multiply(steps, product, -before, matrix)
        logs[i] = _invert(matrix, free[i], least, line)
        if simplex:
            _keep_sum(matrix, line)


@kernel
def substitute(inverses: Array, ties: Array, steps: Array, line: Array, sides: Array) -> None:
    """Overwrite `sides` with the solution."""
    count = len(sides)
    for i in range(1, count):
        _clear(line)
        _apply(inverses[i - 1], sides[i - 1], ties[i - 1], line)
        _apply(steps, line, 1.0, sides[i])
    for i in range(count - 1, -1, -1):
        for k in range(len(line)):
            line[k] = sides[i, k]
        if i < count - 1:
            _apply(steps, sides[i + 1], ties[i], line)
        _clear(sides[i])
        _apply(inverses[i], line, 1.0, sides[i])


@kernel
def marginals(ties: Array, steps: Array, span: tuple, work: Array, inverses: Array, of_steps: Array) -> None:
    """Overwrite each Dᵢ with Σᵢ, its block of the whole inverse: the Rauch–Tung–Striebel smoother.

    With G = cᵢ Dᵢ Q, Σᵢ = Dᵢ + G Σᵢ₊₁ Gᵀ, and G Σᵢ₊₁ is the block beside it. The covariance
    of the step, times cᵢ, is added to `of_steps` for the i in `span`. `work` holds three matrices.
    """
    width, gain, transposed, product = len(steps), work[0], work[1], work[2]
    for i in range(len(inverses) - 2, -1, -1):
        own, later, tie = inverses[i], inverses[i + 1], ties[i]
        _clear(work)
        _multiply(steps, own, tie, transposed)
        for r in range(width):
            for c in range(width):
                gain[r, c] = transposed[c, r]
        _multiply(gain, later, 1.0, product)
        _multiply(product, transposed, 1.0, own)
        for r in range(width if span[0] <= i < span[1] else 0):
            for c in range(width):
                of_steps[r, c] += tie * (own[r, c] + later[r, c] - product[r, c] - product[c, r])
