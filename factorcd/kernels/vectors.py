"""One SIMD register as a Numba type, with arithmetic operators.

Kernels walk a row in steps of `lanes(array)`, so one compiled kernel serves every rank unless it takes
a `Width`. Rows are padded with zeros to whole vectors: see `padded`.
"""
# Lends code to other kernel files.

import ctypes
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, models, register_model

from .. import recycling
from .jit import FLAGS, frozen, intrinsic

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
VECTOR_BYTES = 64 if "+avx512f" in _FEATURES else 32
TILE = 8  # rows of a register tile
_INT, _BYTE = ir.IntType(32), np.dtype(np.uint8)


def padded_width(columns: int, dtype: np.dtype) -> int:
    step = max(TILE, VECTOR_BYTES // dtype.itemsize)
    return -(-columns // step) * step


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Uninitialized memory that starts on a cache line."""
    raw = recycling.empty((math.prod(shape) * dtype.itemsize + 64,), _BYTE)
    return np.ndarray(shape, dtype, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64)


def padded(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """An aligned copy whose last axis is padded with zeros to whole vectors."""
    columns = array.shape[-1]
    copy = aligned((*array.shape[:-1], padded_width(columns, dtype)), dtype)
    copy[..., :columns] = array
    copy[..., columns:] = 0
    return copy


def widened(array: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Read-only and padded to whole vectors, as kernels take it. Copied only if it must be."""
    fits = array.dtype == dtype and array.shape[-1] == padded_width(array.shape[-1], dtype)
    return frozen(array if fits else padded(array, dtype))


class Vector(types.Type):
    def __init__(self, scalar: Any) -> None:
        self.scalar, self.lanes = scalar, VECTOR_BYTES * 8 // scalar.bitwidth
        super().__init__(f"Vector({scalar}x{self.lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.scalar).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(kind, Vector):
        return value
    blank = ir.Constant(context.get_value_type(vector), None)
    first = builder.insert_element(blank, context.cast(builder, value, kind, vector.scalar), _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT, vector.lanes), None))


def _lanewise(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Teach Numba `function` for two vectors, or for a vector and a number."""

    class Template(AbstractTemplate):
        def generic(self, args: Any, keywords: Any) -> Any:
            vectors = [arg for arg in args if isinstance(arg, Vector)]
            return vectors[0](*args) if vectors and len(args) == 2 else None

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_broadcast(context, builder, *pair, signature.return_type) for pair in pairs))

    infer_global(function)(Template)
    for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
        lower_builtin(function, *kinds)(lower)


def larger(x: Any, y: Any) -> Any:
    """The lanewise maximum. A NaN in `x` stays, so that divergence is not hidden."""


def smaller(x: Any, y: Any) -> Any:
    """The lanewise minimum. A NaN in `x` stays."""


for _add in (operator.add, operator.iadd):
    _lanewise(_add, lambda builder, x, y: builder.fadd(x, y, flags=FLAGS))
for _subtract in (operator.sub, operator.isub):
    _lanewise(_subtract, lambda builder, x, y: builder.fsub(x, y, flags=FLAGS))
for _multiply in (operator.mul, operator.imul):
    _lanewise(_multiply, lambda builder, x, y: builder.fmul(x, y, flags=FLAGS))
_lanewise(operator.truediv, lambda builder, x, y: builder.fdiv(x, y))
_lanewise(larger, lambda builder, x, y: builder.select(builder.fcmp_ordered(">", y, x), y, x))
_lanewise(smaller, lambda builder, x, y: builder.select(builder.fcmp_ordered("<", y, x), y, x))


def _element(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of `array.flat[offset]`, for the first two arguments of a call."""
    kind, data = signature.args[0], args[0]
    if isinstance(kind, types.Array):  # else it is a `local_row`
        data = context.make_array(kind)(context, builder, data).data
    return builder.gep(data, [args[1]], inbounds=True)


def _vector_at(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(_element(context, builder, signature, args), vector.as_pointer())


@intrinsic
def lanes(typer: Any, array: Any) -> Any:
    """How many of the array's numbers fill a vector."""
    count = Vector(array.dtype).lanes
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, count)


@intrinsic
def zeros(typer: Any, array: Any) -> Any:
    vector = Vector(array.dtype)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


class Width:
    """That of a padded array, as an argument which is a constant to the kernel: it is compiled for each."""

    def __init__(self, array: np.ndarray) -> None:
        self._numba_type_ = types.IntegerLiteral(array.shape[-1])

    def __index__(self) -> int:
        return int(self._numba_type_.literal_value)


@intrinsic
def local_row(typer: Any, array: Any, width: Any) -> Any:
    """Room on the stack for a `Width` of the array's numbers. LLVM keeps a short row in registers instead."""
    if not isinstance(width, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = ir.ArrayType(context.get_value_type(vector), -(-width.literal_value // vector.lanes))
        with builder.goto_entry_block():
            room = builder.alloca(row)
        return builder.bitcast(room, context.get_value_type(signature.return_type))

    return types.CPointer(array.dtype)(array, width), emit


@intrinsic
def load(typer: Any, array: Any, offset: Any) -> Any:
    """The vector that starts at `array.flat[offset]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_at(context, builder, signature, args), align=4)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(typer: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _vector_at(context, builder, signature, args), align=4)

    return types.none(array, types.intp, vector), emit


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    """The mask of the lanes below `count`."""
    ramp = ir.Constant(ir.VectorType(_INT, lanes), list(range(lanes)))
    first = builder.insert_element(ramp, builder.trunc(count, _INT), _INT(0))
    return builder.icmp_signed("<", ramp, builder.shuffle_vector(first, first, ir.Constant(ramp.type, None)))


def _masked(builder: Any, verb: str, vector: Vector, returns: Any, arguments: list[Any]) -> Any:
    name = f"llvm.masked.{verb}.v{vector.lanes}f{vector.scalar.bitwidth}.p0"
    shape = ir.FunctionType(returns, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), arguments)


@intrinsic
def load_first(typer: Any, array: Any, offset: Any, count: Any) -> Any:
    """`load`, but of no more than `count` numbers. The other lanes are zero, and their memory is not read."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, mask = context.get_value_type(vector), _first_lanes(builder, args[2], vector.lanes)
        address = _vector_at(context, builder, signature, args)
        return _masked(builder, "load", vector, kind, [address, _INT(4), mask, ir.Constant(kind, None)])

    return vector(array, types.intp, types.intp), emit


@intrinsic
def store_first(typer: Any, array: Any, offset: Any, vector: Any, count: Any) -> Any:
    """`store`, but of no more than `count` numbers."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, count = _vector_at(context, builder, signature, args), args[3]
        with builder.if_else(builder.icmp_signed(">=", count, count.type(vector.lanes))) as (whole, part):
            with whole:  # some processors are very slow at a masked store
                builder.store(args[2], address, align=4)
            with part:
                mask = _first_lanes(builder, count, vector.lanes)
                _masked(builder, "store", vector, ir.VoidType(), [args[2], address, _INT(4), mask])

    return types.none(array, types.intp, vector, types.intp), emit


@intrinsic
def at(typer: Any, array: Any, offset: Any) -> Any:
    """`array.flat[offset]`, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_element(context, builder, signature, args))

    return array.dtype(array, types.intp), emit


@intrinsic
def put(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    """`array.flat[offset] = value`, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _element(context, builder, signature, args))

    return types.none(array, types.intp, array.dtype), emit


def emit_prefetch(builder: Any, pointer: Any) -> None:
    """Into the second-level cache, which can await more lines from memory at once than the first."""
    shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
    function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
    for_reading, second_level, of_data = _INT(0), _INT(2), _INT(1)
    builder.call(function, [builder.bitcast(pointer, cgutils.voidptr_t), for_reading, second_level, of_data])


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of `array.flat[offset]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, _element(context, builder, signature, args))

    return types.none(array, types.intp), emit


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        name = f"llvm.vector.reduce.fadd.v{vector.lanes}f{vector.scalar.bitwidth}"
        shape = ir.FunctionType(kind.element, [kind.element, kind])
        function = cgutils.get_or_insert_function(builder.module, shape, name)
        return builder.call(function, [kind.element(-0.0), args[0]], fastmath=FLAGS)

    return vector.scalar(vector), emit


@intrinsic
def fused(typer: Any, x: Any, y: Any, z: Any) -> Any:
    """x * y + z. Unlike with operators, LLVM keeps a chain of these in its order."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        flags = [flag for flag in FLAGS if flag != "reassoc"]
        return builder.fadd(builder.fmul(args[0], args[1], flags=flags), args[2], flags=flags)

    return x(x, y, z), emit


@intrinsic
def square_root(typer: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = args[0].type, f"llvm.sqrt.v{vector.lanes}f{vector.scalar.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        return builder.call(function, args)

    return vector(vector), emit


@intrinsic
def where_positive(typer: Any, test: Any, chosen: Any, other: Any) -> Any:
    """`chosen` in the lanes where `test` is above zero, and `other` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], ir.Constant(args[0].type, None)), *args[1:])

    return test(test, chosen, other), emit


@intrinsic
def load_like(typer: Any, tile: Any, array: Any, offset: Any, stride: Any) -> Any:
    """As many vectors as `tile` has, of which the kth starts at `array.flat[offset + k × stride]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, kind = context.make_array(array)(context, builder, args[1]).data, args[0].type.element
        offsets = (builder.add(args[2], builder.mul(args[3], args[3].type(k))) for k in range(len(tile)))
        addresses = (builder.bitcast(builder.gep(first, [each]), kind.as_pointer()) for each in offsets)
        return context.make_tuple(builder, tile, [builder.load(each, align=4) for each in addresses])

    return tile(tile, array, types.intp, types.intp), emit


@intrinsic
def add_outer(typer: Any, array: Any, offset: Any, stride: Any, vector: Any, tile: Any) -> Any:
    """The register tile with `array.flat[offset + k × stride] * vector` added to its kth vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, sums = _element(context, builder, signature, args), []
        for row in cgutils.unpack_tuple(builder, args[4]):
            factor = _broadcast(context, builder, builder.load(address), array.dtype, vector)
            sums.append(builder.fadd(builder.fmul(factor, args[3], flags=FLAGS), row, flags=FLAGS))
            address = builder.gep(address, [args[2]])
        return context.make_tuple(builder, tile, sums)

    return tile(array, types.intp, types.intp, vector, tile), emit
