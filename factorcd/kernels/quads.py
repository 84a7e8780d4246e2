"""A quad: four entries, whose numbers repeat along a vector's lanes.

Most rows of a real log have a handful of entries, and would leave a whole tile mostly empty.
The letters and arrays are those of `entries.py`. A `width` should be a `Width`.
"""
# Lends code to other kernel files.

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from .jit import helper, intrinsic
from .tiles import butterfly, kept_between, plain_intrinsic, shuffle
from .vectors import VECTOR_BYTES, Vector, at, fused, lanes, load, prefetch, zeros

Array = np.ndarray
Row = Any  # from `local_row`
QUAD = 4
_AHEAD, _AHEAD_BYTES = 96, 24_576  # the most entries, and bytes, between asking for a row and using it
_ROWS_AHEAD = 4
_INT = ir.IntType(32)


def _repeated(builder: Any, four: Any, count: int) -> Any:
    return shuffle(builder, four, four, [lane % QUAD for lane in range(count)])


@intrinsic
def _load_quad(typer: Any, array: Any, offset: Any) -> Any:
    """The four numbers from `array.flat[offset]` on."""
    vector = Vector(array.dtype)

    def emit(builder: Any, array: Any, offset: Any) -> Any:
        kind = ir.VectorType(array.type.pointee, QUAD)
        four = builder.load(builder.bitcast(builder.gep(array, [offset]), kind.as_pointer()), align=4)
        return _repeated(builder, four, vector.lanes)

    return plain_intrinsic(vector(array, types.intp), emit)


@intrinsic
def pick_quad(typer: Any, array: Any, places: Any) -> Any:
    """The numbers at four places of the array."""
    vector = Vector(array.dtype)

    def emit(builder: Any, array: Any, places: Any) -> Any:
        four = ir.Constant(ir.VectorType(array.type.pointee, QUAD), None)
        for lane, place in enumerate(places):
            four = builder.insert_element(four, builder.load(builder.gep(array, [place])), _INT(lane))
        return _repeated(builder, four, vector.lanes)

    return plain_intrinsic(vector(array, places), emit)


@intrinsic
def quad_totals(typer: Any, vectors: Any) -> Any:
    """The sum of the lanes of each of four vectors."""
    return plain_intrinsic(vectors.dtype(vectors), butterfly)


@intrinsic
def members(typer: Any, quad: Any) -> Any:
    """Four vectors, each with one of the numbers in all its lanes."""

    def emit(builder: Any, quad: Any) -> Any:
        starts = [lane // QUAD * QUAD for lane in range(quad.type.count)]  # the nearest copy is the cheapest
        return [shuffle(builder, quad, quad, [start + e for start in starts]) for e in range(QUAD)]

    return plain_intrinsic(types.UniTuple(quad, QUAD)(quad), emit)


@intrinsic
def _keep_members(typer: Any, quad: Any, low: Any, high: Any) -> Any:
    """The quad with zeros outside its members from `low` up to `high`."""

    def emit(builder: Any, quad: Any, low: Any, high: Any) -> Any:
        return kept_between(builder, quad, [lane % QUAD for lane in range(quad.type.count)], low, high)

    return plain_intrinsic(quad(quad, types.intp, types.intp), emit)


@helper
def quad_terms(others: Array, targets: Array, weights: Array, background: float, j: int, end: int) -> tuple:
    """The first entry of the quad that covers entry j, and its y, w and c, zero past `end` but for y.

    A shard's last quad overlaps the one before it.
    """
    count = others.shape[1]
    first = min(j, count - QUAD)
    low, high = j - first, min(end - first, QUAD)
    y = _load_quad(targets, first if len(targets) == count else 0)
    w = _load_quad(weights, first if len(weights) == count else 0)
    if high - low == QUAD:
        return first, y, w, w - background
    return first, y, _keep_members(w, low, high), _keep_members(w - background, low, high)


@helper
def quad_at(others: Array, first: int) -> tuple:
    """The rows that four entries name."""
    return at(others, first), at(others, first + 1), at(others, first + 2), at(others, first + 3)


@helper
def quad_values(table: Array, width: int, quad: tuple, x: Row) -> Array:
    """The dot product of x with each of those rows of the table. Its bits do not depend on its place."""
    a = b = c = d = zeros(table)
    for k in range(0, width, lanes(table)):
        a = fused(load(table, quad[0] * width + k), load(x, k), a)
        b = fused(load(table, quad[1] * width + k), load(x, k), b)
        c = fused(load(table, quad[2] * width + k), load(x, k), c)
        d = fused(load(table, quad[3] * width + k), load(x, k), d)
    return quad_totals((a, b, c, d))


@helper
def _prefetch_row(array: Array, start: int, width: int) -> None:
    for k in range(0, width, lanes(array) * 64 // VECTOR_BYTES):
        prefetch(array, start + k)


@helper
def prefetch_later_row(rows: Array, i: int, width: int) -> None:
    """Among so many scattered reads, the processor does not notice that these rows come in order."""
    _prefetch_row(rows, min(i + _ROWS_AHEAD, len(rows) - 1) * rows.shape[1], width)


@helper
def prefetch_quad(table: Array, width: int, others: Array, j: int) -> None:
    """Ask for the rows of a quad that comes some way after entry j."""
    ahead = min(max(_AHEAD_BYTES * lanes(table) // (width * VECTOR_BYTES), QUAD), _AHEAD)
    for row in quad_at(others, min(j + ahead, others.shape[1] - QUAD)):
        _prefetch_row(table, row * width, width)
