"""How far an answer can be trusted: its expected error, and statuses that rounding gets wrong."""

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace
from ampx._base.rows import energy, power, total
from ampx._base.status import Status
from ampx._inference.model import Marginals
from ampx._search.tolerances import EXACT_FIT, correlation_error

# A row whose energy is below this many eps of the strongest row's leaves no trace in AᴴA.
FAINT_ROW = 100.0
FITTED_SHARE = 1e-4  # faint rows count as fitted if less than this share of their y is left


def expected_error(xp: Namespace, marginals: Marginals, x: Array, norms: Array) -> Array:
    """E‖x − x₀‖² / E‖x₀‖² under the marginals, in the user's units: (n,). x may be None."""
    unit = (xp.min(norms, axis=1, keepdims=True) / norms) ** 2  # at most 1, so nothing overflows
    variance = total(xp, unit * xp.sum(marginals.variance, axis=1))
    error = variance if x is None else variance + total(xp, unit * power(xp, x - marginals.mean))
    size = variance + total(xp, unit * power(xp, marginals.mean))
    return (error / xp.where(size == 0, 1.0, size))[:, 0]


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
