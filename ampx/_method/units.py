"""Between the user's units and working units.

In working units every atom has norm 1 and every signal's measurements peak at 1. So the answer does
not depend on the units of the data, no square overflows, and every tolerance is relative.
"""

from typing import NamedTuple

from ampx._base.records import Array, Namespace, Signals, Task
from ampx._base.rows import clamp, map_arrays
from ampx._inference.model import PROHIBITIVE, Model


class Units(NamedTuple):
    scale: Array  # (n, 1) the peak of y
    norms: Array  # (m, p) of the columns of A, with 1 for a column of zeros
    strength: Array  # (m, p) the energy of each column over their mean; 0 for a column of zeros
    typical_norm: Array  # (m, 1) the root of that mean

    def coefficients(self, x: Array) -> Array:
        """An (n, c, p) array in the user's units."""
        return x * self.scale[:, None, :] / self.norms[:, None, :]


def measure(xp: Namespace, norms: Array, scale: Array) -> Units:
    lengths = xp.where(norms > 0, norms, 0.0)
    longest = xp.max(lengths, axis=1, keepdims=True)
    longest = xp.where(longest > 0, longest, 1.0)
    strength = (lengths / longest) ** 2
    mean = xp.maximum(xp.mean(strength, axis=1, keepdims=True), 1 / norms.shape[1])
    return Units(scale, xp.where(norms > 0, norms, 1.0), strength / mean, longest * xp.sqrt(mean))


def start(xp: Namespace, units: Units, init: Array) -> Array:
    """The sizes of a given x, as a start for the search."""
    if init is None:
        return None
    size = xp.abs(xp.astype(init, units.scale.dtype))
    return xp.where(size != 0, clamp(xp, size * units.norms / units.scale, 1e-30, 1e20), 0.0)


def signed_start(xp: Namespace, units: Units, init: Array) -> Array:
    """The same with its signs, for a search that refines the coefficients it is given."""
    if init is None:
        return None
    return start(xp, units, init) * xp.sign(xp.astype(init, units.scale.dtype))


def objective(xp: Namespace, units: Units, signals: Signals, y: Array) -> Task:
    """The search for a given lam and rho."""
    # Parameters keep their own precision up to here: float32 may not hold them in user units.
    scale, norms = units.scale, units.norms
    ridge = xp.astype(xp.minimum(signals.lam / norms / norms, PROHIBITIVE), scale.dtype)
    rho = xp.astype(clamp(xp, signals.rho / scale / scale, -1.0, PROHIBITIVE), scale.dtype)
    return Task(y, ridge, rho, start(xp, units, signals.init), None)


def known_prior(xp: Namespace, units: Units, signals: Signals) -> Model:
    """What was given of the prior."""
    dtype = units.scale.dtype

    def variance(std: Array, unit: Array) -> Array:
        return None if std is None else xp.astype(clamp(xp, std / unit, 1e-17, 1e9) ** 2, dtype)

    below_one = 1 - float(xp.finfo(dtype).eps)
    return Model(
        noise=variance(signals.sigma, units.scale),
        kappa=map_arrays(lambda a: xp.astype(clamp(xp, a, 1e-37, below_one), dtype), signals.kappa),
        slab=variance(signals.slab_std, units.scale / units.typical_norm),
    )
