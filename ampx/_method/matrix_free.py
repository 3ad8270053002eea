"""The steps for a large operator, in working units: a posterior, and a search from there."""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.implicit import Implicit
from ampx._base.records import Array, Fit, Options, Task
from ampx._base.rows import clamp, energy, full, magnitude
from ampx._base.status import Status
from ampx._inference import ridges
from ampx._inference.model import MOST_LIKELY, Marginals, Model, complete, penalties
from ampx._inference.passing import pass_messages
from ampx._inference.problem import Estimate, Problem
from ampx._inference.ridges import Data
from ampx._search import sweeps

# At a fixed point of message passing the mean leaves at most σ² a row. Rounds that leave this many
# times more have gone astray, unless that is below the share of y's energy at which they may stop
# on their way down.
MISFIT_EXCESS = 2.0
HARMLESS_MISFIT = 1e-6


class _Belief(NamedTuple):
    marginals: Marginals
    model: Model
    settled: Array  # (n,)


def estimate(engine: Engine, problem: Problem, options: Options) -> Estimate:
    """The posterior, and unless that is all that is wanted, a search from there."""
    xp, (matrix, y, column_energy, known, ridge, rho, init, *_) = engine.xp, problem
    marginals, model = None, Model()
    if rho is None or init is None:
        marginals, model, settled = _believe(engine, Data(matrix, y, known, column_energy), options)
    if options.posterior:
        status = xp.astype(~settled, xp.int32) * int(Status.ILL_CONDITIONED)
        return Estimate(None, model, marginals, status)
    if rho is None:
        kappa = clamp(xp, model.kappa, 1e-12, 0.5 if options.grid is None else MOST_LIKELY)
        model = complete(known, model._replace(kappa=kappa))
        model = model if options.grid is None else model._replace(kappa=kappa)
        ridge, rho = penalties(xp, model, column_energy, options)
    fit = _search(engine, matrix, Task(y, ridge, rho, init, None), marginals, options)
    return Estimate(fit, model, marginals, fit.status)


def _search(
    engine: Engine, matrix: Implicit, task: Task, marginals: Marginals | None, options: Options
) -> Fit:
    """Search from the given start, which has signs; or from the atoms more likely in than out."""
    xp, (n, c, _) = engine.xp, task.y.shape
    if task.start is None:
        assert marginals is not None
        x = xp.where((marginals.probability > 0.5)[:, None, :], marginals.mean, 0.0)
    else:
        x = xp.abs(task.start) if options.nonneg else task.start
        x = xp.broadcast_to(xp.astype(x, task.y.dtype)[:, None, :], (n, c, matrix.shape[2]))
    return sweeps.search(engine, matrix, task._replace(start=magnitude(xp, x)), x, options)


def _believe(engine: Engine, data: Data, options: Options) -> _Belief:
    """The posterior: by message passing where that suits A and ends well, else by ridge fits."""
    xp, (n, c, _), p = engine.xp, data.y.shape, data.strength.shape[1]
    suited = xp.broadcast_to(data.matrix.suits_messages(), (n,))

    # Under vmap both branches run for every signal. The masks then make the needless one short.
    def by_messages(_: _Belief, fixed: tuple[Data, Array]) -> _Belief:
        data, wanted = fixed
        data = data._replace(y=xp.where(wanted[:, None, None], data.y, 0.0))
        return _pass_messages(engine, data, options)

    def by_ridges(belief: _Belief, data: Data) -> _Belief:
        return _Belief(*ridges.infer(engine, data, belief.settled, options))

    def zeros(*shape: int) -> Array:
        return full(xp, (n, *shape), 0, data.strength)

    belief = _Belief(
        Marginals(full(xp, (n, c, p), 0, data.y), zeros(c, p), zeros(p)),
        Model(zeros(1), zeros(1 if options.grid is None else p), zeros(1)),
        xp.zeros_like(suited),
    )
    belief = engine.when(suited, by_messages, belief, (data, suited))
    belief = engine.when(~belief.settled, by_ridges, belief, data)
    return belief


def _pass_messages(engine: Engine, data: Data, options: Options) -> _Belief:
    xp, (matrix, y, known, column_energy) = engine.xp, data
    rows = matrix.rows(xp) + xp.zeros_like(energy(xp, y))
    marginals, model, sound = pass_messages(
        engine, matrix, column_energy.shape[1], y, rows, known, None, options
    )
    allowed = MISFIT_EXCESS * y.shape[1] * rows * model.noise + HARMLESS_MISFIT * energy(xp, y)
    fitting = energy(xp, y - matrix.forward(xp, marginals.mean)) <= allowed
    return _Belief(marginals, model, sound & fitting[:, 0])
