"""What one start hands to the next."""

from typing import NamedTuple

from ampx._base.records import Array, Fit, Namespace, Options
from ampx._base.rows import full
from ampx._inference.model import Marginals, Model, complete, with_log_odds
from ampx._inference.problem import Problem


class Candidate(NamedTuple):
    fit: Fit
    model: Model  # the estimates under which the fit is a local minimum
    score: Array  # (n,) the cost if rho is given, and else the deviance


class Run(NamedTuple):
    """The searches from one start."""

    best: Candidate  # of all runs so far
    start: Array  # (n, p) of the next search
    model: Model  # the estimates for it
    moves: Array  # (n, 1) the most that it may make
    cooling: Array  # (n,) this is the greedy path, on which σ² must fall
    final: Array  # (n,) its fit is the answer, whatever the score
    done: Array  # (n,)
    grid_log_odds: Array  # (n, p) what its neighbours add to each atom's; None without a grid


class State(NamedTuple):
    run: Run
    settled: Array  # (n,) no further start is needed
    marginals: Marginals  # of message passing where `passed`, and of the sampler where `sampled`
    passed: Array  # (n,)
    sampled: Array  # (n,)


def blank_state(xp: Namespace, problem: Problem, options: Options) -> State:
    """No run under way, and a best fit that any other beats."""
    (n, c, _), p, like = problem.y.shape, problem.matrix.shape[-1], problem.rows
    zero, whole, by_atom = (
        like[:, 0] * 0,
        full(xp, (n,), 0, like, xp.int32),
        full(xp, (n, p), 0, like),
    )
    x, nobody, one = full(xp, (n, c, p), 0, problem.y), zero > 0, xp.ones_like(like)
    model = Model(one, one / 2, one)
    best = Candidate(Fit(x, zero, zero, whole, whole, zero, zero, zero), model, zero + xp.inf)
    on_grid = None if options.grid is None else by_atom
    run = Run(
        best, by_atom, model, whole[:, None] + options.max_iter, nobody, nobody, ~nobody, on_grid
    )
    return State(run, nobody, Marginals(x, full(xp, x.shape, 0, like), by_atom), nobody, nobody)


def begin_run(state: State, wanted: Array, start: Array, model: Model | None) -> State:
    """The state with a plain run set up for the signals that want it."""
    run = state.run
    return state._replace(run=run._replace(start=start, model=model or run.model, done=~wanted))


def prior_of(xp: Namespace, problem: Problem, run: Run, estimates: Model) -> Model:
    """What is known, the estimates for the rest, and on a grid each atom's own κ."""
    return with_log_odds(xp, complete(problem.known, estimates), run.grid_log_odds)
