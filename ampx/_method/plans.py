"""The legs that may follow message passing: which signals take each, and where it begins.

Each plan sets up `Quest.leg`, and leaves the quest as it is if no signal wants that leg.
"""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.records import Array, Namespace, Options
from ampx._base.rows import energy, magnitude, power
from ampx._inference import evidence
from ampx._inference.evidence import NARROWEST_SLAB, Case
from ampx._inference.model import (
    Marginals,
    Model,
    noise_floor,
    recoverable,
    slab_energy,
)
from ampx._method import starts, touring
from ampx._method.legs import CLEAR_SURPRISE, Leg, Setting, Trial, is_closed, with_noise

PATH_LOAD = 0.15  # with σ known there is no path, and κ starts at this share of what is recoverable
FEW_ATOMS = 6  # a walk soon rearranges this many, and needs no convex start
LIKELY = 0.25  # after a walk, atoms with a higher inclusion probability start a search
LENIENT_KAPPA, LENIENT_SLAB = 16.0, 4.0  # the lenient prior multiplies κ, and divides the slab
NEARER = 1.01  # two squared distances tie within this ratio, and the earlier fit stays
ASTRAY = 30.0  # a fit that is this much more surprising is not a near rival but a failure

# The prior is estimated again if the residual's variance is below this share of σ², as happens
# when there is no noise and message passing stops on its way down.
STALE_NOISE = 0.25


class Quest(NamedTuple):
    """What one leg hands to the next."""

    leg: Leg
    trusted: Array  # (n,) the answer of message passing needs no second opinion
    walked: Array  # (n,)
    doubtful: Array  # (n,) the walk found supports that differ and fit about as well
    marginals: Marginals  # those of message passing, or of the walk once there was one
    rival: Trial  # after a doubtful walk: the fit that the next must come nearer to the mean than


def walks(options: Options) -> bool:
    """False if it is known beforehand that no signal will walk."""
    return not options.incoherent or options.method == "thorough" or options.posterior


def along_the_path(engine: Engine, options: Options, quest: Quest, setting: Setting) -> Quest:
    """Begin with no atoms. Unless σ is known, take all of y for noise, and then ever less of it."""
    xp, case, wanted = engine.xp, setting.case, ~quest.trusted
    if not engine.maybe(wanted):
        return quest
    whole = xp.maximum(energy(xp, case.y) / options.channels, noise_floor(xp, case.y))
    p = case.column_energy.shape[1]
    model = Model(whole / case.rows, xp.full_like(whole, 0.5 / p), whole)
    if case.known.noise is not None:  # the search itself takes the strongest atoms first
        kappa = PATH_LOAD * recoverable(xp, case.rows, p) / p
        model = with_noise(xp, case, model._replace(kappa=kappa))
    quest = _begin_leg(xp, quest, wanted, xp.zeros_like(quest.leg.start), model, xp.inf)
    return quest._replace(leg=quest.leg._replace(cooling=wanted & (case.known.noise is None)))


def from_all_atoms(engine: Engine, options: Options, quest: Quest, setting: Setting) -> Quest:
    """Begin with least squares, where y determines that."""
    xp, case = engine.xp, setting.case
    wanted = ~quest.trusted & evidence.may_be_dense(case)[:, 0]
    if not engine.maybe(wanted):
        return quest
    floor, p = noise_floor(xp, case.y), case.column_energy.shape[1]
    slab = xp.maximum(energy(xp, case.y) / (options.channels * p), floor)
    model = with_noise(xp, case, Model(xp.full_like(slab, floor), xp.full_like(slab, 0.5), slab))
    return _begin_leg(xp, quest, wanted, xp.ones_like(quest.leg.start), model, xp.inf)


def from_the_lasso(engine: Engine, options: Options, quest: Quest, setting: Setting) -> Quest:
    """On correlated atoms, begin with the convex start if the best fit has more than a few."""
    xp, case, best = engine.xp, setting.case, quest.leg.best
    wanted = ~quest.trusted & (~setting.incoherent | (options.method == "thorough"))
    if not engine.maybe(wanted):
        return quest
    wanted = wanted & (evidence.size(xp, best.fit)[:, 0] > FEW_ATOMS)
    model = with_noise(xp, case, evidence.estimate(xp, case, best.fit))
    start = starts.from_lasso(engine, case.matrix, case.y, model, wanted, options)
    return _begin_leg(xp, quest, wanted, start, model, xp.inf)


def from_a_walk(engine: Engine, options: Options, quest: Quest, setting: Setting) -> Quest:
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
    quest = _begin_leg(xp, quest, wanted, start, with_noise(xp, case, model), -xp.inf)
    return _dethroned(xp, case, quest)


def from_likely_atoms(
    engine: Engine, options: Options, quest: Quest, setting: Setting, lenient: bool = False
) -> Quest:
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


def from_the_best(engine: Engine, options: Options, quest: Quest, setting: Setting) -> Quest:
    """Estimate the prior from the best fit, so that the answer is a minimum under its own prior."""
    xp, case, best = engine.xp, setting.case, quest.leg.best
    # Most signals end here: they were trusted, and leave the residual that their σ² promised.
    promised = options.channels * (best.model.noise * case.rows)[:, 0]
    revisited = ~quest.trusted | (best.fit.misfit < STALE_NOISE * promised)
    revisited = revisited | (best.fit.misfit < float(xp.finfo(promised.dtype).eps))  # maybe exact
    if not engine.maybe(revisited):
        return quest
    if walks(options) and not options.posterior and engine.maybe(quest.doubtful):
        best = _nearer(engine, case, quest)
        quest = quest._replace(leg=quest.leg._replace(best=best))
    model = with_noise(xp, case, evidence.estimate(xp, case, best.fit))
    closed, stale = is_closed(xp, case, best.fit), model.noise < STALE_NOISE * best.model.noise
    wanted = revisited & (~(quest.trusted | quest.walked) | stale[:, 0] | closed)
    if not engine.maybe(wanted):
        return quest
    quest = _begin_leg(xp, quest, wanted, starts.from_fit(xp, best.fit), model, xp.inf)
    return _dethroned(xp, case, quest._replace(leg=quest.leg._replace(closed=closed)))


def _begin_leg(
    xp: Namespace, quest: Quest, wanted: Array, start: Array, model: Model, to_beat: float
) -> Quest:
    """With −∞ to beat, the leg is one search; with ∞, it goes on for as long as it improves."""
    bar = xp.full_like(quest.leg.to_beat, to_beat)
    nobody = xp.zeros_like(wanted)
    leg = Leg(quest.leg.best, start, model, nobody, nobody, bar, done=~wanted)
    return quest._replace(leg=leg)


def _dethroned(xp: Namespace, case: Case, quest: Quest) -> Quest:
    """The first fit of the leg that begins will replace the best, unless it is far worse.

    That happens if rounding leads a search astray.
    """
    best = quest.leg.best
    handicap = xp.where(quest.leg.done, 0.0, ASTRAY + CLEAR_SURPRISE * case.rows[:, 0])
    best = best._replace(surprise=best.surprise + handicap)
    return quest._replace(leg=quest.leg._replace(best=best))


def _nearer(engine: Engine, case: Case, quest: Quest) -> Trial:
    """Of the last fit and its rival, the one nearer to the posterior mean.

    That has the smaller expected error, which is a better guide than costs that differ by chance.
    """
    xp = engine.xp
    last, theirs = (
        slab_energy(xp, power(xp, trial.fit.x - quest.marginals.mean), case.column_energy)[:, 0]
        for trial in (quest.leg.best, quest.rival)
    )
    rival = quest.doubtful & (theirs <= NEARER * last)
    nearer: Trial = engine.choose(rival, quest.rival, quest.leg.best)
    return nearer
