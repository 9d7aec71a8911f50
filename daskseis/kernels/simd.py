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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
WINDOW = 2 * LANES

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


@_operation
def transpose(typing: Any, array: Any, start: Any) -> Any:
    """Transpose in place the square of sixteen vectors that begins at ``array.flat[start]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first, half = _address(context, builder, signature, args), LANES // 2
        addresses = [builder.gep(first, [_INT(row * LANES)]) for row in range(LANES)]
        rows = [_load(builder, address) for address in addresses]
        zips = [ir.Constant(_INTS, [at + k // 2 + k % 2 * LANES for k in range(LANES)]) for at in (0, half)]
        for _ in range(4):  # Each interleaving moves one bit of the row number into the lane number.
            rows = [builder.shuffle_vector(rows[k], rows[k + half], z) for k in range(half) for z in zips]
        for row, address in zip(rows, addresses, strict=True):
            builder.store(row, builder.bitcast(address, _FLOATS.as_pointer()), align=4)

    return (types.none(array, start), build) if _is_floats(array) else None


@_operation
def lane_numbers(typing: Any) -> Any:
    """0, 1, ... 15."""
    return vector(), lambda *_: ir.Constant(_FLOATS, [float(lane) for lane in range(LANES)])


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


def _blend(builder: Any, position: Any, index: Any, left: Any, right: Any) -> Any:
    fraction = builder.fsub(position, builder.sitofp(index, _FLOATS))
    return builder.fadd(left, builder.fmul(fraction, builder.fsub(right, left), flags=_FLAGS), flags=_FLAGS)


@_operation
def interpolate(typing: Any, array: Any, start: Any, position: Any) -> Any:
    """Linear interpolation of ``array.flat[start:]`` at each lane's position, which must be at least zero.

    It reads the elements at ``floor(position)`` and the one after.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        index = builder.fptosi(args[2], _INTS)
        pairs = _gather_pairs(builder, _address(context, builder, signature, args), index)
        return _blend(builder, args[2], index, *pairs)

    return (vector(array, start, vector), build) if _is_floats(array) else None


def _in_window(context: Any, builder: Any, position: Any, kind: Any, first: Any) -> tuple[Any, Any]:
    """The whole parts of positions, and the same counted from `first`. NaN and overflow give the lowest."""
    name, every = "llvm.x86.avx512.mask.cvttps2dq.512", ir.IntType(LANES)(-1)
    index = _call(builder, name, _INTS, position, ir.Constant(_INTS, None), every, _INT(4))
    return index, builder.sub(index, _repeat(builder, context.cast(builder, first, kind, types.int32)))


@_operation
def fits_window(typing: Any, position: Any, first: Any, width: Any) -> Any:
    """Whether all positions lie in the `width` elements from `first`, and this processor has windows."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _has_avx512(context):
            return cgutils.false_bit
        _, within = _in_window(context, builder, args[0], first, args[1])
        limit = _repeat(builder, context.cast(builder, args[2], width, types.int32))
        beyond = builder.bitcast(builder.icmp_unsigned(">=", within, limit), ir.IntType(LANES))
        return _call(
            builder, "llvm.expect.i1", ir.IntType(1), cgutils.is_null(builder, beyond), cgutils.true_bit
        )

    return types.boolean(vector, first, width), build


def _windowed(width: int) -> Any:
    def operation(typing: Any, array: Any, start: Any, position: Any, first: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            if not _has_avx512(context):
                return args[2]  # Never reached.
            index, within = _in_window(context, builder, args[2], first, args[3])
            base = _address(context, builder, signature, args)
            base = builder.gep(base, [context.cast(builder, args[3], first, types.intp)])

            def pick(skip: int) -> Any:
                low, high = (_load(builder, builder.gep(base, [_INT(skip + k)])) for k in (0, LANES))
                return _call(builder, "llvm.x86.avx512.vpermi2var.ps.512", _FLOATS, low, within, high)

            pairs = [pick(0), pick(1)]
            if width > WINDOW:
                early = builder.icmp_unsigned("<", within, ir.Constant(_INTS, [WINDOW] * LANES))
                pairs = [builder.select(early, pairs[side], pick(WINDOW + side)) for side in (0, 1)]
            return _blend(builder, args[2], index, *pairs)

        return (vector(array, start, vector, first), build) if _is_floats(array) else None

    return _operation(operation)


# `interpolate` where `fits_window` holds, for one window or two. They pick lanes out of registers, which is
# several times faster than a gather, and read the whole window and the element after it.
interpolate_narrow, interpolate_wide = _windowed(WINDOW), _windowed(2 * WINDOW)


@_operation
def interpolate_within(typing: Any, array: Any, start: Any, position: Any, stride: Any) -> Any:
    """Linear interpolation from the element of ``array.flat[start:]`` at each position to that `stride` on.

    Both must lie in the `WINDOW` from `start`, as `fits_window` can tell. It has half the loads of
    `interpolate_narrow`.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _has_avx512(context):
            return args[2]  # Never reached.
        base, index = _address(context, builder, signature, args), builder.fptosi(args[2], _INTS)
        low, high = (_load(builder, builder.gep(base, [_INT(k)])) for k in (0, LANES))
        after = builder.add(index, _repeat(builder, context.cast(builder, args[3], stride, types.int32)))
        name = "llvm.x86.avx512.vpermi2var.ps.512"
        pair = [_call(builder, name, _FLOATS, low, each, high) for each in (index, after)]
        return _blend(builder, args[2], index, *pair)

    return (vector(array, start, vector, stride), build) if _is_floats(array) else None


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
    """Operators are lowered in place. As overloads, each pair of types would be a function to compile."""

    def result(left: Any, right: Any) -> Any:
        return vector if vector in (left, right) else None

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pair = (_widen(context, builder, kind, arg) for kind, arg in zip(signature.args, args, strict=True))
        return getattr(builder, instruction)(*pair, flags=_FLAGS)

    for each in operators:
        type_callable(each)(lambda context: result)
        for other in (_VectorType, types.Number, types.Boolean):
            for kinds in {(_VectorType, other), (other, _VectorType)}:
                lower_builtin(each, *kinds)(build)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
