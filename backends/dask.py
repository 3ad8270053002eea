"""Dask: a lazy batch, each block of which another backend solves."""

from collections.abc import Callable
from typing import Any

import array_api_compat.dask.array as compat
import dask
import dask.array as da
import numpy as np

from ampx._api import backend as _backend
from ampx._api import dispatch
from ampx._base.implicit import Products
from ampx._base.matrix import Prepared
from ampx._base.records import Answer, Array, Options, Signals
from ampx._base.rows import map_arrays
from ampx._method import pipeline

from . import threads
from .array_api import ArrayApiBackend, answer_layout
from .namespace import amended
from .numpy import NumpyBackend


def _dense(array: Array) -> Array:
    """The array with dense blocks, if they are SciPy's sparse ones or those of pydata's sparse."""
    if not isinstance(array, da.Array):
        return array
    # Dask does not always know: it takes blocks of coo_matrix for NumPy's. Those have two axes.
    if hasattr(array._meta, "todense"):
        return array.map_blocks(_dense_block, meta=np.empty((0,) * array.ndim, array.dtype))
    return array.map_blocks(_dense_block, meta=array._meta) if array.ndim == 2 else array


def _dense_block(block: Any) -> Array:
    return np.asarray(block.todense()) if hasattr(block, "todense") else block


def _of_any_blocks(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda array, *args, **named: function(_dense(array), *args, **named)


# The user's arrays meet one of these, or `put`, before any arithmetic.
_FIRST_STEPS = "astype", "broadcast_to", "reshape"
xp = amended(compat, **{name: _of_any_blocks(getattr(compat, name)) for name in _FIRST_STEPS})


class DaskBackend(ArrayApiBackend):
    """Holds the arrays of a call, and computes nothing."""

    def put(self, array: Array) -> Array:
        return _dense(array) if isinstance(array, da.Array) else da.from_array(np.array(array))

    def get(self, array: Array) -> Array:
        return np.asarray(_backend.to_numpy(_dense(array).compute()))

    def extremes(self, array: Array) -> tuple[float, float] | None:
        return None

    def on_host(self) -> bool:
        return True

    def widest_float(self) -> str:
        return "float64"


def solve_blocks(
    worker: str, matrix: Prepared | Products, signals: Signals, options: Options
) -> Answer:
    """One task prepares the matrix, one a block solves, and the fields are cut from its answer."""
    (n, c, q), p = signals.y.shape, matrix.shape[-1]
    # The answer is p wide, so a block that fits into memory as y may not fit as x.
    limit = dask.utils.parse_bytes(dask.config.get("array.chunk-size"))
    most = max(1, limit // (8 * c * max(p, q)))
    rows = tuple(
        min(most, length - first)
        for length in signals.y.chunks[0]
        for first in range(0, max(length, 1), most)
    )

    # The matrix is a node of its own, so that it travels once to each worker.
    dense = isinstance(matrix, Prepared)
    if isinstance(matrix, Prepared):
        matrix = map_arrays(_backend.to_numpy, matrix)
        if matrix.working_dtype() is None:  # The caller may change its array before `compute`.
            matrix = matrix.with_given(matrix.given().copy())
    box = _Box(matrix)
    shared = dask.delayed(box, traverse=False)
    if (
        dense and signals.weights is None and not options.free
    ):  # else each block has its own work to do
        spectrum = pipeline.needs_spectrum(signals, options)
        shared = dask.delayed(_prepare, pure=True)(shared, options.dtype, spectrum)

    operands: list[Any] = []
    for name, array in zip(Signals._fields, signals, strict=True):
        if array is not None:
            own = array.shape[0] == n
            array = array.rechunk((rows if own else -1, *(-1,) * (array.ndim - 1)))
            operands += [array, ("n" if own else "one", name, f"{name}2")[: array.ndim]]
    names = [
        name for name, array in zip(Signals._fields, signals, strict=True) if array is not None
    ]
    answers = da.blockwise(
        _solve_block,
        ("n",),
        *operands,
        token="ampx-solve",
        concatenate=True,
        align_arrays=False,
        meta=np.empty(0, object),
        names=names,
        worker=worker,
        shared=shared,
        options=options,
    )

    def cut(field: int, shape: tuple[int, ...], dtype: str) -> Array:
        return da.blockwise(
            _field,
            "ncp"[: 1 + len(shape)],
            answers,
            "n",
            new_axes=dict(zip("cp", shape, strict=False)),
            meta=np.empty((0,) * (1 + len(shape)), dtype),
            field=field,
        )

    layout = answer_layout(signals, p, options)
    return Answer._make(part and cut(field, *part) for field, part in enumerate(layout))


class _Box:
    """Keeps Dask from looking into a tuple."""

    def __init__(self, content: Any) -> None:
        self.content = content

    def __sizeof__(self) -> int:
        sizes: list[int] = []
        map_arrays(lambda array: sizes.append(getattr(array, "nbytes", 0)), self.content)
        return sum(sizes)


def _prepare(box: _Box, dtype: str, spectrum: bool) -> _Box:
    matrix = box.content
    if matrix.working_dtype() is not None or matrix.shape[0] != 1:
        return box
    A = matrix.given()
    return _Box(NumpyBackend().analyse(A, dtype, gram=True, spectrum=spectrum).with_given(A))


def _solve_block(
    *arrays: Array, names: list[str], worker: str, shared: _Box, options: Options
) -> _Box:
    given = {name: _backend.to_numpy(array) for name, array in zip(names, arrays, strict=True)}
    signals = Signals(**dict.fromkeys(Signals._fields) | given)
    backend = _backend.load(worker)
    token = threads.alone.set(True)  # Dask runs a task on each core already
    try:
        with backend.precision(options.real_dtype):
            return _Box(dispatch.solve(backend, shared.content, signals, options, False))
    finally:
        threads.alone.reset(token)


def _field(box: _Box, field: int) -> Array:
    return box.content[field]


def create(array: Array) -> DaskBackend:
    return DaskBackend("dask", xp, "cpu")
