"""Vectors of 64 bytes for Numba.

LLVM splits a vector into whatever registers the CPU has, so nothing here names an instruction set.
Vectors take ``+ - * /``, ``<``, ``>`` and ``abs``, with scalars broadcast to their precision. The
elementwise functions follow the array API and take scalars too, so this module can stand in for
``xp`` in the formulas that the kernel shares with the portable engine.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

BYTES = 64
_INT = ir.IntType(32)
_FUSE = ("contract",)  # a * b + c may become one instruction; nothing is reordered


class Vector(types.Type):
    """As many floats, or truth values about them, as fit into `BYTES`."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype} x {count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, _llvm(kind))


def _llvm(kind: Vector) -> Any:
    lane = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
    return ir.VectorType(lane.get(kind.dtype, ir.IntType(1)), kind.count)


def _vector_of(array: Any) -> Vector:
    return Vector(array.dtype, BYTES * 8 // array.dtype.bitwidth)


def _common(*kinds: Any) -> Any:
    """The type in which operands meet: a vector of floats if there is one, else float64."""
    floats = [k for k in kinds if isinstance(k, Vector) and k.dtype != types.boolean]
    return floats[0] if floats else types.float64


def _repeat(builder: Any, scalar: Any, count: int) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    first = builder.insert_element(blank, scalar, _INT(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(_INT, count), None))


def _cast(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if isinstance(source, Vector):
        return value
    if isinstance(target, Vector):
        return _repeat(builder, context.cast(builder, value, source, target.dtype), target.count)
    return context.cast(builder, value, source, target)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def _unary(builder: Any, name: str, value: Any) -> Any:
    kind = value.type
    if isinstance(kind, ir.VectorType):
        return _call(
            builder, f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}", kind, value
        )
    return _call(builder, f"llvm.{name}.{kind.intrinsic_name}", kind, value)


# Arithmetic


def _define_operator(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    @type_callable(function)
    def typer(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            kind = _common(a, b)
            if not isinstance(kind, Vector):
                return None
            return Vector(types.boolean, kind.count) if compares else kind

        return result

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = _common(*signature.args)
        pairs = zip(args, signature.args, strict=True)
        return emit(builder, *(_cast(context, builder, v, t, kind) for v, t in pairs))

    for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *operands)(lower)


for _add in operator.add, operator.iadd:
    _define_operator(_add, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
for _subtract in operator.sub, operator.isub:
    _define_operator(_subtract, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_define_operator(operator.mul, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_define_operator(operator.truediv, lambda b, x, y: b.fdiv(x, y))
_define_operator(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)
_define_operator(operator.gt, lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> Any:
    """The signature and code of a function of floats, which may be vectors or scalars."""
    kind = _common(*kinds)

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            v if isinstance(t, types.Boolean) else _cast(context, builder, v, t, kind)
            for v, t in zip(args, signature.args, strict=True)
        ]
        return emit(builder, *values)

    return kind(*kinds), code


@intrinsic
def where(typing: Any, condition: Any, a: Any, b: Any) -> Any:
    return _elementwise(lambda builder, c, x, y: builder.select(c, x, y), condition, a, b)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of two, or `b` if either is NaN."""
    return _elementwise(lambda ir, x, y: ir.select(ir.fcmp_ordered(">", x, y), x, y), a, b)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of two, or `b` if either is NaN."""
    return _elementwise(lambda ir, x, y: ir.select(ir.fcmp_ordered("<", x, y), x, y), a, b)


@intrinsic
def abs(typing: Any, a: Any) -> Any:
    return _elementwise(lambda builder, x: _unary(builder, "fabs", x), a)


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _elementwise(lambda builder, x: _unary(builder, "sqrt", x), a)


@intrinsic
def log(typing: Any, a: Any) -> Any:
    """For a vector of positive normal numbers: n log 2, plus a series in the mantissa."""
    if not isinstance(a, Vector):
        return _elementwise(lambda builder, x: _unary(builder, "log", x), a)
    bits = a.dtype.bitwidth
    mantissa, root_half, terms = (23, 0x3F3504F3, 4) if bits == 32 else (52, 0x3FE6A09E667F3BCD, 10)
    floats, integers = _llvm(a), ir.VectorType(ir.IntType(bits), a.count)

    def emit(builder: Any, x: Any) -> Any:
        # x = 2ⁿ m with √½ ≤ m < √2; log m = 2 (t + t³/3 + t⁵/5 + ...) for t = (m − 1) / (m + 1).
        raw = builder.bitcast(x, integers)
        n = builder.ashr(builder.sub(raw, integers(root_half)), integers(mantissa))
        m = builder.bitcast(builder.sub(raw, builder.shl(n, integers(mantissa))), floats)
        t = builder.fdiv(builder.fsub(m, floats(1.0)), builder.fadd(m, floats(1.0)))
        square, series = builder.fmul(t, t), floats(2 / (2 * terms + 1))
        for order in reversed(range(terms)):
            series = builder.fmul(series, square, flags=_FUSE)
            series = builder.fadd(series, floats(2 / (2 * order + 1)), flags=_FUSE)
        whole = builder.fmul(builder.sitofp(n, floats), floats(math.log(2)), flags=_FUSE)
        return builder.fadd(whole, builder.fmul(series, t, flags=_FUSE), flags=_FUSE)

    return _elementwise(emit, a)


@intrinsic
def exp(typing: Any, a: Any) -> Any:
    """eᵃ for a vector with |a| < 80, as 2ⁿ times a Taylor series in the remainder."""
    if not isinstance(a, Vector):
        return _elementwise(lambda builder, x: _unary(builder, "exp", x), a)
    bits = a.dtype.bitwidth
    mantissa, bias, degree = (23, 127, 6) if bits == 32 else (52, 1023, 12)
    floats, integers = _llvm(a), ir.VectorType(ir.IntType(bits), a.count)

    def emit(builder: Any, x: Any) -> Any:
        def multiply_add(u: Any, v: Any, constant: float) -> Any:
            return builder.fadd(builder.fmul(u, v, flags=_FUSE), floats(constant), flags=_FUSE)

        # Adding 2^mantissa rounds to an integer, which is left in the low bits, here with its bias.
        shift = float(2**mantissa + bias)
        rounded = multiply_add(x, floats(1 / math.log(2)), shift)
        whole = builder.fmul(builder.fsub(rounded, floats(shift)), floats(math.log(2)), flags=_FUSE)
        rest = builder.fsub(x, whole, flags=_FUSE)
        series = floats(1 / math.factorial(degree))
        for order in reversed(range(degree)):
            series = multiply_add(series, rest, 1 / math.factorial(order))
        power = builder.shl(builder.bitcast(rounded, integers), integers(mantissa))
        return builder.fmul(series, builder.bitcast(power, floats))

    return _elementwise(emit, a)


# Across the lanes of one vector


def _fold(vector: Vector, combine: Callable[..., Any]) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, count = args[0], vector.count
        while count > 1:
            count //= 2
            lanes = ir.VectorType(_INT, count)
            low = builder.shuffle_vector(value, value, lanes(list(range(count))))
            high = builder.shuffle_vector(value, value, lanes(list(range(count, 2 * count))))
            value = combine(builder, low, high)
        return builder.extract_element(value, _INT(0))

    return vector.dtype(vector), code


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    return _fold(vector, lambda builder, x, y: builder.fadd(x, y))


@intrinsic
def smallest(typing: Any, vector: Any) -> Any:
    return _fold(vector, lambda ir, x, y: ir.select(ir.fcmp_ordered("<", x, y), x, y))


@intrinsic
def leading_true(typing: Any, mask: Any) -> Any:
    """How many lanes are true before the first false one."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.zext(builder.bitcast(args[0], ir.IntType(mask.count)), ir.IntType(64))
        return builder.cttz(builder.not_(bits), cgutils.true_bit)

    return types.int64(mask), code


# Memory. An index is an integer or a tuple; the vector runs along the last axis from there.


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many elements of this array make a vector."""
    count = _vector_of(array).count
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, count)


@intrinsic
def full(typing: Any, array: Any, value: Any) -> Any:
    """A vector of the array's precision, with `value` in every lane."""
    kind = _vector_of(array)
    return kind(array, value), lambda c, b, signature, args: _cast(c, b, args[1], value, kind)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, index = signature.args[:2]
    if isinstance(index, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True))
    else:
        pairs = [(args[1], index)]
    indices = [context.cast(builder, v, t, types.intp) for v, t in pairs]
    array = context.make_array(kind)(context, builder, args[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, _llvm(_vector_of(kind)).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return _vector_of(array)(array, index), code


@intrinsic
def splat(typing: Any, array: Any, index: Any) -> Any:
    """One element in every lane."""
    kind = _vector_of(array)

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature, args)
        element = builder.load(builder.bitcast(address, _llvm(kind).element.as_pointer()))
        return _repeat(builder, element, kind.count)

    return kind(array, index), code


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask the cache for a vector that is needed soon. Any index is safe."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.void(array, index), code


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=1)

    return types.void(array, index, vector), code


def _first_lanes(builder: Any, count: Any, kind: Vector) -> Any:
    numbers = ir.VectorType(_INT, kind.count)(list(range(kind.count)))
    return builder.icmp_signed(
        "<", numbers, _repeat(builder, builder.trunc(count, _INT), kind.count)
    )


def _masked(name: str, kind: Vector) -> str:
    return f"llvm.masked.{name}.v{kind.count}f{kind.dtype.bitwidth}.p0"


@intrinsic
def keep_first(typing: Any, vector: Any, count: Any) -> Any:
    """The vector with zeros after its first `count` lanes."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(_first_lanes(builder, args[1], vector), args[0], _llvm(vector)(None))

    return vector(vector, types.int64), code


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """`load` for rows without padding: reads at most `count` elements, and the rest are zero."""
    kind = _vector_of(array)

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address, zeros = _address(context, builder, signature, args), _llvm(kind)(None)
        mask = _first_lanes(builder, args[2], kind)
        return _call(builder, _masked("load", kind), zeros.type, address, _INT(1), mask, zeros)

    return kind(array, index, types.int64), code


@intrinsic
def store_first(typing: Any, array: Any, index: Any, count: Any, vector: Any) -> Any:
    """`store` for rows without padding: writes at most `count` elements."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        whole = builder.icmp_signed(">=", args[2], args[2].type(vector.count))
        with builder.if_else(whole, likely=True) as (plain, partial):  # masked stores are slow
            with plain:
                builder.store(args[3], address, align=1)
            with partial:
                operands = args[3], address, _INT(1), _first_lanes(builder, args[2], vector)
                _call(builder, _masked("store", vector), ir.VoidType(), *operands)

    return types.void(array, index, types.int64, vector), code
