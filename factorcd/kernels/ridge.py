"""Coordinate descent on (XᵀX + ρ) B = S, for a sparse X that is compressed by columns.

Column f of X has `values[j]` in `rows[j]`, for j from `starts[f]` up to `starts[f + 1]`. B's columns are
independent, so they are taken a vector at a time, and `fitted` holds that much of X B.
"""

import numpy as np

from .jit import helper, kernel
from .vectors import at, lanes, load, store, zeros

Array = np.ndarray


@helper
def _column_times(matrix: tuple, f: int, fitted: Array) -> Array:
    (starts, rows, values), sums = matrix, zeros(fitted)
    for j in range(at(starts, f), at(starts, f + 1)):
        sums += at(values, j) * load(fitted, at(rows, j) * lanes(fitted))
    return sums


@helper
def _add_column(matrix: tuple, f: int, coefficients: Array, fitted: Array) -> None:
    starts, rows, values = matrix
    for j in range(at(starts, f), at(starts, f + 1)):
        cell = at(rows, j) * lanes(fitted)
        store(fitted, cell, load(fitted, cell) + at(values, j) * coefficients)


@kernel
def gauss_seidel(
    matrix: tuple, ridges: Array, lengths: Array, fitted: Array, coefficients: Array, sides: Array
) -> None:
    """Move each row f of B in turn by lengths[f] × its residual. `sides` become the residuals at the end."""
    count, width = coefficients.shape
    for k in range(0, width, lanes(fitted)):
        fitted[:] = 0
        for f in range(count):
            _add_column(matrix, f, load(coefficients, f * width + k), fitted)
        for f in range(count):
            cell = f * width + k
            b = load(coefficients, cell)
            move = (load(sides, cell) - at(ridges, f) * b - _column_times(matrix, f, fitted)) * at(lengths, f)
            store(coefficients, cell, b + move)
            _add_column(matrix, f, move, fitted)
        for f in range(count):
            cell = f * width + k
            b = load(coefficients, cell)
            store(sides, cell, load(sides, cell) - at(ridges, f) * b - _column_times(matrix, f, fitted))
