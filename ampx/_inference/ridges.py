"""The posterior for an operator on which message passing would diverge, by reweighted ridge fits.

Each round fits y under a variance for each atom. It also fits data that are made up from those
variances, where the truth is known, and so learns σ² and how clearly y shows an atom. Each atom's
look is then denoised as in message passing, which gives its next variance. A ridge fit cannot blow
up, whatever A is.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ampx._base import conjugate
from ampx._base.conjugate import Descent, Quadratic
from ampx._base.engine import Engine
from ampx._base.implicit import Implicit, probes, ratio
from ampx._base.records import Array, Namespace, Options
from ampx._base.rows import choose_rows, clamp, energy, full, power, squared, total
from ampx._inference import messages, proximal
from ampx._inference.messages import SETTLED_DRIFT, SETTLED_MOVEMENT, Config, Slab
from ampx._inference.model import Marginals, Model, noise_floor, price, recoverable, slab_energy
from ampx._inference.passing import FIRST_LOAD

ROUNDS = 100  # noise-free data need 50 just to cool σ² down to float32's rounding
PROGRESS = 1e-3  # a fit ends once its slope has fallen to this share; at 1e-2 blurs stall
ENOUGH = 0.2  # or once the gain in sight is this share of what chance gives a single atom
HOT_NOISE = 0.25  # of y's power. From a low σ² the first fits interpolate y, and never recover
COLDEST = 1e-13  # σ² stops near float32's rounding, as float64's is 60 more rounds away
COOLING = 0.5  # σ² changes by at most this factor in a round, so that the support can keep up
SLOW_COOLING = 0.8  # and by this one after a fit that ran out of steps

# An atom is allowed 1 / THRIFT of its energy. Its ridge then costs THRIFT σ², and it fades unless
# removing it, with all others refitted, would cost 4 THRIFT σ²: about the usual rho. That clears
# away the neighbours of a true atom, which a pooled clarity cannot tell from true ones.
THRIFT = 6.0
PATIENCE = (
    50  # from this round on variances are averaged ever longer, which stills flickering atoms
)
FEW = 5.0  # added to the count of atoms whose relative change must settle, for where it tends to 0
LEAST_SLAB = 4.0  # in variances of a look: a narrower slab could not be told from the spike
WIDEST_SLAB = 8.0  # in geometric means of the energies; Gaussian coefficients have 3.6
LEAST_CLARITY = 1e-6  # below this, a look would magnify float32's rounding into a signal
MOST_SHARE = 0.9  # of the atoms in use, as in message passing
NEAR_PASSES = 2  # on a grid the prior is pooled over 5 neighbours along each axis
WIDE_PASSES = 8  # the clarity comes from one random probe, and so needs about 25 atoms of a plane
FAR_SHARE = 0.03  # of a pooled value is the overall mean, so that an empty region can wake up
OUTCLASSED = 1.0  # a run is no rival if it costs more by this share of the price of all the atoms


class Data(NamedTuple):
    """What no round changes."""

    matrix: Implicit
    y: Array  # (n, c, q)
    known: Model
    strength: Array  # (m, p) the energy of each column of A over their mean


class _State(NamedTuple):
    """What is pooled is (n, 1), or (n, p) on a grid."""

    fits: Array  # (n, c + 1, p) to y, and in the last channel to the made-up data
    spread: Array  # (n, p) the variance that the fits allow each atom
    clarity: Array  # pooled: a look's precision, as a share of what it would be with no other atom
    share: Array  # pooled: of the atoms in use
    typical: Array  # (n, p) the geometric mean of their energies, in the units of the slab
    age: Array  # (n, 1) rounds so far
    marginals: Marginals
    model: Model  # each part is (n, 1)
    done: Array  # (n,)


def infer(
    engine: Engine, data: Data, skip: Array, options: Options
) -> tuple[Marginals, Model, Array]:
    """Each signal's marginals and prior, and whether its rounds settled. On a grid, κ is (n, p)."""
    xp, (_, q, p) = engine.xp, data.matrix.shape
    draws = probes(xp, 2, (1, 1, p), data.y), probes(xp, 3, (1, 1, q), data.y)
    step = functools.partial(_reweigh, engine, options, draws)
    first = _begin(xp, data, skip, options)
    early = engine.iterate(step, first, data, ROUNDS)

    # While σ² is high, close atoms merge into one between them, and no ridge parts them again. The
    # lasso often does, now that σ² is known. So the rounds start once more from its answer.
    noise, mean = early.model.noise, early.marginals.mean
    weight = (1 + mean.shape[1] ** 0.5) * xp.sqrt(noise / clamp(xp, data.strength, 1e-12, 1.0))
    x = proximal.lasso(engine, data.matrix, data.y, weight, mean, 1000, options.nonneg)
    restart = early._replace(
        fits=xp.concat([x, early.fits[:, -1:, :]], axis=1),
        spread=xp.maximum(power(xp, x) / (THRIFT * x.shape[1]), _least_spread(xp, data)),
        age=first.age,
        done=first.done,
    )
    state = _reconcile(xp, early, engine.iterate(step, restart, data, ROUNDS), data, options)
    model = state.model._replace(slab=_one_slab(xp, state, data))
    if options.grid is not None:
        model = model._replace(kappa=_kappa(xp, state, data, options))
    return state.marginals, model, state.done


def _reconcile(xp: Namespace, early: _State, late: _State, data: Data, options: Options) -> _State:
    """The cheaper of two runs, less sure wherever a serious rival differs from it.

    Each run takes its own support for granted, so its variances say nothing of a wrong one.
    """
    noise, kappa, slab = early.model
    rho = price(xp, noise, slab / noise, xp.minimum(kappa, 0.5), options)
    prices = [rho * total(xp, run.marginals.probability) for run in (early, late)]
    before, after = (
        paid + energy(xp, data.y - data.matrix.forward(xp, run.marginals.mean))
        for paid, run in zip(prices, (early, late), strict=True)
    )
    best: _State = choose_rows(xp, (after <= before)[:, 0], late, early)
    serious = xp.abs(after - before) <= OUTCLASSED * xp.minimum(*prices)
    dispute = squared(xp, late.marginals.mean - early.marginals.mean)
    variance = best.marginals.variance + xp.where(serious[:, None, :], dispute, 0.0)
    return best._replace(marginals=best.marginals._replace(variance=variance))


def _begin(xp: Namespace, data: Data, skip: Array, options: Options) -> _State:
    """A moderately sparse x that explains most of y. At a high σ² the fits are easy."""
    (n, c, _), p, floor = data.y.shape, data.strength.shape[1], noise_floor(xp, data.y)
    whole, rows = energy(xp, data.y) / c, data.matrix.rows(xp)
    zero, nothing = xp.zeros_like(whole), full(xp, (n, c, p), 0, whole)
    variance = xp.maximum(whole / p, floor)
    kappa = zero + FIRST_LOAD * recoverable(xp, rows, p) / p
    noise = xp.maximum(HOT_NOISE * whole / rows, _coldest(xp, data))
    pooled = zero if options.grid is None else nothing[:, 0, :]
    return _State(
        fits=full(xp, (n, c + 1, p), 0, data.y),
        spread=xp.maximum(variance * data.strength, _least_spread(xp, data)),
        clarity=pooled,
        share=pooled + kappa,
        typical=nothing[:, 0, :] + variance / kappa,
        age=zero,
        marginals=Marginals(xp.astype(nothing, data.y.dtype), nothing, nothing[:, 0, :]),
        model=Model(noise, kappa, variance / kappa),
        done=skip | (whole[:, 0] == 0),
    )


def _coldest(xp: Namespace, data: Data) -> Array:
    least = max(noise_floor(xp, data.y), COLDEST)
    return least if data.known.noise is None else xp.maximum(data.known.noise, least)


def _least_spread(xp: Namespace, data: Data) -> float:
    """So small that all atoms together add no more than rounding; but a ridge stays finite."""
    return float(noise_floor(xp, data.y) / data.strength.shape[1])


def _pool(xp: Namespace, values: Array, grid: tuple[int, ...] | None, passes: int) -> Array:
    """The mean of (n, p) values; on a grid, mostly of each atom's neighbourhood.

    A pass averages by (¼, ½, ¼) along each axis, and the edges wrap around.
    """
    overall = xp.mean(values, axis=1, keepdims=True)
    if grid is None:
        return overall
    field = xp.reshape(values, (values.shape[0], *grid))
    for axis in list(range(1, field.ndim)) * passes:
        field = (xp.roll(field, 1, axis=axis) + xp.roll(field, -1, axis=axis) + 2 * field) / 4
    return (1 - FAR_SHARE) * xp.reshape(field, values.shape) + FAR_SHARE * overall


def _kappa(xp: Namespace, state: _State, data: Data, options: Options) -> Array:
    """Each atom's prior probability. On a grid, a given one leans as its neighbours do."""
    given = data.known.kappa
    if given is None or options.grid is None:
        return state.share if given is None else given
    return xp.minimum(given * state.share / state.model.kappa, MOST_SHARE)


def _fit_twice(engine: Engine, draws: tuple[Array, Array], state: _State, data: Data) -> Descent:
    """Fit y, and as one more channel the data made up from the present variances."""
    xp, matrix, noise = engine.xp, data.matrix, state.model.noise
    made_up = matrix.forward(xp, xp.sqrt(state.spread)[:, None, :] * draws[0])
    made_up = made_up + (xp.sqrt(noise) * matrix.measured(xp))[:, None, :] * draws[1]
    enough = ENOUGH * noise * xp.mean(state.clarity, axis=1, keepdims=True)
    both = Quadratic(matrix, xp.concat([data.y, made_up], axis=1), noise / state.spread, enough)
    return conjugate.minimise(engine, both, state.fits, data.strength > 0, PROGRESS)


def _clarity(xp: Namespace, state: _State, data: Data, made_up: Array, options: Options) -> Array:
    """How much of each atom the others cannot imitate, from the made-up fit's correlations.

    Their expected energy is σ² · clarity, less the share that the atom's own fit absorbs.
    """
    noise = state.model.noise
    found = power(xp, made_up) / noise
    left = xp.where(data.strength > 0, 1 / (1 + state.spread * state.clarity / noise), 0.0)
    found, left = (_pool(xp, a, options.grid, WIDE_PASSES) for a in (found, left))
    return clamp(xp, ratio(xp, found, left), LEAST_CLARITY, 1.0)


def _denoise(
    xp: Namespace, look: Array, variance: Array, slab: Array, kappa: Array, options: Options
) -> Marginals:
    """The marginals, given a look at x with this variance. The slab and κ may differ by atom."""
    dimensions = float(options.channels * options.parts)
    # Of the config, the denoiser reads only these two.
    config = Config._make([None] * len(Config._fields))
    config = config._replace(nonneg=options.nonneg, dimensions=dimensions)
    variance, slab, kappa = (a[:, None, :] for a in (variance, slab, kappa))
    (sharpness, _, width), breadth = messages.denoiser(
        xp, config, variance, Slab(slab, xp.zeros_like(variance[:, :, :1]))
    )
    z = look * sharpness
    own = squared(xp, z)
    pooled = dimensions * xp.mean(own, axis=1, keepdims=True)
    log_odds = xp.log(kappa / (1 - kappa)) + breadth
    present, mean, variance = messages.denoise(xp, config, z, own, pooled, width, log_odds)
    return Marginals(mean, variance, present[:, 0, :])


def _typical(
    xp: Namespace, marginals: Marginals, data: Data, pool: Callable[[Array], Array]
) -> Array:
    """The geometric mean energy of the atoms in use, in the units of the slab.

    Only means count, and sure ones most: else atoms that A hardly sees would set the slab.
    """
    size = power(xp, marginals.mean) / data.y.shape[1]
    sure = xp.where(data.strength > 0, marginals.probability**2, 0.0)
    logs = xp.log(ratio(xp, size, sure * data.strength) + max(noise_floor(xp, data.y), COLDEST))
    return xp.exp(ratio(xp, pool(sure * logs), pool(sure)))


def _one_slab(xp: Namespace, state: _State, data: Data) -> Array:
    """The one Gaussian slab that best stands for the atoms in a sparse objective: (n, 1).

    That is their mean energy, unless a few giants dominate it, as in a photo. Such a slab would
    leave weak atoms unchecked. It is then narrowed, but no further than to where its ridge shrinks
    x by as much as the noise disturbs it.
    """
    noise, _, slab = state.model
    typical = _typical(xp, state.marginals, data, functools.partial(total, xp))
    return xp.minimum(slab, xp.maximum(WIDEST_SLAB * typical, xp.sqrt(slab) * xp.sqrt(noise)))


def _next_noise(xp: Namespace, state: _State, data: Data, fit: Descent, count: Array) -> Array:
    """If σ² is right, y and the made-up data leave the same misfit."""
    c, p = data.y.shape[1], data.strength.shape[1]
    ours, theirs = energy(xp, fit.residual[:, :c, :]) / c, energy(xp, fit.residual[:, c:, :])
    excess = ratio(xp, ours, theirs)
    excess = xp.where(fit.done[:, None], excess, xp.maximum(excess, SLOW_COOLING))
    if data.known.noise is None:
        # More atoms than y can locate have fitted the noise. Their small misfit proves nothing.
        crowded = count > recoverable(xp, data.matrix.rows(xp), p)
        excess = xp.where(crowded, xp.maximum(excess, 1.0), excess)
    else:
        excess = xp.minimum(excess, SLOW_COOLING)
    noise = state.model.noise * clamp(xp, excess, COOLING, 1 / COOLING)
    return xp.maximum(noise, _coldest(xp, data))


def _reweigh(
    engine: Engine, options: Options, draws: tuple[Array, Array], state: _State, data: Data
) -> _State:
    """One round: fit, denoise each atom's look, and allow it the variance that it then needs."""
    xp, c, p = engine.xp, data.y.shape[1], data.strength.shape[1]
    old, strength, floor = state.model, data.strength, max(noise_floor(xp, data.y), COLDEST)
    near = functools.partial(_pool, xp, grid=options.grid, passes=NEAR_PASSES)
    fit = _fit_twice(engine, draws, state, data)
    x, clarity = fit.x[:, :c, :], _clarity(xp, state, data, fit.correlation[:, c:, :], options)

    # The look is the fit with the atom's own shrinkage undone. The slab widens for an atom that is
    # large already, which gives it the exponential tail that a photo's coefficients need. A heavier
    # one would let an atom that A hardly sees stand in for a strong one, with a huge coefficient.
    look, precision = x + fit.correlation[:, :c, :] / clarity[:, None, :], clarity / old.noise
    slab = state.typical * strength
    slab = slab + xp.sqrt(slab) * xp.sqrt(power(xp, x) / c)
    if data.known.slab is not None and options.grid is None:
        slab = data.known.slab * strength
    marginals = _denoise(xp, look, 1 / precision, slab, _kappa(xp, state, data, options), options)
    present, size = marginals.probability, power(xp, marginals.mean) / c
    variance = xp.mean(marginals.variance, axis=1)

    wanted = (size + present * variance) / THRIFT
    pace = 1 / xp.maximum(state.age - PATIENCE, 2.0)
    spread = (pace * xp.sqrt(wanted) + (1 - pace) * xp.sqrt(state.spread)) ** 2
    spread = xp.maximum(spread, _least_spread(xp, data))
    share = clamp(xp, near(present), 0.5 / p, MOST_SHARE)
    # The least slab is for atoms of the usual strength. Weaker ones could not disprove it.
    least = ratio(xp, LEAST_SLAB * p, total(xp, precision * strength)) * xp.minimum(strength, 1.0)
    typical = xp.maximum(_typical(xp, marginals, data, near), least)

    count = xp.maximum(total(xp, present), 0.5)
    model = Model(
        noise=_next_noise(xp, state, data, fit, count),
        kappa=xp.minimum(count / p, MOST_SHARE),
        slab=xp.maximum(slab_energy(xp, size + variance, strength) / count, floor),
    )
    movement = total(xp, precision * power(xp, marginals.mean - state.marginals.mean)) / (c * count)
    drift = (model.noise / old.noise - 1) ** 2
    drift = drift + ((model.kappa - old.kappa) * p / (count + FEW)) ** 2
    movement = xp.where(model.noise <= floor, 0.0, movement)  # in an exact fit, that is rounding
    done = (drift / SETTLED_DRIFT**2 + movement / SETTLED_MOVEMENT <= 1)[:, 0]
    return _State(fit.x, spread, clarity, share, typical, state.age + 1, marginals, model, done)
