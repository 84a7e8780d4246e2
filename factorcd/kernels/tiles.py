"""A tile: the same stretch of as many gathered rows as a vector has lanes, held in registers.

Working on a tile of entries at once hides the latency of each, and shares one reduction among them.
"""
# Lends code to other kernel files.

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import FLAGS, intrinsic
from .vectors import Vector, emit_prefetch

_INT = ir.IntType(32)


def _tile_of(array: Any) -> Any:
    vector = Vector(array.dtype)
    return types.UniTuple(vector, vector.lanes)


def plain_intrinsic(signature: Any, emit: Callable[..., Any]) -> Any:
    """An intrinsic whose `emit` sees arrays as pointers and tuples as lists, and may return a list."""

    def unpack(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            return context.make_array(kind)(context, builder, value).data
        return cgutils.unpack_tuple(builder, value) if isinstance(kind, types.UniTuple) else value

    def lower(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pairs = zip(signature.args, args, strict=True)
        result = emit(builder, *(unpack(context, builder, *pair) for pair in pairs))
        return context.make_tuple(builder, signature.return_type, result) if type(result) is list else result

    return signature, lower


def shuffle(builder: Any, x: Any, y: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(x, y, ir.Constant(ir.VectorType(_INT, len(picks)), picks))


def _multiply_add(builder: Any, x: Any, y: Any, z: Any) -> Any:
    return builder.fadd(builder.fmul(x, y, flags=FLAGS), z, flags=FLAGS)


def _rolled(builder: Any, index: Any) -> Any:
    """The same index, through an empty instruction that LLVM may not copy.

    Loops along a row run a few times each. Unrolled, they would spend longer setting up than working.
    """
    nothing = ir.InlineAsm(ir.FunctionType(index.type, [index.type]), "", "=r,0")
    return builder.call(nothing, [index], attrs=("convergent", "readnone", "nounwind"))


def butterfly(builder: Any, rows: list[Any]) -> Any:
    """The vector whose lane e has the sum of rows[e mod their number], by blends and swaps."""
    lanes, stride = rows[0].type.count, 1
    while stride < lanes:
        if len(rows) == 1:
            [x] = rows
            rows = [builder.fadd(x, shuffle(builder, x, x, [lane ^ stride for lane in range(lanes)]))]
        else:
            kept = [lane + lanes * bool(lane & stride) for lane in range(lanes)]
            swapped = [(lane ^ stride) + lanes * bool(lane & stride) for lane in range(lanes)]
            rows = [
                builder.fadd(shuffle(builder, x, y, kept), shuffle(builder, x, y, swapped))
                for x, y in zip(rows[::2], rows[1::2], strict=True)
            ]
        stride *= 2
    return rows[0]


def kept_between(builder: Any, vector: Any, numbers: list[int], low: Any, high: Any) -> Any:
    """The vector with zeros in the lanes whose number is not from `low` up to `high`."""
    ramp = ir.Constant(ir.VectorType(_INT, len(numbers)), numbers)
    ends = (builder.insert_element(ramp, builder.trunc(end, _INT), _INT(0)) for end in (low, high))
    low, high = (shuffle(builder, end, end, [0] * len(numbers)) for end in ends)
    inside = builder.and_(builder.icmp_signed(">=", ramp, low), builder.icmp_signed("<", ramp, high))
    return builder.select(inside, vector, ir.Constant(vector.type, None))


@intrinsic
def offsets_of(typer: Any, table: Any, width: Any, index: Any, start: Any) -> Any:
    """Where the rows `index.flat[start:]` of `table` begin, for one tile."""
    lanes = Vector(table.dtype).lanes

    def emit(builder: Any, table: Any, width: Any, index: Any, start: Any) -> Any:
        first = builder.gep(index, [start])
        rows = (builder.load(builder.gep(first, [_INT(lane)])) for lane in range(lanes))
        return [builder.mul(builder.zext(row, width.type), width) for row in rows]

    return plain_intrinsic(types.UniTuple(types.intp, lanes)(table, types.intp, index, types.intp), emit)


@intrinsic
def gather(typer: Any, table: Any, offsets: Any, shift: Any) -> Any:
    """The tile of the vectors at `table.flat[offset + shift]`."""

    def emit(builder: Any, table: Any, offsets: Any, shift: Any) -> Any:
        vector = ir.VectorType(table.type.pointee, len(offsets))
        first = builder.gep(table, [_rolled(builder, shift)])
        addresses = (builder.bitcast(builder.gep(first, [each]), vector.as_pointer()) for each in offsets)
        return [builder.load(address, align=4) for address in addresses]

    return plain_intrinsic(_tile_of(table)(table, offsets, types.intp), emit)


@intrinsic
def prefetch_rows(typer: Any, table: Any, offsets: Any, shift: Any) -> Any:
    """Ask for the cache lines of `table.flat[offset + shift]`."""

    def emit(builder: Any, table: Any, offsets: Any, shift: Any) -> None:
        first = builder.gep(table, [_rolled(builder, shift)])
        for each in offsets:
            emit_prefetch(builder, builder.gep(first, [each]))

    return plain_intrinsic(types.none(table, offsets, types.intp), emit)


@intrinsic
def zero_tile(typer: Any, table: Any) -> Any:
    lanes = Vector(table.dtype).lanes

    def emit(builder: Any, table: Any) -> Any:
        return [ir.Constant(ir.VectorType(table.type.pointee, lanes), None)] * lanes

    return plain_intrinsic(_tile_of(table)(table), emit)


@intrinsic
def times(typer: Any, tile: Any, other: Any) -> Any:
    """The elementwise product of two tiles."""

    def emit(builder: Any, tile: Any, other: Any) -> Any:
        return [builder.fmul(x, y, flags=FLAGS) for x, y in zip(tile, other, strict=True)]

    return plain_intrinsic(tile(tile, other), emit)


@intrinsic
def add_products(typer: Any, sums: Any, tile: Any, vector: Any) -> Any:
    """sums[e] + tile[e] * vector, for each e."""

    def emit(builder: Any, sums: Any, tile: Any, vector: Any) -> Any:
        return [_multiply_add(builder, row, vector, old) for row, old in zip(tile, sums, strict=True)]

    return plain_intrinsic(sums(sums, tile, vector), emit)


@intrinsic
def totals(typer: Any, tile: Any) -> Any:
    """The vector whose lane e is the sum of tile[e]."""
    return plain_intrinsic(tile.dtype(tile), butterfly)


@intrinsic
def transposed(typer: Any, tile: Any) -> Any:
    """The tile whose vector e has lane e of each of these."""

    def emit(builder: Any, rows: Any) -> Any:
        count, half = len(rows), len(rows) // 2
        zipped = [lane + side for lane in range(count) for side in (0, count)]
        for _ in range(half.bit_length()):  # perfect shuffles
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [
                shuffle(builder, x, y, picks) for x, y in pairs for picks in (zipped[:count], zipped[count:])
            ]
        return rows

    return plain_intrinsic(tile(tile), emit)


@intrinsic
def add_combination(typer: Any, vector: Any, tile: Any, coefficients: Any) -> Any:
    """vector + Σₑ coefficients[e] * tile[e]."""

    def emit(builder: Any, vector: Any, tile: Any, coefficients: Any) -> Any:
        for lane, row in enumerate(tile):
            broadcast = shuffle(builder, coefficients, coefficients, [lane] * len(tile))
            vector = _multiply_add(builder, broadcast, row, vector)
        return vector

    return plain_intrinsic(vector(vector, tile, coefficients), emit)


@intrinsic
def keep_lanes(typer: Any, vector: Any, low: Any, high: Any) -> Any:
    """The vector with zeros outside the lanes from `low` up to `high`."""

    def emit(builder: Any, vector: Any, low: Any, high: Any) -> Any:
        return kept_between(builder, vector, list(range(vector.type.count)), low, high)

    return plain_intrinsic(vector(vector, types.intp, types.intp), emit)


@intrinsic
def opaque(typer: Any, index: Any) -> Any:
    """The same index, but LLVM cannot tell. So it reads memory again, where it would else spill registers."""
    return plain_intrinsic(types.intp(types.intp), _rolled)
