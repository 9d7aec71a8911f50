"""Sixteen float32 lanes as one value inside Numba kernels.

Numba's own vectoriser gives up on gathers and on sums held in registers. These few operations emit LLVM
vector instructions directly, and LLVM maps them to whatever the processor has (AVX-512, AVX2, NEON).
Vectors take ``+ - * /`` with each other and with numbers. Arrays are C-contiguous float32 of any shape,
indexed as if flat. **Nothing checks bounds**: callers pad their arrays and clip their positions.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_FLOAT, _INT, _LONG = ir.FloatType(), ir.IntType(32), ir.IntType(64)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)
_FLAGS = ("contract", "nsz")


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, front_type: Any) -> None:
        super().__init__(manager, front_type, _FLOATS)


def _operation(definition: Callable[..., Any]) -> Any:
    """Numba's `intrinsic`. Kernels call the result without the definition's first argument."""
    return intrinsic(definition)


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _repeat(builder: Any, scalar: Any) -> Any:
    lanes = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(lanes, scalar, _INT(0))
    return builder.shuffle_vector(first, lanes, ir.Constant(_INTS, None))


def _widen(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return value if kind == vector else _repeat(builder, context.cast(builder, value, kind, types.float32))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of element ``args[1]`` of the array ``args[0]``."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _load(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _FLOATS.as_pointer()), align=4, typ=_FLOATS)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


@_operation
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""
    return vector(value), lambda context, builder, sig, args: _widen(context, builder, value, args[0])


@_operation
def load(typing: Any, array: Any, start: Any) -> Any:
    """``array.flat[start : start + LANES]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(builder, _address(context, builder, signature, args))

    return (vector(array, start), build) if _is_floats(array) else None


@_operation
def store(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """``array.flat[start : start + LANES] = value``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), _FLOATS.as_pointer())
        builder.store(args[2], address, align=4)

    return (types.none(array, start, vector), build) if _is_floats(array) else None


@_operation
def store_whole(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """`store` into an int32 array, dropping any fraction."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), _INTS.as_pointer())
        builder.store(builder.fptosi(args[2], _INTS), address, align=4)

    return (types.none(array, start, vector), build) if array.dtype == types.int32 else None


def _has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


def _gather_pairs(builder: Any, base: Any, index: Any) -> tuple[Any, Any]:
    """The elements at `index` and those after. Each pair is one 64-bit fetch, which halves the gather."""
    addresses = ir.GEPInstr(builder.block, base, [index], False, "", source_etype=_FLOAT)
    addresses.type = ir.VectorType(base.type, LANES)
    builder._insert(addresses)
    longs = ir.VectorType(_LONG, LANES)
    every = ir.Constant(ir.VectorType(ir.IntType(1), LANES), [1] * LANES)
    name = f"llvm.masked.gather.v{LANES}i64.v{LANES}p0"
    pairs = _call(builder, name, longs, addresses, _INT(4), every, ir.Constant(longs, ir.Undefined))
    pairs = builder.bitcast(pairs, ir.VectorType(_FLOAT, 2 * LANES))
    left, right = (ir.Constant(_INTS, list(range(side, 2 * LANES, 2))) for side in (0, 1))
    return builder.shuffle_vector(pairs, pairs, left), builder.shuffle_vector(pairs, pairs, right)


def _permute_pairs(builder: Any, base: Any, index: Any, length: Any) -> tuple[Any, Any]:
    """The same, but picked out of two registers when all lie in one window round the sixth lane."""
    first = builder.sub(builder.extract_element(index, _INT(5)), _INT(LANES - 2))
    first = _call(builder, "llvm.smax.i32", _INT, first, _INT(0))
    within = builder.sub(index, _repeat(builder, first))
    beyond = builder.icmp_unsigned(">=", within, ir.Constant(_INTS, [2 * LANES] * LANES))
    close = builder.icmp_unsigned("==", builder.bitcast(beyond, ir.IntType(LANES)), ir.IntType(LANES)(0))
    close = builder.and_(close, builder.icmp_signed("<", builder.add(first, _INT(2 * LANES)), length))
    results = [cgutils.alloca_once(builder, _FLOATS) for _ in range(2)]
    with builder.if_else(close, likely=True) as (near, far):
        with near:
            for side, result in enumerate(results):
                starts = (builder.gep(base, [builder.add(first, _INT(side + step))]) for step in (0, LANES))
                low, high = (_load(builder, start) for start in starts)
                picked = _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, low, within, high)
                builder.store(picked, result)
        with far:
            for picked, result in zip(_gather_pairs(builder, base, index), results, strict=True):
                builder.store(picked, result)
    return builder.load(results[0]), builder.load(results[1])


def _interpolation(close: bool) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.fptosi(args[2], _INTS)
        fraction = builder.fsub(args[2], builder.sitofp(index, _FLOATS))
        base = _address(context, builder, signature, args)
        if close and _has_avx512(context):
            length = context.cast(builder, args[3], signature.args[3], types.int32)
            left, right = _permute_pairs(builder, base, index, length)
        else:
            left, right = _gather_pairs(builder, base, index)
        rise = builder.fmul(fraction, builder.fsub(right, left), flags=_FLAGS)
        return builder.fadd(left, rise, flags=_FLAGS)

    return build


@_operation
def interpolate(typing: Any, array: Any, start: Any, position: Any) -> Any:
    """Linear interpolation of ``array.flat[start:]`` at each lane's position, which must be at least zero.

    It reads the elements at ``floor(position)`` and the one after.
    """
    return (vector(array, start, vector), _interpolation(False)) if _is_floats(array) else None


@_operation
def interpolate_close(typing: Any, array: Any, start: Any, position: Any, length: Any) -> Any:
    """`interpolate` within `length` elements; faster where the positions lie close together."""
    return (vector(array, start, vector, length), _interpolation(True)) if _is_floats(array) else None


@_operation
def root(typing: Any, value: Any) -> Any:
    """The square root of values from zero up, to within the last two bits; faster than `sqrt` on AVX-512."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _has_avx512(context):
            return _call(builder, f"llvm.sqrt.v{LANES}f32", _FLOATS, args[0])
        tiny, half = (ir.Constant(_FLOATS, [constant] * LANES) for constant in (2.0**-100, 0.5))
        square = builder.fadd(args[0], tiny)
        name = "llvm.x86.avx512.rsqrt14.ps.512"
        inverse = _call(builder, name, _FLOATS, square, square, ir.IntType(LANES)(-1))
        rough = builder.fmul(square, inverse)
        # One step of Newton's method doubles the 14 good bits.
        error = builder.fsub(square, builder.fmul(rough, rough, flags=_FLAGS), flags=_FLAGS)
        return builder.fadd(
            rough, builder.fmul(error, builder.fmul(inverse, half), flags=_FLAGS), flags=_FLAGS
        )

    return vector(vector), build


def _unary(name: str) -> Any:
    def operation(typing: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return _call(builder, f"llvm.{name}.v{LANES}f32", _FLOATS, args[0])

        return vector(vector), build

    return _operation(operation)


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pair = zip(signature.args, args, strict=True)
            return emit(builder, *(_widen(context, builder, kind, arg) for kind, arg in pair))

        return vector(left, right), build

    return _operation(operation)


sqrt, floor, absolute = _unary("sqrt"), _unary("floor"), _unary("fabs")
# Both give their second argument where the first is NaN, so clipping also makes a position safe.
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
# One where the first argument is at most the second, and zero elsewhere.
at_most = _binary(lambda builder, a, b: builder.uitofp(builder.fcmp_ordered("<=", a, b), _FLOATS))


def _define(instruction: str, *operators: Any) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))

    def apply(left: Any, right: Any) -> Any:
        return operation(left, right)

    def implement(left: Any, right: Any) -> Any:
        return apply if vector in (left, right) else None

    for each in operators:
        overload(each, jit_options={"forceinline": True})(implement)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
