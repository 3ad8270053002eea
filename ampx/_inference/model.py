"""The spike-and-slab prior in working units: its penalties, and its estimates from a fit."""

import math
from typing import NamedTuple

from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import clamp, count_true, energy, magnitude, power, total

# A ridge or a price this large, in working units, keeps an atom out just as infinity would, and
# sums of such numbers still fit into float32.
PROHIBITIVE = 1e30

# With more than this share of q in use, a residual says too little about the noise.
CROWDED = 0.7


class Model(NamedTuple):
    """A prior. The slab's variance is for a column of average energy; None means unknown."""

    noise: Array = None  # (m, 1) σ²
    kappa: Array = None  # (m, 1) or (m, p)
    slab: Array = None  # (m, 1) slab_std²


class Marginals(NamedTuple):
    """What is believed of each atom, given y."""

    mean: Array  # (n, c, p)
    variance: Array  # (n, c, p)
    probability: Array  # (n, p) that it is not zero


def noise_floor(xp: Namespace, y: Array) -> float:
    """The variance of rounding errors in measurements that peak at 1, with a margin."""
    return (4 * float(xp.finfo(y.dtype).eps)) ** 2


def recoverable(xp: Namespace, q: Array, p: int) -> Array:
    """The order of how many non-zeros q measurements can locate among p atoms."""
    rank = xp.minimum(q, float(p))
    return rank / (1 + xp.log(p / rank))


def as_noise(xp: Namespace, y: Array) -> Array:
    """The `surprise` of an empty support, were σ unknown."""
    q = y.shape[2]
    return q * (1 + xp.log(energy(xp, y)[:, 0] / q))


def complete(known: Model, estimates: Model) -> Model:
    """What is known, and the estimates for the rest."""
    return Model._make(b if a is None else a for a, b in zip(known, estimates, strict=True))


def price(xp: Namespace, noise: Array, contrast: Array, kappa: Array, options: Options) -> Array:
    """rho = σ² (log(1 + contrast) + 2 log((1 − κ) / κ)) for one real channel.

    `contrast` is ‖a_i‖² / lam. Each channel pays the first term, for its coefficient; the second is
    paid once, for the atom. A complex residual weighs twice as much, which halves the second.
    """
    log_odds = xp.log1p(-kappa) - xp.log(kappa)
    return noise * (options.channels * xp.log(1 + contrast) + 2 / options.parts * log_odds)


def penalties(
    xp: Namespace, model: Model, strength: Array, options: Options
) -> tuple[Array, Array]:
    """Each atom's ridge and rho. `strength` is the energy of each column of A over their mean."""
    contrast = model.slab / model.noise * strength
    ridge = 1 / xp.maximum(contrast, 1 / PROHIBITIVE)
    return ridge, price(xp, model.noise, xp.minimum(contrast, PROHIBITIVE), model.kappa, options)


def slab_energy(xp: Namespace, x: Array, strength: Array) -> Array:
    """‖x‖² in the units of the slab."""
    return total(xp, power(xp, x) / xp.maximum(strength, 1 / PROHIBITIVE))


def estimate(xp: Namespace, fit: Fit, known: Model, strength: Array, q: int) -> Model:
    """The prior that explains a fit best."""
    p = fit.x.shape[2]
    k = count_true(xp, magnitude(xp, fit.x) > 0, fit.cost.dtype)
    noise = known.noise
    if noise is None:
        noise = xp.maximum(fit.misfit[:, None] / xp.maximum(q - k, 1.0), noise_floor(xp, fit.x))
    # A slab no wider than the noise could not be told from the spike.
    slab = xp.maximum(slab_energy(xp, fit.x, strength) / xp.maximum(k, 1.0), 4 * noise)
    return complete(known, Model(noise, clamp(xp, k / p, 0.5 / p, 0.5), slab))


def surprise(
    xp: Namespace, fit: Fit, known: Model, strength: Array, q: int, options: Options
) -> Array:
    """An information criterion: −2 log p(y, support) under the fit's estimates, less a constant.

    Unlike the cost, it can compare fits that were found under different priors.
    """
    model = estimate(xp, fit, known, strength, q)
    ridge, rho = penalties(xp, model, strength, options)
    x, used = fit.x[:, 0, :], fit.x[:, 0, :] != 0
    penalty = xp.sum(xp.where(used, ridge * x * x + rho, 0.0), axis=1)
    absent = x.shape[1] * xp.mean(xp.log1p(-model.kappa), axis=1)
    noise, size = model.noise[:, 0], count_true(xp, used, x.dtype)[:, 0]
    value = (fit.misfit + penalty) / noise + q * xp.log(noise) - 2 * absent
    if options.nonneg:  # a half-Gaussian slab has twice the density
        value = value - 2 * math.log(2) * size
    if known.noise is None:
        value = xp.where(size > CROWDED * q, PROHIBITIVE, value)
    return value
