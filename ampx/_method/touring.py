"""How a walk is laid out: in stretches that restart near the best support."""

import math
from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Namespace, Options, Task
from ampx._base.rows import constant, count_true, count_up, energy, power, total
from ampx._inference import evidence
from ampx._inference.evidence import NARROWEST_SLAB, QUIET_MEASUREMENTS, QUIET_NOISE, Case
from ampx._inference.model import Marginals, Model, complete, noise_floor, penalties
from ampx._search import draws, walk
from ampx._search.draws import Climate, Rules
from ampx._search.walk import Stretch, Tally

DROPPED = 5.0  # a restart drops about this many of the best support's atoms, or half of them
DOUBT = 15.0  # there is doubt if the variance of x is more than this many σ² an atom

# With x ≥ 0, one atom of a fit tends to stand for several true ones that are alike, and to carry
# their sum. So the coefficients of the fits overstate the slab's variance, by about this factor.
MERGED = 2.0
POSITIVE = math.log(2)  # a half-Gaussian slab has twice the density

# Among many atoms, a walk sees only a few of the countless supports that are each a little less
# likely than the best. Averaging with flattened probabilities makes up for those that it misses.
FLATTEST = 0.3
COVERED_ATOMS, COUNTLESS_ATOMS = 16, 64

# If noise is more than this share of y, the posterior is spread so wide that no few supports stand
# for it. But then the walk moves freely. With draws in proportion to the root of the odds, it
# visits supports about as often as they are likely, and its visits need hardly any weights.
WEAK_SIGNAL = 0.2
HOT, FLAT = 2.0, 0.02

# A walk magnifies the least change of its parameters. So they are rounded to this many steps an
# octave, which drops the last bits, where a batch's sums differ from a single signal's.
STEPS_AN_OCTAVE = 4


class Itinerary(NamedTuple):
    first: int  # steps in the first stretch
    each: int  # steps in each further one
    stretches: int
    hurried: bool  # whether to stop early where there is no doubt

    @property
    def steps(self) -> int:
        return self.first + self.each * (self.stretches - 1)


FULL = Itinerary(25, 100, 9, hurried=False)
BRIEF = Itinerary(20, 30, 4, hurried=True)
IF_IN_DOUBT = FULL._replace(hurried=True)


class _Tour(NamedTuple):
    tally: Tally
    start: Array  # (n, p) of the next stretch
    model: Model
    done: Array


def under_a_prior(
    engine: Engine,
    case: Case,
    start: Array,
    model: Model,
    skip: Array,
    itinerary: Itinerary,
    options: Options,
) -> tuple[Array, Model, Marginals, Array]:
    """Walk on log p(y, support), and learn the prior on the way.

    Returns the likeliest support, the estimates, the marginals, and whether there was doubt.
    """
    xp, p = engine.xp, start.shape[1]
    rules = _rules(xp, case.y, p, options)._replace(
        learn_noise=case.known.noise is None,
        learn_size=case.known.kappa is None,
        volume=options.parts * options.channels / 2,
        averaging=True,
    )

    def stretch(tour: _Tour, fixed: tuple[Case, Climate]) -> _Tour:
        (noise, kappa, slab), (case, climate) = tour.model, fixed
        prior = complete(case.known, Model(_rounded(xp, noise), kappa, _rounded(xp, slab)))
        prior = prior._replace(noise=xp.maximum(prior.noise, climate.floor / climate.entries))
        ridge = penalties(xp, prior, case.column_energy, options)[0]
        bias = rules.volume * xp.log(ridge) + POSITIVE * options.nonneg
        if case.known.kappa is not None:
            bias = bias + xp.log(case.known.kappa) - xp.log1p(-case.known.kappa)
        course = Stretch(case.y, ridge, bias, tour.start, _stop(xp, tour, itinerary), climate)
        tally = engine.walk(case.matrix, course, tour.tally, rules, options)

        count = total(xp, tally.probability)
        second = power(xp, tally.mean) + xp.sum(tally.between, axis=1)
        model = evidence.from_moments(xp, case, second, tally.misfit, tally.freedom, count)
        if options.nonneg:
            model = model._replace(
                slab=xp.maximum(model.slab / MERGED, NARROWEST_SLAB * model.noise)
            )
        noise = model.noise if case.known.noise is None else case.known.noise
        variance = total(xp, xp.mean(tally.between, axis=1) + tally.within)
        certain = ((variance < DOUBT * noise * (count + 1)) & (tally.step == itinerary.first))[:, 0]
        done = certain & itinerary.hurried
        return _Tour(tally, _restart(xp, tally, options), model, done)

    first = _Tour(walk.blank_tally(xp, case.y, start, itinerary.steps, True), start, model, skip)
    fixed = case, _climate_for_averages(xp, case, model, options)
    tally, _, model, _ = engine.iterate(stretch, first, fixed, itinerary.stretches)
    variance = tally.between + tally.within[:, None, :]
    marginals = Marginals(tally.mean, variance, tally.probability)
    return tally.best, model, marginals, tally.step[:, 0] > itinerary.first


def on_a_cost(
    engine: Engine, matrix: Dense, task: Task, itinerary: Itinerary, options: Options
) -> Array:
    """Walk on a given cost from ``task.start``, and return the cheapest support that was seen."""
    xp, p = engine.xp, task.start.shape[1]
    rules = _rules(xp, task.y, p, options)

    def stretch(tour: _Tour, fixed: tuple[Dense, Task]) -> _Tour:
        matrix, task = fixed
        before = xp.where(tour.tally.step == 0, tour.start, tour.tally.best) > 0
        noise, rho = noise_of_prices(xp, task), xp.maximum(task.rho, 0.0)
        climate = _climate(xp, task.y, noise, xp.ones_like(noise))
        bias = -xp.minimum(rho / noise, 1e15) * rules.sharpness + xp.zeros_like(task.ridge)
        course = Stretch(task.y, task.ridge, bias, tour.start, _stop(xp, tour, itinerary), climate)
        tally = engine.walk(matrix, course, tour.tally, rules, options)
        # In a hurry, it goes on only for as long as it finds cheaper supports.
        fruitless = xp.all((tally.best > 0) == before, axis=1) & itinerary.hurried
        return _Tour(tally, _restart(xp, tally, options), tour.model, fruitless)

    tally = walk.blank_tally(xp, task.y, task.start, itinerary.steps, False)
    skip = xp.zeros_like(task.start[:, 0] > 0) if task.skip is None else task.skip
    fixed = matrix, task._replace(start=None, skip=None)
    tour = engine.iterate(
        stretch, _Tour(tally, task.start, Model(), skip), fixed, itinerary.stretches
    )
    return tour.tally.best


def noise_of_prices(xp: Namespace, task: Task) -> Array:
    """The (m, 1) σ² for which a typical rho would be the usual price of an atom.

    The mean is geometric, so that a few forbidden atoms do not decide it.
    """
    logs = xp.log(xp.maximum(task.rho, noise_floor(xp, task.y)))
    return xp.exp(xp.mean(logs, axis=1, keepdims=True)) / (2 * math.log(task.ridge.shape[1]) + 4)


def _rules(xp: Namespace, y: Array, p: int, options: Options) -> Rules:
    """Those for a given cost."""
    return Rules(
        nonneg=options.nonneg,
        learn_noise=False,
        learn_size=False,
        sharpness=options.parts / 2,
        volume=0.0,
        hush=QUIET_MEASUREMENTS / 2,
        averaging=False,
        p=float(p),
        eps=float(xp.finfo(y.dtype).eps),
    )


def _climate(xp: Namespace, y: Array, noise: Array, rows: Array) -> Climate:
    # The walk follows the misfit by adding up gains, each with a rounding error of this order.
    whole = xp.maximum(_rounded(xp, energy(xp, y)), 1.0)
    zero = xp.zeros_like(whole)
    floor = float(xp.finfo(y.dtype).eps) * whole
    noise = zero if noise is None else noise + zero
    return Climate(noise, rows * y.shape[1] + zero, QUIET_NOISE * whole, floor, zero + 1, zero + 1)


def _climate_for_averages(xp: Namespace, case: Case, model: Model, options: Options) -> Climate:
    climate, p = _climate(xp, case.y, case.known.noise, case.rows), case.column_energy.shape[1]
    countless = math.log(max(p / COVERED_ATOMS, 1)) / math.log(COUNTLESS_ATOMS / COVERED_ATOMS)
    climate = climate._replace(flatten=climate.flatten * FLATTEST ** min(countless, 1.0))
    if countless < 1 or not options.posterior:
        return climate
    weak = complete(case.known, model).noise * climate.entries > WEAK_SIGNAL * energy(xp, case.y)
    heat, flatten = xp.where(weak, HOT, climate.heat), xp.where(weak, FLAT, climate.flatten)
    return climate._replace(heat=heat, flatten=flatten)


def _rounded(xp: Namespace, positive: Array) -> Array:
    return 2 ** (xp.round(xp.log2(positive) * STEPS_AN_OCTAVE) / STEPS_AN_OCTAVE)


def _stop(xp: Namespace, tour: _Tour, itinerary: Itinerary) -> Array:
    step = tour.tally.step
    ahead = xp.where(step == 0, step + itinerary.first, step + itinerary.each)
    return xp.where(tour.done[:, None], step, ahead)


def _restart(xp: Namespace, tally: Tally, options: Options) -> Array:
    """The best support, less some atoms at random."""
    p = tally.best.shape[1]
    # All who go on have taken the same number of steps, and so share their luck.
    index = count_up(xp, p, tally.best)
    shift = (xp.astype(xp.max(tally.step), index.dtype) + draws.SHIFTS // 2) % draws.SHIFTS
    table = constant(xp, draws.gumbels(p, options.real_dtype), tally.best)
    uniform = xp.exp(-xp.exp(-xp.take(table, shift + index, axis=0)))
    chance = xp.minimum(DROPPED / count_true(xp, tally.best > 0, uniform.dtype), 0.5)
    return xp.where(uniform > chance, tally.best, 0.0)
