"""`solve` and `prepare`: check the call, hand it to a backend, and shape the result."""

import math
import warnings
from typing import Any, Literal

import numpy as np

from ampx._api import backend as _backend
from ampx._api import batch as _batch
from ampx._api import check
from ampx._api.backend import Backend, library_of, owner, to_numpy
from ampx._api.prior import Prior
from ampx._api.result import Result
from ampx._base import memory
from ampx._base.matrix import Prepared
from ampx._base.records import Array, Options, default_max_iter
from ampx._base.status import describe_trouble


def prepare(A: Array, *, backend: str | None = None) -> Prepared:
    """Do the work that depends on A alone, once, for many calls of `solve`.

    Parameters
    ----------
    A : (q, p) or (..., q, p) array
        It is copied, so later changes to it have no effect.
    backend : {"numpy", "jax", "cupy", "torch"}, optional
        Where the work is done and kept, as in `solve`.

    Returns
    -------
    Prepared
        Pass it in place of A. It is a JAX pytree and can be pickled; its fields are private.
    """
    if isinstance(A, Prepared):
        return A
    A = _checked_matrix(A)
    home = owner(A)
    worker = _backend.find_worker(home, backend)
    dtype = check.working_dtype(home, {"A": A})
    _require_room_for_matrix(math.prod(A.shape), dtype, worker)
    with worker.precision(dtype):
        prepared = worker.prepare(A if worker is home else to_numpy(A), dtype)
        return prepared.with_given(home.xp.astype(A, getattr(home.xp, dtype), copy=True))


def solve(
    A: Array,
    y: Array,
    *,
    lam: Array | None = None,
    rho: Array | None = None,
    prior: Prior | None = None,
    nonneg: bool = False,
    method: Literal["auto", "stepwise", "paper"] = "auto",
    init: Array | None = None,
    max_support: int | None = None,
    max_iter: int | None = None,
    backend: Literal["numpy", "jax", "cupy", "torch"] | None = None,
    engine: Literal["auto", "kernel", "portable"] = "auto",
    progress: bool = False,
) -> Result:
    """Find sparse x with y ≈ A x, for each signal of a batch.

    Searches for a minimum of ‖y − A x‖² + lam ‖x‖² + Σ rho_i γ_i, where x_i = 0 wherever γ_i = 0,
    by Adaptive Matching Pursuit [1]_. With neither `rho` nor `prior`, the parameters are estimated
    for each signal.

    Parameters
    ----------
    A : (q, p) or (..., q, p) array, or the result of `prepare`
        One matrix for the batch, or one a signal. Its columns, the atoms, may have any norm.
    y : (..., q) array
        The measurements, one signal a row.
    lam : float or (...) array, optional
        Weight of the ridge term. Only with `rho`; 0 by default.
    rho : float, (p,) or (..., p) array, optional
        Price of each atom, of any sign. If left out, `rho` and `lam` follow from `prior`.
    prior : Prior, optional
        What is known of the noise and the signals. The rest is estimated for each signal.
    nonneg : bool
        Keep x ≥ 0.
    method : {"auto", "stepwise", "paper"}
        "paper" is Algorithm 1 of [1]_, move for move. "stepwise" scores the same moves by their
        exact gains. "auto" is "stepwise" from a start found by message passing [2]_.
    init : (p,) or (..., p) array, optional
        A support mask or an earlier x to start from, in place of the method's own start.
    max_support : int, optional
        The most atoms a signal may use: min(q, p) by default, and never more than p.
    max_iter : int, optional
        The most moves in a search; 10 max_support + 100 by default.
    backend : {"numpy", "jax", "cupy", "torch"}, optional
        By default arrays stay with their library and device, and NumPy input goes where the
        environment variable ``AMPX_BACKEND`` says. Results come back in the input's library.
    engine : {"auto", "kernel", "portable"}
        The compiled CPU code or the array-API code. "auto" is the kernel for data on a CPU.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Result
        In float64 if A or y is, else in float32. Integers and lists follow the other array, and
        by themselves give float64.

    Warns
    -----
    RuntimeWarning
        Once, if some signals end with a status other than ``CONVERGED``.

    References
    ----------
    .. [1] Vu, Mousavi and Monga, "Adaptive matching pursuit for sparse signal recovery",
       ICASSP 2017, arXiv:1610.08495.
    .. [2] Rangan, Schniter and Fletcher, "Vector approximate message passing", arXiv:1610.03082.

    Examples
    --------
    >>> import ampx
    >>> ampx.solve([[1, 0], [0, 1]], [1.9, 2.1], lam=1, rho=2).x
    array([0.  , 1.05])
    """
    result = solve_quietly(
        A,
        y,
        parameters=collect_parameters(lam, rho, prior, init),
        nonneg=nonneg,
        method=method,
        max_support=max_support,
        max_iter=max_iter,
        backend=backend,
        engine=engine,
        progress=progress,
    )
    _warn_of_trouble(result.status)
    return result


def solve_quietly(
    A: Any,
    y: Any,
    parameters: dict[str, Any],
    nonneg: bool,
    method: str = "auto",
    max_support: int | None = None,
    max_iter: int | None = None,
    backend: str | None = None,
    engine: str = "auto",
    progress: bool = False,
) -> Result:
    """`solve` without its warning. `parameters` comes from `collect_parameters`."""
    check.choice("method", method, check.METHODS)
    check.choice("engine", engine, check.ENGINES)
    lists = {name for name, value in (("A", A), ("y", y)) if type(value) in (list, tuple)}
    matrix = A if isinstance(A, Prepared) else Prepared(_checked_matrix(A))
    data = {"A": matrix.given(), "y": check.real_array("y", y)}
    batch, (q, p) = check.batch_shape(*data.values()), matrix.shape[-2:]
    given = {name: _checked_parameter(name, value, batch, p) for name, value in parameters.items()}
    if q == 1 and not given.keys() & {"rho", "sigma"}:
        raise ValueError(
            "the noise cannot be estimated from one measurement a signal: "
            "pass prior=ampx.Prior(sigma=...), or rho"
        )

    home = _backend.find_home({"y": data["y"]} | data | given)
    worker = _backend.find_worker(home, backend)
    slots = min(q, p) if max_support is None else min(check.count("max_support", max_support, 1), p)
    moves = default_max_iter(slots) if max_iter is None else check.count("max_iter", max_iter, 0)
    options = Options(
        method=method,
        engine=engine,
        nonneg=check.flag("nonneg", nonneg),
        max_support=slots,
        max_iter=min(moves, 2**31 - 1),
        dtype=check.working_dtype(home, {k: a for k, a in data.items() if k not in lists}),
    )
    ran = _engine_name(engine, worker)
    if not str(matrix.working_dtype()).endswith(options.dtype):
        matrix = Prepared(matrix.given())
        _require_room_for_matrix(q * p, options.dtype, worker)
    if home.name != "dask" and home.on_host():
        _require_room_for_result(math.prod(batch), p, options.dtype, "rho" not in given)

    # The batch waits in its own library if that does the work, and on the host otherwise.
    carrier = home if home is worker or home.name == "dask" else _backend.load("numpy")
    with home.precision(options.dtype), worker.precision(options.dtype), np.errstate(all="ignore"):
        signals = _batch.flatten(carrier, data["y"], given, tuple(matrix.shape[:-2]), batch)
        matrix = _batch.flatten_matrix(matrix, worker)
        if carrier.name == "dask":
            answer = _backend.lazily(worker, matrix, signals, options)
        else:
            answer = worker.solve(matrix, signals, options, check.flag("progress", progress))
        fields = _batch.shape_fields(home, answer, given, batch, p)
    return Result(**fields, backend=worker.name, engine=ran)


def collect_parameters(lam: Any, rho: Any, prior: Prior | None, init: Any) -> dict[str, Any]:
    if prior is not None and not isinstance(prior, Prior):
        raise TypeError(f"prior must be an ampx.Prior; got {type(prior).__name__}")
    if rho is not None and prior is not None:
        raise ValueError("give rho or prior, not both: a prior only serves to derive lam and rho")
    if rho is None and lam is not None:
        check.parameter_values("lam", check.real_array("lam", lam))
        raise ValueError(
            "lam needs rho: give both, or leave both out and say what you know with "
            "prior=ampx.Prior(sigma=..., slab_std=...), for which lam = (sigma / slab_std)²"
        )
    values = (prior or Prior())._asdict() if rho is None else {"lam": 0.0 if lam is None else lam}
    return {k: v for k, v in (values | {"rho": rho, "init": init}).items() if v is not None}


def _checked_matrix(A: Any) -> Array:
    A = check.real_array("A", A)
    if library_of(A) == "dask":
        A = to_numpy(A)
    check.matrix_shape(A)
    memory.require(math.prod(A.shape[-2:]) * 4, "A", "use fewer rows or atoms")
    check.within("A", A, "finite (no NaN or infinity)")
    return A


def _checked_parameter(name: str, value: Any, batch: tuple[int, ...], p: int) -> Array:
    array = check.real_array(name, value)
    check.parameter_shape(name, array, batch, p if name in _batch.BY_ATOM else None)
    check.parameter_values(name, array)
    return array


def _engine_name(engine: str, worker: Backend) -> str:
    if engine == "kernel" and not worker.on_host():
        raise ValueError(
            f"engine='kernel' runs on a CPU, and these {worker.name} arrays are not on one: "
            "use engine='portable', or backend='numpy'"
        )
    return "kernel" if engine != "portable" and worker.on_host() else "portable"


def _require_room_for_matrix(entries: int, dtype: str, worker: Backend) -> None:
    if worker.on_host():
        size = 4 * entries * (8 if dtype == "float64" else 4)
        memory.require(size, "the work on A", "use float32, or fewer rows or atoms")


def _require_room_for_result(n: int, p: int, dtype: str, has_rho: bool) -> None:
    size = n * p * ((8 if dtype == "float64" else 4) * (1 + has_rho) + 1)
    way_out = "solve the batch in parts, or pass y as a Dask array and write the result to disk"
    memory.require(size, f"the result for {n:,} signals", way_out)


def _warn_of_trouble(status: Array) -> None:
    home = owner(status)
    extremes = home.extremes(status) if math.prod(status.shape) else None
    if extremes is None or extremes[1] == 0:
        return
    message = describe_trouble(home.get(status)) + ". Result.status says which."
    warnings.warn(message, RuntimeWarning, stacklevel=3)
