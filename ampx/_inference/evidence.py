"""The prior that a fit suggests, and the evidence for a fit, whichever prior found it."""

import math

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import clamp, count_true, energy, full, magnitude, power, total
from ampx._inference.model import Model, complete, noise_floor, slab_energy
from ampx._inference.problem import Problem

# The prior on the noise. Before seeing y, we expect it to be mostly signal: noise above this share
# of its power is held against a fit as if this many further measurements had shown none. That
# decides only where measurements are few or cannot tell signal from noise, as with an orthogonal A.
NOISE_PRIOR_SHARE = 0.01
NOISE_PRIOR_ROWS = 3.0

# Noise has to have some size, among many decades, and a fit without any needs no such coincidence.
# This is its advantage in −2 log evidence, for noise within this factor of the floor of rounding.
EXACT_ADVANTAGE = 8.0
EXACT_NOISE = 64.0

NARROWEST_SLAB = 4.0  # in σ², for one channel: a narrower slab could not be told from the spike
SPARE_ATOMS = 1.25  # with up to this many atoms a rank, x may well be dense

# A fit with more than this many atoms a measurement may be a coincidence, unless it leads over
# white noise by so much a measurement. With x ≥ 0 even a wrong fit has a lead, since y lies in the
# cone of the atoms.
CROWDED = 0.25
SAFE_LEAD, SAFE_LEAD_NONNEG = 0.7, 1.1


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


def may_be_dense(problem: Problem) -> Array:
    """Whether y would determine x, or nearly, with every atom in use: (m, 1)."""
    return problem.matrix.shape[-1] <= SPARE_ATOMS * problem.rank + 1


def could_be_dense(problem: Problem) -> bool:
    """False if the shape alone rules out `may_be_dense`."""
    return bool(may_be_dense(problem._replace(rank=problem.y.shape[2])))


def size(xp: Namespace, fit: Fit) -> Array:
    """The (n, 1) number of atoms in use."""
    return count_true(xp, magnitude(xp, fit.x) > 0, fit.cost.dtype)


def estimate_noise(
    xp: Namespace, problem: Problem, misfit: Array, dof: Array, x_energy: Array
) -> Array:
    """σ² by MacKay's rule: the misfit over the measurements that the fit has not used up."""
    noise = misfit / (problem.y.shape[1] * xp.maximum(problem.rows - dof, 0.5))
    return xp.maximum(noise, _rounding(xp, problem, x_energy))


def estimate_prior(
    xp: Namespace, problem: Problem, squares: Array, misfit: Array, dof: Array, k: Array
) -> Model:
    """The prior from each atom's |x|² and the figures of a fit, or from their averages.

    A known σ² is kept. The other two are estimates even if they are known: see `complete`.
    """
    c, p = problem.y.shape[1], squares.shape[1]
    noise = estimate_noise(xp, problem, misfit, dof, total(xp, squares))
    noise = complete(problem.known, Model(noise)).noise + xp.zeros_like(noise)
    slab = slab_energy(xp, squares, problem.column_energy) / (c * xp.maximum(dof, 1.0))
    slab = xp.maximum(slab, narrowest_slab(problem, noise))
    # A κ above ½ can make atoms free, which is sound only if y could determine them all.
    most = xp.where(problem.rank < p, 0.5, xp.ones_like(k) - 0.5 / p)
    return Model(noise, xp.minimum(xp.maximum(k, 0.5) / p, most), slab)


def narrowest_slab(problem: Problem, noise: Array) -> Array:
    """The energy of c channels varies by chance as 1 / √c, so many of them can show a weak slab."""
    return NARROWEST_SLAB / math.sqrt(problem.y.shape[1]) * noise


def prior_of_fit(xp: Namespace, problem: Problem, fit: Fit) -> Model:
    squares, misfit, dof = power(xp, fit.x), fit.misfit[:, None], fit.dof[:, None]
    return estimate_prior(xp, problem, squares, misfit, dof, size(xp, fit))


def _rounding(xp: Namespace, problem: Problem, x_energy: Array) -> Array:
    """The variance that rounding gives y and A x, which is larger where the atoms cancel."""
    entries = problem.y.shape[1] * problem.rows
    return noise_floor(xp, problem.y) * xp.maximum(x_energy / entries, 1.0)


def is_exact(xp: Namespace, problem: Problem, fit: Fit) -> Array:
    """Whether a fit leaves nothing but rounding, and that is no matter of course: (n, 1)."""
    return _is_exact(problem, fit, size(xp, fit), _rounding(xp, problem, energy(xp, fit.x)))


def _is_exact(problem: Problem, fit: Fit, k: Array, rounding: Array) -> Array:
    exact = fit.misfit[:, None] <= (EXACT_NOISE * problem.y.shape[1]) * problem.rows * rounding
    return exact & ((k < problem.rows) | may_be_dense(problem))  # any `rows` atoms fit


def deviance(xp: Namespace, problem: Problem, fit: Fit, options: Options) -> Array:
    """−2 log p(y, support), less a constant, with the coefficients integrated out: (n,).

    Unlike the cost, it can compare fits that were found under different priors. It charges for the
    volume that the support could fill, so a fit gains nothing by using up the measurements, or by
    large coefficients that cancel.
    """
    k, p = size(xp, fit), fit.x.shape[2]
    unexplained, entries = (fit.misfit + fit.shrinkage)[:, None], options.channels * problem.rows
    if problem.known.noise is None:
        floor = _rounding(xp, problem, energy(xp, fit.x))
        noise = xp.maximum(unexplained / entries, floor)
        usual = xp.maximum(NOISE_PRIOR_SHARE * energy(xp, problem.y) / entries, floor)
        value = options.parts * entries * (1 + xp.log(noise))
        value = value + NOISE_PRIOR_ROWS * xp.log(1 + noise / usual)
        value = value - EXACT_ADVANTAGE * xp.astype(_is_exact(problem, fit, k, floor), value.dtype)
    else:
        noise = problem.known.noise
        value = options.parts * (unexplained / noise + entries * xp.log(noise))
    value = value + options.parts * options.channels * fit.log_det[:, None]
    if options.nonneg:  # a half-Gaussian slab has twice the density
        value = value - 2 * math.log(2) * k

    kappa = problem.known.kappa
    if kappa is None:  # every size is as likely as any other, and every support of one size
        choices = math.lgamma(p + 1) - total(xp, _log_factorial(xp, xp.concat([k, p - k], axis=1)))
    else:
        choices = -total(xp, xp.where(magnitude(xp, fit.x) > 0, xp.log(kappa), xp.log1p(-kappa)))
    return (value + 2 * choices)[:, 0]


def lead_over_noise(xp: Namespace, problem: Problem, deviance: Array, options: Options) -> Array:
    """Twice the log Bayes factor of a fit against white noise, for each measurement: (n, 1)."""
    entries = options.channels * problem.rows
    noise = xp.maximum(energy(xp, problem.y) / entries, noise_floor(xp, problem.y))
    of_noise = options.parts * entries * (1 + xp.log(noise))
    return (of_noise - deviance[:, None]) / (options.parts * problem.rows)


def coincidence(
    xp: Namespace, problem: Problem, fit: Fit, deviance: Array, options: Options
) -> Array:
    """(n, 1): the share of x that is unknown because the fit may be a coincidence.

    Among the countless large supports of a wide matrix, some fit any y. A search ends on one of
    them and a chain stays near it, so neither sees the others. But such a fit is about as likely as
    white noise, and a true one far more so.
    """
    lead = lead_over_noise(xp, problem, deviance, options)
    chance = clamp(xp, 1 - lead / safe_lead(options), 0.0, 1.0) ** 2
    countless = is_crowded(xp, problem, fit) & ~may_be_dense(problem)
    return xp.where(countless, chance * (1 - problem.rank / problem.matrix.shape[-1]), 0.0)


def is_crowded(xp: Namespace, problem: Problem, fit: Fit) -> Array:
    return size(xp, fit) > CROWDED * problem.rows


def safe_lead(options: Options) -> float:
    return SAFE_LEAD_NONNEG if options.nonneg else SAFE_LEAD


def _log_factorial(xp: Namespace, k: Array) -> Array:
    """Gosper's form of Stirling's formula, which holds down to k = 0."""
    return k * xp.log(xp.maximum(k, 1.0)) - k + 0.5 * xp.log(2 * math.pi * (k + 1 / 6))
