"""Between the user's batch shape and library, and the one batch axis that a backend takes."""

import math

import numpy as np

from ampx._api.backend import Backend, owner, to_numpy
from ampx._base.matrix import Prepared
from ampx._base.records import Answer, Array, Signals
from ampx._base.rows import map_arrays

BY_ATOM = ("rho", "kappa", "init")  # the parameters whose last axis is the atoms'


def flatten(
    carrier: Backend,
    y: Array,
    given: dict[str, Array],
    matrices: tuple[int, ...],
    batch: tuple[int, ...],
) -> Signals:
    """Put the batch on one axis, of length 1 for what all signals share."""
    xp, n = carrier.xp, math.prod(batch)

    def rows(array: Array, width: int) -> Array:
        array = xp.broadcast_to(array, (*batch, width)) if array.shape[:-1] != batch else array
        return xp.reshape(array, (n, width))

    def carried(array: Array) -> Array:
        return to_numpy(array) if carrier.name == "numpy" else carrier.put(array)

    fields = dict.fromkeys(Signals._fields)
    fields["y"] = rows(carried(y), y.shape[-1])[:, None, :]
    if math.prod(matrices) != 1:
        fields["which"] = rows(carried(np.arange(math.prod(matrices)).reshape(*matrices, 1)), 1)[
            :, 0
        ]
    for name, array in given.items():
        array = carried(array)
        if name != "init" and not str(array.dtype).endswith(("float32", "float64")):
            array = xp.astype(array, getattr(xp, carrier.widest_float()))
        if name not in BY_ATOM or array.ndim == 0:
            array = array[..., None]
        width = array.shape[-1]
        shared = math.prod(array.shape[:-1]) == 1
        fields[name] = xp.reshape(array, (1, width)) if shared else rows(array, width)
    return Signals(**fields)


def flatten_matrix(matrix: Prepared, worker: Backend) -> Prepared:
    stack = tuple(matrix.shape[:-2])

    def flat(array: Array) -> Array:
        if not isinstance(array, np.ndarray) and owner(array).name != worker.name:
            array = to_numpy(array)
        xp = np if isinstance(array, np.ndarray) else worker.xp
        return xp.reshape(array, (math.prod(stack), *array.shape[len(stack) :]))

    flattened: Prepared = map_arrays(flat, matrix)
    return flattened


def shape_fields(
    home: Backend, answer: Answer, given: dict[str, Array], batch: tuple[int, ...], p: int
) -> dict[str, Array]:
    """The fields of the result, in the user's library and batch shape."""
    xp = home.xp
    fields = map_arrays(home.put, answer)._asdict()
    dtype = fields["x"].dtype
    for name, array in fields.items():
        by_atom = name in ("x", "support", *BY_ATOM)
        if array is not None:
            array = xp.reshape(array, (*batch, array.shape[-1]) if by_atom else batch)
        elif name in given:
            array = xp.astype(home.put(given[name]), dtype, copy=True)
        else:
            continue
        fields[name] = array
        if name in given or array.shape != ((*batch, p) if by_atom else batch):
            fields[name] = home.broadcast(array, fields["support" if by_atom else "status"])
    return dict(fields)
