"""The prior that a fit suggests, and how well a fit explains y, whichever prior found it."""

import math
from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import count_true, energy, full, magnitude, power, total
from ampx._inference.model import Model, noise_floor, slab_energy

# Before seeing y, we expect it to be mostly signal. Noise above this share of its power is held
# against a fit as if this many further measurements had shown none. That decides only where the
# measurements are few, or cannot tell signal from noise at all, as with an orthogonal matrix.
QUIET_NOISE = 0.01
QUIET_MEASUREMENTS = 3.0
LOUDEST = QUIET_MEASUREMENTS * math.log(1 + 1 / QUIET_NOISE)  # what that adds if all of y is noise

# Noise has to have some size, among many decades, and a fit without any needs no such coincidence.
# This is its advantage in `surprise`, for noise within this factor of the floor of rounding.
EXACT_ADVANTAGE = 8.0
EXACT_NOISE = 64.0

NARROWEST_SLAB = 4.0  # in σ²: a slab no wider than the noise could not be told from the spike
SPARE_ATOMS = 1.25  # with up to this many atoms a rank, x may well be dense


class Case(NamedTuple):
    """Signals whose prior is to be estimated."""

    matrix: Dense
    y: Array  # (n, c, q)
    known: Model
    column_energy: Array  # (m, p) the energy of each column of A over their mean
    rows: Array  # (n, 1) the measurements that count
    rank: Array  # (m, 1)


def count_rows(engine: Engine, matrix: Dense, y: Array) -> tuple[Array, Array]:
    """How many measurements say something about the noise, and the rank that a fit can use.

    Rows that are zero, repeated or centred leave directions in which neither A nor y has anything.
    Counted as measurements, they would look like proof that there is no noise.
    """
    xp, (q, p) = engine.xp, matrix.shape[1:]
    energies, eps = matrix.rotation().energies(), float(xp.finfo(y.dtype).eps)
    largest = xp.max(energies, axis=1, keepdims=True)
    usable = count_true(xp, energies > eps * largest, energies.dtype)
    rows = full(xp, (y.shape[0], 1), q, energies)
    if engine.maybe(y == 0, slight=True):
        blank = (magnitude(xp, y) == 0) & (matrix.row_energies(xp) == 0)
        rows = xp.maximum(rows - count_true(xp, blank, rows.dtype), 1.0)

    # Rows that truly depend on each other leave far less than the weak directions of a blur do.
    null = energies <= 10 * eps**1.5 * largest
    if not engine.maybe(null, slight=True):
        return rows, usable
    rank = count_true(xp, ~null, energies.dtype)
    rotated, outside = matrix.rotation().rotate(xp, y)
    leak = total(xp, xp.where(null, energies, 0.0)) / p  # what rounding left of A there
    beyond = outside + total(xp, xp.where(null, power(xp, rotated), 0.0))
    silent = beyond <= (100 * leak + (100 * eps) ** 2) * energy(xp, y)
    # With more rows than atoms, the silence may also mean exact data. It does for certain if the
    # atoms are independent; otherwise it counts as one measurement.
    dependent = xp.maximum(rank + xp.astype(rows > p, rank.dtype), 1.0)
    return xp.where(silent & (rank < p), dependent, rows), usable


def may_be_dense(case: Case) -> Array:
    """Whether y would determine x, or nearly, with every atom in use: (m, 1)."""
    return case.column_energy.shape[1] <= SPARE_ATOMS * case.rank + 1


def size(xp: Namespace, fit: Fit) -> Array:
    """The (n, 1) number of atoms in use."""
    return count_true(xp, magnitude(xp, fit.x) > 0, fit.cost.dtype)


def estimate(xp: Namespace, case: Case, fit: Fit) -> Model:
    """The prior that explains a fit best, by MacKay's rules. `case.known` is not consulted."""
    misfit, freedom = fit.misfit[:, None], fit.dof[:, None]
    return from_moments(xp, case, power(xp, fit.x), misfit, freedom, size(xp, fit))


def from_moments(
    xp: Namespace, case: Case, squares: Array, misfit: Array, freedom: Array, k: Array
) -> Model:
    """`estimate`, from each atom's |x|² and the other figures of a fit, or from their averages."""
    c, p = case.y.shape[1], squares.shape[1]
    noise = misfit / (c * xp.maximum(case.rows - freedom, 0.5))
    noise = xp.maximum(noise, _rounding(xp, case, total(xp, squares)))
    slab = slab_energy(xp, squares, case.column_energy) / (c * xp.maximum(freedom, 1.0))
    narrowest = NARROWEST_SLAB * (noise if case.known.noise is None else case.known.noise)
    # A κ above ½ can make atoms free, which is sound only if y could determine them all.
    most = xp.where(case.rank < p, 0.5, xp.ones_like(k) - 0.5 / p)
    return Model(noise, xp.minimum(xp.maximum(k, 0.5) / p, most), xp.maximum(slab, narrowest))


def _rounding(xp: Namespace, case: Case, x_energy: Array) -> Array:
    """The variance that rounding gives y and A x, which is larger where the atoms cancel."""
    return noise_floor(xp, case.y) * xp.maximum(x_energy / (case.y.shape[1] * case.rows), 1.0)


def is_exact(xp: Namespace, case: Case, fit: Fit) -> Array:
    """Whether a fit leaves nothing but rounding, and that is no matter of course: (n, 1)."""
    return _is_exact(case, fit, size(xp, fit), _rounding(xp, case, energy(xp, fit.x)))


def _is_exact(case: Case, fit: Fit, k: Array, rounding: Array) -> Array:
    exact = fit.misfit[:, None] <= (EXACT_NOISE * case.y.shape[1]) * case.rows * rounding
    return exact & ((k < case.rows) | may_be_dense(case))  # any `rows` atoms fit


def surprise(xp: Namespace, case: Case, fit: Fit, options: Options) -> Array:
    """−2 log p(y, support), less a constant, with the coefficients integrated out: (n,).

    Unlike the cost, it can compare fits that were found under different priors. It charges for the
    volume that the support could fill, so a fit gains nothing by using up the measurements, or by
    large coefficients that cancel.
    """
    k, p = size(xp, fit), fit.x.shape[2]
    unexplained = (fit.misfit + fit.shrinkage)[:, None]
    floor = _rounding(xp, case, energy(xp, fit.x))
    value = _surprise_of_noise(xp, case, unexplained, floor, options)
    if case.known.noise is None:
        value = value - EXACT_ADVANTAGE * xp.astype(_is_exact(case, fit, k, floor), value.dtype)
    value = value + options.parts * options.channels * fit.log_det[:, None]
    if options.nonneg:  # a half-Gaussian slab has twice the density
        value = value - 2 * math.log(2) * k

    kappa = case.known.kappa
    if kappa is None:  # every size is as likely as any other, and every support of one size
        choices = math.lgamma(p + 1) - total(xp, _log_factorial(xp, xp.concat([k, p - k], axis=1)))
    else:
        log_odds = xp.log1p(-kappa) - xp.log(kappa)
        choices = total(xp, xp.where(magnitude(xp, fit.x) > 0, log_odds, 0.0))
    return (value + 2 * choices)[:, 0]


def as_noise(xp: Namespace, case: Case, options: Options) -> Array:
    """The `surprise` of an empty support, were σ unknown."""
    entries = options.channels * case.rows
    noise = xp.maximum(energy(xp, case.y) / entries, noise_floor(xp, case.y))
    return (options.parts * entries * (1 + xp.log(noise)) + LOUDEST)[:, 0]


def _surprise_of_noise(
    xp: Namespace, case: Case, unexplained: Array, floor: Array, options: Options
) -> Array:
    entries, noise = options.channels * case.rows, case.known.noise
    if noise is None:
        noise = xp.maximum(unexplained / entries, floor)
        quiet = xp.maximum(QUIET_NOISE * energy(xp, case.y) / entries, floor)
        loudness = QUIET_MEASUREMENTS * xp.log(1 + noise / quiet)
        return options.parts * entries * (1 + xp.log(noise)) + loudness
    return options.parts * (unexplained / noise + entries * xp.log(noise))


def _log_factorial(xp: Namespace, k: Array) -> Array:
    """Gosper's form of Stirling's formula, which holds down to k = 0."""
    return k * xp.log(xp.maximum(k, 1.0)) - k + 0.5 * xp.log(2 * math.pi * (k + 1 / 6))
