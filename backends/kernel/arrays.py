"""Arrays that compiled code indexes as C does: no index is negative, and none is checked.

Numba's own indexing allows for much more, and writing that out is a fifth of the time to compile.
It would also compile each helper once for read-only arrays, and again for the others.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, lower_getattr, models, register_model


class Bare(types.Array):
    """A C-ordered array. Its parts and slices are bare too."""

    def __init__(self, dtype: Any, ndim: int, layout: str = "C") -> None:
        super().__init__(dtype, ndim, layout, name=f"Bare({dtype}, {ndim})")

    def copy(self, dtype: Any = None, ndim: Any = None, layout: Any = None, **_: Any) -> "Bare":
        if layout not in (None, "C"):
            raise TypeError("a part of a bare array must be contiguous")
        return Bare(dtype or self.dtype, self.ndim if ndim is None else ndim)


register_model(Bare)(models.ArrayModel)


def bare_type(kind: Any) -> Any:
    """A Numba type with its arrays, at any depth of tuples, made bare."""
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types(
            [*map(bare_type, kind)], getattr(kind, "instance_class", None)
        )
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        return Bare(kind.dtype, kind.ndim)
    return kind


@intrinsic
def bare(typing: Any, value: Any) -> Any:
    """An array, or a tuple of them, as bare ones."""

    def convert(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if not isinstance(kind, types.BaseTuple):
            return value
        parts = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        converted = [convert(context, builder, *part) for part in parts]
        return context.make_tuple(builder, bare_type(kind), converted)

    return bare_type(value)(value), lambda c, b, _, args: convert(c, b, value, args[0])


def field(context: Any, builder: Any, kind: Any, array: Any, name: str, *axis: int) -> Any:
    """One member of the structure that stands for an array."""
    place = context.data_model_manager[kind].get_field_position(name)
    return builder.extract_value(array, [place, *axis])


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Where array[index] begins, for a function whose first arguments are those two."""
    kind, index = signature.args[:2]
    assert kind.layout == "C"
    pairs = [(args[1], index)]
    if isinstance(index, types.BaseTuple):
        pairs = list(zip(cgutils.unpack_tuple(builder, args[1]), index, strict=True))
    offset, *others = (context.cast(builder, value, own, types.intp) for value, own in pairs)
    for axis in range(1, kind.ndim):
        offset = builder.mul(offset, field(context, builder, kind, args[0], "shape", axis))
        if axis <= len(others):
            offset = builder.add(offset, others[axis - 1])
    return builder.gep(field(context, builder, kind, args[0], "data"), [offset], inbounds=True)


@lower_builtin(operator.getitem, Bare, types.Integer)
@lower_builtin(operator.getitem, Bare, types.UniTuple)
def _read(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind, result = signature.args[0], signature.return_type
    data = address(context, builder, signature, args)
    if not isinstance(result, Bare):
        return context.unpack_value(builder, result, data)
    place = context.data_model_manager[result].get_field_position
    part, size = context.get_constant_null(result), context.get_constant(types.intp, 1)
    for axis in range(result.ndim):
        own = kind.ndim - result.ndim + axis
        length = field(context, builder, kind, args[0], "shape", own)
        stride = field(context, builder, kind, args[0], "strides", own)
        part = builder.insert_value(part, length, [place("shape"), axis])
        part = builder.insert_value(part, stride, [place("strides"), axis])
        size = builder.mul(size, length)
    itemsize = field(context, builder, kind, args[0], "itemsize")
    for name, value in ("nitems", size), ("itemsize", itemsize), ("data", data):
        part = builder.insert_value(part, value, place(name))
    return part


@lower_builtin(operator.setitem, Bare, types.Integer, types.Any)
@lower_builtin(operator.setitem, Bare, types.UniTuple, types.Any)
def _write(context: Any, builder: Any, signature: Any, args: Any) -> None:
    kind, index, source = signature.args
    assert kind.ndim == (len(index) if isinstance(index, types.UniTuple) else 1)
    value = context.cast(builder, args[2], source, kind.dtype)
    context.pack_value(builder, kind.dtype, value, address(context, builder, signature, args))


@lower_builtin(len, Bare)
def _length(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return field(context, builder, signature.args[0], args[0], "shape", 0)


@lower_getattr(Bare, "size")
def _size(context: Any, builder: Any, kind: Bare, array: Any) -> Any:
    return field(context, builder, kind, array, "nitems")
