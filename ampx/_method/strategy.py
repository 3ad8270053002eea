"""Which searches a signal gets, in working units. Each choice depends on A and that signal."""

from dataclasses import replace
from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Prepared
from ampx._base.records import Array, Fit, Options, Task
from ampx._base.rows import choose_rows, count_true, energy, full, magnitude
from ampx._inference import model as _model
from ampx._inference.model import PROHIBITIVE, Model
from ampx._inference.passing import MOST_LOAD, pass_messages

# A start is doubted if the search changes more than this share of its atoms.
DOUBTFUL_CHANGE = 0.5

# It is doubted too if plain noise explains y better, by this much a measurement. The margin is for
# signals near the limit of recovery, whose one best support understates the evidence for them.
DOUBTFUL_SURPRISE = 0.4

# Two fits tie within these margins (in eps, and in the criterion's units), and the earlier stays.
# Otherwise rounding would choose between two routes to one support.
TIED_COST = 256
TIED_SURPRISE = 0.5

# The greedy path lowers σ² by at least this factor from one search to the next.
PATH_STEP = 2.0
PATH_DEPTH = 64.0  # with σ² this far below the residual's variance, no atom is left to find
PATH_OVERSHOOT = 8  # it ends this many atoms past twice the size of a convincing fit
PATH_SEARCHES = 60

# The prior is estimated again if the residual's variance is below this share of σ², as happens
# when there is no noise and message passing stops on its way down.
STALE_NOISE = 0.25
SETTLING_SEARCHES = 8


class _Trial(NamedTuple):
    """A fit, with the prior under which it is a local minimum."""

    fit: Fit
    model: Model
    surprise: Array


class _Running(NamedTuple):
    value: Array  # any record
    done: Array


def search(engine: Engine, matrix: Prepared, task: Task, options: Options) -> Fit:
    """One search, from a start that holds the atoms that it must, and fits into the buffer."""
    xp, start = engine.xp, task.start
    shape = (task.y.shape[0], matrix.column_norms().shape[1])
    if not options.nonneg and engine.maybe(task.rho < 0):  # Lemma 1
        start = full(xp, shape, 0, task.y) if start is None else start
        start = xp.where(task.rho < 0, PROHIBITIVE, start)
    if start is not None and options.max_support < shape[1]:

        def keep_largest(start: Array, _: None) -> Array:
            order = xp.argsort(-start, axis=1, stable=True)
            return xp.where(xp.argsort(order, axis=1) < options.max_support, start, 0.0)

        crowded = count_true(xp, start != 0, xp.int32)[:, 0] > options.max_support
        start = engine.when(crowded, keep_largest, start, None)
    return engine.search(matrix, task._replace(start=start), options)


def minimise(engine: Engine, matrix: Prepared, task: Task, known: Model, options: Options) -> Fit:
    """Minimise a given objective by the method asked for."""
    if options.method != "auto" or task.start is not None:
        return search(engine, matrix, task, options)
    xp = engine.xp
    start, _ = _first_guess(engine, matrix, task.y, known, task.rho, options)
    warm = search(engine, matrix, task._replace(start=start), options)

    trusted = ~matrix.is_correlated() & _agrees(engine, start, warm)
    tie = 1 - TIED_COST * float(xp.finfo(start.dtype).eps)

    def cold_search(state: _Running, fixed: tuple[Prepared, Task]) -> _Running:
        best, start = state.value
        cold = search(engine, fixed[0], fixed[1]._replace(start=start, skip=state.done), options)
        best = choose_rows(xp, tie * best.cost <= cold.cost, best, cold)
        return _Running((best, xp.zeros_like(start)), state.done)

    def fall_back(state: _Running, fixed: tuple[Prepared, Task]) -> _Running:
        # From the paper's answer and from nothing: then neither cold method can have done better.
        paper = search(
            engine, fixed[0], fixed[1]._replace(skip=state.done), replace(options, method="paper")
        )
        first = _Running((state.value, magnitude(xp, paper.x)), state.done)
        return _Running(engine.iterate(cold_search, first, fixed, rounds=2).value[0], state.done)

    fit: Fit = engine.iterate(fall_back, _Running(warm, trusted), (matrix, task), rounds=1).value
    return fit


def _first_guess(
    engine: Engine, matrix: Prepared, y: Array, known: Model, rho: Array, options: Options
) -> tuple[Array, Model]:
    """The atoms that message passing finds more likely in than out, and the prior it learned."""
    xp, (n, _, q), p = engine.xp, y.shape, matrix.column_norms().shape[1]
    rows = full(xp, (n, 1), q, y)
    marginals, model, _ = pass_messages(engine, matrix.rotation(), p, y, rows, known, rho, options)
    return xp.where(marginals.probability > 0.5, magnitude(xp, marginals.mean), 0.0), model


def _agrees(engine: Engine, start: Array, fit: Fit) -> Array:
    """Whether the search kept most of a start, and there was one."""
    xp, guessed = engine.xp, start != 0
    changed = count_true(xp, guessed != (magnitude(xp, fit.x) > 0), start.dtype)
    return (changed < DOUBTFUL_CHANGE * count_true(xp, guessed, start.dtype))[:, 0]


class _Case(NamedTuple):
    """Signals whose prior is to be estimated."""

    matrix: Prepared
    y: Array
    known: Model
    strength: Array


def infer(
    engine: Engine, matrix: Prepared, y: Array, known: Model, strength: Array, options: Options
) -> tuple[Fit, Model]:
    """Estimate what the prior leaves out. Returns a fit, and the prior whose cost it minimises."""
    xp, q, case = engine.xp, y.shape[2], _Case(matrix, y, known, strength)
    start, learned = _first_guess(engine, matrix, y, known, None, options)
    # Message passing gave all normalised atoms one slab; the prior gives one to those of A.
    tiny = _model.noise_floor(xp, y)
    rescale = (_model.slab_energy(xp, start[:, None, :], strength) + tiny) / (
        energy(xp, start) + tiny
    )
    learned = Model(learned.noise, xp.minimum(learned.kappa, 0.5), learned.slab * rescale)
    trial = _try(engine, case, learned, start, None, options)

    trusted = ~matrix.is_correlated() & _agrees(engine, start, trial.fit)
    trusted = trusted & (trial.surprise < _model.as_noise(xp, y) + DOUBTFUL_SURPRISE * q)
    trial = _follow_path(engine, case, trial, trusted, options)
    noise = _model.estimate(xp, trial.fit, known, strength, q).noise
    trusted = trusted & (noise >= STALE_NOISE * trial.model.noise)[:, 0]
    trial = _settle(engine, case, trial, trusted, options)
    return trial.fit, trial.model


def _try(
    engine: Engine, case: _Case, estimates: Model, start: Array, skip: Array, options: Options
) -> _Trial:
    xp, (n, _, q) = engine.xp, case.y.shape
    model = _model.complete(case.known, estimates)
    ridge, rho = _model.penalties(xp, model, case.strength, options)
    fit = search(engine, case.matrix, Task(case.y, ridge, rho, start, skip), options)
    model = Model._make(xp.broadcast_to(a, (n, a.shape[1])) for a in model)
    return _Trial(fit, model, _model.surprise(xp, fit, case.known, case.strength, q, options))


def _follow_path(
    engine: Engine, case: _Case, best: _Trial, skip: Array, options: Options
) -> _Trial:
    """Search from the empty support with ever cheaper atoms, and keep the least surprising fit."""
    xp, q = engine.xp, case.y.shape[2]
    floor = _model.noise_floor(xp, case.y)
    limit = _model.recoverable(xp, full(xp, (1,), q, case.y), case.strength.shape[1])
    most = xp.minimum(MOST_LOAD * limit, min(options.max_support, _model.CROWDED * q))

    def step(state: _Running, case: _Case) -> _Running:
        best, last, ceiling = state.value
        model = _model.estimate(xp, last, case.known._replace(noise=None), case.strength, q)
        noise = xp.minimum(model.noise, ceiling)
        lowest = floor if case.known.noise is None else case.known.noise / PATH_STEP
        noise = xp.maximum(noise, lowest)
        free = case._replace(known=case.known._replace(noise=None))
        trial = _try(
            engine, free, model._replace(noise=noise), magnitude(xp, last.x), state.done, options
        )
        trial = trial._replace(
            surprise=_model.surprise(xp, trial.fit, case.known, case.strength, q, options)
        )
        best = choose_rows(xp, best.surprise <= trial.surprise + TIED_SURPRISE, best, trial)

        size, best_size = (
            count_true(xp, t.fit.x[:, 0, :] != 0, noise.dtype)[:, 0] for t in (trial, best)
        )
        convincing = best.surprise < _model.as_noise(xp, case.y) - DOUBTFUL_SURPRISE * q
        overshot = convincing & (size > 2 * best_size + PATH_OVERSHOOT)
        exhausted = ((noise <= lowest) | (PATH_DEPTH * noise < model.noise))[:, 0]
        done = overshot | exhausted | (size >= most)
        return _Running((best, trial.fit, noise / PATH_STEP), done)

    power = energy(xp, case.y)
    empty = best.fit._replace(x=xp.zeros_like(best.fit.x), misfit=power[:, 0])
    first = _Running((best, empty, power), skip)
    return engine.iterate(step, first, case, rounds=PATH_SEARCHES).value[0]


def _settle(engine: Engine, case: _Case, trial: _Trial, skip: Array, options: Options) -> _Trial:
    """Estimate the prior from the fit and search again, for as long as that helps."""

    def step(state: _Running, case: _Case) -> _Running:
        last = state.value
        model = _model.estimate(engine.xp, last.fit, case.known, case.strength, case.y.shape[2])
        trial = _try(engine, case, model, magnitude(engine.xp, last.fit.x), state.done, options)
        return _Running(trial, trial.surprise > last.surprise - TIED_SURPRISE)

    return engine.iterate(step, _Running(trial, skip), case, rounds=SETTLING_SEARCHES).value
