"""The steps for a prior that must be estimated, in working units.

A signal goes through a few legs. Each has its own start, and alternates between a search and a new
estimate of the prior. The least surprising fit of all stays. Every choice depends on A and that
signal alone.
"""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options, Task
from ampx._base.rows import choose_rows, energy, full, magnitude
from ampx._inference import evidence
from ampx._inference.evidence import SPARE_ATOMS, Case
from ampx._inference.model import (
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
from ampx._method import starts

# A fit is convincing if it is less surprising than plain noise by this much a measurement, and
# implausible if it is more so by as much. The margin is for signals near the limit of recovery,
# whose one best support understates the evidence for them.
CLEAR_SURPRISE = 0.4

# Two fits tie within this margin, and the earlier stays. Otherwise rounding would choose between
# two routes to one support.
TIED_SURPRISE = 0.5

# The greedy path lowers σ² by at least this factor from one search to the next.
PATH_STEP = 2.0
PATH_DEPTH = 64.0  # with σ² this far below the residual's variance, no atom is left to find
PATH_OVERSHOOT = 8  # it ends this many atoms past twice the size of the best fit
MOST_SEARCHES = 60  # in one leg

# The prior is estimated again if the residual's variance is below this share of σ², as happens
# when there is no noise and message passing stops on its way down.
STALE_NOISE = 0.25


class _Trial(NamedTuple):
    """A fit, with the estimates under which it is a local minimum."""

    fit: Fit
    model: Model
    surprise: Array  # (n,)


class _Leg(NamedTuple):
    """The next search of a leg."""

    start: Array  # (n, p)
    model: Model
    cooling: Array  # (n,) whether this is the greedy path, on which σ² must fall
    to_beat: Array  # (n,) any other leg ends with a search that is no less surprising than this


class _Quest(NamedTuple):
    best: _Trial
    leg: _Leg
    trusted: Array  # (n,) the answer of message passing needs no second opinion
    done: Array  # (n,) with the present leg


class _Setting(NamedTuple):
    """What no leg changes."""

    case: Case
    incoherent: Array  # (m,)
    lean: Array  # (n, p) what a grid adds to each atom's log-odds, or None


def infer(
    engine: Engine, matrix: Dense, y: Array, known: Model, strength: Array, options: Options
) -> tuple[Fit, Model, Marginals]:
    """A fit, the prior whose cost it minimises, and what is believed of each atom."""
    xp, spectrum = engine.xp, matrix.rotation()
    case = Case(matrix, y, known, strength, *evidence.count_rows(xp, matrix, y))
    guess = starts.guess(engine, matrix, y, case.rows, known, None, options)
    believed = guess.sound & spectrum.is_random_like()
    model, lean = _read_guess(xp, case, guess, believed, options)
    setting = _Setting(case._replace(matrix=matrix.for_search()), spectrum.is_incoherent(), lean)

    def from_messages(quest: _Quest, _: _Setting) -> _Quest:
        return quest

    def along_the_path(quest: _Quest, setting: _Setting) -> _Quest:
        trusted = _is_trusted(xp, setting, guess.start, quest.best, options)
        trusted = trusted if options.grid is None else trusted | believed
        return _along_the_path(engine, quest._replace(trusted=trusted), setting)

    plans = [from_messages, along_the_path]
    if strength.shape[1] <= SPARE_ATOMS * y.shape[2] + 1:
        plans.append(lambda quest, setting: _from_all_atoms(engine, quest, setting))
    plans.append(lambda quest, setting: _from_the_best(engine, quest, setting))

    def run(quest: _Quest, setting: _Setting) -> _Quest:
        def step(quest: _Quest, setting: _Setting) -> _Quest:
            return _search_and_estimate(engine, quest, setting, options)

        found: _Quest = engine.iterate(step, quest, setting, MOST_SEARCHES)
        return found

    nobody = xp.zeros_like(believed)
    blank = starts.blank_fit(xp, y, strength.shape[1], strength)
    once = _Leg(guess.start, model, nobody, to_beat=-blank.cost)
    quest = engine.in_turn(
        tuple(plans), run, _Quest(_Trial(blank, model, blank.cost), once, nobody, nobody), setting
    )

    best, marginals = quest.best, guess.marginals
    if engine.maybe(~quest.trusted):
        own = _marginals_of_fit(xp, case, best, options)
        believed = believed & (quest.trusted | starts.agrees(xp, guess.start, best.fit))
        marginals = choose_rows(xp, believed, marginals, own)
    return best.fit, _prior(xp, setting, best.model), marginals


def average(
    engine: Engine, matrix: Dense, y: Array, known: Model, strength: Array, options: Options
) -> tuple[Marginals, Array, Array]:
    """The posterior's marginals, with σ² and a status."""
    xp = engine.xp
    rows = evidence.count_rows(xp, matrix, y)[0]
    guess = starts.guess(engine, matrix, y, rows, known, None, options)
    found = guess.marginals, guess.model.noise, full(xp, guess.sound.shape, 0, y, xp.int32)
    if options.incoherent:
        return found

    def by_search(_: object, fixed: tuple[Dense, Array, Model, Array]) -> tuple[object, ...]:
        fit, model, marginals = infer(engine, *fixed, options)
        return marginals, model.noise + xp.zeros_like(fit.cost[:, None]), fit.status

    unlike = xp.broadcast_to(~matrix.rotation().is_random_like(), guess.sound.shape)
    averaged: tuple[Marginals, Array, Array] = engine.when(
        unlike, by_search, found, (matrix, y, known, strength)
    )
    return averaged


def _read_guess(
    xp: Namespace, case: Case, guess: starts.Guess, believed: Array, options: Options
) -> tuple[Model, Array]:
    """The estimates of message passing as the first search takes them, and the grid's lean."""
    # Message passing gave all normalised atoms one slab; the prior gives one to those of A.
    tiny, (noise, kappa, slab) = noise_floor(xp, case.y), guess.model
    in_units = slab_energy(xp, guess.start[:, None, :], case.strength)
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


def _along_the_path(engine: Engine, quest: _Quest, setting: _Setting) -> _Quest:
    """Begin with no atoms and all of y as noise, and make atoms ever cheaper."""
    xp, case = engine.xp, setting.case
    if not engine.maybe(~quest.trusted):
        return quest
    whole = xp.maximum(energy(xp, case.y) / case.y.shape[1], noise_floor(xp, case.y))
    model = Model(whole / case.rows, xp.full_like(whole, 0.5 / case.strength.shape[1]), whole)
    leg = _Leg(xp.zeros_like(quest.leg.start), model, xp.ones_like(quest.done), quest.leg.to_beat)
    return quest._replace(leg=leg, done=quest.trusted)


def _from_all_atoms(engine: Engine, quest: _Quest, setting: _Setting) -> _Quest:
    """Begin with least squares, where y determines that."""
    xp, case = engine.xp, setting.case
    wanted = ~quest.trusted & evidence.may_be_dense(case)[:, 0]
    if not engine.maybe(wanted):
        return quest
    floor, p = noise_floor(xp, case.y), case.strength.shape[1]
    slab = xp.maximum(energy(xp, case.y) / (case.y.shape[1] * p), floor)
    model = Model(xp.full_like(slab, floor), xp.full_like(slab, 0.5), slab)
    never = xp.full_like(quest.leg.to_beat, xp.inf)
    leg = _Leg(xp.ones_like(quest.leg.start), model, xp.zeros_like(wanted), never)
    return quest._replace(leg=leg, done=~wanted)


def _from_the_best(engine: Engine, quest: _Quest, setting: _Setting) -> _Quest:
    """Estimate the prior from the best fit, so that the answer is a minimum under its own prior."""
    xp, case, best = engine.xp, setting.case, quest.best
    model = _with_noise(xp, case, evidence.estimate(xp, case, best.fit))
    wanted = ~quest.trusted | (model.noise < STALE_NOISE * best.model.noise)[:, 0]
    if not engine.maybe(wanted):
        return quest
    never = xp.full_like(best.surprise, xp.inf)
    leg = _Leg(magnitude(xp, best.fit.x), model, xp.zeros_like(wanted), never)
    best = best._replace(surprise=xp.where(wanted, never, best.surprise))
    return _Quest(best, leg, quest.trusted, ~wanted)


def _search_and_estimate(
    engine: Engine, quest: _Quest, setting: _Setting, options: Options
) -> _Quest:
    """One step of any leg."""
    xp, case, leg = engine.xp, setting.case, quest.leg
    ridge, rho = penalties(xp, _prior(xp, setting, leg.model), case.strength, options)
    task = Task(case.y, ridge, rho, leg.start, quest.done)
    fit = starts.search(engine, case.matrix, task, options)
    trial = _Trial(fit, leg.model, evidence.surprise(xp, case, fit, options))
    better = (trial.surprise + TIED_SURPRISE < quest.best.surprise) | xp.isinf(quest.best.surprise)
    best = choose_rows(xp, better, trial, quest.best)

    estimates = evidence.estimate(xp, case, fit)
    model, done = _with_noise(xp, case, estimates), ~(trial.surprise < leg.to_beat - TIED_SURPRISE)
    if engine.maybe(leg.cooling):
        cooled, ended = _cool(xp, setting, trial, estimates, best, options)
        model, done = choose_rows(xp, leg.cooling, (cooled, ended), (model, done))
    leg = _Leg(magnitude(xp, fit.x), model, leg.cooling, trial.surprise)
    return _Quest(best, leg, quest.trusted, done)


def _cool(
    xp: Namespace, setting: _Setting, last: _Trial, estimates: Model, best: _Trial, options: Options
) -> tuple[Model, Array]:
    """The next prior on the greedy path, and whether the path has come to its end."""
    case, used = setting.case, last.model.noise
    lowest = noise_floor(xp, case.y) if case.known.noise is None else case.known.noise / PATH_STEP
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
    x, p = trial.fit.x, case.strength.shape[1]
    used = xp.astype(magnitude(xp, x) > 0, case.rows.dtype)
    spare = xp.maximum(1 - trial.fit.freedom[:, None] / case.rows, 1 / case.rows)
    convincing = (trial.surprise < _as_noise(xp, case, options, margin=0.0))[:, None]
    unknown = energy(xp, case.y) / (options.channels * p)
    variance = xp.where(convincing, used * trial.model.noise / spare, unknown)
    return Marginals(x, xp.broadcast_to(variance[:, None, :], x.shape), used)
