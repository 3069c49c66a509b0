"""Explicit SIMD vectors for Numba.

Numba's auto-vectoriser gives up on the sampler's short, indirectly indexed loops, so the kernels
name their vectors. These are plain LLVM vectors, which LLVM splits to fit any processor.

A width is passed as a tuple of that length (a *shape tag*), because a tuple's length is part of
its type: each width gets its own compiled, cached specialisation. Indices count elements of the
flattened array and are not checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

#: Untyped, because a caller does not pass the first parameter, the typing context.
intrinsic: Any = extending.intrinsic

_I32 = ir.IntType(32)
_ELEMENTS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType(), types.uint32: _I32}
_FUSE = ("contract",)


class Vector(types.Type):
    """``width`` lanes of float32, float64 or uint32."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype = dtype
        self.width = width
        super().__init__(f"{dtype}x{width}")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(_ELEMENTS[self.dtype], self.width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_I32, len(lanes)), lanes)
    return builder.shuffle_vector(value, value, mask)


def _coerce(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """Broadcast a scalar; leave a vector as it is."""
    if isinstance(source, Vector):
        return value
    scalar = context.cast(builder, value, source, target.dtype)
    single = builder.insert_element(ir.Constant(target.llvm, ir.Undefined), scalar, _I32(0))
    return _shuffle(builder, single, [0] * target.width)


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), vector.llvm.as_pointer())


def _load(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    address = _address(context, builder, signature, args, vector)
    return builder.load(address, align=4, typ=vector.llvm)


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    vector = Vector(array.dtype, len(lanes))
    return vector(array, index, lanes), lambda c, b, s, a: _load(c, b, s, a, vector)


@intrinsic
def element(_: Any, array: Any, index: Any) -> Any:
    """``array[index]`` of a uint32 array as an index, without the test for a negative position."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args, Vector(types.uint32, 1))
        value = builder.load(builder.bitcast(address, _I32.as_pointer()), typ=_I32)
        return builder.zext(value, context.get_value_type(types.intp))

    return types.intp(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, value), align=4)

    return types.none(array, index, value), emit


@intrinsic
def load_spread(_: Any, array: Any, index: Any, lanes: Any, group: Any) -> Any:
    """Load one value for each group of lanes, and repeat it across the group."""
    width = len(lanes)
    size = len(group)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        short = _load(context, builder, signature, args, Vector(array.dtype, width // size))
        return _shuffle(builder, short, [lane // size for lane in range(width)])

    return Vector(array.dtype, width)(array, index, lanes, group), emit


@intrinsic
def firsts(_: Any, value: Any, group: Any) -> Any:
    """The first lane of each group."""
    lanes = list(range(0, value.width, len(group)))
    result = Vector(value.dtype, len(lanes))
    return result(value, group), lambda c, b, s, a: _shuffle(b, a[0], lanes)


@intrinsic
def first_lane(_: Any, value: Any) -> Any:
    return value.dtype(value), lambda c, b, s, a: b.extract_element(a[0], _I32(0))


@intrinsic
def tile(_: Any, value: Any, lanes: Any) -> Any:
    """Repeat a vector, or cut it, to fill ``lanes``."""
    order = [lane % value.width for lane in range(len(lanes))]
    return Vector(value.dtype, len(order))(value, lanes), lambda c, b, s, a: _shuffle(
        b, a[0], order
    )


@intrinsic
def join(_: Any, low: Any, high: Any) -> Any:
    both = ir.Constant(ir.VectorType(_I32, 2 * low.width), list(range(2 * low.width)))
    result = Vector(low.dtype, 2 * low.width)
    return result(low, high), lambda c, b, s, a: b.shuffle_vector(a[0], a[1], both)


@intrinsic
def unzip(_: Any, low: Any, high: Any) -> Any:
    """The even lanes of two vectors on end, and the odd ones."""
    result = types.UniTuple(low, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        masks = (list(range(first, 2 * low.width, 2)) for first in (0, 1))
        kind = ir.VectorType(_I32, low.width)
        halves = [builder.shuffle_vector(*args, ir.Constant(kind, mask)) for mask in masks]
        return context.make_tuple(builder, result, halves)

    return result(low, high), emit


@intrinsic
def lower_half(_: Any, value: Any) -> Any:
    lanes = list(range(value.width // 2))
    return Vector(value.dtype, len(lanes))(value), lambda c, b, s, a: _shuffle(b, a[0], lanes)


@intrinsic
def splat(_: Any, scalar: Any, lanes: Any) -> Any:
    vector = Vector(types.float32, len(lanes))
    return vector(scalar, lanes), lambda c, b, s, a: _coerce(c, b, a[0], scalar, vector)


@intrinsic
def group_sum(_: Any, value: Any, group: Any) -> Any:
    """The sum over each group of lanes, in every lane of the group."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = args[0]
        step = 1
        while step < len(group):
            partner = [lane ^ step for lane in range(value.width)]
            total = builder.fadd(total, _shuffle(builder, total, partner))
            step = 2 * step
        return total

    return value(value, group), emit


def _call(builder: Any, symbol: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), args)


def _permute_x86(builder: Any, table: Any, index: Any, size: int) -> Any:
    """Permute 16 floats with x86 instructions of ``size`` lanes: 16 (AVX-512) or 8 (AVX2)."""
    width = index.type.count
    parts = []
    for start in range(0, width, size):
        lanes = _shuffle(builder, index, [(start + lane) % width for lane in range(size)])
        if size == 16:
            parts.append(_call(builder, "llvm.x86.avx512.permvar.sf.512", table.type, table, lanes))
            continue
        halves = [_shuffle(builder, table, list(range(at, at + 8))) for at in (0, 8)]
        low, high = (_call(builder, "llvm.x86.avx2.permps", h.type, h, lanes) for h in halves)
        is_low = builder.icmp_signed("<", lanes, ir.Constant(lanes.type, [8] * 8))
        parts.append(builder.select(is_low, low, high))
    while len(parts) > 1:
        both = ir.Constant(ir.VectorType(_I32, 2 * size), list(range(2 * size)))
        parts = [builder.shuffle_vector(a, b, both) for a, b in zip(parts[::2], parts[1::2])]
        size *= 2
    return _shuffle(builder, parts[0], list(range(width)))


@intrinsic
def permute(_: Any, table: Any, index: Any) -> Any:
    """``table[index[lane]]`` in each lane. LLVM does not find x86's instructions for it alone."""
    result = Vector(table.dtype, index.width)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        features = context.codegen().magic_tuple()[2].split(",")
        if table.width == 16 and "+avx2" in features:
            return _permute_x86(builder, args[0], args[1], 16 if "+avx512f" in features else 8)
        out = ir.Constant(result.llvm, ir.Undefined)
        for lane in map(_I32, range(index.width)):
            picked = builder.extract_element(args[0], builder.extract_element(args[1], lane))
            out = builder.insert_element(out, picked, lane)
        return out

    return result(table, index), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing an element into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, Vector(types.float32, 1))
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, _I32(1), _I32(3), _I32(1))

    return types.none(array, index), emit


def _lanewise(build: Callable[..., Any], dtype: Any = None) -> Any:
    """An intrinsic of one vector. ``build(builder, value, result type)`` emits it."""

    @intrinsic
    def apply(_: Any, value: Any) -> Any:
        result = Vector(dtype or value.dtype, value.width)
        return result(value), lambda c, b, s, a: build(b, a[0], result.llvm)

    return apply


def _builtin(name: str) -> Callable[..., Any]:
    def build(builder: Any, value: Any, kind: Any) -> Any:
        symbol = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
        return _call(builder, symbol, kind, value)

    return build


sqrt = _lanewise(_builtin("sqrt"))
absolute = _lanewise(_builtin("fabs"))
floor = _lanewise(_builtin("floor"))
as_float = _lanewise(ir.IRBuilder.bitcast, types.float32)
as_bits = _lanewise(ir.IRBuilder.bitcast, types.uint32)
to_float = _lanewise(ir.IRBuilder.sitofp, types.float32)
to_integer = _lanewise(ir.IRBuilder.fptosi, types.uint32)


@intrinsic
def where_below(_: Any, value: Any, bound: Any, below: Any, otherwise: Any) -> Any:
    """``below`` in the lanes where ``value < bound``, ``otherwise`` in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x, limit, yes, no = (
            _coerce(context, builder, arg, kind, value) for arg, kind in zip(args, signature.args)
        )
        return builder.select(builder.fcmp_ordered("<", x, limit), yes, no)

    return value(value, bound, below, otherwise), emit


@intrinsic
def lanes_below(_: Any, value: Any, bound: Any) -> Any:
    """A bit for each lane, which is set where ``value < bound``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        below = builder.fcmp_ordered("<", args[0], _coerce(context, builder, args[1], bound, value))
        return builder.zext(builder.bitcast(below, ir.IntType(value.width)), ir.IntType(64))

    return types.int64(value, bound), emit


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The number of the lowest that is set."""
    return bits(bits), lambda c, b, s, a: b.cttz(a[0], ir.IntType(1)(0))


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    return bits(bits), lambda c, b, s, a: b.ctpop(a[0])


def _define(operations: tuple[Any, ...], on_floats: str | None, on_integers: str | None) -> None:
    """Give vectors an operator. An ``overload`` would compile a function for each pair of types."""

    def result(left: Any, right: Any) -> Any:
        return next((each for each in (left, right) if isinstance(each, Vector)), None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = signature.return_type
        x, y = (_coerce(context, builder, *each, vector) for each in zip(args, signature.args))
        if vector.dtype != types.uint32:
            return getattr(builder, str(on_floats))(x, y, flags=_FUSE)
        return getattr(builder, str(on_integers))(x, y)

    for operation in operations:
        type_callable(operation)(lambda context: result)
        for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(operation, *operands)(emit)


_define((operator.add, operator.iadd), "fadd", "add")
_define((operator.sub, operator.isub), "fsub", "sub")
_define((operator.mul, operator.imul), "fmul", "mul")
_define((operator.truediv,), "fdiv", None)
_define((operator.xor, operator.ixor), None, "xor")
_define((operator.and_,), None, "and_")
_define((operator.or_,), None, "or_")
_define((operator.lshift,), None, "shl")
_define((operator.rshift,), None, "lshr")
