"""What `solve` and `posterior` share: check the call, run it on a backend, shape its answer."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ampx._api import backend as _backend
from ampx._api import batch as _batch
from ampx._api import check, measurements
from ampx._api.backend import Backend, library_of, owner, to_numpy
from ampx._api.operators import SMALL_OPERATOR, Source, source_of
from ampx._base import memory
from ampx._base.implicit import WORKING_ARRAYS, Products
from ampx._base.matrix import Prepared
from ampx._base.records import Array, Options, default_max_iter
from ampx._base.rows import is_complex
from ampx._base.status import describe_trouble

# In the search for a large operator, where each makes many moves. From a posterior a few do, and
# for a photo about 30.
DEFAULT_SWEEPS = 300
MOST_SWEEPS = 100_000


@dataclass(frozen=True)
class Call:
    """The arguments beside A and y, as the user gave them."""

    parameters: dict[str, Any]  # those of lam, rho, sigma, kappa, slab_std and init that were given
    nonneg: bool = False
    method: str = "auto"
    max_support: int | None = None
    max_iter: int | None = None
    weights: Any = None
    grid: Any = None
    shared_support: bool = False
    backend: str | None = None
    engine: str = "auto"
    progress: bool = False
    posterior: bool = False


def run(A: Any, y: Any, call: Call) -> dict[str, Any]:
    """The fields of the answer, in the user's library and batch shape."""
    lists = {name for name, value in (("A", A), ("y", y)) if type(value) in (list, tuple)}
    shared_support = check.flag("shared_support", call.shared_support)
    matrix = A if isinstance(A, Prepared) else source_of(A) or Prepared(checked_matrix(A))
    y, weights, batch = measurements.read(matrix, y, call.weights, shared_support)
    data = {"A": matrix.given(), "y": y}
    *stack, q, p = matrix.shape
    given = {
        name: _checked_parameter(name, value, batch, p, shared_support)
        for name, value in call.parameters.items()
    }
    if q == 1 and p > 1 and not given.keys() & {"rho", "sigma"}:
        raise ValueError(
            "the noise cannot be estimated from one measurement a signal: "
            "pass prior=ampx.Prior(sigma=...), or rho"
        )
    extras = given if weights is None else given | {"weights": weights}
    home = _backend.find_home({"y": y} | data | extras)
    dtype = check.working_dtype(home, data, lists)
    if isinstance(matrix, Source):
        home, dtype = matrix.settle(home, dtype)
    if check.flag("nonneg", call.nonneg) and dtype.startswith("complex"):
        A = matrix if isinstance(matrix, Source) else data["A"]
        return _run_as_real(home, A, y, weights, dtype, replace(call, parameters=given))

    check.choice("method", call.method, check.METHODS)
    check.choice("engine", call.engine, check.ENGINES)
    if isinstance(matrix, Source):
        matrix = _dense_if_wanted(matrix, home, [y, *extras.values()], dtype, call)
    channels = y.shape[-2] if shared_support else 1
    ready: Prepared | Products
    if isinstance(matrix, Source):
        worker = matrix.backend(home)
        options = _operator_options(call, (q, p), channels, dtype, worker)
        ready = matrix.products(worker, dtype)
    else:
        worker = _backend.find_worker(home, call.backend)
        options = _options(call, (q, p), channels, dtype, worker)
        if not str(matrix.working_dtype()).endswith(dtype):
            matrix = Prepared(matrix.given())
            require_room_for_matrix(q * p, dtype, worker)
        ready = matrix
    if home.name != "dask" and home.on_host():
        _require_room_for_answer(math.prod(batch), p, options, "rho" not in given)

    # The batch waits in its own library if that does the work, and on the host otherwise.
    carrier = home if home is worker or home.name == "dask" else _backend.load("numpy")
    precision = options.real_dtype
    with home.precision(precision), worker.precision(precision), np.errstate(all="ignore"):
        if not shared_support:  # unlike indexing, this suits every kind of PyTorch tensor
            y = owner(y).xp.reshape(y, (*y.shape[:-1], 1, q))
        signals = _batch.flatten(carrier, y, extras, tuple(stack), batch)
        if isinstance(ready, Prepared):
            ready = _batch.flatten_matrix(ready, worker)
        progress = check.flag("progress", call.progress)
        if carrier.name == "dask":
            answer = _backend.lazily(worker, ready, signals, options)
        elif isinstance(ready, Products):
            answer = worker.solve_by_products(ready, signals, options, progress)
        else:
            answer = worker.solve(ready, signals, options, progress)
        fields = _batch.shape_fields(home, answer, given, batch, shared_support)
    ran = "kernel" if options.engine != "portable" and worker.on_host() else "portable"
    return fields | {"backend": worker.name, "engine": ran}


def checked_matrix(A: Any) -> Array:
    A = check.number_array("A", A)
    if library_of(A) == "dask":
        A = to_numpy(A)
    check.matrix_shape(A)
    memory.require(math.prod(A.shape[-2:]) * 4, "A", "use fewer rows or atoms")
    check.within("A", A, "finite (no NaN or infinity)")
    return A


def require_room_for_matrix(entries: int, dtype: str, worker: Backend) -> None:
    if worker.on_host():
        size = 4 * entries * np.dtype(dtype).itemsize
        memory.require(size, "the work on A", "use float32, or fewer rows or atoms")


def warn_of_trouble(status: Array, like: Array, field: str) -> None:
    """One warning for all the signals that did not converge, if their statuses are known yet."""
    home = owner(status)
    extremes = home.extremes(status) if math.prod(status.shape) else None
    if extremes is not None and extremes[1] != 0:
        message = describe_trouble(home.get(status), check.float_name(like))
        warnings.warn(f"{message}. {field} says which.", RuntimeWarning, stacklevel=3)


def _options(
    call: Call, shape: tuple[int, ...], channels: int, dtype: str, worker: Backend
) -> Options:
    q, p = shape
    if call.nonneg and channels > 1:
        raise ValueError(
            "nonneg=True is not supported with shared_support=True and several channels: "
            "leave one of them out"
        )
    if call.grid is not None and "rho" in call.parameters:
        raise ValueError("give grid or rho, not both: the grid serves to derive each atom's rho")
    slots = min(q, p)
    if call.max_support is not None:
        slots = min(check.count("max_support", call.max_support, 1), p)
    moves = default_max_iter(slots)
    if call.max_iter is not None:
        moves = min(check.count("max_iter", call.max_iter, 0), 2**31 - 1)
    return Options(
        method=call.method,
        engine=_backend.choose_engine(call.engine, worker, dtype, channels),
        nonneg=bool(call.nonneg),
        max_support=slots,
        max_iter=moves,
        dtype=dtype,
        channels=channels,
        grid=None if call.grid is None else check.grid(call.grid, p),
        posterior=call.posterior,
    )


def _dense_if_wanted(
    source: Source, home: Backend, arrays: list[Array], dtype: str, call: Call
) -> Source | Prepared:
    """A small operator as a matrix; and a sparse matrix, if the call needs its entries."""
    backend = source.backend(home)
    if source.sparse is None and source.is_small():
        return Prepared(checked_matrix(source.dense(backend, dtype)))
    obstacle = None
    if call.method != "auto":
        obstacle = f"method={call.method!r}", "leave method out"
    elif call.engine == "kernel":
        obstacle = "engine='kernel'", "leave engine out"
    elif call.backend is not None and _backend.requested(call.backend) != backend.name:
        obstacle = f"backend={call.backend!r} for products in {backend.name}", "leave backend out"
    elif source.numpy_only and any(map(_backend.is_traced, arrays)):
        obstacle = "tracing NumPy's products in JAX", "give an ampx.Operator of JAX functions"
    if obstacle is None:
        return source
    what, way_out = obstacle
    if source.sparse is None:
        raise ValueError(
            f"{what} needs the entries of A, and an operator of shape {source.shape} is not made "
            f"dense (the limit is {SMALL_OPERATOR:,} entries): {way_out}"
        )
    size = 5 * math.prod(source.shape) * np.dtype(dtype).itemsize
    memory.require(size, f"{what} needs the sparse A made dense, and that", way_out)
    return Prepared(checked_matrix(source.sparse))


def _operator_options(
    call: Call, shape: tuple[int, int], channels: int, dtype: str, worker: Backend
) -> Options:
    if worker.on_host():
        size = WORKING_ARRAYS * channels * max(shape) * np.dtype(dtype).itemsize
        memory.require(size, "the work on one signal", "use float32, or fewer rows or atoms")
    options = _options(replace(call, engine="portable"), shape, channels, dtype, worker)
    sweeps = DEFAULT_SWEEPS if call.max_iter is None else min(options.max_iter, MOST_SWEEPS)
    return replace(options, max_iter=sweeps)


def _checked_parameter(
    name: str, value: Any, batch: tuple[int, ...], p: int, shared_support: bool
) -> Array:
    array = (check.number_array if name == "init" else check.real_array)(name, value)
    if name == "init" and is_complex(array):  # only the sizes matter
        array = owner(array).xp.abs(array)
    if name == "init" and shared_support and array.ndim == len(batch) + 2:  # an x, with channels
        xp = owner(array).xp
        array = xp.any(array != 0, axis=-2)
    check.parameter_shape(name, array, batch, p if name in _batch.BY_ATOM else None)
    check.parameter_values(name, array)
    return array


def _run_as_real(
    home: Backend, A: Array, y: Array, weights: Array, dtype: str, call: Call
) -> dict[str, Any]:
    """With x ≥ 0, a complex measurement is two real ones, each with half of its noise."""

    def stacked(array: Array, axis: int) -> Array:
        xp = owner(array).xp
        array = xp.astype(array, getattr(xp, dtype), copy=False)
        return xp.concat([xp.real(array), xp.imag(array)], axis=axis)

    parameters = dict(call.parameters)
    if "sigma" in parameters:
        parameters["sigma"] = parameters["sigma"] * math.sqrt(0.5)
    if weights is not None:
        weights = owner(weights).xp.concat([weights, weights], axis=-1)
    call = replace(call, parameters=parameters, weights=weights)
    fields = run(
        A.as_real(dtype) if isinstance(A, Source) else stacked(A, -2), stacked(y, -1), call
    )
    if fields["sigma"] is not None:
        with home.precision(check.float_name(fields["sigma"]) or "float32"):
            fields["sigma"] = fields["sigma"] * math.sqrt(2)
    return fields


def _require_room_for_answer(n: int, p: int, options: Options, has_rho: bool) -> None:
    entries = options.channels * (options.parts + options.posterior) + has_rho
    size = n * p * (np.dtype(options.real_dtype).itemsize * entries + 1)
    way_out = "solve the batch in parts, or pass y as a Dask array and write the result to disk"
    memory.require(size, f"the result for {n:,} signals", way_out)
