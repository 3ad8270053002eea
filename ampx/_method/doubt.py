"""How far an answer can be trusted: its expected error, and statuses that rounding gets wrong."""

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import clamp, energy, power, total
from ampx._base.status import DOUBTFUL, Status
from ampx._inference import evidence
from ampx._inference.evidence import Case
from ampx._inference.model import Marginals
from ampx._method import starts
from ampx._method.legs import Trial, as_noise
from ampx._method.touring import COVERED_ATOMS
from ampx._search.tolerances import EXACT_FIT, correlation_error

# A row whose energy is below this many eps of the strongest row's leaves no trace in AᴴA.
FAINT_ROW = 100.0
FITTED_SHARE = 1e-4  # faint rows count as fitted if less than this share of their y is left

# A fit with more than this many atoms a measurement may be a coincidence, unless it is less
# surprising than plain noise by so much a measurement. With x ≥ 0, even a wrong fit gains a lead,
# since y lies in the cone of the atoms.
CROWDED = 0.25
SAFE_LEAD, SAFE_LEAD_NONNEG = 0.7, 1.1


def marginals_of_fit(xp: Namespace, case: Case, trial: Trial, options: Options) -> Marginals:
    """Marginals that take a convincing fit's support for certain, and know nothing otherwise."""
    marginals = starts.certain_marginals(xp, trial.fit, trial.model.noise, case.rows)
    convincing = (trial.surprise < as_noise(xp, case, options, margin=0.0))[:, None, None]
    if case.known.noise is None:
        # With an atom for each measurement, no residual is left to show that there is no noise.
        # So a sparse answer's error is unknown, and a posterior allows for enough to be in doubt,
        # magnified as in least squares.
        energies = case.matrix.rotation().energies()
        usable = energies > float(xp.finfo(energies.dtype).eps) * xp.max(energies, axis=1)[:, None]
        spread = total(xp, xp.where(usable, 1 / energies, 0.0)) / case.rows
        share = 2 * DOUBTFUL if options.posterior else xp.nan
        allowed = share * spread[:, None, :] * ignorance(xp, case)
        blind = (trial.fit.dof[:, None] > case.rows - 0.5)[:, None, :]
        marginals = marginals._replace(variance=xp.where(blind, allowed, marginals.variance))
    return marginals._replace(
        variance=xp.where(convincing, marginals.variance, ignorance(xp, case))
    )


def variance_of_chance(xp: Namespace, case: Case, trial: Trial, options: Options) -> Array:
    """The (n, 1, 1) variance that allows for a fit being a coincidence.

    Among the countless large supports of a wide matrix, some fit any y. A search ends on one of
    them and a walk stays near it, so neither sees the others. But such a fit is about as surprising
    as plain noise, and a true one is far less so.
    """
    p, kappa = case.column_energy.shape[1], case.known.kappa
    surprise = trial.surprise
    if kappa is not None:  # the constant that `surprise` leaves out
        surprise = (
            surprise - 2 * total(xp, xp.log1p(-kappa) + xp.zeros_like(case.column_energy))[:, 0]
        )
    lead = as_noise(xp, case, options, margin=0.0) - evidence.LOUDEST - surprise
    needed = (SAFE_LEAD_NONNEG if options.nonneg else SAFE_LEAD) * options.parts * case.rows
    chance = clamp(xp, 1 - lead[:, None] / needed, 0.0, 1.0) ** 2
    crowded = evidence.size(xp, trial.fit) > CROWDED * case.rows
    countless = crowded & ~evidence.may_be_dense(case) & (p > COVERED_ATOMS)
    unseen = xp.where(countless, chance * (1 - case.rank / p), 0.0)
    return unseen[:, None, :] * ignorance(xp, case)


def ignorance(xp: Namespace, case: Case) -> Array:
    """The (n, 1, 1) variance of an entry of x, if nothing but the energy of y is known."""
    return energy(xp, case.y)[:, None, :] / (case.y.shape[1] * case.column_energy.shape[1])


def review_status(engine: Engine, matrix: Dense, y: Array, fit: Fit) -> Array:
    """Look again at the fits that are all but exact, where the search's own tests are blind."""
    xp, eps = engine.xp, float(engine.xp.finfo(y.dtype).eps)
    y_energy = energy(xp, y)[:, 0]

    def review(status: Array, fixed: tuple[Dense, Array, Fit, Array]) -> Array:
        matrix, y, fit, y_energy = fixed
        # A full buffer is no trouble if there is nothing left for another atom to gain.
        size = xp.sqrt(y_energy) + xp.sqrt(energy(xp, fit.x)[:, 0])
        rounding = correlation_error(y.shape[2]) * eps * size
        exact = fit.misfit + fit.shrinkage <= (EXACT_FIT * rounding) ** 2
        status = xp.where(exact & (status == int(Status.SUPPORT_FULL)), 0, status)

        # One row of great weight can make a fit look exact while all the others go unexplained.
        rows = matrix.row_energies(xp)
        faint = (rows > 0) & (rows < FAINT_ROW * eps * xp.max(rows, axis=1, keepdims=True))
        left = power(xp, y - matrix.forward(xp, fit.x))
        left, whole = (xp.sum(xp.where(faint, a, 0.0), axis=1) for a in (left, power(xp, y)))
        strong = xp.sum(xp.astype(~faint & (rows > 0), xp.int32), axis=1)
        used = xp.sum(xp.astype(power(xp, fit.x) > 0, xp.int32), axis=1)
        # The faint rows matter only if the strong ones are too few to determine the fit.
        unseen = (left > FITTED_SHARE * whole) & (strong < 2 * used + 2) & (used > 0)
        return xp.where(unseen & (status == 0), int(Status.ILL_CONDITIONED), status)

    close = (fit.misfit < FAINT_ROW * y.shape[2] * eps) & (y_energy > 0)
    return engine.when(close, review, fit.status, (matrix, y, fit, y_energy))
