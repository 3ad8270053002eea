"""A leg: from one start, searches that alternate with new estimates of the prior."""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.records import Array, Fit, Namespace, Options, Task
from ampx._base.status import Status
from ampx._inference import evidence
from ampx._inference.evidence import Case
from ampx._inference.model import (
    PROHIBITIVE,
    Model,
    complete,
    leaning,
    noise_floor,
    penalties,
    recoverable,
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
SPENT_SURPRISE = 100.0

# The greedy path lowers σ² by at least this factor from one search to the next.
PATH_STEP = 2.0
PATH_DEPTH = 64.0  # with σ² this far below the residual's variance, no atom is left to find
PATH_OVERSHOOT = 8  # it ends this many atoms past twice the size of a convincing fit


class Trial(NamedTuple):
    """A fit, with the estimates under which it is a local minimum."""

    fit: Fit
    model: Model
    surprise: Array  # (n,)


class Leg(NamedTuple):
    """A leg under way."""

    best: Trial  # of all legs so far
    start: Array  # (n, p) of the next search
    model: Model  # for the next search
    cooling: Array  # (n,) whether this is the greedy path, on which σ² must fall
    closed: Array  # (n,) whether the start fits exactly, so that no atom may enter
    to_beat: Array  # (n,) any other leg ends with a search that is no less surprising than this
    done: Array  # (n,)


class Setting(NamedTuple):
    """What no leg changes."""

    case: Case
    incoherent: Array  # (m,)
    lean: Array  # (n, p) what a grid adds to each atom's log-odds, or None


def search_and_estimate(engine: Engine, options: Options, leg: Leg, setting: Setting) -> Leg:
    """One step of any leg."""
    xp, case = engine.xp, setting.case
    ridge, rho = penalties(xp, prior_of(xp, setting, leg.model), case.column_energy, options)
    if engine.maybe(
        leg.closed, slight=True
    ):  # with nothing left to explain, any gain would be rounding
        rho = xp.where(leg.closed[:, None] & (leg.start == 0), PROHIBITIVE, rho)
    fit = starts.search(engine, case.matrix, Task(case.y, ridge, rho, leg.start, leg.done), options)
    # A fit that has used up every measurement, and would take more atoms still, explains nothing.
    spent = (fit.status == int(Status.SUPPORT_FULL)) & (options.max_support >= case.rows[:, 0])
    surprise = evidence.surprise(xp, case, fit, options)
    trial = Trial(fit, leg.model, xp.where(spent, surprise + SPENT_SURPRISE, surprise))
    better = (trial.surprise + TIED_SURPRISE < leg.best.surprise) | xp.isinf(leg.best.surprise)
    best = engine.choose(better, trial, leg.best)

    done = ~(trial.surprise < leg.to_beat - TIED_SURPRISE)
    if not engine.maybe(leg.cooling | ~done):  # no search follows, so no prior is needed for one
        return leg._replace(best=best, done=done)

    estimates = evidence.estimate(xp, case, fit)
    model = with_noise(xp, case, estimates)
    if case.known.noise is None and engine.maybe(leg.cooling):
        cooled, ended = _cool(xp, setting, leg._replace(best=best), trial, estimates, options)
        model, done = engine.choose(leg.cooling, (cooled, ended), (model, done))
    closed = is_closed(xp, case, fit)
    return Leg(best, starts.from_fit(xp, fit), model, leg.cooling, closed, trial.surprise, done)


def prior_of(xp: Namespace, setting: Setting, estimates: Model) -> Model:
    """What is known, the estimates for the rest, and each atom's own κ on a grid."""
    model = complete(setting.case.known, estimates)._replace(noise=estimates.noise)
    return model if setting.lean is None else leaning(xp, model, setting.lean)


def with_noise(xp: Namespace, case: Case, model: Model) -> Model:
    """The estimates, but the known σ² if there is one."""
    noise = case.known.noise
    return model if noise is None else model._replace(noise=noise + xp.zeros_like(model.noise))


def as_noise(xp: Namespace, case: Case, options: Options, margin: float) -> Array:
    """The surprise of plain noise, plus a margin for each real number measured."""
    numbers = options.parts * options.channels * case.rows[:, 0]
    return evidence.as_noise(xp, case, options) + margin * numbers


def is_closed(xp: Namespace, case: Case, fit: Fit) -> Array:
    return evidence.is_exact(xp, case, fit)[:, 0] & (case.known.noise is None)


def _cool(
    xp: Namespace, setting: Setting, leg: Leg, last: Trial, estimates: Model, options: Options
) -> tuple[Model, Array]:
    """The next prior on the greedy path, and whether the path has come to its end."""
    case, used, best = setting.case, last.model.noise, leg.best
    lowest = noise_floor(xp, case.y)
    noise = xp.maximum(xp.minimum(estimates.noise, used / PATH_STEP), lowest)
    exhausted = (used <= lowest) | (PATH_DEPTH * used < estimates.noise)

    size, p = evidence.size(xp, last.fit), case.column_energy.shape[1]
    limit = xp.minimum(MOST_LOAD * recoverable(xp, case.rows, p), case.rows - 1)
    crowded = size >= xp.minimum(limit, float(options.max_support))
    convincing = best.surprise < as_noise(xp, case, options, margin=-CLEAR_SURPRISE)
    overshot = convincing & (size > 2 * evidence.size(xp, best.fit) + PATH_OVERSHOOT)[:, 0]
    # On an incoherent matrix the path is there for signals with few atoms, which improve from the
    # first. What it might reach after a long decline, message passing has found already.
    declining = (size[:, 0] > PATH_OVERSHOOT) & (last.surprise > leg.to_beat)
    overshot = overshot | (declining & setting.incoherent)
    return estimates._replace(noise=noise), (exhausted | crowded)[:, 0] | overshot
