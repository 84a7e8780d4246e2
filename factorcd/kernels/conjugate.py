"""Conjugate gradients on the rows of a matrix model, without forming H.

Entries are as in `entries.py`. The rest of a row's problem is diagonal, because the caller has
chosen the basis so: the row a minimizes

    Σⱼ loss(zⱼ·a) + ½ Σₖ dₖ aₖ² − Σₖ bₖ aₖ + ½ λ ‖a − a_old‖²
"""

from typing import NamedTuple

import numpy as np

from .entries import clear, copy_row, prefetch_tile, tile_loss, tile_terms
from .jit import helper, kernel
from .tiles import add_combination, add_products, gather, offsets_of, pick, totals, zero_tile
from .vectors import at, lanes, larger, load, put, store, total, zeros

Array = np.ndarray
RUN = 32  # entries whose rows stay in the fastest cache between their two uses
WORK_ROWS = 7 + RUN // 8
_CACHED = 2**16  # numbers of gathered rows that one pass leaves in cache for the next


class Biases(NamedTuple):
    """The last two columns of z, kept beside the table: in it, they would pad a rank of 32 to 48 lanes."""

    fixed: Array  # the fixed factor's biases, which face a pinned column
    pin: float  # what pinned columns hold
    own: int  # the column of the moving rows' biases


@helper
def _dots(table: Array, biases: Biases | None, others: Array, first: int, x: Array, is_row: bool) -> Array:
    """z·x, for the tile of entries from `first`. Unlike a row, a direction is 0 in the pinned column."""
    offsets, sums = offsets_of(table, table.shape[1], others, first), zero_tile(table)
    for k in range(0, table.shape[1], lanes(table)):
        sums = add_products(sums, gather(table, offsets, k), load(x, k))
    m = totals(sums)
    if biases is not None:
        m += biases.pin * at(x, biases.own)
        if is_row:
            m += biases.pin * pick(biases.fixed, offsets_of(table, 1, others, first))
    return m


@helper
def _negative_gradient(
    span: tuple,
    terms: tuple,
    table: Array,
    biases: Biases | None,
    x: Array,
    is_row: bool,
    run: Array,
    out: Array,
) -> tuple:
    """out = Σⱼ (w y − c z·x) z; for a direction, without the targets. Returns a row's loss, and Σⱼ c.

    A `run` of entries gets all its coefficients first: tiles then overlap, since none waits for its own sums.
    """
    (others, targets, weights, background), width, step = terms, table.shape[1], lanes(table)
    twice, mass, summed = 0.0, zeros(table), zeros(table)
    cold = is_row or (span[1] - span[0]) * width > _CACHED
    clear(out, 0, len(out))
    for low in range(span[0], span[1], RUN):
        high, losses = min(low + RUN, span[1]), zeros(table)
        for j in range(low, high, step):
            first, y, w, c = tile_terms(others, targets, weights, background, j, high)
            if cold:
                prefetch_tile(table, others, j + RUN)
            m = _dots(table, biases, others, first, x, is_row)
            if is_row:
                losses += tile_loss(y, w, c, m)
                mass += c
            store(run, j - low, w * y - c * m if is_row else 0 - c * m)
        twice += total(losses)
        for j in range(low, high, step):
            offsets = offsets_of(table, width, others, min(j, others.shape[1] - step))
            coefficients = load(run, j - low)
            summed += coefficients
            for k in range(0, width, step):
                store(out, k, add_combination(load(out, k), gather(table, offsets, k), coefficients))
    if biases is not None:
        put(out, biases.own, biases.pin * total(summed))
    return twice / 2, total(mass)


@helper
def _curvature(span: tuple, terms: tuple, table: Array, biases: Biases | None, p: Array) -> Array:
    """Σⱼ c (z·p)², across the lanes. The last step needs no more of the entries, which saves half a pass."""
    others, targets, weights, background = terms
    cold, curvature = (span[1] - span[0]) * table.shape[1] > _CACHED, zeros(table)
    for j in range(span[0], span[1], lanes(table)):
        first, _, _, c = tile_terms(others, targets, weights, background, j, span[1])
        if cold or j + RUN >= span[1]:  # the latter for the next row
            prefetch_tile(table, others, j + RUN)
        m = _dots(table, biases, others, first, p, False)
        curvature += c * m * m
    return curvature


@kernel
def conjugate_gradient(
    starts: Array,
    others: Array,
    targets: Array,
    weights: Array,
    background: float,
    table: Array,
    biases: Biases | None,
    diagonals: Array,
    ridges: Array,
    precision: Array,
    linear: Array,
    prox: float,
    typical: Array,
    free: Array,
    steps: int,
    work: Array,
    rows: Array,
) -> float:
    """Improve `rows` in place, and return the entries' loss after that.

    d = diagonals[i] + ridges[i] × precision, and b = linear[i]; each of the three may hold one value for all
    rows. The preconditioner is the diagonal d + λ + typical × Σⱼ c, times `free`, which is 0 in pinned
    columns. These vectors and `work` are as wide as `rows`, padded to whole vectors.
    """
    width, step, rank = work.shape[1], lanes(table), rows.shape[1]
    terms = others, targets, weights, background
    x, downhill, diagonal, scaling = work[0], work[1], work[2], work[3]
    residual, direction, image, run = work[4], work[5], work[6], work[7:]
    clear(x, 0, width)
    summed, tiny = 0.0, np.finfo(rows.dtype).tiny
    for i in range(len(rows)):
        span = at(starts, i), at(starts, i + 1)
        copy_row(rows, i * rank, x, 0, rank)
        loss, mass = _negative_gradient(span, terms, table, biases, x, True, run, downhill)
        sizes = zeros(table)
        for k in range(0, width, step):
            d = load(diagonals, min(i, len(diagonals) - 1) * width + k)
            d += load(precision, k) * at(ridges, min(i, len(ridges) - 1))
            guess = d + prox + load(typical, k) * mass
            inverse = load(free, k) / larger(guess, tiny)
            r = load(downhill, k) + load(linear, min(i, len(linear) - 1) * width + k) - d * load(x, k)
            store(diagonal, k, d + prox)
            store(scaling, k, inverse)
            store(residual, k, r)
            store(direction, k, inverse * r)
            sizes += inverse * r * r
        size = total(sizes)
        negligible = size * np.finfo(rows.dtype).eps ** 2
        for left in range(steps - 1, -1, -1):
            if not size > negligible:
                break
            slope, curvature, more = zeros(table), zeros(table), zeros(table)
            if left:
                _negative_gradient(span, terms, table, biases, direction, False, run, image)
            else:
                clear(image, 0, width)
                curvature = _curvature(span, terms, table, biases, direction)
            for k in range(0, width, step):
                p = load(direction, k)
                slope += p * load(downhill, k)
                curvature -= p * load(image, k)
                more += p * p * load(diagonal, k)
            if not total(curvature + more) > 0:
                break
            length, sizes = size / total(curvature + more), zeros(table)
            loss += length * (length * total(curvature) / 2 - total(slope))
            for k in range(0, width, step):
                p = load(direction, k)
                r = load(residual, k) + length * (load(image, k) - load(diagonal, k) * p)
                store(x, k, load(x, k) + length * p)
                store(downhill, k, load(downhill, k) + length * load(image, k))
                store(residual, k, r)
                sizes += load(scaling, k) * r * r
            beta, size = total(sizes) / size, total(sizes)
            for k in range(0, width, step):
                store(direction, k, load(scaling, k) * load(residual, k) + beta * load(direction, k))
        copy_row(x, 0, rows, i * rank, rank)
        summed += loss
    return summed
