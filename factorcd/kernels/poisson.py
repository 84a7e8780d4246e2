"""Multiplicative steps on the rows of a Poisson model.

Entries are as in `entries.py`. With s the row's `exposure` and d its ridge, the row a minimizes

    (s + l1)·a − Σⱼ w y log(zⱼ·a) + ½ d ‖a‖² + ½ λ ‖a − a_old‖²    within its bounds

Let g = Σⱼ w y z / m. By Jensen's inequality, −Σₖ aₖ gₖ log(newₖ) can stand for the logarithms in a bound that
touches at a. That bound separates over the coordinates, and a step goes to its minimum.
"""

from typing import NamedTuple

import numpy as np

from .entries import LEAST_SHARE, clear, copy_row, prefetch_tile, tile_of_z, tile_ratios, tile_terms
from .jit import helper, kernel
from .tiles import add_combination, add_products, totals, zero_tile
from .vectors import at, lanes, larger, load, smaller, square_root, store, where_positive, zeros

Array = np.ndarray
_RUN = 32  # entries that get their ratios together, so that none waits for its own sum
WORK_ROWS = 3 + _RUN // 8
_NEGLIGIBLE = 2.0**-20  # of the least count: a falling coordinate that accounts for less becomes zero


class Rest(NamedTuple):
    """The rows' problems, but for their entries. The first two may hold one value for all rows."""

    exposures: Array  # padded
    ridges: Array  # d for each coordinate, padded
    limits: Array  # l1, lower and upper as three rows, padded
    prox: float
    least: float  # the least w y above zero
    is_curved: bool  # whether λ or any ridge is above zero


@helper
def _step(rest: Rest, i: int, rank: int, revives: bool, gains: Array, old: Array, x: Array) -> None:
    """Move x, which is row i, given its g.

    No multiple of zero can leave zero. So with `revives`, a coordinate rises by at least a gradient step:
    its curvature is at most g² / least, and all coordinates may take such a step at once.
    """
    width, tiny, least, prox = len(x), np.finfo(x.dtype).tiny, rest.least, rest.prox
    exposure, ridge = min(i, len(rest.exposures) - 1) * width, min(i, len(rest.ridges) - 1) * width
    for k in range(0, width, lanes(x)):
        a, g, square = load(x, k), load(gains, k), load(rest.ridges, ridge + k) + prox
        slope = load(rest.exposures, exposure + k) + load(rest.limits, k) - prox * load(old, k)
        counts = a * g
        if rest.is_curved:  # the positive root of square × new² + slope × new = counts, free of cancellation
            root = square_root(slope * slope + 4 * square * counts)
            new = where_positive(
                slope, 2 * counts / (root + slope), (root - slope) / larger(2 * square, tiny)
            )
        else:
            new = counts / larger(slope, tiny)
        is_fading = smaller(a - new, _NEGLIGIBLE * least - counts - square * new * new)
        new = where_positive(is_fading, zeros(x), new)
        if revives:
            downhill, g = smaller(g - slope - square * a, g), larger(g, tiny)
            lift = downhill / g / (2 * rank * (g / least + square / g))
            new = where_positive(downhill, larger(new, a + lift), new)
        store(x, k, smaller(larger(new, load(rest.limits, width + k)), load(rest.limits, 2 * width + k)))


@helper
def _gains(
    span: tuple, terms: tuple, table: Array, bases: Array, x: Array, cold: bool, run: Array, out: Array
) -> None:
    (others, targets, weights), width, step = terms, table.shape[1], lanes(table)
    tiny = np.finfo(x.dtype).tiny
    clear(out, 0, width)
    for low in range(span[0], span[1], _RUN):
        high = min(low + _RUN, span[1])
        for j in range(low, high, step):
            first, y, w, _ = tile_terms(others, targets, weights, 0, j, high)
            for mode in range(len(others) if cold else 0):
                prefetch_tile(table, others, j + _RUN, mode, at(bases, mode))
            sums = zero_tile(table)
            for k in range(0, width, step):
                sums = add_products(sums, tile_of_z(table, bases, others, first, k), load(x, k))
            store(run, j - low, tile_ratios(y, w, totals(sums), tiny))
        for j in range(low, high, step):
            first, ratios = min(j, others.shape[1] - step), load(run, j - low)
            for k in range(0, width, step):
                z = tile_of_z(table, bases, others, first, k)
                store(out, k, add_combination(load(out, k), z, ratios))


@kernel
def improve(
    starts: Array,
    others: Array,
    targets: Array,
    weights: Array,
    table: Array,
    bases: Array,
    rest: Rest,
    steps: int,
    work: Array,
    rows: Array,
) -> None:
    """Take all steps of a row, in place, while its z are in cache. `work` has `WORK_ROWS` padded rows."""
    rank, terms = rows.shape[1], (others, targets, weights)
    x, old, gains, run = work[0], work[1], work[2], work[3:]
    clear(work, 0, 2 * work.shape[1])
    for i in range(len(rows)):
        span = at(starts, i), at(starts, i + 1)
        copy_row(rows, i * rank, x, 0, rank)
        copy_row(rows, i * rank, old, 0, rank)
        for number in range(steps):
            _gains(span, terms, table, bases, x, number == 0, run, gains)
            _step(rest, i, rank, number == 0, gains, old, x)
        copy_row(x, 0, rows, i * rank, rank)


@kernel
def step_from_sums(rest: Rest, rank: int, revives: bool, gains: Array, old: Array, rows: Array) -> None:
    """One step in place, for rows whose g were summed elsewhere. All three arrays are padded."""
    for i in range(len(rows)):
        _step(rest, i, rank, revives, gains[i], old[i], rows[i])


@kernel
def divide(cells: Array, top: int, first: int, tile: Array) -> None:
    """Turn a tile of the model's values into y / m. It lies over `cells` from the cell (top, first)."""
    tiny, share = np.finfo(tile.dtype).tiny, tile.dtype.type(LEAST_SHARE)
    for i in range(len(tile)):
        counts, means = cells[top + i, first:], tile[i]
        for j in range(len(means)):
            least = counts[j] * share + tiny
            means[j] = counts[j] / (least if least > means[j] else means[j])
