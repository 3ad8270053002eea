"""Common ways to measure an image, as operators that take the arrays of any library."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ampx._api import check
from ampx._api.backend import is_traced, library_of, owner, to_numpy
from ampx._api.operators import Operator
from ampx._base.records import Array, Namespace
from ampx._base.rows import is_complex

# Takes the namespace, (n, ·) rows of floats, and the operator's tables on the device of the rows.
Product = Callable[..., Array]


class Portable(Operator):
    """An operator whose functions take any library's arrays, in any precision."""

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape})"


def blur(kernel: Any, shape: tuple[int, ...]) -> Operator:
    """Convolution with a kernel. Beyond its edges the image is mirrored, and does not wrap around.

    The result has the shape of the image, flattened, and equals ``scipy.ndimage.convolve``.

    Parameters
    ----------
    kernel : (h, w) array
        The point-spread function, with its centre at ``[h // 2, w // 2]``. It is not normalised.
    shape : (height, width), or three lengths for colour
        Of the image. Each channel is blurred alike, and the shortest axis is taken for theirs.
    """
    shape, kernel = checked_shape(shape), check.number_array("kernel", kernel)
    if kernel.ndim != 2 or 0 in kernel.shape:
        raise ValueError(f"kernel must have two axes, (h, w); got shape {tuple(kernel.shape)}")
    check.within("kernel", kernel, "finite (no NaN or infinity)")
    channel_axis = min(range(3)[::-1], key=shape.__getitem__) if len(shape) == 3 else None
    down, across = axes = tuple(1 + axis for axis in range(len(shape)) if axis != channel_axis)
    edges = [_Edges(shape[axis - 1], n) for axis, n in zip(axes, kernel.shape, strict=True)]
    sizes = tuple(edge.size for edge in edges)

    def convolved(xp: Namespace, image: Array, kernel: Array, adjoint: bool) -> Array:
        whole = is_complex(image) or is_complex(kernel)
        there, back = (xp.fft.fftn, xp.fft.ifftn) if whole else (xp.fft.rfftn, xp.fft.irfftn)
        image = _as_complex(xp, image) if whole else image
        kernel = xp.astype(kernel, image.dtype)
        kernel = kernel if channel_axis is None else xp.expand_dims(kernel, axis=channel_axis)
        response = there(kernel[None, ...], s=sizes, axes=axes)
        image = there(image, s=sizes, axes=axes) * (xp.conj(response) if adjoint else response)
        return back(image, s=sizes, axes=axes)

    def forward(xp: Namespace, x: Array, kernel: Array, rows: Array, columns: Array) -> Array:
        image = xp.reshape(x, (x.shape[0], *shape))
        image = xp.take(xp.take(image, rows, axis=down), columns, axis=across)
        image = convolved(xp, image, kernel, adjoint=False)
        for axis, edge in zip(axes, edges, strict=True):
            image = _part(image, axis, edge.reach, edge.reach + edge.length)
        return image

    def adjoint(xp: Namespace, y: Array, kernel: Array, *_: Array) -> Array:
        image = xp.reshape(y, (y.shape[0], *shape))
        for axis, edge in zip(axes, edges, strict=True):
            image = _padded(xp, image, axis, edge.reach, 0)
        image = convolved(xp, image, kernel, adjoint=True)
        for axis, edge in zip(axes, edges, strict=True):
            image = edge.folded(xp, image, axis)
        return image

    if not is_traced(kernel):
        kernel = np.array(to_numpy(kernel), complex if is_complex(kernel) else float)
    p = math.prod(shape)
    return _portable(forward, adjoint, (p, p), kernel, *(edge.places() for edge in edges))


def fourier(mask: Any) -> Operator:
    """Samples of the Fourier transform: ``numpy.fft.fft2(image, norm="ortho")[mask]``.

    Parameters
    ----------
    mask : (height, width) boolean array
        The frequencies that are measured, with zero at ``[0, 0]``. For a mask with zero in its
        middle, pass ``numpy.fft.ifftshift(mask)``.
    """
    mask = check.real_array("mask", mask)
    if is_traced(mask):
        raise TypeError(
            "mask is being traced, but the number of samples must be known: "
            "measure all frequencies, and pass the mask to recover as weights"
        )
    mask = to_numpy(mask)
    if mask.ndim != 2:
        raise ValueError(f"mask must have two axes, (height, width); got shape {mask.shape}")
    if not np.isin(mask, (0, 1)).all() or not mask.any():
        raise ValueError("mask must hold only True and False, or 1 and 0, and at least one True")
    shape, kept = mask.shape, np.flatnonzero(mask)

    def forward(xp: Namespace, x: Array, kept: Array, _: Array) -> Array:
        image = xp.reshape(_as_complex(xp, x), (x.shape[0], *shape))
        spectrum = xp.fft.fftn(image, axes=(1, 2), norm="ortho")
        return xp.take(xp.reshape(spectrum, x.shape), kept, axis=1)

    def adjoint(xp: Namespace, y: Array, _: Array, source: Array) -> Array:
        spectrum = xp.reshape(_spread(xp, _as_complex(xp, y), source), (y.shape[0], *shape))
        return xp.fft.ifftn(spectrum, axes=(1, 2), norm="ortho")

    return _portable(forward, adjoint, (len(kept), mask.size), kept, _sources(kept, mask.size))


def projections(shape: tuple[int, ...], rate: float, seed: int = 0) -> Operator:
    """Random orthonormal projections of the whole image, each of which sees all of its pixels.

    They are a random choice from the Hartley transform of the image times random signs, so a
    product costs one FFT.

    Parameters
    ----------
    shape : tuple of ints
        (height, width), or three lengths for colour.
    rate : float
        The number of projections over that of the image's entries: above 0, and at most 1.
    seed : int
        The same seed gives the same projections.
    """
    shape = checked_shape(shape)
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 < float(rate) <= 1:
        raise ValueError(f"rate must be a number above 0, and at most 1; got {rate!r}")
    rng, p = np.random.default_rng(check.count("seed", seed, 0)), math.prod(shape)
    signs = rng.choice(np.int8([-1, 1]), p)
    kept = np.sort(rng.permutation(p)[: max(1, round(float(rate) * p))])
    axes = tuple(range(1, len(shape) + 1))

    def hartley(xp: Namespace, rows: Array) -> Array:
        """Real, orthonormal, and its own inverse."""
        if is_complex(rows):
            parts = (hartley(xp, part(rows)) for part in (xp.real, xp.imag))
            real, imaginary = (xp.astype(part, rows.dtype) for part in parts)
            return real + 1j * imaginary
        image = xp.reshape(_as_complex(xp, rows), (rows.shape[0], *shape))
        spectrum = xp.reshape(xp.fft.fftn(image, axes=axes, norm="ortho"), rows.shape)
        return xp.real(spectrum) - xp.imag(spectrum)

    def forward(xp: Namespace, x: Array, signs: Array, kept: Array, _: Array) -> Array:
        return xp.take(hartley(xp, x * xp.astype(signs, x.dtype)[None, :]), kept, axis=1)

    def adjoint(xp: Namespace, y: Array, signs: Array, _: Array, source: Array) -> Array:
        return hartley(xp, _spread(xp, y, source)) * xp.astype(signs, y.dtype)[None, :]

    return _portable(forward, adjoint, (len(kept), p), signs, kept, _sources(kept, p))


def checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        lengths = tuple(map(operator.index, shape))
    except TypeError:
        raise TypeError(f"shape must be integers, such as (256, 256); got {shape!r}") from None
    if len(lengths) not in (2, 3) or min(lengths) < 1:
        raise ValueError(
            f"shape must be (height, width), or three lengths for colour, all positive; "
            f"got {lengths}"
        )
    return lengths


def _portable(
    forward: Product, adjoint: Product, shape: tuple[int, int], *tables: Array
) -> Portable:
    on_device: dict[tuple[str, str], list[Array]] = {}

    def of_any_array(product: Product, name: str, takes: int, gives: int) -> Callable[..., Array]:
        def function(values: Array) -> Array:
            values = check.number_array(name, values)
            if tuple(values.shape[-1:]) != (takes,):
                raise ValueError(
                    f"{name} must have shape (..., {takes}), with each image flattened; "
                    f"got {tuple(values.shape)}"
                )
            home = owner(next(filter(is_traced, tables), values))
            xp, values = home.xp, home.put(values)
            if library_of(values) == "jax":  # while it traces, what it makes must not be kept
                moved = list(map(home.put, tables))
            elif (key := (home.name, str(values.device))) in on_device:
                moved = on_device[key]
            else:
                moved = on_device[key] = list(map(home.put, tables))
            dtype = getattr(xp, check.working_dtype(home, {name: values}))
            rows = xp.reshape(xp.astype(values, dtype, copy=False), (-1, takes))
            return xp.reshape(product(xp, rows, *moved), (*values.shape[:-1], gives))

        return function

    q, p = shape
    return Portable(of_any_array(forward, "x", p, q), of_any_array(adjoint, "y", q, p), shape)


class _Edges:
    """An axis of the image, mirrored at both ends for as far as the kernel reaches."""

    def __init__(self, length: int, taps: int) -> None:
        self.length, self.reach, self.before = length, taps - 1, (taps - 1) // 2
        self.size = _smooth(length + self.reach)  # of the FFT

    def places(self) -> Array:
        places = np.arange(-self.before, self.length + self.reach - self.before) % (2 * self.length)
        return np.minimum(places, 2 * self.length - 1 - places)

    def folded(self, xp: Namespace, image: Array, axis: int) -> Array:
        """The adjoint of taking `places`: what lies beyond an edge is added to its mirror image."""
        length, end, total = self.length, self.length + self.reach, None
        for copy in range(-self.before // length, -((self.before - end) // length)):
            start = self.before + copy * length
            first, last = max(start, 0), min(start + length, end)
            part = _part(image, axis, first, last)
            part = _padded(xp, part, axis, first - start, start + length - last)
            part = xp.flip(part, axis=axis) if copy % 2 else part
            total = part if total is None else total + part
        return total


def _smooth(least: int) -> int:
    """The next length with no prime factor above 5, for which an FFT is quick."""
    powers = range(least.bit_length())
    odd = (3**threes * 5**fives for threes in powers for fives in powers)
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)


def _part(array: Array, axis: int, start: int, stop: int) -> Array:
    return array[(*[slice(None)] * axis, slice(start, stop), ...)]


def _padded(xp: Namespace, array: Array, axis: int, before: int, after: int) -> Array:
    if before == after == 0:
        return array
    shape, zero = array.shape, xp.zeros_like(_part(array, axis, 0, 1))
    ends = [xp.broadcast_to(zero, (*shape[:axis], n, *shape[axis + 1 :])) for n in (before, after)]
    return xp.concat([ends[0], array, ends[1]], axis=axis)


def _sources(kept: Array, p: int) -> Array:
    """For each of p places, its position in `kept`; or the one after the last."""
    source = np.full(p, len(kept))
    source[kept] = np.arange(len(kept))
    return source


def _spread(xp: Namespace, rows: Array, source: Array) -> Array:
    return xp.take(_padded(xp, rows, 1, 0, 1), source, axis=1)


def _as_complex(xp: Namespace, array: Array) -> Array:
    wide = check.float_name(array) == "float64"
    return xp.astype(array, xp.complex128 if wide else xp.complex64, copy=False)
