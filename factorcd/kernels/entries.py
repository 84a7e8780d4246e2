"""Passes over a shard's stored entries.

Entry j of a row has a target y, a weight w and a vector z, the elementwise product of its rows in
the fixed factors. Every other cell has target 0 and the `background` weight w₀. So with m = z·a,
the entry adds ½ w (y − m)² − ½ w₀ m² to the loss of the row a, and c = w − w₀ times zzᵀ to its H.

`table` holds the fixed factors one below another, mode n's from row `bases[n]`, padded to whole
vectors. `targets` and `weights` may be one vector long, when every entry has the same.
A shard holds at least one vector's worth of entries: see `MIN_ENTRIES`.
"""
# Lends code to other kernel files.

import numpy as np

from .dense import add_panel
from .jit import helper, kernel
from .tiles import (
    add_products,
    gather,
    keep_lanes,
    offsets_of,
    prefetch_rows,
    times,
    totals,
    transposed,
    zero_tile,
)
from .vectors import (
    VECTOR_BYTES,
    at,
    lanes,
    larger,
    load,
    load_first,
    load_like,
    put,
    store,
    store_first,
    total,
    zeros,
)

MIN_ENTRIES = 16  # the most lanes of any vector
LEAST_SHARE = 2.0**-80  # of a count: what a smaller mean is taken for, so that no Poisson loss is infinite
_PANEL = 32  # entries whose zzᵀ are summed in registers at a time

Array = np.ndarray


@helper
def tile_terms(others: Array, targets: Array, weights: Array, background: float, j: int, end: int) -> tuple:
    """The first entry of the tile that covers entry j, and its vectors y, w and c, zero past `end`."""
    count = others.shape[1]
    first = min(j, count - lanes(targets))
    low, high = j - first, min(end - first, MIN_ENTRIES)
    w = load(weights, first if len(weights) == count else 0)
    y = load(targets, first if len(targets) == count else 0)
    return first, y, keep_lanes(w, low, high), keep_lanes(w - background, low, high)


@helper
def tile_loss(y: Array, w: Array, c: Array, m: Array) -> Array:
    """Twice the loss of each entry."""
    return w * (y - m) * (y - m) - (w - c) * m * m


@helper
def tile_ratios(y: Array, w: Array, m: Array, tiny: float) -> Array:
    """w y / m, the coefficients of the Poisson loss's gradient."""
    return w * (y / larger(m, y * LEAST_SHARE + tiny))


@helper
def prefetch_tile(table: Array, others: Array, j: int, mode: int = 0, base: int = 0) -> None:
    """Ask for the rows that the tile at entry j will gather from one fixed factor."""
    width, count = table.shape[1], others.shape[1]
    offsets = offsets_of(table, width, others, mode * count + min(j, count - lanes(table)))
    for k in range(0, width, lanes(table) * 64 // VECTOR_BYTES):
        prefetch_rows(table, offsets, base * width + k)


@helper
def tile_of_z(table: Array, bases: Array, others: Array, first: int, k: int) -> tuple:
    """Columns k… of z for the tile of entries that starts at `first`."""
    width, count = table.shape[1], others.shape[1]
    tile = gather(table, offsets_of(table, width, others, first), k)
    for mode in range(1, len(others)):
        offsets = offsets_of(table, width, others, mode * count + first)
        tile = times(tile, gather(table, offsets, at(bases, mode) * width + k))
    return tile


@helper
def copy_row(source: Array, source_start: int, target: Array, target_start: int, count: int) -> None:
    for k in range(count):
        put(target, target_start + k, at(source, source_start + k))


@helper
def clear(array: Array, start: int, count: int) -> None:
    for k in range(start, start + count, lanes(array)):
        store(array, k, zeros(array))


@kernel
def loss(
    starts: Array,
    others: Array,
    targets: Array,
    weights: Array,
    background: float,
    table: Array,
    bases: Array,
    rows: Array,
) -> float:
    """The entries' share of the loss, from their residuals. `rows` is padded like `table`."""
    width, step, twice = table.shape[1], lanes(table), 0.0
    for i in range(len(rows)):
        end = at(starts, i + 1)
        for j in range(at(starts, i), end, step):
            first, y, w, c = tile_terms(others, targets, weights, background, j, end)
            sums = zero_tile(table)
            for k in range(0, width, step):
                z = tile_of_z(table, bases, others, first, k)
                sums = add_products(sums, z, load(rows, i * width + k))
            twice += total(tile_loss(y, w, c, totals(sums)))
    return twice / 2


@kernel
def values(starts: Array, others: Array, table: Array, bases: Array, rows: Array, out: Array) -> None:
    """out[j] = m for each entry of the rows. `out` begins as zeros, and `rows` is padded like `table`."""
    width, step, last = table.shape[1], lanes(table), others.shape[1] - lanes(table)
    for i in range(len(rows)):
        for j in range(at(starts, i), at(starts, i + 1), step):
            first, sums = min(j, last), zero_tile(table)
            for k in range(0, width, step):
                z = tile_of_z(table, bases, others, first, k)
                sums = add_products(sums, z, load(rows, i * width + k))
            m = totals(sums)  # lanes past the row's end are overwritten by the next rows
            if first < j:
                m = keep_lanes(load(out, first), 0, j - first) + keep_lanes(m, j - first, step)
            store(out, first, m)


@helper
def _write_symmetric(upper: Array, common: Array, hessians: Array, i: int) -> None:
    """hessians[i] = common + upper above the diagonal, and the mirror image of that below."""
    width, step, rank = upper.shape[1], lanes(upper), len(common)
    for top in range(0, rank, step):
        for k in range(top, rank, step):
            for r in range(top, min(top + step, rank)):
                line = load(upper, r * width + k) + load_first(common, r * rank + k, rank - k)
                store(upper, r * width + k, line)
                store_first(hessians, (i * rank + r) * rank + k, line, rank - k)
            image = transposed(load_like(zero_tile(upper), upper, top * width + k, width))
            for e in range(step):
                if k + e < rank:
                    store_first(hessians, (i * rank + k + e) * rank + top, image[e], k + e - top)


@kernel
def normal_equations(
    starts: Array,
    others: Array,
    targets: Array,
    weights: Array,
    background: float,
    table: Array,
    bases: Array,
    rows: Array,
    common: Array,
    work: Array,
    hessians: Array,
    downhill: Array,
) -> None:
    """hessians[i] = common + Σⱼ c zzᵀ, and downhill[i] = Σⱼ (w y − c m) z, the entries' negative gradient.

    Taking the gradient from residuals makes each sweep a step of iterative refinement.
    `rows` and `downhill` are padded like `table`; `work` has `work_rows(width)` such rows.
    """
    width, step, rank = table.shape[1], lanes(table), len(common)
    plain, scaled, spare, upper = work[:_PANEL], work[_PANEL : 2 * _PANEL], work[-2:], work[2 * _PANEL : -2]
    for i in range(len(rows)):
        end, row, filled = at(starts, i + 1), i * width, 0
        clear(upper, 0, width * width)
        clear(downhill, row, width)
        for j in range(at(starts, i), end, step):
            first, y, w, c = tile_terms(others, targets, weights, background, j, end)
            prefetch_tile(table, others, min(j + step, end))
            store(spare, 0, c)
            sums = zero_tile(table)
            for k in range(0, width, step):
                z = tile_of_z(table, bases, others, first, k)
                sums = add_products(sums, z, load(rows, row + k))
                for e in range(step):
                    store(plain, (filled + e) * width + k, z[e])
                    store(scaled, (filled + e) * width + k, z[e] * at(spare, e))
            store(spare, 0, w * y - c * totals(sums))
            for k in range(0, width, step):
                g = load(downhill, row + k)
                for e in range(step):
                    g += at(spare, e) * load(plain, (filled + e) * width + k)
                store(downhill, row + k, g)
            filled += min(end - first, step)
            if filled == _PANEL or j + step >= end:
                add_panel(plain, scaled, filled, rank, upper)
                filled = 0
        _write_symmetric(upper, common, hessians, i)


def work_rows(width: int) -> int:
    return 2 * _PANEL + width + 2
