"""Conjugate gradients on the rows of a matrix model, without forming H.

Entries are as in `entries.py`. The rest of a row's problem is diagonal, because the caller has
turned the basis so: the row a minimizes

    Σⱼ loss(zⱼ·a) + ½ Σₖ dₖ aₖ² − Σₖ bₖ aₖ + ½ λ ‖a − a_old‖²
"""

import numpy as np

from .entries import clear, copy_row, prefetch_tile, tile_loss, tile_terms
from .jit import helper, kernel
from .tiles import add_combination, add_products, gather, offsets_of, totals, zero_tile
from .vectors import at, lanes, larger, load, store, total, zeros

Array = np.ndarray
RUN = 32  # entries whose rows stay in the fastest cache between their two uses
WORK_ROWS = 7 + RUN // 8
_CACHED = 2**16  # numbers of gathered rows that one pass leaves in cache for the next


@helper
def _dots(table: Array, others: Array, first: int, x: Array) -> Array:
    """z·x, for the tile of entries that starts at `first`."""
    offsets, sums = offsets_of(table, table.shape[1], others, first), zero_tile(table)
    for k in range(0, table.shape[1], lanes(table)):
        sums = add_products(sums, gather(table, offsets, k), load(x, k))
    return totals(sums)


@helper
def _pull(
    span: tuple,
    others: Array,
    terms: tuple,
    table: Array,
    x: Array,
    with_targets: bool,
    run: Array,
    out: Array,
) -> tuple:
    """out = Σⱼ (w y − c z·x) z, or without the targets' part. Returns the loss at x, and Σⱼ c.

    A `run` of entries gets all its coefficients first: tiles then overlap, since none waits for its own sums.
    """
    width, step, twice, mass = table.shape[1], lanes(table), 0.0, zeros(table)
    cold = with_targets or (span[1] - span[0]) * width > _CACHED
    clear(out, 0, width)
    for low in range(span[0], span[1], RUN):
        high, losses = min(low + RUN, span[1]), zeros(table)
        for j in range(low, high, step):
            first, y, w, c = tile_terms(others, terms[0], terms[1], terms[2], j, high)
            if cold:
                prefetch_tile(table, others, j + RUN)
            m = _dots(table, others, first, x)
            if with_targets:
                losses += tile_loss(y, w, c, m)
                mass += c
            store(run, j - low, w * y - c * m if with_targets else 0 - c * m)
        twice += total(losses)
        for j in range(low, high, step):
            offsets = offsets_of(table, width, others, min(j, others.shape[1] - step))
            coefficients = load(run, j - low)
            for k in range(0, width, step):
                store(out, k, add_combination(load(out, k), gather(table, offsets, k), coefficients))
    return twice / 2, total(mass)


@helper
def _bend(span: tuple, others: Array, terms: tuple, table: Array, p: Array) -> Array:
    """Σⱼ c (z·p)², across the lanes. The last step needs no more of the entries, which saves half a pass."""
    cold, bend = (span[1] - span[0]) * table.shape[1] > _CACHED, zeros(table)
    for j in range(span[0], span[1], lanes(table)):
        first, _, _, c = tile_terms(others, terms[0], terms[1], terms[2], j, span[1])
        if cold or j + RUN >= span[1]:  # the latter for the next row
            prefetch_tile(table, others, j + RUN)
        m = _dots(table, others, first, p)
        bend += c * m * m
    return bend


@kernel
def conjugate_gradient(
    starts: Array,
    others: Array,
    targets: Array,
    weights: Array,
    background: float,
    table: Array,
    diagonals: Array,
    ridge: Array,
    linear: Array,
    prox: float,
    typical: Array,
    free: Array,
    steps: int,
    work: Array,
    rows: Array,
) -> float:
    """Improve `rows` in place, and return the entries' loss after that.

    d = diagonals[i] + ridge × the row's entries, and b = `linear`. The preconditioner is the diagonal
    d + λ + typical[i] × Σⱼ c, times `free`, which is 0 in pinned columns. `diagonals` and `typical`
    may hold one row for all. All but `rows` are padded like `table`.
    """
    width, step, rank, terms = table.shape[1], lanes(table), rows.shape[1], (targets, weights, background)
    x, pull, diagonal, scaling = work[0], work[1], work[2], work[3]
    residual, direction, image, run = work[4], work[5], work[6], work[7:]
    clear(x, 0, width)
    summed, tiny = 0.0, np.finfo(rows.dtype).tiny
    for i in range(len(rows)):
        span = at(starts, i), at(starts, i + 1)
        copy_row(rows, i * rank, x, 0, rank)
        loss, mass = _pull(span, others, terms, table, x, True, run, pull)
        sizes = zeros(table)
        for k in range(0, width, step):
            d = load(diagonals, min(i, len(diagonals) - 1) * width + k)
            d += load(ridge, k) * max(span[1] - span[0], 1)
            guess = d + prox + load(typical, min(i, len(typical) - 1) * width + k) * mass
            inverse, r = load(free, k) / larger(guess, tiny), load(pull, k) + load(linear, k) - d * load(x, k)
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
            slope, bend, more = zeros(table), zeros(table), zeros(table)
            if left:
                _pull(span, others, terms, table, direction, False, run, image)
            else:
                clear(image, 0, width)
                bend = _bend(span, others, terms, table, direction)
            for k in range(0, width, step):
                p = load(direction, k)
                slope += p * load(pull, k)
                bend -= p * load(image, k)
                more += p * p * load(diagonal, k)
            if not total(bend + more) > 0:
                break
            length, sizes = size / total(bend + more), zeros(table)
            loss += length * (length * total(bend) / 2 - total(slope))
            for k in range(0, width, step):
                p = load(direction, k)
                r = load(residual, k) + length * (load(image, k) - load(diagonal, k) * p)
                store(x, k, load(x, k) + length * p)
                store(pull, k, load(pull, k) + length * load(image, k))
                store(residual, k, r)
                sizes += load(scaling, k) * r * r
            turn, size = total(sizes) / size, total(sizes)
            for k in range(0, width, step):
                store(direction, k, load(scaling, k) * load(residual, k) + turn * load(direction, k))
        copy_row(x, 0, rows, i * rank, rank)
        summed += loss
    return summed
