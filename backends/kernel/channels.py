"""What a signal has one row of for each channel: y, the correlations and the coefficients.

For one real channel that is a plain row, and otherwise a table. The compiler knows which, so the
one search compiles to code without a loop over the channels wherever there is no need for one.
"""

import operator
from typing import Any

from numba import types
from numba.extending import intrinsic

from ampx._base.records import Array

from . import arrays, linalg, simd
from .jit import inline


@intrinsic
def count(typing: Any, rows: Any) -> Any:
    """How many channels there are."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if rows.ndim == 1:
            return context.get_constant(types.intp, 1)
        return arrays.field(context, builder, rows, args[0], "shape", 0)

    return types.intp(rows), code


@intrinsic
def row(typing: Any, rows: Any, channel: Any) -> Any:
    """One channel's row. A compiled function could not return it without counting references."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if rows.ndim == 1:
            return args[0]
        return context.get_function(operator.getitem, signature)(builder, args)

    return rows.copy(ndim=1)(rows, types.intp), code


@inline
def power(rows: Array, j: int) -> Any:
    """A vector of the squared moduli from column j on, summed over the channels."""
    if rows.ndim == 1:
        return simd.load_squared(rows, j)
    total = simd.load_squared(rows, (0, j))
    for channel in range(1, len(rows)):
        total += simd.load_squared(rows, (channel, j))
    return total


@inline
def size(rows: Array, j: int) -> Any:
    """The square root of `power`."""
    if rows.ndim == 1:
        return simd.abs(simd.load(rows, j))
    return simd.sqrt(power(rows, j))


@inline
def power_at(rows: Array, j: int) -> float:
    """`power` for column j alone, in double precision."""
    total = 0.0
    for channel in range(count(rows)):
        value = row(rows, channel)[j] * 1.0
        total += (value * simd.conj(value)).real
    return total


@inline
def energy(rows: Array, length: int) -> float:
    """The squared norm of the first `length` columns."""
    total = 0.0
    for channel in range(count(rows)):
        total += linalg.dot(row(rows, channel), row(rows, channel), length).real
    return total
