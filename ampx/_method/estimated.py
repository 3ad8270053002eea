"""The steps for a prior that must be estimated, in working units.

A signal goes through a few legs. Each has its own start, and alternates between a search and a new
estimate of the prior; the least surprising fit stays. On correlated atoms a walk goes on from
there. Every choice depends on A and that signal alone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options, Task
from ampx._base.rows import energy, full, magnitude, power
from ampx._base.status import Status
from ampx._inference import evidence
from ampx._inference.evidence import NARROWEST_SLAB, SPARE_ATOMS, Case
from ampx._inference.model import (
    PROHIBITIVE,
    Marginals,
    Model,
    complete,
    leaning,
    noise_floor,
    penalties,
    recoverable,
    slab_energy,
)
from ampx._inference.passing import MOST_LOAD
from ampx._method import starts, touring

# A fit is convincing if it is less surprising than plain noise by this much a measurement, and
# implausible if it is more so by as much. The margin is for signals near the limit of recovery,
# whose one best support understates the evidence for them.
CLEAR_SURPRISE = 0.4

# Two fits tie within this margin, and the earlier stays. Otherwise rounding would choose between
# two routes to one support.
TIED_SURPRISE = 0.5
ASTRAY = 30.0  # by more than this, a fit is not a near rival but a failure
NEARER = 1.01  # likewise for the ratio of two squared distances

# The greedy path lowers σ² by at least this factor from one search to the next.
PATH_STEP = 2.0
PATH_LOAD = 0.15  # with σ known there is no path, and κ starts at this share of what is recoverable
PATH_DEPTH = 64.0  # with σ² this far below the residual's variance, no atom is left to find
PATH_OVERSHOOT = 8  # it ends this many atoms past twice the size of the best fit
MOST_SEARCHES = 60  # in one leg

# The prior is estimated again if the residual's variance is below this share of σ², as happens
# when there is no noise and message passing stops on its way down.
STALE_NOISE = 0.25

FEW_ATOMS = 6  # a walk soon rearranges this many, and needs no convex start
LIKELY = 0.25  # after a walk, atoms with a higher inclusion probability start a search
LENIENT_KAPPA, LENIENT_SLAB = 16.0, 4.0  # the lenient prior multiplies κ, and divides the slab


class _Trial(NamedTuple):
    """A fit, with the estimates under which it is a local minimum."""

    fit: Fit
    model: Model
    surprise: Array  # (n,)


class _Leg(NamedTuple):
    """A leg under way."""

    best: _Trial  # of all legs so far
    start: Array  # (n, p) of the next search
    model: Model  # for the next search
    cooling: Array  # (n,) whether this is the greedy path, on which σ² must fall
    closed: Array  # (n,) whether the start fits exactly, so that no atom may enter
    to_beat: Array  # (n,) any other leg ends with a search that is no less surprising than this
    done: Array  # (n,)


class _Quest(NamedTuple):
    """What one leg hands to the next."""

    leg: _Leg
    trusted: Array  # (n,) the answer of message passing needs no second opinion
    walked: Array  # (n,)
    doubtful: Array  # (n,) the walk found supports that differ and fit about as well
    marginals: Marginals  # those of message passing, or of the walk once there was one
    rival: _Trial  # after a doubtful walk: the fit that the next must come nearer to the mean than


class _Setting(NamedTuple):
    """What no leg changes."""

    case: Case
    incoherent: Array  # (m,)
    lean: Array  # (n, p) what a grid adds to each atom's log-odds, or None


def infer(
    engine: Engine, matrix: Dense, y: Array, known: Model, strength: Array, options: Options
) -> tuple[Fit, Model, Marginals]:
    """A fit, the prior whose cost it minimises, and what is believed of each atom."""
    case = Case(matrix, y, known, strength, *evidence.count_rows(engine, matrix, y))
    guess = starts.guess_if_helpful(engine, case, options)
    return _take_legs(engine, case, guess, options)


def average(
    engine: Engine, matrix: Dense, y: Array, known: Model, strength: Array, options: Options
) -> tuple[Marginals, Array, Array]:
    """The posterior's marginals, with σ² and a status."""
    xp, spectrum = engine.xp, matrix.rotation()
    case = Case(matrix, y, known, strength, *evidence.count_rows(engine, matrix, y))
    guess = starts.guess_if_helpful(engine, case, options)
    marginals, status = guess.marginals, full(xp, guess.sound.shape, 0, y, xp.int32)
    if engine.maybe(~guess.sound):
        variance = xp.where(guess.sound[:, None, None], marginals.variance, _ignorance(xp, case))
        marginals = marginals._replace(variance=variance)
    found = marginals, guess.model.noise, status
    wide = not _could_be_dense(case)
    if options.incoherent and wide:
        return found

    def by_walking(_: object, fixed: tuple[Case, starts.Guess]) -> tuple[Marginals, Array, Array]:
        fit, model, marginals = _take_legs(engine, *fixed, options)
        doubtful = fit.status == int(Status.ILL_CONDITIONED)
        return marginals, model.noise, xp.where(doubtful, fit.status, 0)

    # On a wide incoherent matrix, no search recovers what message passing could not.
    final = spectrum.is_random_like() & (guess.sound | (spectrum.is_incoherent() & wide))
    averaged: tuple[Marginals, Array, Array] = engine.when(~final, by_walking, found, (case, guess))
    return averaged


def _take_legs(
    engine: Engine, case: Case, guess: starts.Guess, options: Options
) -> tuple[Fit, Model, Marginals]:
    xp, spectrum = engine.xp, case.matrix.rotation()
    believed = guess.sound & spectrum.is_random_like()
    model, lean = _read_guess(xp, case, guess, believed, options)
    setting = _Setting(case, spectrum.is_incoherent(), lean)

    def from_messages(quest: _Quest, _: _Setting) -> _Quest:
        return quest

    def along_the_path(quest: _Quest, setting: _Setting) -> _Quest:
        trusted = _is_trusted(xp, setting, guess.start, quest.leg.best, options)
        trusted = trusted if options.grid is None else trusted | believed
        return _along_the_path(engine, options, quest._replace(trusted=trusted), setting)

    later: list[Callable[..., _Quest]] = [_from_all_atoms] if _could_be_dense(case) else []
    if _walks(options):
        later += [_from_the_lasso, _from_a_walk]
    if _walks(options) and not options.posterior:
        later += [_from_likely_atoms, functools.partial(_from_likely_atoms, lenient=True)]
    bound = (functools.partial(plan, engine, options) for plan in (*later, _from_the_best))

    def run(quest: _Quest, setting: _Setting) -> _Quest:
        step = functools.partial(_search_and_estimate, engine, options)
        light = setting._replace(case=setting.case._replace(matrix=case.matrix.for_search()))
        return quest._replace(leg=engine.iterate(step, quest.leg, light, MOST_SEARCHES))

    nobody = xp.zeros_like(believed)
    fit = starts.blank_fit(xp, case.y, case.strength.shape[1], case.strength)
    blank = _Trial(fit, model, fit.cost)
    once = _Leg(blank, guess.start, model, nobody, nobody, to_beat=-fit.cost, done=~guess.sound)
    first = _Quest(once, nobody, nobody, nobody, guess.marginals, blank)
    quest = engine.in_turn((from_messages, along_the_path, *bound), run, first, setting)

    best, marginals = quest.leg.best, quest.marginals
    if engine.maybe(~quest.trusted):
        believed = believed & (quest.trusted | starts.agrees(xp, guess.start, best.fit))
        # Past the limit of recovery no fit convinces, and the rounds know best how much is lost.
        unconvincing = best.surprise > _as_noise(xp, case, options, margin=-CLEAR_SURPRISE)
        kept = xp.any(guess.marginals.variance > 0, axis=(1, 2))
        believed = believed | (kept & unconvincing & setting.incoherent)
        own = _marginals_of_fit(xp, case, best, options)
        marginals = engine.choose(believed | quest.walked, marginals, own)
    return best.fit, _prior(xp, setting, best.model), marginals


def _walks(options: Options) -> bool:
    """False if it is known beforehand that no signal will walk."""
    return not options.incoherent or options.method == "thorough" or options.posterior


def _could_be_dense(case: Case) -> bool:
    """False if the shape alone rules out `evidence.may_be_dense`."""
    return bool(case.strength.shape[1] <= SPARE_ATOMS * case.y.shape[2] + 1)


def _read_guess(
    xp: Namespace, case: Case, guess: starts.Guess, believed: Array, options: Options
) -> tuple[Model, Array]:
    """The estimates of message passing as the first search takes them, and the grid's lean."""
    # Message passing gave all normalised atoms one slab; the prior gives one to those of A.
    tiny, (noise, kappa, slab) = noise_floor(xp, case.y), guess.model
    in_units = slab_energy(xp, guess.start**2, case.strength)
    slab = slab * (in_units + tiny) / (energy(xp, guess.start) + tiny)
    overall = xp.minimum(xp.mean(kappa, axis=1, keepdims=True), 0.5)
    lean = None
    if options.grid is not None:
        flat = overall if case.known.kappa is None else case.known.kappa
        lean = xp.log(kappa / (1 - kappa)) - xp.log(flat / (1 - flat))
        lean = xp.where(believed[:, None], xp.broadcast_to(lean, guess.start.shape), 0.0)
    return Model(noise, overall, slab), lean


def _prior(xp: Namespace, setting: _Setting, estimates: Model) -> Model:
    """What is known, the estimates for the rest, and each atom's own κ on a grid."""
    model = complete(setting.case.known, estimates)._replace(noise=estimates.noise)
    return model if setting.lean is None else leaning(xp, model, setting.lean)


def _is_trusted(
    xp: Namespace, setting: _Setting, start: Array, trial: _Trial, options: Options
) -> Array:
    """Whether the search bore message passing out, on a matrix where that is enough."""
    case = setting.case
    plausible = trial.surprise < _as_noise(xp, case, options, margin=CLEAR_SURPRISE)
    dense = evidence.may_be_dense(case) & (trial.model.kappa > 0.25)
    trusted = setting.incoherent & starts.agrees(xp, start, trial.fit) & plausible & ~dense[:, 0]
    return trusted & (options.method == "auto")


def _as_noise(xp: Namespace, case: Case, options: Options, margin: float) -> Array:
    """The surprise of plain noise, plus a margin for each real number measured."""
    numbers = options.parts * options.channels * case.rows[:, 0]
    return evidence.as_noise(xp, case, options) + margin * numbers


def _with_noise(xp: Namespace, case: Case, model: Model) -> Model:
    """The estimates, but the known σ² if there is one."""
    noise = case.known.noise
    return model if noise is None else model._replace(noise=noise + xp.zeros_like(model.noise))


def _begin_leg(
    xp: Namespace, quest: _Quest, wanted: Array, start: Array, model: Model, to_beat: float
) -> _Quest:
    """With −∞ to beat, the leg is one search; with ∞, it goes on for as long as it improves."""
    bar = xp.full_like(quest.leg.to_beat, to_beat)
    nobody = xp.zeros_like(wanted)
    leg = _Leg(quest.leg.best, start, model, nobody, nobody, bar, done=~wanted)
    return quest._replace(leg=leg)


def _dethroned(xp: Namespace, case: Case, quest: _Quest) -> _Quest:
    """The first fit of the leg that begins will replace the best, unless it is far worse.

    That happens if rounding leads a search astray.
    """
    best = quest.leg.best
    handicap = xp.where(quest.leg.done, 0.0, ASTRAY + CLEAR_SURPRISE * case.rows[:, 0])
    best = best._replace(surprise=best.surprise + handicap)
    return quest._replace(leg=quest.leg._replace(best=best))


def _along_the_path(engine: Engine, options: Options, quest: _Quest, setting: _Setting) -> _Quest:
    """Begin with no atoms. Unless σ is known, take all of y for noise, and then ever less of it."""
    xp, case, wanted = engine.xp, setting.case, ~quest.trusted
    if not engine.maybe(wanted):
        return quest
    whole = xp.maximum(energy(xp, case.y) / options.channels, noise_floor(xp, case.y))
    p = case.strength.shape[1]
    model = Model(whole / case.rows, xp.full_like(whole, 0.5 / p), whole)
    if case.known.noise is not None:  # the search itself takes the strongest atoms first
        kappa = PATH_LOAD * recoverable(xp, case.rows, p) / p
        model = _with_noise(xp, case, model._replace(kappa=kappa))
    quest = _begin_leg(xp, quest, wanted, xp.zeros_like(quest.leg.start), model, xp.inf)
    return quest._replace(leg=quest.leg._replace(cooling=wanted & (case.known.noise is None)))


def _from_all_atoms(engine: Engine, options: Options, quest: _Quest, setting: _Setting) -> _Quest:
    """Begin with least squares, where y determines that."""
    xp, case = engine.xp, setting.case
    wanted = ~quest.trusted & evidence.may_be_dense(case)[:, 0]
    if not engine.maybe(wanted):
        return quest
    floor, p = noise_floor(xp, case.y), case.strength.shape[1]
    slab = xp.maximum(energy(xp, case.y) / (options.channels * p), floor)
    model = _with_noise(xp, case, Model(xp.full_like(slab, floor), xp.full_like(slab, 0.5), slab))
    return _begin_leg(xp, quest, wanted, xp.ones_like(quest.leg.start), model, xp.inf)


def _from_the_lasso(engine: Engine, options: Options, quest: _Quest, setting: _Setting) -> _Quest:
    """On correlated atoms, begin with the convex start if the best fit has more than a few."""
    xp, case, best = engine.xp, setting.case, quest.leg.best
    wanted = ~quest.trusted & (~setting.incoherent | (options.method == "thorough"))
    if not engine.maybe(wanted):
        return quest
    wanted = wanted & (evidence.size(xp, best.fit)[:, 0] > FEW_ATOMS)
    model = _with_noise(xp, case, evidence.estimate(xp, case, best.fit))
    start = starts.from_lasso(engine, case.matrix, case.y, model, wanted, options)
    return _begin_leg(xp, quest, wanted, start, model, xp.inf)


def _from_a_walk(engine: Engine, options: Options, quest: _Quest, setting: _Setting) -> _Quest:
    """Walk on from the best fit, and descend from the likeliest support under the walk's prior."""
    xp, case, best = engine.xp, setting.case, quest.leg.best
    thorough = options.method == "thorough" or options.posterior
    wanted = ~quest.trusted & (~setting.incoherent | thorough)
    if not engine.maybe(wanted):
        return quest
    wanted = wanted & ~evidence.is_exact(xp, case, best.fit)[:, 0]
    itinerary = touring.FULL if thorough else touring.IF_IN_DOUBT

    def walk(found: tuple[Array, Model, Marginals, Array], case: Case) -> object:
        start, model, _, wanted = found
        return touring.under_a_prior(engine, case, start, model, ~wanted, itinerary, options)

    found = (
        magnitude(xp, best.fit.x),
        evidence.estimate(xp, case, best.fit),
        quest.marginals,
        wanted,
    )
    light = case._replace(matrix=case.matrix.for_search())
    start, model, marginals, doubtful = engine.when(wanted, walk, found, light)
    quest = quest._replace(walked=wanted, doubtful=doubtful, marginals=marginals)
    quest = _begin_leg(xp, quest, wanted, start, _with_noise(xp, case, model), -xp.inf)
    return _dethroned(xp, case, quest)


def _from_likely_atoms(
    engine: Engine, options: Options, quest: _Quest, setting: _Setting, lenient: bool = False
) -> _Quest:
    """Where the walk left doubt, descend from the atoms that it often had.

    No sparse x is then sure to be right. One with a few more atoms, held closer together, can hedge
    between the rivals, so the second try is under a more lenient prior.
    """
    xp, marginals = engine.xp, quest.marginals
    if not engine.maybe(quest.doubtful):
        return quest
    best = _nearer(engine, setting.case, quest) if lenient else quest.leg.best
    noise, kappa, slab = best.model
    if lenient:
        kappa = xp.maximum(xp.minimum(LENIENT_KAPPA * kappa, 0.5), kappa)
        slab = xp.maximum(slab / LENIENT_SLAB, NARROWEST_SLAB * noise)
    start = xp.where(marginals.probability > LIKELY, magnitude(xp, marginals.mean), 0.0)
    quest = quest._replace(leg=quest.leg._replace(best=best), rival=best)
    quest = _begin_leg(xp, quest, quest.doubtful, start, Model(noise, kappa, slab), -xp.inf)
    return _dethroned(xp, setting.case, quest)


def _nearer(engine: Engine, case: Case, quest: _Quest) -> _Trial:
    """Of the last fit and its rival, the one nearer to the posterior mean.

    That has the smaller expected error, which is a better guide than costs that differ by chance.
    """
    xp = engine.xp
    last, theirs = (
        slab_energy(xp, power(xp, trial.fit.x - quest.marginals.mean), case.strength)[:, 0]
        for trial in (quest.leg.best, quest.rival)
    )
    rival = quest.doubtful & (theirs <= NEARER * last)
    nearer: _Trial = engine.choose(rival, quest.rival, quest.leg.best)
    return nearer


def _from_the_best(engine: Engine, options: Options, quest: _Quest, setting: _Setting) -> _Quest:
    """Estimate the prior from the best fit, so that the answer is a minimum under its own prior."""
    xp, case, best = engine.xp, setting.case, quest.leg.best
    if _walks(options) and not options.posterior and engine.maybe(quest.doubtful):
        best = _nearer(engine, case, quest)
        quest = quest._replace(leg=quest.leg._replace(best=best))
    model = _with_noise(xp, case, evidence.estimate(xp, case, best.fit))
    closed, stale = _is_closed(xp, case, best.fit), model.noise < STALE_NOISE * best.model.noise
    wanted = ~(quest.trusted | quest.walked) | stale[:, 0] | closed
    if not engine.maybe(wanted):
        return quest
    quest = _begin_leg(xp, quest, wanted, starts.from_fit(xp, best.fit), model, xp.inf)
    return _dethroned(xp, case, quest._replace(leg=quest.leg._replace(closed=closed)))


def _search_and_estimate(engine: Engine, options: Options, leg: _Leg, setting: _Setting) -> _Leg:
    """One step of any leg."""
    xp, case = engine.xp, setting.case
    ridge, rho = penalties(xp, _prior(xp, setting, leg.model), case.strength, options)
    if engine.maybe(leg.closed):  # with nothing left to explain, any gain would be rounding
        rho = xp.where(leg.closed[:, None] & (leg.start == 0), PROHIBITIVE, rho)
    fit = starts.search(engine, case.matrix, Task(case.y, ridge, rho, leg.start, leg.done), options)
    trial = _Trial(fit, leg.model, evidence.surprise(xp, case, fit, options))
    better = (trial.surprise + TIED_SURPRISE < leg.best.surprise) | xp.isinf(leg.best.surprise)
    best = engine.choose(better, trial, leg.best)

    estimates = evidence.estimate(xp, case, fit)
    model, done = _with_noise(xp, case, estimates), ~(trial.surprise < leg.to_beat - TIED_SURPRISE)
    if case.known.noise is None and engine.maybe(leg.cooling):
        cooled, ended = _cool(xp, setting, trial, estimates, best, options)
        model, done = engine.choose(leg.cooling, (cooled, ended), (model, done))
    closed = _is_closed(xp, case, fit)
    return _Leg(best, starts.from_fit(xp, fit), model, leg.cooling, closed, trial.surprise, done)


def _is_closed(xp: Namespace, case: Case, fit: Fit) -> Array:
    return evidence.is_exact(xp, case, fit)[:, 0] & (case.known.noise is None)


def _cool(
    xp: Namespace, setting: _Setting, last: _Trial, estimates: Model, best: _Trial, options: Options
) -> tuple[Model, Array]:
    """The next prior on the greedy path, and whether the path has come to its end."""
    case, used = setting.case, last.model.noise
    lowest = noise_floor(xp, case.y)
    noise = xp.maximum(xp.minimum(estimates.noise, used / PATH_STEP), lowest)
    exhausted = (used <= lowest) | (PATH_DEPTH * used < estimates.noise)

    size, p = evidence.size(xp, last.fit), case.strength.shape[1]
    limit = xp.minimum(MOST_LOAD * recoverable(xp, case.rows, p), case.rows - 1)
    crowded = size >= xp.minimum(limit, float(options.max_support))
    # Where message passing is trusted, the path is there only for signals with few atoms. Elsewhere
    # it goes on until some fit has been convincing.
    convincing = best.surprise < _as_noise(xp, case, options, margin=-CLEAR_SURPRISE)
    overshot = size > 2 * evidence.size(xp, best.fit) + PATH_OVERSHOOT
    overshot = overshot[:, 0] & (convincing | setting.incoherent)
    return estimates._replace(noise=noise), (exhausted | crowded)[:, 0] | overshot


def _marginals_of_fit(xp: Namespace, case: Case, trial: _Trial, options: Options) -> Marginals:
    """Marginals that take a convincing fit's support for certain, and know nothing otherwise."""
    marginals = starts.certain_marginals(xp, trial.fit, trial.model.noise, case.rows)
    convincing = (trial.surprise < _as_noise(xp, case, options, margin=0.0))[:, None, None]
    return marginals._replace(
        variance=xp.where(convincing, marginals.variance, _ignorance(xp, case))
    )


def _ignorance(xp: Namespace, case: Case) -> Array:
    """The (n, 1, 1) variance of an entry of x, if nothing but the energy of y is known."""
    return energy(xp, case.y)[:, None, :] / (case.y.shape[1] * case.strength.shape[1])
