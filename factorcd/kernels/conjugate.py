"""Conjugate gradients on the rows of a matrix model, without forming H.

Entries are as in `entries.py`. The rest of a row's problem is diagonal, because the caller has
chosen the basis so: the row a minimizes

    Σⱼ loss(zⱼ·a) + ½ Σₖ dₖ aₖ² − Σₖ bₖ aₖ + ½ λ ‖a − a_old‖²

The kernel is compiled for each padded width. A row's vectors then stay in registers
from its first entry to its last step, which halves the time where rows are short.
"""

from typing import NamedTuple

import numpy as np

from .entries import tile_loss
from .jit import helper, kernel
from .quads import (
    QUAD,
    Row,
    members,
    pick_quad,
    prefetch_later_row,
    prefetch_quad,
    quad_at,
    quad_terms,
    quad_values,
)
from .tiles import opaque
from .vectors import (
    VECTOR_BYTES,
    at,
    lanes,
    larger,
    load,
    load_first,
    local_row,
    store,
    store_first,
    total,
    zeros,
)

Array = np.ndarray
_RUN = 256  # entries whose losses are added up in the factors' own precision
_CACHED = 2**17  # numbers of z that one pass leaves in cache for the next
_IN_REGISTERS = 4 if VECTOR_BYTES == 64 else 0  # the most vectors in a z for a quad to stay in registers
# What a pass over a row's entries gives, where m = z·x.
_GRADIENT = 0  # out = Σ (w y − c m) z; twice the loss
_IMAGE = 1  # out = −Σ c m z; Σ c m²
_CURVATURE = 2  # Σ c m² alone, which is all that the last step needs


class Biases(NamedTuple):
    """The last two columns of z, kept beside the table: in it, they would pad a rank of 32 to 48 lanes."""

    fixed: Array  # the fixed factor's biases, which face a pinned column
    pin: float  # what pinned columns hold
    pins: Array  # a padded row that has this in the column of the moving rows' biases, and else zeros


class Diagonal(NamedTuple):
    """The rows' problems beside their entries. Vectors are padded like a row.

    d = common[i] + ridges[i] × precision, and b = linear[i]; each of the three may hold one value for all
    rows. The preconditioner is the diagonal d + λ + typical × Σⱼ c.
    """

    common: Array
    ridges: Array
    precision: Array
    linear: Array
    prox: float
    typical: Array
    free: Array  # 0 in pinned columns, and else 1


@helper
def _dot(x: Row, y: Row, width: int) -> float:
    sums = zeros(x)
    for k in range(0, width, lanes(x)):
        sums += load(x, k) * load(y, k)
    return total(sums)


@helper
def _weighted_square(x: Row, weights: Row, width: int) -> float:
    sums = zeros(x)
    for k in range(0, width, lanes(x)):
        sums += load(weights, k) * load(x, k) * load(x, k)
    return total(sums)


@helper
def _add_multiple(x: Row, factor: float, y: Row, width: int) -> None:
    for k in range(0, width, lanes(x)):
        store(x, k, load(x, k) + factor * load(y, k))


@helper
def _add_quad(table: Array, depth: int, quad: tuple, coefficients: Array, out: Row) -> None:
    """out += Σ coefficient × z."""
    a, b, c, d = members(coefficients)
    p, q, r, s = quad[0] * depth, quad[1] * depth, quad[2] * depth, quad[3] * depth
    if depth > _IN_REGISTERS * lanes(table):
        p, q, r, s = opaque(p), opaque(q), opaque(r), opaque(s)
    for k in range(0, depth, lanes(table)):
        sums = load(out, k) + a * load(table, p + k) + b * load(table, q + k)
        store(out, k, sums + c * load(table, r + k) + d * load(table, s + k))


@helper
def _pass(kind: int, span: tuple, data: tuple, biases: Biases | None, x: Row, out: Row) -> tuple:
    """The sum that `kind` names, and Σ c. Unlike a row, a direction x is 0 in the pinned column."""
    others, targets, weights, background, table, depth, width = data
    step, zero = lanes(table), zeros(table)
    is_cold = kind == _GRADIENT or (span[1] - span[0]) * depth > _CACHED
    summed, masses, coefficient_sums, own_bias = 0.0, zero, zero, zero
    for k in range(0, width, step):
        store(out, k, zero)
    if biases is not None:
        own_bias += _dot(x, biases.pins, width)
    for low in range(span[0], span[1], _RUN):
        high, squares = min(low + _RUN, span[1]), zero
        for j in range(low, high, QUAD):
            if is_cold:
                prefetch_quad(table, depth, others, j)
            first, y, w, c = quad_terms(others, targets, weights, background, j, high)
            quad = quad_at(others, first)
            m = quad_values(table, depth, quad, x)
            if biases is not None:
                m += own_bias
                if kind == _GRADIENT:
                    m += biases.pin * pick_quad(biases.fixed, quad)
            if kind == _GRADIENT:
                coefficients = w * y - c * m
                squares += tile_loss(y, w, c, m)
                masses += c
            else:
                coefficients = 0 - c * m
                squares -= coefficients * m
            if kind != _CURVATURE:
                coefficient_sums += coefficients
                _add_quad(table, depth, quad, coefficients, out)
        summed += total(squares)
    share = QUAD / step  # since a quad's numbers repeat along the lanes
    if biases is not None:
        _add_multiple(out, share * total(coefficient_sums), biases.pins, width)
    return share * summed, share * total(masses)


@kernel
def conjugate_gradient(
    starts: Array,
    others: Array,
    targets: Array,
    weights: Array,
    background: float,
    table: Array,
    biases: Biases | None,
    rest: Diagonal,
    steps: int,
    depth: int,
    width: int,
    rows: Array,
    out: Array,
) -> float:
    """Put the improved `rows` in `out`, and return the entries' loss there.

    `depth` is the `Width` of the table, and `width` that of a padded row, which has any biases too.
    """
    step, rank, tiny, eps = lanes(table), rows.shape[1], np.finfo(rows.dtype).tiny, np.finfo(rows.dtype).eps
    data = others, targets, weights, background, table, depth, width
    x, downhill, residual = local_row(table, width), local_row(table, width), local_row(table, width)
    diagonal, scaling = local_row(table, width), local_row(table, width)  # 1 / scaling preconditions
    direction, image = local_row(table, width), local_row(table, width)
    loss = 0.0
    for i in range(len(rows)):
        span = at(starts, i), at(starts, i + 1)
        prefetch_later_row(rows, i, width)
        prefetch_later_row(out, i, width)
        if len(rest.linear) > 1:
            prefetch_later_row(rest.linear, i, width)
        for k in range(0, width, step):
            store(x, k, load_first(rows, i * rank + k, rank - k))
        twice, mass = _pass(_GRADIENT, span, data, biases, x, downhill)
        loss += twice / 2
        for k in range(0, width, step):
            d = load(rest.common, min(i, len(rest.common) - 1) * width + k)
            d += load(rest.precision, k) * at(rest.ridges, min(i, len(rest.ridges) - 1))
            b = load(rest.linear, min(i, len(rest.linear) - 1) * width + k)
            store(diagonal, k, d + rest.prox)
            store(scaling, k, load(rest.free, k) / larger(d + rest.prox + load(rest.typical, k) * mass, tiny))
            store(residual, k, load(downhill, k) + b - d * load(x, k))
            store(direction, k, load(scaling, k) * load(residual, k))
        size = _dot(direction, residual, width)
        negligible = size * eps * eps
        for left in range(steps - 1, -1, -1):
            if not size > negligible:
                break
            if left:
                of_entries, _ = _pass(_IMAGE, span, data, biases, direction, image)
            else:
                of_entries, _ = _pass(_CURVATURE, span, data, biases, direction, image)
            curvature = of_entries + _weighted_square(direction, diagonal, width)
            if not curvature > 0:
                break
            length = size / curvature
            loss += length * (length * of_entries / 2 - _dot(direction, downhill, width))
            _add_multiple(x, length, direction, width)
            if not left:
                break
            _add_multiple(downhill, length, image, width)
            for k in range(0, width, step):
                change = load(image, k) - load(diagonal, k) * load(direction, k)
                store(residual, k, load(residual, k) + length * change)
            size, before = _weighted_square(residual, scaling, width), size
            for k in range(0, width, step):
                store(direction, k, load(scaling, k) * load(residual, k) + size / before * load(direction, k))
        for k in range(0, width, step):
            store_first(out, i * rank + k, load(x, k), rank - k)
    return loss
