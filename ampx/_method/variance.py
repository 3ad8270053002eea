"""The final marginals: those that the method found, and the doubts that it could not see."""

from ampx._base.engine import Engine
from ampx._base.records import Array, Namespace, Options
from ampx._base.rows import clamp, energy, magnitude
from ampx._base.status import DOUBTFUL
from ampx._inference import evidence
from ampx._inference.model import Marginals, penalties
from ampx._inference.problem import Problem
from ampx._method.state import State, prior_of

# A fit with more than this many atoms a measurement may be a coincidence, unless it leads over
# white noise by so much a measurement. With x ≥ 0 even a wrong fit has a lead, since y lies in the
# cone of the atoms.
CROWDED = 0.25
SAFE_LEAD, SAFE_LEAD_NONNEG = 0.7, 1.1


def marginals(engine: Engine, problem: Problem, state: State, options: Options) -> Marginals:
    """What is believed of each atom. The variance is NaN where nothing can be said."""
    xp, (fit, model, score), (c, p) = engine.xp, state.run.best, state.marginals.mean.shape[1:]
    y_energy, averaged = energy(xp, problem.y), (state.passed | state.sampled)[:, None]
    found, searched = state.marginals, (score < xp.inf)[:, None]
    if engine.maybe(~state.passed):
        k, misfit = evidence.size(xp, fit), xp.where(searched, fit.misfit[:, None], y_energy)
        found = engine.choose(averaged[:, 0], found, _on_one_support(xp, problem, state))

        # A high price or a full buffer may have kept out real atoms, if much of y is left.
        barred = (~averaged | (k >= options.max_support)) & (misfit > DOUBTFUL * y_energy)
        unseen = xp.where(barred, misfit * xp.minimum(p / problem.rows, 1.0), 0.0)
        if problem.rho is None:
            # Among the countless large supports of a wide matrix, some fit any y. A search ends on
            # one of them and a chain stays near it, so neither sees the others.
            countless = (k > CROWDED * problem.rows) & ~evidence.may_be_dense(problem)
            chance = chance_of_coincidence(xp, problem, score, options) * (1 - problem.rank / p)
            unseen = unseen + xp.where(countless & ~state.passed[:, None], chance * y_energy, 0.0)
        if problem.rho is None and problem.known.noise is None:
            # With an atom for each measurement, no residual is left to show that there is no noise.
            allowed = 2 * DOUBTFUL * energy(xp, fit.x) if options.posterior else xp.nan
            blind = ~averaged & (fit.dof[:, None] > problem.rows - 0.5)
            unseen = xp.where(blind, allowed, unseen)
        if problem.rho is not None or problem.init is not None:  # no other start bore the fit out
            unseen = xp.where(averaged | state.settled[:, None], unseen, xp.nan)
        found = found._replace(variance=found.variance + unseen[:, None, :] / (c * p))

    # Message passing gives all atoms one slab, so it cannot tell that a weak column hides its
    # coefficient. This is about the part of the slab that would not pay the atom's price.
    weak = problem.column_energy < 0.5
    if problem.rho is None and engine.maybe(weak, slight=True):
        prior = prior_of(xp, problem, state.run, model)
        slab = prior.slab * problem.column_energy
        rho = xp.maximum(penalties(xp, prior, problem.column_energy, options)[1], prior.noise)
        hidden = prior.kappa * slab * (rho / (rho + c * slab)) ** 1.5
        hidden = xp.where(weak & ~state.sampled[:, None], hidden, 0.0)
        found = found._replace(variance=xp.maximum(found.variance, hidden[:, None, :]))
    return found


def _on_one_support(xp: Namespace, problem: Problem, state: State) -> Marginals:
    """Those of the best fit if its support is certain, and its atoms are not alike."""
    fit, rows = state.run.best.fit, problem.rows
    used, dof = xp.astype(magnitude(xp, fit.x) > 0, rows.dtype), fit.dof[:, None]
    noise = evidence.estimate_noise(xp, problem, fit.misfit[:, None], dof, energy(xp, fit.x))
    noise = noise if problem.known.noise is None else problem.known.noise
    variance = used * (noise * rows / xp.maximum(rows - dof, 1.0))
    return Marginals(fit.x, xp.broadcast_to(variance[:, None, :], fit.x.shape), used)


def chance_of_coincidence(xp: Namespace, problem: Problem, score: Array, options: Options) -> Array:
    """(n, 1): from 1 for a fit that is no likelier than white noise, to 0 for a safe lead."""
    lead = evidence.lead_over_noise(xp, problem, score, options)
    return clamp(xp, 1 - lead / (SAFE_LEAD_NONNEG if options.nonneg else SAFE_LEAD), 0.0, 1.0) ** 2
