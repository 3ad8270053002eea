"""The statuses that the search's own tests get wrong, because the fit is all but exact."""

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit
from ampx._base.rows import energy, power
from ampx._base.status import Status
from ampx._search.tolerances import EXACT_FIT, correlation_error

# A row whose energy is below this many eps of the strongest row's leaves no trace in AᴴA.
FAINT_ROW = 100.0
FITTED_SHARE = 1e-4  # faint rows count as fitted if less than this share of their y is left


def review_status(engine: Engine, matrix: Dense, y: Array, fit: Fit) -> Array:
    """The fit's status, corrected."""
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
