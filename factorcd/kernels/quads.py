"""A quad: four entries, whose numbers repeat along a vector's lanes.

Most rows of a real log have a handful of entries, and would leave a whole tile mostly empty.
"""
# Lends code to other kernel files.

from typing import Any

from llvmlite import ir
from numba import types

from .jit import intrinsic
from .tiles import butterfly, kept_between, plain_intrinsic, shuffle
from .vectors import Vector

QUAD = 4
_INT = ir.IntType(32)


def _repeated(builder: Any, four: Any, lanes: int) -> Any:
    return shuffle(builder, four, four, [lane % QUAD for lane in range(lanes)])


@intrinsic
def load_quad(typer: Any, array: Any, offset: Any) -> Any:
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
def keep_members(typer: Any, quad: Any, low: Any, high: Any) -> Any:
    """The quad with zeros outside its members from `low` up to `high`."""

    def emit(builder: Any, quad: Any, low: Any, high: Any) -> Any:
        return kept_between(builder, quad, [lane % QUAD for lane in range(quad.type.count)], low, high)

    return plain_intrinsic(quad(quad, types.intp, types.intp), emit)
