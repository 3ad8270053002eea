"""The steps for a given objective, in working units.

A signal is searched from one start after another until some fit can be trusted, and the cheapest
stays. Every choice depends on A and that signal alone.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options, Task
from ampx._base.rows import energy, full, magnitude
from ampx._base.status import DOUBTFUL, Status
from ampx._inference import evidence
from ampx._inference.model import Marginals, Model, noise_floor, recoverable
from ampx._method import starts, touring
from ampx._method.starts import search

__all__ = ["minimise", "search"]

# Two costs tie within this many eps, and the earlier fit stays. Otherwise rounding would choose
# between two routes to one support.
TIED_COST = 256

# A cheaper answer has fewer than cost / rho atoms. If those are under EASY_LOAD of the atoms that
# can be recovered, a greedy search on an incoherent matrix does not miss it. The try ends after
# EASY_MOVES of that number, so that a hard signal loses little time.
EASY_LOAD = 0.5
EASY_MOVES = 0.2


class _Quest(NamedTuple):
    """What one search hands to the next."""

    best: Fit
    start: Array  # (n, p) of the next search
    moves: Array  # (n, 1) the most that it may make
    done: Array  # (n,) signals that sit it out
    trusted: Array  # (n,) the best fit needs no second opinion
    marginals: Marginals  # with a variance of NaN where none are known


class _Goal(NamedTuple):
    matrix: Dense
    task: Task
    known: Model
    rows: Array  # (n, 1) the measurements that count


def minimise(
    engine: Engine, matrix: Dense, task: Task, known: Model, options: Options
) -> tuple[Fit, Marginals | None]:
    """Minimise by the method asked for. Also returns the marginals, if any were found."""
    if options.method in ("paper", "stepwise"):
        return search(engine, matrix, task, options), None
    if task.start is not None:
        return _from_init(engine, matrix, task, options), None
    xp, p = engine.xp, matrix.shape[-1]
    goal = _Goal(matrix, task, known, evidence.count_rows(engine, matrix, task.y)[0])
    plans: list[Callable[..., _Quest]] = [_from_nothing_briefly, _from_messages, _from_nothing]
    plans.append(_from_the_paper)
    if options.method == "thorough":
        plans.append(_from_the_lasso)
    if options.method == "thorough" or not options.incoherent:
        plans.append(_from_a_walk)

    blank = starts.blank_fit(xp, task.y, p, task.ridge)
    nobody, nothing = blank.cost < 0, full(xp, (blank.cost.shape[0], p), 0, blank.cost)
    unknown = Marginals(blank.x, full(xp, blank.x.shape, xp.nan, nothing), nothing)
    first = _Quest(blank, nothing, blank.n_iter[:, None], nobody, nobody, unknown)
    bound = tuple(functools.partial(plan, engine, options) for plan in plans)
    quest = engine.in_turn(bound, functools.partial(_run, engine, options), first, goal)
    return quest.best, quest.marginals


def _from_init(engine: Engine, matrix: Dense, task: Task, options: Options) -> Fit:
    fit = search(engine, matrix, task, options)
    if options.method != "thorough":
        return fit
    task = task._replace(start=magnitude(engine.xp, fit.x))
    start = touring.on_a_cost(engine, matrix.for_search(), task, touring.FULL, options)
    return _cheaper(engine, fit, search(engine, matrix, task._replace(start=start), options))


def _cheaper(engine: Engine, earlier: Fit, later: Fit) -> Fit:
    tie = 1 - TIED_COST * float(engine.xp.finfo(later.cost.dtype).eps)
    kept: Fit = engine.choose(tie * earlier.cost < later.cost, earlier, later)
    return kept


def _run(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    """Make the search that a plan has set up, and keep the cheaper fit."""
    xp = engine.xp

    def improve(best: Fit, fixed: tuple[Dense, Task]) -> Fit:
        fit = search(engine, *fixed, options)
        cut_short = (fit.status == int(Status.MAX_ITER)) & (fit.n_iter < options.max_iter)
        return _cheaper(engine, best, fit._replace(cost=xp.where(cut_short, xp.inf, fit.cost)))

    task = goal.task._replace(start=quest.start, skip=quest.done, moves=quest.moves)
    best = engine.when(~quest.done, improve, quest.best, (goal.matrix.for_search(), task))
    return quest._replace(best=best, done=xp.ones_like(quest.done))


def _search_from(xp: Namespace, quest: _Quest, wanted: Array, start: Array, moves: int) -> _Quest:
    return quest._replace(start=start, moves=xp.full_like(quest.moves, moves), done=~wanted)


def _is_convex(xp: Namespace, task: Task) -> Array:
    """With every atom free there is one minimum, and any search finds it: (m,)."""
    return xp.all(task.rho <= 0, axis=1)


def _from_nothing_briefly(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    """The greedy search; on an incoherent matrix, with only the moves that an easy signal needs."""
    xp, p = engine.xp, quest.start.shape[1]
    brief = goal.matrix.rotation().is_incoherent() & ~_is_convex(xp, goal.task)
    few = xp.astype(EASY_MOVES * recoverable(xp, goal.rows, p) + 1, xp.int32)
    moves = xp.where(brief[:, None] & (few < options.max_iter), few, options.max_iter)
    return quest._replace(moves=moves)


def _from_messages(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    """Unless the greedy fit is surely the best, begin with the atoms that message passing finds."""
    xp, best, spectrum = engine.xp, quest.best, goal.matrix.rotation()
    affordable = EASY_LOAD * recoverable(xp, goal.rows, quest.start.shape[1])[:, 0]
    easy = (best.cost < affordable * xp.min(goal.task.rho, axis=1)) & spectrum.is_incoherent()
    easy = easy & (options.method == "auto")
    trusted = easy | (_is_convex(xp, goal.task) & (best.status == int(Status.CONVERGED)))
    marginals = quest.marginals
    if engine.maybe(easy, slight=True):
        noise = best.misfit[:, None] / (options.channels * (goal.rows - best.dof[:, None]))
        own = starts.certain_marginals(xp, best, noise, goal.rows)
        # If much of y is left, rho may have kept out real atoms, which adds to the error.
        left = xp.where(best.misfit > DOUBTFUL * energy(xp, goal.task.y)[:, 0], best.misfit, 0.0)
        if engine.maybe(left > 0, slight=True):
            own = own._replace(
                variance=own.variance + left[:, None, None] / math.prod(best.x.shape[1:])
            )
        marginals = engine.choose(easy, own, marginals)

    def pass_messages(_: object, goal: _Goal) -> tuple[Array, Marginals]:
        task = goal.task
        guess = starts.guess(engine, goal.matrix, task.y, goal.rows, goal.known, task.rho, options)
        believed = (guess.sound & goal.matrix.rotation().is_random_like())[:, None, None]
        variance = xp.where(believed, guess.marginals.variance, xp.nan)
        return guess.start, guess.marginals._replace(variance=variance)

    wanted = ~trusted & ~spectrum.is_clustered()
    start, marginals = engine.when(wanted, pass_messages, (quest.start, marginals), goal)
    quest = quest._replace(trusted=trusted, marginals=marginals)
    return _search_from(xp, quest, wanted, start, options.max_iter)


def _from_nothing(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    """If message passing is in doubt, give the greedy search the moves that it was denied."""
    xp, incoherent = engine.xp, goal.matrix.rotation().is_incoherent()
    if not engine.maybe(~quest.trusted & incoherent):
        return quest
    borne_out = incoherent & starts.agrees(xp, quest.start, quest.best) & (options.method == "auto")
    quest = quest._replace(trusted=quest.trusted | borne_out)
    wanted = ~quest.trusted & incoherent
    return _search_from(xp, quest, wanted, xp.zeros_like(quest.start), options.max_iter)


def _from_the_paper(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    """Begin with the answer of the paper's method, which then cannot have done better."""
    xp, clustered = engine.xp, goal.matrix.rotation().is_clustered()
    wanted = ~quest.trusted & (~clustered | (options.method == "thorough"))  # else a walk does more
    if not engine.maybe(wanted):
        return quest

    def answer(_: Array, fixed: tuple[Dense, Task]) -> Array:
        return magnitude(xp, search(engine, *fixed, replace(options, method="paper")).x)

    fixed = goal.matrix.for_search(), goal.task._replace(skip=~wanted)
    start = engine.when(wanted, answer, quest.start, fixed)
    return _search_from(xp, quest, wanted, start, options.max_iter)


def _from_the_lasso(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    xp, y, wanted = engine.xp, goal.task.y, ~quest.trusted
    noise = touring.noise_of_prices(xp, goal.task) + xp.zeros_like(goal.rows)
    slab = energy(xp, y) / (options.channels * xp.maximum(evidence.size(xp, quest.best), 1.0))
    model = Model(noise, None, xp.maximum(slab, noise_floor(xp, y)))
    start = starts.from_lasso(engine, goal.matrix, y, model, wanted, options)
    return _search_from(xp, quest, wanted, start, options.max_iter)


def _from_a_walk(engine: Engine, options: Options, quest: _Quest, goal: _Goal) -> _Quest:
    """Begin with the cheapest support of a walk: a long one if "thorough", else a brief one."""
    xp, thorough = engine.xp, options.method == "thorough"
    wanted = ~quest.trusted & (goal.matrix.rotation().is_clustered() | thorough)
    if not engine.maybe(wanted):
        return quest
    if not thorough:  # the greedy search has tried every single atom
        wanted = wanted & (evidence.size(xp, quest.best)[:, 0] > 1)

    def walk(start: Array, fixed: tuple[Dense, Task]) -> Array:
        itinerary = touring.FULL if thorough else touring.BRIEF
        return touring.on_a_cost(
            engine, fixed[0], fixed[1]._replace(start=start), itinerary, options
        )

    here = magnitude(xp, quest.best.x)
    start = engine.when(
        wanted, walk, here, (goal.matrix.for_search(), goal.task._replace(skip=~wanted))
    )
    moved = xp.any((start > 0) != (here > 0), axis=1)
    return _search_from(xp, quest, wanted & moved, start, options.max_iter)
