"""Sums for the rows of a short mode, from entries that are sorted by a tall one.

The letters and arrays are those of `entries.py`, but entry j adds to the row `index[0, j]` of the sums, and
the shard's own `rows` are a factor of its z. So the tall factor is read once, in order, and the rest stays in
cache. `points` and `vectors` are padded. `scalars` has two float64 columns.
"""

import numpy as np

from .entries import tile_loss, tile_ratios
from .jit import helper, kernel
from .quads import (
    QUAD,
    Row,
    members,
    prefetch_later_row,
    prefetch_quad,
    quad_at,
    quad_terms,
    quad_totals,
    quad_values,
)
from .vectors import at, fused, lanes, load, load_first, local_row, put, store, zeros

Array = np.ndarray
# What to add up, where m = z·points[index[0, j]].
PRODUCT = 0  # vectors: w y z
GRADIENT = 1  # vectors: (w y − c m) z; scalars: twice the entry's loss, and c
IMAGE = 2  # vectors: −c m z
CURVATURE = 3  # scalars: c m²
RATIO = 4  # vectors: w y z / m

_CACHED = 2**20  # bytes of sums whose rows are near enough without asking


@helper
def _z(own: Row, further: tuple, j: int, k: int, width: int) -> Array:
    """Columns k… of entry j's z, in a tensor."""
    (others, table, bases), z = further, load(own, k)
    for mode in range(len(others)):
        z *= load(table, (at(bases, mode) + at(others, mode * others.shape[1] + j)) * width + k)
    return z


@helper
def _tensor_values(points: Array, width: int, quad: tuple, own: Row, further: tuple, first: int) -> Array:
    """`quad_values` for the entries from `first` on."""
    a = b = c = d = zeros(points)
    for k in range(0, width, lanes(points)):
        a = fused(load(points, quad[0] * width + k), _z(own, further, first, k, width), a)
        b = fused(load(points, quad[1] * width + k), _z(own, further, first + 1, k, width), b)
        c = fused(load(points, quad[2] * width + k), _z(own, further, first + 2, k, width), c)
        d = fused(load(points, quad[3] * width + k), _z(own, further, first + 3, k, width), d)
    return quad_totals((a, b, c, d))


@helper
def _add_scalars(scalars: Array, column: int, quad: tuple, values: Array, room: Row) -> None:
    store(room, 0, values)
    for e in range(QUAD):
        put(scalars, 2 * quad[e] + column, at(scalars, 2 * quad[e] + column) + at(room, e))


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
    width: int,
    vectors: Array,
    scalars: Array,
) -> None:
    """`others` and `table` have a tensor's further modes. `width` is the `Width` of the sums."""
    step, rank, tiny = lanes(rows), rows.shape[1], np.finfo(rows.dtype).tiny
    own, room = local_row(rows, width), local_row(rows, QUAD)
    for i in range(len(rows)):
        prefetch_later_row(rows, i, width)
        for k in range(0, width, step):
            store(own, k, load_first(rows, i * rank + k, rank - k))
        for j in range(at(starts, i), at(starts, i + 1), QUAD):
            first, y, w, c = quad_terms(index, targets, weights, background, j, at(starts, i + 1))
            quad, m = quad_at(index, first), zeros(rows)
            if vectors.nbytes > _CACHED:
                prefetch_quad(vectors, width, index, j)
            if points.nbytes > _CACHED:
                prefetch_quad(points, width, index, j)
            if kind != PRODUCT:
                if others is None:
                    m = quad_values(points, width, quad, own)
                else:
                    m = _tensor_values(points, width, quad, own, (others, table, bases), first)
            if kind == CURVATURE:
                _add_scalars(scalars, 0, quad, c * m * m, room)
                continue
            if kind == GRADIENT:
                _add_scalars(scalars, 0, quad, tile_loss(y, w, c, m), room)
                _add_scalars(scalars, 1, quad, c, room)
            if kind == RATIO:
                coefficients = members(tile_ratios(y, w, m, tiny))
            else:
                coefficients = members(0 - c * m if kind == IMAGE else w * y - c * m)
            for e in range(QUAD):
                for k in range(0, width, step):
                    z = (
                        load(own, k)
                        if others is None
                        else _z(own, (others, table, bases), first + e, k, width)
                    )
                    cell = quad[e] * width + k
                    store(vectors, cell, fused(coefficients[e], z, load(vectors, cell)))
