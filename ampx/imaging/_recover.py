"""`recover`: check the call, run it on a backend, and shape its answer."""

import contextlib
import importlib
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ampx._api import backend as _backend
from ampx._api import batch as _batch
from ampx._api import call, check, measurements, operators, result, sparse
from ampx._api.backend import Backend, owner, to_numpy
from ampx._api.job import Call, Job, checked, checked_matrix
from ampx._api.operators import Source
from ampx._base import memory
from ampx._base.records import REAL_DTYPE, Array
from ampx._base.status import Status
from ampx.imaging._method import Images, Setup
from ampx.imaging._operators import Portable, checked_shape
from ampx.imaging._tiles import Layout

SMALLEST = 16  # side of an image

# The float32 arrays of the size of an image that the work on it takes at a time.
WORKING_ARRAYS, DENOISING_ARRAYS = 24, 12


@dataclass(frozen=True, eq=False, repr=False)
class Recovery:
    """The images of a batch, as arrays of the input's library. Immutable, and a JAX pytree.

    Attributes
    ----------
    image : (..., *shape) array
        In the units of the data. It is not clipped to any range.
    sigma : (...) array
        The noise's standard deviation, whether given or estimated. An estimate includes what of the
        image's finest texture the measurements cannot tell from noise.
    status : (...) integer array
        ``Status.CONVERGED``; or ``Status.NONFINITE`` if the image's measurements hold NaN or
        infinity, or all have the weight zero. Its ``image`` and ``sigma`` are then NaN.
    """

    image: Array
    sigma: Array
    status: Array

    def __post_init__(self) -> None:
        if (trees := sys.modules.get("jax.tree_util")) is not None:
            with contextlib.suppress(ValueError):  # it is registered already
                trees.register_dataclass(Recovery)

    def __repr__(self) -> str:
        if not hasattr(self.image, "shape"):  # JAX fills a pytree with placeholders at times
            return f"Recovery(image={self.image!r}, ...)"
        parts = [f"image: {tuple(self.image.shape)} {check.dtype_name(self.image.dtype)}"]
        sigma, status = result.known_values(self.sigma), result.known_values(self.status)
        if sigma is not None and status is not None:
            if (known := sigma[np.isfinite(sigma)]).size:
                parts.append(f"{'median ' * (known.size > 1)}sigma: {np.median(known):.3g}")
            counts = {kind.name: np.count_nonzero(status == kind) for kind in Status}
            parts.append("status: " + ", ".join(f"{n:,} {kind}" for kind, n in counts.items() if n))
        return f"Recovery({'; '.join(parts)})"


@_backend.outside_torch_compile
def recover(
    A: Any,
    y: Any,
    shape: tuple[int, ...],
    *,
    sigma: Any = None,
    weights: Any = None,
    real: bool = False,
    channel_axis: int | None = None,
    backend: str | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover images from measurements y = A x + noise, where x is an image flattened row by row.

    The prior is that the small patches of an image are sparse in cosines, and resemble others
    nearby. It needs no training, and its strength is chosen for each image from the data.

    Parameters
    ----------
    A : (q, p) array, sparse matrix, operator, or None
        Anything that `ampx.solve` takes, with p the number of an image's entries. With None, y is
        the image itself: that denoises it, and with `weights` fills in its missing pixels.
    y : (..., q) array; or (..., *shape) if A is None
        Real or complex, in any units. The masked entries of a NumPy masked array were not measured.
    shape : (height, width), or three lengths with `channel_axis`
        Of one image, at least 16 × 16.
    sigma : float or (...) array, optional
        The noise's standard deviation, in the units of y. By default it is estimated.
    weights : (q,) or (..., q) array, optional
        Of each squared error: the noise has the variance sigma² / weight. Zero means not measured,
        and y may be NaN there. If A is None they broadcast to y, and one (height, width) array
        serves all channels.
    real : bool
        The image is real, although A or y is complex.
    channel_axis : int, optional
        The axis of `shape` that holds colours, which are recovered together.
    backend : {"numpy", "jax", "cupy", "torch"}, optional
        The library that does the work. By default that of the input, or for NumPy input the one
        that ``AMPX_BACKEND`` names.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Recovery

    Examples
    --------
    >>> import numpy as np
    >>> from ampx import imaging
    >>> disc = np.hypot(*np.ogrid[-32:32, -32:32]) < 20
    >>> A = imaging.projections(disc.shape, rate=0.25)
    >>> image = imaging.recover(A, A.forward(disc.ravel()), disc.shape).image
    >>> bool(np.all((image > 0.5) == disc))
    True
    """
    answer = recover_quietly(A, y, shape, sigma, weights, real, channel_axis, backend, progress)
    status = result.known_values(answer.status)
    if status is not None and status.any():
        check.warn(
            f"{np.count_nonzero(status)} of {status.size} images are NaN: their y holds NaN or "
            "infinity, or nothing was measured. Give the weight zero to what is missing. "
            "Recovery.status says which.",
            RuntimeWarning,
        )
    return answer


def recover_quietly(
    A: Any,
    y: Any,
    shape: Any,
    sigma: Any,
    weights: Any,
    real: bool,
    channel_axis: int | None,
    backend: str | None,
    progress: bool,
) -> Recovery:
    layout, direct = _layout(shape, channel_axis), A is None
    p, portable = math.prod(layout.shape), direct or isinstance(A, Portable)
    if direct:
        y, weights = _as_rows(y, weights, layout)
        A = Source(_same, _same, (p, p), np.dtype(bool))
    elif sparse.library_of(A) == "numpy" and A.ndim == 2:  # even a small one is quicker as it is
        A = operators.from_sparse(A)
    given = {} if sigma is None else {"sigma": sigma}
    asked = checked(A, y, Call(given, real=real, weights=weights, progress=progress))
    if asked.matrix.shape[-1] != p:
        raise ValueError(
            f"an image of shape {layout.shape} has {p} entries, "
            f"but A has {asked.matrix.shape[-1]} columns"
        )
    if asked.home.name == "dask":
        raise TypeError("recover takes no Dask arrays: compute them, or call it in map_blocks")
    job = call.stacked(asked) if asked.real else asked
    home, (worker, setup, matrix) = job.home, _planned(job, layout, portable, backend)
    setup = setup._replace(direct=direct and not asked.real)
    _require_room(job, worker, setup.direct and job.weights is None)

    precision = REAL_DTYPE[job.dtype]
    with home.precision(precision), worker.precision(precision), np.errstate(all="ignore"):
        # The batch waits in its own library if that does the work, and on the host otherwise.
        carrier = home if home is worker else _backend.load("numpy")
        extras = job.given if job.weights is None else job.given | {"weights": job.weights}
        stack = tuple(job.matrix.shape[:-2])
        signals = _batch.flatten(carrier, job.y, False, extras, stack, job.batch)
        module = "jax.imaging" if worker.name == "jax" else "imaging"
        run = importlib.import_module(f"ampx.backends.{module}").recover
        x, sigma, status = map(home.put, Images(*run(worker, setup, matrix, signals, progress)))
        sigma = sigma * math.sqrt(2) if asked.real else sigma  # each part had half of the noise
        xp = home.xp
        image = xp.reshape(x, (*job.batch, *layout.shape))
        return Recovery(image, xp.reshape(sigma, job.batch), xp.reshape(status, job.batch))


def _same(rows: Array) -> Array:
    return rows


def _layout(shape: Any, channel_axis: Any) -> Layout:
    shape = checked_shape(shape)
    if channel_axis is not None:
        channel_axis = check.count("channel_axis", channel_axis, -3)
        if len(shape) != 3 or channel_axis > 2:
            raise ValueError(
                f"channel_axis must be an axis of a shape with three, such as (256, 256, 3); "
                f"got {channel_axis} for {shape}"
            )
        channel_axis %= 3
    elif len(shape) == 3:
        raise ValueError(
            f"shape {shape} has three axes: say which holds the colours, as in channel_axis=-1. "
            "For a batch, give the shape of one image"
        )
    height, width = (length for axis, length in enumerate(shape) if axis != channel_axis)
    if min(height, width) < SMALLEST:
        raise ValueError(
            f"an image must be at least {SMALLEST} × {SMALLEST} pixels; got {height} × {width}"
        )
    return Layout(shape, channel_axis)


def _as_rows(y: Any, weights: Any, layout: Layout) -> tuple[Any, Array]:
    """Images and their weights, each flattened."""
    shape, p = layout.shape, math.prod(layout.shape)
    masked = check.has_mask(y)
    y = measurements.as_masked(y) if masked else check.number_array("y", y)
    if tuple(y.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"with A=None, y is the image itself, so its shape must end in {shape}; "
            f"got {tuple(y.shape)}"
        )
    whole, batch = tuple(y.shape), tuple(y.shape[: -len(shape)])
    y = y.reshape(*batch, p) if masked else owner(y).xp.reshape(y, (*batch, p))
    if weights is None:
        return y, None
    weights = check.real_array("weights", weights)
    xp, given = owner(weights).xp, tuple(weights.shape)
    if layout.channel_axis is not None and given == tuple(shape[axis] for axis in layout.axes[1:]):
        weights = xp.expand_dims(weights, axis=layout.channel_axis)
    if not check.broadcasts(tuple(weights.shape), whole):
        raise ValueError(f"weights must broadcast to the shape of y, {whole}; got {given}")
    own = tuple(weights.shape[: -len(shape)])
    return y, xp.reshape(xp.broadcast_to(weights, (*own, *shape)), (*own, p))


def _planned(
    job: Job, layout: Layout, portable: bool, backend: str | None
) -> tuple[Backend, Setup, Array]:
    """The backend that does the work, and A as its products or as an (m, q, p) array."""
    A, dtype, worker = job.matrix, job.dtype, _backend.find_worker(job.home, backend)
    if not isinstance(A, Source):
        return worker, Setup(layout, dtype), _on(worker, A.given(), dtype)
    if portable:
        return worker, Setup(layout, dtype, A.forward, A.adjoint, wide=False), None

    own = A.backend(job.home)
    traced = any(map(_backend.is_traced, (job.y, job.weights, *job.given.values())))
    if own.name != worker.name and (traced or backend is not None):
        if A.sparse is not None or A.is_small():
            entries = A.dense(own, dtype) if A.sparse is None else A.sparse
            return worker, Setup(layout, dtype), _on(worker, checked_matrix(entries), dtype)
        raise ValueError(
            f"the operator computes in {own.name}, and is too large to be made dense for "
            f"{worker.name}: give y and an ampx.Operator in {worker.name}"
            + ", or leave backend out"
            * (not traced)
        )
    products = A.products(own, dtype)
    return own, Setup(layout, dtype, products.forward, products.adjoint), None


def _on(worker: Backend, A: Array, dtype: str) -> Array:
    A = A if owner(A).name == worker.name else to_numpy(A)
    with worker.precision(REAL_DTYPE[dtype]):
        A = worker.xp.astype(worker.put(A), getattr(worker.xp, dtype), copy=False)
        return worker.xp.reshape(A, (math.prod(A.shape[:-2]), *A.shape[-2:]))


def _require_room(job: Job, worker: Backend, denoising: bool) -> None:
    (q, p), n, itemsize = job.matrix.shape[-2:], math.prod(job.batch), np.dtype(job.dtype).itemsize
    if worker.on_host():
        arrays = DENOISING_ARRAYS if denoising else WORKING_ARRAYS
        size = arrays * max(q, p) * (8 if job.dtype.startswith("complex") else 4)
        memory.require(size, "the work on one image", "recover it in parts")
    if job.home.on_host():
        memory.require(n * p * itemsize, f"the {n:,} images", "recover the batch in parts")
