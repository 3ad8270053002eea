"""A Numba type for vectors of 64 bytes, and its operators. `simd` has the functions on it.

LLVM splits a vector into whatever registers the CPU has, so nothing here names an instruction set.
Vectors take ``+ - * /``, ``<`` and ``>``, with scalars broadcast to their precision. A complex
vector has half as many lanes as a real one, laid out as in memory, and takes ``+ - *`` only.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

BYTES = 64
INT = ir.IntType(32)
FUSE = ("contract",)  # a * b + c may become one instruction; nothing is reordered


class Vector(types.Type):
    """As many numbers, or truth values about them, as fit into `BYTES`."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.parts = 2 if isinstance(dtype, types.Complex) else 1
        self.real = dtype.underlying_float if self.parts == 2 else dtype
        super().__init__(f"Vector({dtype} x {count})")

    def llvm(self) -> Any:
        lane = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
        return ir.VectorType(lane.get(self.real, ir.IntType(1)), self.count * self.parts)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, kind.llvm())


def vector_of(dtype: Any) -> Vector:
    return Vector(dtype, BYTES * 8 // dtype.bitwidth)


def common(*kinds: Any) -> Any:
    """The type in which operands meet: a vector of numbers if there is one, else float64."""
    numbers = [k for k in kinds if isinstance(k, Vector) and k.dtype != types.boolean]
    return numbers[0] if numbers else types.float64


def pick(builder: Any, value: Any, places: Any, second: Any = None) -> Any:
    """The floats at these places of a vector, which a second one may continue."""
    mask = ir.VectorType(INT, len(places))(list(places))
    return builder.shuffle_vector(value, value if second is None else second, mask)


def repeat(builder: Any, scalars: list[Any], count: int) -> Any:
    """A vector that holds the scalars in turn, `count` times over."""
    first = ir.VectorType(scalars[0].type, len(scalars))(ir.Undefined)
    for place, scalar in enumerate(scalars):
        first = builder.insert_element(first, scalar, INT(place))
    if len(scalars) == 1:  # a mask of zeros has a short form, which compiles faster
        return builder.shuffle_vector(first, first, ir.VectorType(INT, count)(None))
    return pick(builder, first, [*range(len(scalars))] * count)


def cast(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    if isinstance(source, Vector):
        return value
    if not isinstance(target, Vector):
        return context.cast(builder, value, source, target)
    value = context.cast(builder, value, source, target.dtype)
    scalars = [value] if target.parts == 1 else [builder.extract_value(value, i) for i in (0, 1)]
    return repeat(builder, scalars, target.count)


def conjugate(builder: Any, value: Any) -> Any:
    return builder.fmul(value, value.type([1.0, -1.0] * (value.type.count // 2)))


def _times_complex(builder: Any, x: Any, y: Any) -> Any:
    """Re x · y + Im x · iy."""
    places = range(x.type.count)
    real, imaginary = (pick(builder, x, [i - i % 2 + part for i in places]) for part in (0, 1))
    turned = pick(builder, conjugate(builder, y), [i ^ 1 for i in places])
    terms = builder.fmul(real, y, flags=FUSE), builder.fmul(imaginary, turned, flags=FUSE)
    return builder.fadd(*terms, flags=FUSE)


def _define_operator(function: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    takes_complex = not compares and function is not operator.truediv

    @type_callable(function)
    def typer(context: Any) -> Any:
        def result(a: Any, b: Any) -> Any:
            kind = common(a, b)
            if not isinstance(kind, Vector) or (kind.parts == 2 and not takes_complex):
                return None
            if any(isinstance(k, Vector) and k != kind for k in (a, b)):
                return None
            return Vector(types.boolean, kind.count) if compares else kind

        return result

    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, how = common(*signature.args), emit
        if function is operator.mul and kind.parts == 2:
            if all(isinstance(t, Vector | types.Complex) for t in signature.args):
                how = _times_complex
            else:  # a real factor scales both parts alike
                kind = vector_of(kind.real)
        pairs = zip(args, signature.args, strict=True)
        return how(builder, *(cast(context, builder, v, t, kind) for v, t in pairs))

    for operands in (Vector, Vector), (Vector, types.Number), (types.Number, Vector):
        lower_builtin(function, *operands)(lower)


for _add in operator.add, operator.iadd:
    _define_operator(_add, lambda b, x, y: b.fadd(x, y, flags=FUSE))
for _subtract in operator.sub, operator.isub:
    _define_operator(_subtract, lambda b, x, y: b.fsub(x, y, flags=FUSE))
_define_operator(operator.mul, lambda b, x, y: b.fmul(x, y, flags=FUSE))
_define_operator(operator.truediv, lambda b, x, y: b.fdiv(x, y))
_define_operator(operator.lt, lambda b, x, y: b.fcmp_ordered("<", x, y), compares=True)
_define_operator(operator.gt, lambda b, x, y: b.fcmp_ordered(">", x, y), compares=True)
