"""Passing a named tuple of arrays by reference.

Numba passes a tuple of twenty arrays as some 160 machine words, at every call, and unpacks them all
when Python calls. A pointer to them makes calls cheap, and compilation much quicker.
"""

from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    unbox,
)

from .arrays import bare_type

_ARRAY_FIELDS = "meminfo", "parent", "nitems", "itemsize", "data", "shape", "strides"


class Reference(types.Type):
    def __init__(self, record: Any) -> None:
        self.record = bare_type(record)
        # Numba tells types apart by name, and puts the name into that of each function.
        fields = f"{record[0].dtype}, {''.join(str(field.ndim) for field in record)}"
        super().__init__(f"Reference({record.instance_class.__name__}[{fields}])")


@register_model(Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return kind.record[kind.record.fields.index(name)]


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, kind.record.fields.index(name)))


class Pinned:
    """A named tuple of arrays, which compiled code receives as a `Reference` with its fields."""

    def __init__(self, record: Any) -> None:
        self.record, self._numba_type_ = record, Reference(numba.typeof(record))
        words: list[int] = []
        for a in record:  # Numba's structure for an array, without an owner
            words += (
                0,
                0,
                a.size,
                a.itemsize,
                a.__array_interface__["data"][0],
                *a.shape,
                *a.strides,
            )
        self._words = np.array(words, np.uintp)
        self.address = self._words.__array_interface__["data"][0]


@unbox(Reference)
def _unbox(kind: Reference, pinned: Any, c: Any) -> NativeValue:
    for array in kind.record:
        assert c.context.data_model_manager[array]._fields == _ARRAY_FIELDS, "Pinned is out of date"
    address = c.pyapi.object_getattr_string(pinned, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), c.context.get_value_type(kind))
    c.pyapi.decref(address)
    return NativeValue(pointer)
