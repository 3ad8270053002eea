"""Arrays in the forms that the compiled functions take."""

import numpy as np

from ampx._base.records import Array


def frozen(array: Array) -> Array:
    """A read-only C-ordered view: Numba would compile again for each other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def one_channel(record: tuple[Array, ...]) -> tuple[Array, ...]:
    """Views of a record's arrays without the axis of the channels, of which there is one."""
    return tuple(a.reshape(len(a), a.shape[2]) if a.ndim == 3 else a for a in record)
