"""The steps for a prior that must be estimated, in working units.

A signal goes through a few legs. Each has its own start, and alternates between a search and a new
estimate of the prior; the least surprising fit stays. On correlated atoms a walk goes on from
there. Every choice depends on A and that signal alone.
"""

import functools
from collections.abc import Callable

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import energy, full
from ampx._base.status import Status
from ampx._inference import evidence
from ampx._inference.evidence import SPARE_ATOMS, Case
from ampx._inference.model import (
    Marginals,
    Model,
    noise_floor,
    slab_energy,
)
from ampx._method import doubt, plans, starts
from ampx._method.legs import (
    CLEAR_SURPRISE,
    Leg,
    Setting,
    Trial,
    as_noise,
    prior_of,
    search_and_estimate,
)
from ampx._method.plans import Quest

MOST_SEARCHES = 60  # in one leg
DENSE_KAPPA = 0.25  # above this, least squares gets a try wherever y would determine it


def infer(
    engine: Engine, matrix: Dense, y: Array, known: Model, column_energy: Array, options: Options
) -> tuple[Fit, Model, Marginals]:
    """A fit, the prior whose cost it minimises, and what is believed of each atom."""
    case = Case(matrix, y, known, column_energy, *evidence.count_rows(engine, matrix, y))
    guess = starts.guess_if_helpful(engine, case, options)
    return _take_legs(engine, case, guess, options)


def average(
    engine: Engine, matrix: Dense, y: Array, known: Model, column_energy: Array, options: Options
) -> tuple[Marginals, Array, Array]:
    """The posterior's marginals, with σ² and a status."""
    xp, spectrum = engine.xp, matrix.rotation()
    case = Case(matrix, y, known, column_energy, *evidence.count_rows(engine, matrix, y))
    guess = starts.guess_if_helpful(engine, case, options)
    marginals, status = guess.marginals, full(xp, guess.sound.shape, 0, y, xp.int32)
    if engine.maybe(~guess.sound):
        variance = xp.where(
            guess.sound[:, None, None], marginals.variance, doubt.ignorance(xp, case)
        )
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
    setting = Setting(case, spectrum.is_incoherent(), lean)

    def from_messages(quest: Quest, _: Setting) -> Quest:
        return quest._replace(leg=quest.leg._replace(done=~guess.sound))

    def on_the_path(quest: Quest, setting: Setting) -> Quest:
        trusted = _is_trusted(xp, setting, guess.start, quest.leg.best, options)
        trusted = trusted if options.grid is None else trusted | believed
        return plans.along_the_path(engine, options, quest._replace(trusted=trusted), setting)

    later: list[Callable[..., Quest]] = [plans.from_all_atoms] if _could_be_dense(case) else []
    if plans.walks(options):
        later += [plans.from_the_lasso, plans.from_a_walk]
    if plans.walks(options) and not options.posterior:
        later += [plans.from_likely_atoms, functools.partial(plans.from_likely_atoms, lenient=True)]
    bound = (functools.partial(plan, engine, options) for plan in (*later, plans.from_the_best))

    def run(quest: Quest, setting: Setting) -> Quest:
        step = functools.partial(search_and_estimate, engine, options)
        light = setting._replace(case=setting.case._replace(matrix=case.matrix.for_search()))
        return quest._replace(leg=engine.iterate(step, quest.leg, light, MOST_SEARCHES))

    nobody = xp.zeros_like(believed)
    fit = starts.blank_fit(xp, case.y, case.column_energy.shape[1], case.column_energy)
    blank = Trial(fit, model, fit.cost)
    once = Leg(blank, guess.start, model, nobody, nobody, to_beat=-fit.cost, done=~nobody)
    first = Quest(once, nobody, nobody, nobody, guess.marginals, blank)
    quest = engine.in_turn((from_messages, on_the_path, *bound), run, first, setting)

    best, marginals = quest.leg.best, quest.marginals
    if engine.maybe(~quest.trusted):
        believed = believed & (quest.trusted | starts.agrees(xp, guess.start, best.fit))
        # Past the limit of recovery no fit convinces, and the rounds know best how much is lost.
        unconvincing = best.surprise > as_noise(xp, case, options, margin=-CLEAR_SURPRISE)
        kept = xp.any(guess.marginals.variance > 0, axis=(1, 2))
        believed = believed | (kept & unconvincing & setting.incoherent)
        own = doubt.marginals_of_fit(xp, case, best, options)
        marginals = engine.choose(believed | quest.walked, marginals, own)
        by_chance = doubt.variance_of_chance(xp, case, best, options)
        by_chance = xp.where((believed & ~quest.walked)[:, None, None], 0.0, by_chance)
        marginals = marginals._replace(variance=xp.maximum(marginals.variance, by_chance))
    return best.fit, prior_of(xp, setting, best.model), marginals


def _could_be_dense(case: Case) -> bool:
    """False if the shape alone rules out `evidence.may_be_dense`."""
    return bool(case.column_energy.shape[1] <= SPARE_ATOMS * case.y.shape[2] + 1)


def _read_guess(
    xp: Namespace, case: Case, guess: starts.Guess, believed: Array, options: Options
) -> tuple[Model, Array]:
    """The estimates of message passing as the first search takes them, and the grid's lean."""
    # Message passing gave all normalised atoms one slab; the prior gives one to those of A.
    tiny, (noise, kappa, slab) = noise_floor(xp, case.y), guess.model
    in_units = slab_energy(xp, guess.start**2, case.column_energy)
    slab = slab * (in_units + tiny) / (energy(xp, guess.start) + tiny)
    overall = xp.minimum(xp.mean(kappa, axis=1, keepdims=True), 0.5)
    lean = None
    if options.grid is not None:
        flat = overall if case.known.kappa is None else case.known.kappa
        lean = xp.log(kappa / (1 - kappa)) - xp.log(flat / (1 - flat))
        lean = xp.where(believed[:, None], xp.broadcast_to(lean, guess.start.shape), 0.0)
    return Model(noise, overall, slab), lean


def _is_trusted(
    xp: Namespace, setting: Setting, start: Array, trial: Trial, options: Options
) -> Array:
    """Whether the search bore message passing out, on a matrix where that is enough."""
    case = setting.case
    plausible = trial.surprise < as_noise(xp, case, options, margin=CLEAR_SURPRISE)
    trusted = setting.incoherent & starts.agrees(xp, start, trial.fit) & plausible
    if _could_be_dense(case):
        trusted = trusted & ~(evidence.may_be_dense(case) & (trial.model.kappa > DENSE_KAPPA))[:, 0]
    return trusted & (options.method == "auto")
