"""Helpers for records of arrays whose leading axis is the batch, or 1 where a batch shares them."""

import math
from collections.abc import Callable
from typing import Any

from ampx._base.records import Array, Namespace


def map_arrays(function: Callable[..., Array], *records: Any) -> Any:
    """Apply a function to the matching arrays of nested tuples. None stays None."""
    first = records[0]
    if not isinstance(first, tuple):
        return None if first is None else function(*records)
    fields = []
    for parts in zip(*records, strict=True):
        if isinstance(parts[0], tuple):
            fields.append(map_arrays(function, *parts))
        else:
            fields.append(None if parts[0] is None else function(*parts))
    return tuple.__new__(type(first), fields)


def take_rows(xp: Namespace, record: Any, rows: Array) -> Any:
    """The given signals of a record."""
    return map_arrays(lambda a: a if a.shape[0] == 1 else xp.take(a, rows, axis=0), record)


def slice_rows(record: Any, rows: slice) -> Any:
    """A run of signals of a record."""
    return map_arrays(lambda a: a if a.shape[0] == 1 else a[rows, ...], record)


def choose_rows(xp: Namespace, first: Array, a: Any, b: Any) -> Any:
    """Each signal from record `a` where `first` holds, else from `b`."""

    def choose(u: Array, v: Array) -> Array:
        return u if u is v else xp.where(xp.reshape(first, (-1,) + (1,) * (u.ndim - 1)), u, v)

    return a if a is b else map_arrays(choose, a, b)


def gather(xp: Namespace, values: Array, columns: Array) -> Array:
    """values[i, columns[i, j]], for values (m, p) or (m, 1) and columns (n, k).

    Values with channels, (n, c, p), give (n, c, k).
    """
    *leading, p = values.shape
    columns = columns[:, None, :] if len(leading) == 2 else columns
    if p == 1:
        shape = (columns.shape[0], *leading[1:], columns.shape[-1])
        return xp.broadcast_to(values, shape)
    # A backend may have this as one operation, where `take` needs several.
    if (own := getattr(xp, "gather_last_axis", None)) is not None:
        return own(values, columns)
    if (rows := math.prod(leading)) > 1:
        columns = columns + xp.reshape(count_up(xp, rows * p, columns, p), (*leading, 1))
    flat = xp.take(xp.reshape(values, (-1,)), xp.reshape(columns, (-1,)), axis=0)
    return xp.reshape(flat, columns.shape)


def is_complex(array: Array) -> bool:
    kind = getattr(array.dtype, "kind", None)  # NumPy's dtypes are slow to name themselves
    return kind == "c" if kind else "complex" in str(array.dtype)


def conj(xp: Namespace, a: Array) -> Array:
    """The complex conjugate, at no cost for a real array."""
    return xp.conj(a) if is_complex(a) else a


def real(xp: Namespace, a: Array) -> Array:
    return xp.real(a) if is_complex(a) else a


def squared(xp: Namespace, a: Array) -> Array:
    """The squared modulus."""
    return xp.real(a) ** 2 + xp.imag(a) ** 2 if is_complex(a) else a * a


def square_root(xp: Namespace, weights: Array) -> Array:
    """The roots of weights of any dtype. A mask becomes floats only here, a chunk at a time."""
    floating = weights.dtype in (xp.float32, xp.float64)
    return xp.sqrt(weights if floating else xp.astype(weights, xp.float32))


def power(xp: Namespace, a: Array) -> Array:
    """The squared moduli of an (n, c, p) array, summed over its channels."""
    return squared(xp, a[:, 0, :]) if a.shape[1] == 1 else xp.sum(squared(xp, a), axis=1)


def magnitude(xp: Namespace, a: Array) -> Array:
    """The size of each atom's entries in an (n, c, p) array: zero only if all of them are."""
    return xp.abs(a[:, 0, :]) if a.shape[1] == 1 else xp.max(xp.abs(a), axis=1)


def total(xp: Namespace, a: Array) -> Array:
    """The sum of each row, as a column."""
    return xp.sum(a, axis=1, keepdims=True)


def energy(xp: Namespace, a: Array) -> Array:
    """The squared norm of all that a signal has in an array, as a column."""
    flat = a if a.ndim == 2 else xp.reshape(a, (a.shape[0], a.shape[1] * a.shape[2]))
    return real(xp, xp.vecdot(flat, flat))[:, None]


def times(xp: Namespace, rows: Array, matrices: Array) -> Array:
    """rows[i] @ matrices[i], for rows (n, p) or (n, c, p): one product if the matrix is shared."""
    if matrices.shape[0] != 1:
        if rows.ndim == 3:
            return xp.matmul(rows, matrices)  # unlike `@`, a backend can replace it
        return xp.matmul(rows[:, None, :], matrices)[:, 0, :]
    if rows.ndim == 2:
        return xp.matmul(rows, matrices[0, ...])
    n, c, p = rows.shape
    flat = xp.matmul(xp.reshape(rows, (n * c, p)), matrices[0, ...])
    return xp.reshape(flat, (n, c, matrices.shape[2]))


def adjoint_times(xp: Namespace, rows: Array, matrices: Array) -> Array:
    """rows[i] @ matrices[i]ᴴ. Conjugating the rows twice spares a copy of the matrices."""
    return conj(xp, times(xp, conj(xp, rows), matrices.mT))


def _device(like: Array) -> Any:
    return getattr(like, "device", None)  # an array that is being traced has none


def full(
    xp: Namespace, shape: tuple[int, ...], value: Any, like: Array, dtype: Any = None
) -> Array:
    """A constant array on the device of `like`, by default of its dtype too."""
    return xp.full(shape, value, dtype=like.dtype if dtype is None else dtype, device=_device(like))


def constant(xp: Namespace, table: Array, like: Array) -> Array:
    """A NumPy array on the device of `like`."""
    return xp.asarray(table, device=_device(like))


def count_up(xp: Namespace, stop: int, like: Array, step: int = 1) -> Array:
    """The indices below `stop`, on the device of `like`."""
    return xp.arange(0, stop, step, device=_device(like))


def count_true(xp: Namespace, mask: Array, dtype: Any) -> Array:
    """How many entries of each row hold, as a column."""
    return xp.sum(xp.astype(mask, dtype), axis=1, keepdims=True)


def clamp(xp: Namespace, a: Array, low: Any, high: Any) -> Array:
    """`clip`, which is slow in NumPy and takes no array bounds in some libraries."""
    return xp.minimum(xp.maximum(a, low), high)
