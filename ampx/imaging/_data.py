"""The measurements in standard units, and the step that brings an image nearer to them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ampx._base.implicit import probes, ratio
from ampx._base.records import Array, Namespace
from ampx._base.rows import conj, energy, full, is_complex, square_root, total
from ampx.imaging._loops import Loops, emptied

Function = Callable[[Array], Array]

DAMPING = 0.5  # the ridge of a step, over the mean eigenvalue of AᴴA
STEPS = 4  # of conjugate gradients. One is exact if the rows are orthogonal and of one norm.
POWER_STEPS = 4  # for the largest eigenvalue, which need not be exact
EVEN = 1.01  # the spread of eigenvalues up to which they count as equal
SEEN = 1e-6  # the least energy of a constant image, by measurement, at which A counts as seeing it


class Data(NamedTuple):
    """y = A x + noise of one variance, in float32. The eigenvalues of AᴴA have a mean of 1."""

    forward: Function
    adjoint: Function
    y: Array  # (n, q)
    probe: Array  # (m, q) random, of unit size where something was measured and else zero
    stretch: Array  # (m, 1) of a step, so that it is whole for the largest eigenvalue
    steps: Array  # () of conjugate gradients


class Units(NamedTuple):
    """The image is offset + scale · x, and σ is noise times that of the data. Each is (n, 1)."""

    offset: Array
    scale: Array
    noise: Array
    sound: Array  # something was measured, and all of that is finite


def standardised(
    loops: Loops, forward: Function, adjoint: Function, y: Array, weights: Array, wide: bool
) -> tuple[Data, Units, Array]:
    """The data, their units, and a first step from zero, whose mean square is 1.

    The products are taken in the dtype of y if `wide`, and otherwise in float32.
    """
    xp, (n, q) = loops.xp, y.shape
    narrow = xp.complex64 if is_complex(y) else xp.float32
    inner, real = y.dtype if wide else narrow, xp.abs(y[:1, :1]).dtype

    # The weights become factors of the rows, and what is not finite becomes zero.
    root = full(xp, (1, 1), 1, y, real) if weights is None else square_root(xp, weights)
    root, heaviest = _over_peak(xp, xp.astype(root, real, copy=False))
    measured, finite = xp.broadcast_to(root > 0, (root.shape[0], q)), xp.isfinite(y)
    sound = xp.all(finite | ~measured, axis=1, keepdims=True)
    y, peak = _over_peak(xp, xp.where(finite & measured, y, 0.0) * root)
    root = xp.astype(root, real if wide else xp.float32, copy=False)

    # The energy of Aᴴ probe estimates the sum of the eigenvalues. Their mean goes into the factors.
    probe = xp.where(measured, probes(xp, 6, (1, q), full(xp, (1,), 0, y, narrow)), 0.0)
    back, gain = _over_peak(xp, adjoint(xp.astype(probe, inner, copy=False) * root))
    rows = xp.astype(xp.count_nonzero(measured, axis=1, keepdims=True), xp.float32)
    p = back.shape[1]
    mean = ratio(xp, energy(xp, back), energy(xp, probe)) * xp.maximum(rows / p, 1.0)
    gain = xp.where(mean > 0, gain * xp.sqrt(mean), 1.0)
    root, sound, back = root / gain, sound & (mean > 0), xp.astype(back, narrow, copy=False)

    y, offset = _without_constant(xp, y, forward(full(xp, (root.shape[0], p), 1, y)) * root, rows)
    y, rest = _over_peak(xp, y)
    y = xp.astype(y, narrow, copy=False)

    def scaled_forward(x: Array) -> Array:
        return xp.astype(forward(xp.astype(x, inner, copy=False)) * root, narrow, copy=False)

    def scaled_adjoint(u: Array) -> Array:
        return xp.astype(adjoint(xp.astype(u, inner, copy=False) * root), narrow, copy=False)

    data = _with_steps(loops, scaled_forward, scaled_adjoint, y, probe, back)
    del back
    first = step(loops, data, full(xp, (n, p), 0, y), y)
    size = _size(xp, first)
    scale = xp.astype(size, offset.dtype) * rest * peak
    units = Units(offset * (peak / gain), scale / gain, xp.abs(scale) * heaviest, sound)
    return data._replace(y=y / size), units, first / size


def step(loops: Loops, data: Data, x: Array, y: Array) -> Array:
    """x + d, for about the d that minimises ‖y − A (x + d)‖² + DAMPING ‖d‖².

    Unlike a gradient step, this also moves x where A is weak, as it is in tomography.
    """
    xp = loops.xp

    def descend(_: Any, state: list[Array]) -> list[Array]:
        change, residual, direction, former = emptied(state)
        gradient = data.adjoint(residual) - DAMPING * change
        slope = energy(xp, gradient)
        direction = gradient + ratio(xp, slope, former) * direction
        del gradient
        image = data.forward(direction)
        length = ratio(xp, slope, energy(xp, image) + DAMPING * energy(xp, direction))
        return [change + length * direction, residual - length * image, direction, slope]

    zero = xp.broadcast_to(full(xp, (1, 1), 0, x), x.shape)
    no_slope = full(xp, (x.shape[0], 1), 0, x, xp.float32)
    change = loops.repeat(descend, [zero, y - data.forward(x), zero, no_slope], data.steps)[0]
    return x + data.stretch * change


def _with_steps(
    loops: Loops, forward: Function, adjoint: Function, y: Array, probe: Array, start: Array
) -> Data:
    """The data, with what the power method says about their eigenvalues."""
    xp = loops.xp

    def power_step(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        vector, first, _ = state
        image = forward(vector * ratio(xp, xp.ones_like(first), xp.sqrt(energy(xp, vector))))
        quotient = energy(xp, image)
        return adjoint(image), xp.where(first > 0, first, quotient), quotient

    zero = full(xp, (start.shape[0], 1), 0, start, xp.float32)
    _, first, largest = loops.repeat(power_step, (start, zero, zero), POWER_STEPS)
    steps = 1 + (STEPS - 1) * xp.astype(xp.any(largest > EVEN * first), xp.int32)
    return Data(
        forward, adjoint, y, probe, 1 + DAMPING / xp.where(largest > 0, largest, 1.0), steps
    )


def _without_constant(xp: Namespace, y: Array, flat: Array, rows: Array) -> tuple[Array, Array]:
    """y less the constant image that fits it best, and that constant. `flat` is A times ones."""
    seen = energy(xp, flat)
    offset = total(xp, conj(xp, flat) * y) / xp.where(seen > SEEN * rows, seen, math.inf)
    return y - offset * flat, offset


def _over_peak(xp: Namespace, rows: Array) -> tuple[Array, Array]:
    """Rows that can be squared without overflow, and what each was divided by."""
    peak = xp.max(xp.abs(rows), axis=1, keepdims=True)
    return rows / xp.where(peak > 0, peak, 1.0), peak


def _size(xp: Namespace, x: Array) -> Array:
    """The root mean square of each row; if complex, with the phase that makes the row most real."""
    size = xp.sqrt(energy(xp, x) / x.shape[1])
    size = xp.where(size > 0, size, 1.0)
    if not is_complex(x):
        return size
    axis = xp.sqrt(total(xp, x * x))
    return size * xp.where(axis != 0, xp.sign(axis), 1.0)
