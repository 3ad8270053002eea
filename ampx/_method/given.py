"""The steps for a given objective, in working units. Each choice depends on A and that signal."""

from dataclasses import replace
from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Options, Task
from ampx._base.rows import choose_rows, magnitude
from ampx._inference.evidence import count_rows
from ampx._inference.model import Marginals, Model
from ampx._method import starts
from ampx._method.starts import search

__all__ = ["minimise", "search"]

# Two costs tie within this many eps, and the earlier fit stays. Otherwise rounding would choose
# between two routes to one support.
TIED_COST = 256


class _Quest(NamedTuple):
    best: Fit
    start: Array  # (n, p) of the next search
    trusted: Array  # (n,) the best fit needs no second opinion
    done: Array  # (n,) signals that sit the next search out


class _Goal(NamedTuple):
    matrix: Dense
    task: Task


def minimise(
    engine: Engine, matrix: Dense, task: Task, known: Model, options: Options
) -> tuple[Fit, Marginals | None]:
    """Minimise by the method asked for. Also returns the marginals, if any were found."""
    if options.method in ("paper", "stepwise") or task.start is not None:
        return search(engine, matrix, task, options), None
    xp, spectrum = engine.xp, matrix.rotation()
    guess = starts.guess(
        engine, matrix, task.y, count_rows(xp, matrix, task.y)[0], known, task.rho, options
    )
    tie = 1 - TIED_COST * float(xp.finfo(task.y.dtype).eps)

    def from_messages(quest: _Quest, goal: _Goal) -> _Quest:
        return quest

    def from_nothing(quest: _Quest, goal: _Goal) -> _Quest:
        trusted = spectrum.is_incoherent() & starts.agrees(xp, quest.start, quest.best)
        trusted = trusted & (options.method == "auto")
        return _Quest(quest.best, xp.zeros_like(quest.start), trusted, trusted)

    def from_the_paper(quest: _Quest, goal: _Goal) -> _Quest:
        def answer(_: Array, goal: _Goal) -> Array:
            return magnitude(xp, search(engine, *goal, replace(options, method="paper")).x)

        goal = goal._replace(task=goal.task._replace(skip=quest.trusted))
        start = engine.when(~quest.trusted, answer, quest.start, goal)
        return quest._replace(start=start, done=quest.trusted)

    def keep_the_cheaper(quest: _Quest, goal: _Goal) -> Fit:
        task = goal.task._replace(start=quest.start, skip=quest.done)
        fit = search(engine, goal.matrix, task, options)
        best: Fit = choose_rows(xp, tie * quest.best.cost <= fit.cost, quest.best, fit)
        return best

    def run(quest: _Quest, goal: _Goal) -> _Quest:
        def change(_: Fit, fixed: tuple[_Quest, _Goal]) -> Fit:
            return keep_the_cheaper(*fixed)

        return quest._replace(best=engine.when(~quest.done, change, quest.best, (quest, goal)))

    nobody = xp.zeros_like(guess.sound)
    blank = starts.blank_fit(xp, task.y, matrix.shape[-1], task.ridge)
    plans = from_messages, from_nothing, from_the_paper
    quest = engine.in_turn(
        plans, run, _Quest(blank, guess.start, nobody, nobody), _Goal(matrix.for_search(), task)
    )
    believed = (guess.sound & spectrum.is_random_like())[:, None, None]
    variance = xp.where(believed, guess.marginals.variance, xp.nan)
    return quest.best, guess.marginals._replace(variance=variance)
