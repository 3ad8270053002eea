"""Fits with a limit on the number of atoms, or on the residual.

The search moves one atom at a time, so it is stuck once it holds as many as it may. Here it goes on
by exchanges: an atom is dropped, and the search fills the slot again.
"""

from typing import Any, NamedTuple

import numpy as np

from ampx._api.result import Result
from ampx._api.solve import prepare, solve_quietly
from ampx._base.records import Array
from ampx._base.status import Status

# With free atoms, the paper's method is orthogonal matching pursuit.
LEAST_SQUARES: dict[str, Any] = {"rho": 0.0, "lam": 0.0}
PLAIN_METHODS = "paper", "stepwise"  # these run once, as they are, with no other starts

EXCHANGED = 8  # only this many of a fit's smallest atoms are offered for exchange
MOST_SWEEPS = 10  # over those atoms
TIED_COST = 256  # in eps: a fit must be cheaper by more than rounding to replace another
ROUNDING = 100  # in eps of ‖y‖: a residual this small meets any bound


class Job(NamedTuple):
    A: Any  # (q, p), or prepared
    y: Array  # (n, q)
    nonneg: bool
    method: str
    max_iter: int | None
    exchange: bool  # whether to try exchanges, which cost many searches a signal


class Codes(NamedTuple):
    x: Array  # (n, p)
    status: Array  # (n,)
    n_iter: Array  # (n,)
    sigma: Array | None  # (n,)


class _Fits(NamedTuple):
    """The best fits so far, which are updated in place."""

    x: Array
    cost: Array
    status: Array
    n_iter: Array

    def put(self, rows: Array, others: "_Fits", chosen: Array) -> None:
        for mine, theirs in zip(self, others, strict=True):
            mine[rows[chosen]] = theirs[chosen]

    def codes(self, sigma: Array | None) -> Codes:
        """Reaching a size that was asked for is no trouble."""
        status = np.where(self.status == Status.SUPPORT_FULL, Status.CONVERGED, self.status)
        return Codes(self.x, status, self.n_iter, sigma)


def within_limit(job: Job, parameters: dict[str, Any], limit: int | None) -> Codes:
    """Solve with at most `limit` atoms, if that is given."""
    job = job if limit is None or job.method in PLAIN_METHODS else job._replace(A=prepare(job.A))
    result = _solve(job, parameters, limit)
    if limit is None:
        return Codes(result.x, result.status, result.n_iter, result.sigma)
    fits = _fits(result)
    full = np.flatnonzero(np.count_nonzero(fits.x, axis=1) == limit)
    if job.method in PLAIN_METHODS or not full.size:
        return fits.codes(result.sigma)

    # An estimated prior takes whatever the limit leaves out for noise, and would shrink too much.
    given = {"lam": result.lam[full], "rho": result.rho[full]}
    objective = given if parameters else LEAST_SQUARES
    job = job._replace(y=job.y[full])
    own = _fits(_solve(job._replace(method="stepwise"), objective | {"init": fits.x[full]}, limit))
    greedy = _fits(_solve(job._replace(method="paper"), objective, limit))
    for rival in own, greedy:
        _exchange(job, objective, limit, rival, np.arange(len(full)))
    fits.put(full, own, np.ones(len(full), bool))
    fits.put(full, greedy, _is_cheaper(greedy.cost, own.cost))
    return fits.codes(result.sigma)


def fewest(job: Job, bound: float) -> tuple[Codes, Array]:
    """The smallest least-squares fits found with a squared residual within `bound`.

    Also returns which signals have one; the others get their closest fit. The size is doubled
    until it suffices, and then bisected.
    """
    (n, q), p = job.y.shape, job.A.shape[1]
    energy = np.sum(np.square(job.y, dtype=np.float64), axis=1)
    goal = np.maximum(bound, (ROUNDING * np.finfo(job.y.dtype).eps) ** 2 * energy)
    job = job._replace(A=prepare(job.A))
    hint = None  # the default answer, which is often right where greedy steps fail
    if job.method not in PLAIN_METHODS and q > 1:
        hint = _solve(job, {}, None).x

    best = _Fits(np.zeros((n, p), job.y.dtype), energy, *np.zeros((2, n), np.int32))
    beyond = min(q, p) + 1
    too_few, enough = np.zeros(n, int), np.where(energy <= goal, 0, beyond)
    while (unsettled := too_few + 1 < enough).any():
        doubled = np.clip(2 * too_few, 1, beyond - 1)
        sizes = np.where(enough == beyond, doubled, (too_few + enough) // 2)
        for size in np.unique(sizes[unsettled]):
            rows = np.flatnonzero(unsettled & (sizes == size))
            start = None if hint is None else hint[rows]
            fits = _closest(job._replace(y=job.y[rows]), int(size), goal[rows], start)
            met = fits.cost <= goal[rows]
            best.put(rows, fits, met | (enough[rows] == beyond))
            enough[rows[met]], too_few[rows[~met]] = np.count_nonzero(fits.x[met], axis=1), size
    return best.codes(None), enough < beyond


def _closest(job: Job, size: int, goal: Array, hint: Array | None) -> _Fits:
    """Least-squares fits with `size` atoms. The work on a signal ends once it meets its goal."""
    if job.method in PLAIN_METHODS:
        return _fits(_solve(job, LEAST_SQUARES, size))
    fits = _fits(_solve(job._replace(method="paper"), LEAST_SQUARES, size))
    for start in [None] if hint is None else [None, hint]:
        rows = np.flatnonzero(fits.cost > goal)
        init = None if start is None else start[rows]
        _offer(job._replace(method="stepwise"), LEAST_SQUARES, size, fits, rows, init)
    _exchange(job, LEAST_SQUARES, size, fits, np.flatnonzero(fits.cost > goal))
    return fits


def _exchange(job: Job, objective: dict[str, Any], size: int, fits: _Fits, rows: Array) -> None:
    """Exchange single atoms in some rows of `fits` for as long as that lowers the cost."""
    job = job._replace(method="stepwise")
    for _ in range(MOST_SWEEPS):
        if not (job.exchange and rows.size):
            return
        improved, x = np.zeros(len(rows), bool), fits.x[rows]
        smallest = np.argsort(np.where(x == 0, np.inf, np.abs(x)), axis=1)
        for atoms in smallest[:, : min(size, EXCHANGED)].T:
            start = fits.x[rows]
            start[np.arange(len(rows)), atoms] = 0
            improved |= _offer(job, objective, size, fits, rows, start)
        rows = rows[improved]


def _offer(
    job: Job, objective: dict[str, Any], size: int, fits: _Fits, rows: Array, start: Array | None
) -> Array:
    """Search again for some rows, keep what is cheaper, and say which of them that was."""
    if not rows.size:
        return np.zeros(0, bool)
    parameters = {name: a[rows] if np.ndim(a) else a for name, a in objective.items()}
    if start is not None:
        parameters["init"] = start
    found = _fits(_solve(job._replace(y=job.y[rows]), parameters, size))
    cheaper = _is_cheaper(found.cost, fits.cost[rows])
    fits.put(rows, found, cheaper)
    return cheaper


def _is_cheaper(cost: Array, other: Array) -> Array:
    return cost + TIED_COST * np.finfo(cost.dtype).eps * np.abs(cost) < other


def _solve(job: Job, parameters: dict[str, Any], size: int | None) -> Result:
    settings = {"method": job.method, "max_support": size, "max_iter": job.max_iter}
    return solve_quietly(job.A, job.y, parameters, job.nonneg, **settings)


def _fits(result: Result) -> _Fits:
    return _Fits._make(np.array(getattr(result, name)) for name in _Fits._fields)
