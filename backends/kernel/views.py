"""Arrays in the forms that the compiled functions take."""

from typing import Any

import numpy as np

from ampx._base.records import Array


def frozen(array: Array) -> Array:
    """A read-only C-ordered view: Numba would compile again for each other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def is_plain(dtype: Any, channels: int) -> bool:
    """Whether a signal is one real channel, which the kernel takes without an axis for channels."""
    return channels == 1 and np.dtype(dtype).kind == "f"


def for_channels(y: Array, *others: Array) -> tuple[Array, ...]:
    """The arrays, without the axis of the channels if the (n, c, q) y is one real channel."""
    if is_plain(y.dtype, y.shape[1]):
        return tuple(a[:, 0] if a.ndim == 3 else a for a in (y, *others))
    return y, *others
