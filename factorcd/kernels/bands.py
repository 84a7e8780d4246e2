"""Sums for the rows of a short mode, from entries that are sorted by a tall one.

The letters and arrays are those of `entries.py`, but entry j adds to the row `index[0, j]` of the sums, and
the shard's own `rows` are a factor of its z. So the tall factor is read once, in order, and the rest stays in
cache. `points`, `vectors` and the `WORK_ROWS` rows of `work` are padded. `scalars` has two float64 columns.
"""

import numpy as np

from .entries import clear, copy_row, prefetch_tile, tile_loss, tile_of_z, tile_ratios, tile_terms
from .jit import helper, kernel
from .tiles import add_products, gather, keep_lanes, offsets_of, times, totals, zero_tile
from .vectors import at, lanes, load, load_like, put, store, zeros

Array = np.ndarray
# What to add up, where m = z·points[index[0, j]].
PRODUCT = 0  # vectors: w y z
GRADIENT = 1  # vectors: (w y − c m) z; scalars: twice the entry's loss, and c
IMAGE = 2  # vectors: −c m z
CURVATURE = 3  # scalars: c m²
RATIO = 4  # vectors: w y z / m

_RUN = 32  # entries that get their coefficients together, so that none waits for its own sum
_CACHED = 2**23  # bytes of sums whose rows are near enough without asking
WORK_ROWS = 1 + 3 * _RUN // 8


@helper
def _add_strip(z: tuple, index: Array, span: tuple, run: Array, k: int, vectors: Array) -> int:
    """Add multiples of some vectors of z, which stay in registers, from column k. Gives the next column."""
    width, step = vectors.shape[1], lanes(vectors)
    for j in range(span[0], span[1]):
        first = at(index, j) * width + k
        sums = add_products(load_like(z, vectors, first, step), z, zeros(run) + at(run, j - span[2]))
        for part in range(len(z)):
            store(vectors, first + part * step, sums[part])
    return k + len(z) * step


@kernel
def add_sums(
    starts: Array,
    index: Array,
    others: Array | None,
    targets: Array,
    weights: Array,
    background: float,
    rows: Array,
    table: Array,
    bases: Array,
    kind: int,
    points: Array,
    work: Array,
    vectors: Array,
    scalars: Array,
) -> None:
    """`others` and `table` have a tensor's further modes."""
    width, step, rank, zero = work.shape[1], lanes(work), rows.shape[1], zeros(work)
    own, run, tiny = work[0], work[1:], np.finfo(rows.dtype).tiny
    clear(own, 0, width)
    for i in range(len(rows)):
        copy_row(rows, i * rank, own, 0, rank)
        end = at(starts, i + 1)
        for low in range(at(starts, i), end, _RUN):
            high = min(low + _RUN, end)
            origin = min(low, index.shape[1] - step)  # the entry that `run` begins with
            for j in range(low, high, step):
                first, y, w, c = tile_terms(index, targets, weights, background, j, high)
                place, m = first - origin, zero
                if kind != CURVATURE and vectors.nbytes > _CACHED:
                    prefetch_tile(vectors, index, j + step)
                if kind != PRODUCT:
                    prefetch_tile(points, index, j + step)
                    offsets, sums = offsets_of(points, width, index, first), zero_tile(points)
                    for k in range(0, width, step):
                        tile = gather(points, offsets, k)
                        if others is not None:
                            tile = times(tile, tile_of_z(table, bases, others, first, k))
                        sums = add_products(sums, tile, load(own, k))
                    m = totals(sums)
                if kind == RATIO:
                    _keep(run, place, j - first, tile_ratios(y, w, m, tiny))
                else:
                    _keep(run, place, j - first, 0 - c * m if kind == IMAGE else w * y - c * m)
                if kind == GRADIENT:
                    _keep(run, _RUN + place, j - first, tile_loss(y, w, c, m))
                    _keep(run, 2 * _RUN + place, j - first, c)
                elif kind == CURVATURE:
                    _keep(run, _RUN + place, j - first, c * m * m)
            if kind in (GRADIENT, CURVATURE):
                for j in range(low, high):
                    row = 2 * at(index, j)
                    put(scalars, row, at(scalars, row) + at(run, _RUN + j - origin))
                    if kind == GRADIENT:
                        put(scalars, row + 1, at(scalars, row + 1) + at(run, 2 * _RUN + j - origin))
            if kind == CURVATURE:
                continue
            if others is not None:
                _add_each(index, others, (low, high, origin), run, own, table, bases, vectors)
                continue
            span, k = (low, high, origin), 0
            while k + 4 * step <= width:
                k = _add_strip(
                    load_like((zero, zero, zero, zero), own, k, step), index, span, run, k, vectors
                )
            if k + 2 * step <= width:
                k = _add_strip(load_like((zero, zero), own, k, step), index, span, run, k, vectors)
            if k < width:
                _add_strip((load(own, k),), index, span, run, k, vectors)


@helper
def _keep(run: Array, place: int, skipped: int, vector: Array) -> None:
    """A shard's last tile overlaps the one before it, and is zero in the lanes that it `skipped`."""
    store(run, place, vector + keep_lanes(load(run, place), 0, skipped) if skipped else vector)


@helper
def _add_each(
    index: Array,
    others: Array,
    span: tuple,
    run: Array,
    own: Array,
    table: Array,
    bases: Array,
    vectors: Array,
) -> None:
    width, count = vectors.shape[1], index.shape[1]
    for j in range(span[0], span[1]):
        first, coefficient = at(index, j) * width, at(run, j - span[2])
        for k in range(0, width, lanes(own)):
            z = load(own, k) * coefficient
            for mode in range(len(others)):
                z *= load(table, (at(bases, mode) + at(others, mode * count + j)) * width + k)
            store(vectors, first + k, load(vectors, first + k) + z)
