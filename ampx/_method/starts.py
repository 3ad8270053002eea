"""The starts: which signals take each, and from which atoms and prior their search begins.

A start takes the state and sets up its run. If no signal wants it, it returns the state itself.
"""

from collections.abc import Callable
from dataclasses import replace

from ampx._base.engine import Engine
from ampx._base.records import Array, Namespace, Options, Task
from ampx._base.rows import energy, magnitude
from ampx._inference import evidence
from ampx._inference.model import Marginals, Model, complete, noise_floor, recoverable, slab_energy
from ampx._inference.passing import pass_messages
from ampx._inference.problem import Problem
from ampx._method import chains
from ampx._method.state import State
from ampx._search.warm import search

# A cheaper answer has fewer than cost / rho atoms. If those are under EASY_LOAD of the atoms that
# can be recovered, a greedy search on an incoherent matrix does not miss it. The try ends after
# EASY_MOVES of that number, so that a hard signal loses little time.
EASY_LOAD, EASY_MOVES = 0.5, 0.2
DENSE_KAPPA = 0.25  # above this, least squares gets a try wherever y would determine it
IMPLAUSIBLE = 0.0
LIKELY = 0.25  # the last search starts from the atoms that the sampler finds likelier than this


def listed(problem: Problem, options: Options) -> list[Callable[..., State]]:
    """The starts of a call, in order. What cannot apply is left out, to spare a compiler."""
    sampled = options.method == "thorough" or (options.posterior and not options.incoherent)
    tall = evidence.may_be_dense(problem, problem.y.shape[2])
    if problem.init is not None:
        starts = [given_start] + [message_passing] * problem.matrix.has_rotation()
    elif problem.rho is not None:
        starts = [few_greedy_moves, message_passing, no_atoms, papers_answer]
    elif options.posterior and not (sampled or tall):
        return [message_passing]
    else:
        starts, sampled = [message_passing, no_atoms] + [all_atoms] * tall, True
    return starts + [likely_atoms] * sampled


def _begin(
    xp: Namespace, state: State, wanted: Array, start: Array, model: Model | None, options: Options
) -> State:
    run, nobody = state.run, xp.zeros_like(wanted)
    run = run._replace(start=start, moves=xp.full_like(run.moves, options.max_iter), done=~wanted)
    return state._replace(run=run._replace(model=model or run.model, cooling=nobody, final=nobody))


def given_start(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    start = engine.xp.abs(problem.init) + state.run.start
    return _begin(engine.xp, state, ~state.settled, start, None, options)


def few_greedy_moves(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    """On an incoherent matrix, the moves that an easy signal needs: the cheapest start of all."""
    xp, p = engine.xp, problem.matrix.shape[-1]
    wanted = problem.matrix.rotation().is_incoherent() & ~_is_convex(xp, problem) & ~state.settled
    if not engine.maybe(wanted):
        return state
    state = _begin(xp, state, wanted, state.run.start, None, options)
    few = xp.astype(EASY_MOVES * recoverable(xp, problem.rows, p) + 1, xp.int32)
    return state._replace(run=state.run._replace(moves=xp.minimum(few, state.run.moves)))


def _is_convex(xp: Namespace, problem: Problem) -> Array:
    """With every atom free there is one minimum, and any search finds it: (m,)."""
    return xp.all(problem.rho <= 0, axis=1)


def message_passing(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    """The atoms that message passing finds more likely in than out, and the prior it learns."""
    xp, spectrum, p = engine.xp, problem.matrix.rotation(), problem.matrix.shape[-1]
    enough = spectrum.is_random_like() if options.posterior else spectrum.is_incoherent()
    enough = enough & (options.method == "auto")
    wanted = ~spectrum.is_clustered() & ~state.settled
    if problem.rho is not None:
        affordable = EASY_LOAD * recoverable(xp, problem.rows, p)[:, 0]
        easy = enough & (state.run.best.score < affordable * xp.min(problem.rho, axis=1))
        state, wanted = state._replace(settled=easy), wanted & ~easy & ~_is_convex(xp, problem)
    if problem.init is not None:  # only its marginals are wanted
        wanted = wanted & spectrum.is_random_like()
    if not engine.maybe(wanted):
        return state

    def run_rounds(_: object, problem: Problem) -> tuple[Marginals, Model, Array]:
        arguments = problem.y, problem.rows, problem.known, problem.rho, options
        return pass_messages(engine, problem.matrix.rotation(), p, *arguments)

    run = state.run
    blank = run.model._replace(kappa=run.model.kappa + (0 if options.grid is None else run.start))
    found = engine.when(wanted, run_rounds, (state.marginals, blank, state.passed), problem)
    marginals, (noise, kappa, slab), stable = found
    passed, settled = stable & spectrum.is_random_like(), stable & enough

    start = xp.where(marginals.probability > 0.5, magnitude(xp, marginals.mean), 0.0)
    # Message passing gave all normalised atoms one slab; the prior gives one to those of A.
    tiny, squares = noise_floor(xp, problem.y), start * start
    in_units = slab_energy(xp, squares, problem.column_energy)
    slab = slab * (in_units + tiny) / (energy(xp, start) + tiny)
    model = Model(noise, xp.minimum(xp.mean(kappa, axis=1, keepdims=True), 0.5), slab)
    if options.grid is not None:
        flat = complete(problem.known, model).kappa
        log_odds = xp.log(kappa / (1 - kappa)) - xp.log(flat / (1 - flat))
        run = run._replace(grid_log_odds=xp.where(passed[:, None], log_odds, 0.0))
    if problem.rho is None:
        tall = evidence.may_be_dense(problem)[:, 0]
        settled = settled & ~(tall & (model.kappa[:, 0] > DENSE_KAPPA) & (not options.posterior))
        if options.posterior:  # on a wide incoherent matrix, no search finds what the rounds missed
            settled = settled | (spectrum.is_incoherent() & ~tall)
        if problem.init is None:
            run = run._replace(best=run.best._replace(model=model))
    searched = stable & ~(settled & options.posterior) & (problem.init is None)
    state = State(run, state.settled | settled, marginals, passed, state.sampled)
    return _begin(xp, state, searched, start, model, options)


def no_atoms(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    """The greedy search. If σ is unknown it takes all of y for noise, and then ever less of it."""
    xp, wanted, p = engine.xp, ~state.settled, problem.matrix.shape[-1]
    if problem.rho is None and not options.posterior:
        lead = evidence.lead_over_noise(xp, problem, state.run.best.score, options)
        wanted = wanted | (lead[:, 0] < -IMPLAUSIBLE)
    if not engine.maybe(wanted):
        return state
    state = state._replace(settled=~wanted)
    whole = xp.maximum(energy(xp, problem.y) / options.channels, noise_floor(xp, problem.y))
    few = EASY_MOVES * recoverable(xp, problem.rows, p)
    model = Model(whole / problem.rows, few / p, whole / xp.maximum(few, 1.0))
    state = _begin(xp, state, wanted, xp.zeros_like(state.run.start), model, options)
    return state._replace(run=state.run._replace(cooling=wanted))


def all_atoms(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    """Least squares, where y determines that."""
    xp, p = engine.xp, problem.matrix.shape[-1]
    wanted = ~state.settled & evidence.may_be_dense(problem)[:, 0]
    if not engine.maybe(wanted):
        return state
    floor = noise_floor(xp, problem.y)
    slab = xp.maximum(energy(xp, problem.y) / (options.channels * p), floor)
    model = Model(xp.full_like(slab, floor), xp.full_like(slab, 0.5), slab)
    return _begin(xp, state, wanted, xp.ones_like(state.run.start), model, options)


def papers_answer(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    """The answer of the paper's method, which then cannot have done better."""
    xp, wanted = engine.xp, ~state.settled & ~_is_convex(engine.xp, problem)
    if not engine.maybe(wanted):
        return state

    def answer(_: Array, fixed: tuple) -> Array:
        return magnitude(xp, search(engine, *fixed, replace(options, method="paper")).x)

    task = Task(problem.y, problem.ridge, problem.rho, None, ~wanted)
    start = engine.when(wanted, answer, state.run.start, (problem.matrix.for_search(), task))
    differs = xp.any((start > 0) != (magnitude(xp, state.run.best.fit.x) > 0), axis=1)
    return _begin(xp, state, wanted & differs, start, None, options)


def likely_atoms(engine: Engine, options: Options, state: State, problem: Problem) -> State:
    """Sample supports from the best fit on, and search from the likely atoms.

    With a given rho, those are the cheapest support that the sampler saw. Where there is nothing to
    sample, they are the best fit's own, which is searched again under the prior that it suggests.
    """
    xp, best, wanted = engine.xp, state.run.best, ~state.settled
    if not engine.maybe(wanted):
        return state
    start = without_round_off(xp, magnitude(xp, best.fit.x))
    if problem.rho is not None:
        wanted = wanted & ~_is_convex(xp, problem)
        start = chains.cheapest_support(engine, problem, start, wanted, options)
        return _begin(xp, state, wanted, start, None, options)

    model = evidence.prior_of_fit(xp, problem, best.fit)
    always = options.method == "thorough" or options.posterior
    if always or not options.incoherent:
        sampled = wanted & ~evidence.is_exact(xp, problem, best.fit)[:, 0]
        sampled = sampled if always else sampled & ~problem.matrix.rotation().is_incoherent()
        run = state.run._replace(start=start, model=model, done=~sampled)
        marginals, model = chains.average(engine, problem, run, state.marginals, options)
        likely = xp.where(marginals.probability > LIKELY, magnitude(xp, marginals.mean), 0.0)
        start = xp.where(sampled[:, None], likely, start)
        state = state._replace(marginals=marginals, passed=state.passed & ~sampled, sampled=sampled)
    state = _begin(xp, state, wanted, start, model, options)
    return state._replace(run=state.run._replace(final=wanted))


def without_round_off(xp: Namespace, size: Array) -> Array:
    """The sizes of a fit as the next start, less those that are mere rounding.

    The search cannot tell those on correlated atoms, where its own x is far less exact than the
    refined one. It puts back any that matter.
    """
    least = float(xp.finfo(size.dtype).eps) ** 0.5 * xp.max(size, axis=1, keepdims=True)
    return xp.where(size > least, size, 0.0)
