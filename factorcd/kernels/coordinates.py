"""Exact minimization of one scalar at a time, on rows a with the problem

    ½ aᵀHa − bᵀa + Σₖ l1ₖ |aₖ|,   lowerₖ ≤ aₖ ≤ upperₖ

`limits` holds l1, lower and upper as its three rows. A coordinate with Hₖₖ = 0 stays as it is.
"""

import numpy as np

from .jit import helper, kernel
from .tiles import add_products
from .vectors import (
    TILE,
    at,
    lanes,
    larger,
    load,
    load_first,
    load_like,
    prefetch,
    put,
    smaller,
    store,
    store_first,
    where_positive,
    zeros,
)

Array = np.ndarray
AS_LISTED, GREEDY, MAX_IMPROVEMENT = range(3)
SIDE_BY_SIDE = 16 * TILE  # the most rows that `side_by_side` holds at once


@helper
def _minimizer(value: float, g: float, h: float, limits: Array, k: int) -> float:
    """The best value of coordinate k, given its negative gradient g and its curvature h."""
    if not h > 0:
        return value
    aim, l1 = value * h + g, limits[0, k]
    shrunk = aim - l1 if aim > l1 else aim + l1 if aim < -l1 else aim - aim
    best = shrunk / h
    return limits[1, k] if best < limits[1, k] else limits[2, k] if best > limits[2, k] else best


@helper
def _violation(value: float, g: float, limits: Array, k: int) -> float:
    """The distance of the negative gradient g to the penalty's subdifferential."""
    l1 = limits[0, k]
    rise = g - (l1 if value >= 0 else -l1) if value < limits[2, k] else 0.0
    fall = -g - (l1 if value <= 0 else -l1) if value > limits[1, k] else 0.0
    return max(rise, fall, 0.0)


@kernel
def one_by_one(
    hessians: Array, limits: Array, sequences: Array, rule: int, downhill: Array, rows: Array
) -> None:
    """Update `rows`, and with them `downhill`, their negative gradients b − Ha.

    Row i visits sequences[i] or, under an adaptive rule, chooses as many coordinates itself.
    `hessians` and `sequences` may hold one for all.
    """
    rank = rows.shape[1]
    for i in range(len(rows)):
        matrix, row = min(i, len(hessians) - 1) * rank * rank, i * rank
        for visit in range(sequences.shape[1]):
            k, most = sequences[min(i, len(sequences) - 1), visit], 0.0
            for c in range(rank if rule != AS_LISTED else 0):
                value, g, h = at(rows, row + c), at(downhill, row + c), at(hessians, matrix + c * rank + c)
                if rule == GREEDY:
                    score = _violation(value, g, limits, c) if h > 0 else 0.0
                else:
                    new = _minimizer(value, g, h, limits, c)
                    score = (new - value) * (g - h * (new - value) / 2)
                    score -= limits[0, c] * (abs(new) - abs(value))
                if score > most:
                    k, most = c, score
            value = at(rows, row + k)
            new = _minimizer(value, at(downhill, row + k), at(hessians, matrix + k * rank + k), limits, k)
            if new != value:
                put(rows, row + k, new)
                for c in range(rank):
                    change = (new - value) * at(hessians, matrix + k * rank + c)
                    put(downhill, row + c, at(downhill, row + c) - change)


@kernel
def side_by_side(
    hessian: Array,
    prox: float,
    limits: Array,
    sequence: Array,
    linear: Array,
    old: Array,
    work: Array,
    new: Array,
) -> None:
    """The same for a shared H, with a row in each lane of a register tile: HALS, when the bounds are 0 and ∞.

    b = linear + prox × old. `linear` may be padded. `work` holds 2 × rank × `SIDE_BY_SIDE` numbers.
    """
    (count, rank), step, stride = old.shape, lanes(old), linear.shape[1]
    line, zero = TILE * step, zeros(old)
    sides = rank * line
    for low in range(0, count, line):
        for lane in range(line):
            row = min(low + lane, count - 1)
            for k in range(rank):
                value = at(old, row * rank + k)
                put(work, k * line + lane, value)
                put(work, sides + k * line + lane, at(linear, row * stride + k) + prox * value)
        for k in sequence:
            h = at(hessian, k * rank + k)
            if not h > 0:
                continue
            sums = (zero, zero, zero, zero, zero, zero, zero, zero)
            for other in range(rank):
                coupling = zero + at(hessian, k * rank + other)
                sums = add_products(sums, load_like(sums, work, other * line, step), coupling)
            l1, inverse = at(limits, k), 1 / h
            for part in range(TILE):
                cell = k * line + part * step
                aim = load(work, cell) * h + (load(work, sides + cell) - sums[part])
                best = (aim - smaller(larger(aim, -l1), l1)) * inverse
                store(work, cell, smaller(larger(best, at(limits, rank + k)), at(limits, 2 * rank + k)))
        for lane in range(min(line, count - low)):
            for k in range(rank):
                put(new, (low + lane) * rank + k, at(work, k * line + lane))


@kernel
def extrapolate(old: Array, new: Array, beta: float, limits: Array, kept: float, ahead: Array) -> None:
    """ahead = new + β (new − old), within the bounds. It may be the same memory as `new`.

    Unless `kept` is negative, a value keeps its sign and at least that share of its size, and zeros stay.
    """
    rank = old.shape[1]
    for top in range(0, len(old), TILE):
        for k in range(0, rank, lanes(old)):
            count = rank - k
            lower, upper = load_first(limits, rank + k, count), load_first(limits, 2 * rank + k, count)
            for i in range(top, min(top + TILE, len(old))):
                prefetch(old, min(i + TILE, len(old) - 1) * rank + k)
                prefetch(new, min(i + TILE, len(old) - 1) * rank + k)
                value = load_first(new, i * rank + k, count)
                moved = value + beta * (value - load_first(old, i * rank + k, count))
                if kept >= 0:
                    moved = where_positive((moved - kept * value) * value, moved, kept * value)
                store_first(ahead, i * rank + k, smaller(larger(moved, lower), upper), count)
