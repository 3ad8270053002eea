"""The final marginals: those that the method found, and the doubts that it could not see."""

from ampx._base.engine import Engine
from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import energy, magnitude, power, squared, total
from ampx._base.status import DOUBTFUL
from ampx._inference import evidence
from ampx._inference.model import Marginals, rho_of
from ampx._inference.problem import Problem
from ampx._method.state import State, prior_of


def marginals(engine: Engine, problem: Problem, state: State, options: Options) -> Marginals:
    """What is believed of each atom. The variance is NaN where nothing can be said."""
    xp, (fit, model, score), (c, p) = engine.xp, state.run.best, state.marginals.mean.shape[1:]
    y_energy, averaged = energy(xp, problem.y), (state.passed | state.sampled)[:, None]
    found, searched = state.marginals, (score < xp.inf)[:, None]
    if engine.maybe(~state.passed, slight=True):
        k, misfit = evidence.size(xp, fit), xp.where(searched, fit.misfit[:, None], y_energy)
        found = engine.choose(averaged[:, 0], found, _on_one_support(xp, problem, state))

        # A high price or a full buffer may have kept out real atoms, if much of y is left.
        barred = (~averaged | (k >= options.max_support)) & (misfit > DOUBTFUL * y_energy)
        unseen = xp.where(barred, misfit * xp.minimum(p / problem.rows, 1.0), 0.0)
        if problem.rho is None:
            chance = evidence.coincidence(xp, problem, fit, score, options)
            if options.grid is not None:  # the deviance cannot judge where neighbours had a say
                chance = xp.where(energy(xp, state.run.grid_log_odds) > 0, 0.0, chance)
            unseen = unseen + xp.where(state.passed[:, None], 0.0, chance * y_energy)
        if problem.rho is None and problem.init is None:  # among close atoms, one fit says little
            alone = problem.matrix.rotation().is_clustered()[:, None] & ~averaged
            unseen = xp.where(alone & ~evidence.is_exact(xp, problem, fit), y_energy, unseen)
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
        rho = xp.maximum(rho_of(xp, prior, problem.column_energy, options), prior.noise)
        hidden = prior.kappa * slab * (rho / (rho + c * slab)) ** 1.5
        hidden = xp.where(weak & ~state.sampled[:, None], hidden, 0.0)
        found = found._replace(variance=found.variance + hidden[:, None, :])
    return found


def around_exact_fit(xp: Namespace, fit: Fit, sampled: Marginals) -> tuple[Marginals, Array]:
    """The sampler's doubts about the fit itself; and whether other atoms fit as well: (n,).

    They do if they are equal to some in use, for example.
    """
    variance = sampled.variance + squared(xp, sampled.mean - fit.x)
    replaceable = total(xp, (1 - sampled.probability) * power(xp, fit.x))
    has_rivals = replaceable > DOUBTFUL**2 * energy(xp, fit.x)
    return Marginals(fit.x, variance, sampled.probability), has_rivals[:, 0]


def _on_one_support(xp: Namespace, problem: Problem, state: State) -> Marginals:
    """Those of the best fit if its support is certain, and its atoms are not alike."""
    fit, rows = state.run.best.fit, problem.rows
    used, dof = xp.astype(magnitude(xp, fit.x) > 0, rows.dtype), fit.dof[:, None]
    noise = evidence.estimate_noise(xp, problem, fit.misfit[:, None], dof, energy(xp, fit.x))
    noise = noise if problem.known.noise is None else problem.known.noise
    variance = used * (noise * rows / xp.maximum(rows - dof, 1.0))
    return Marginals(fit.x, xp.broadcast_to(variance[:, None, :], fit.x.shape), used)
