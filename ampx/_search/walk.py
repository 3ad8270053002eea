"""A walk among supports, made of the search's own insertions and removals.

Each move is drawn in proportion to how likely it makes the support, and never leads back to one
that was seen. The walk remembers the likeliest support, and averages over all that it visits.
"""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Namespace, Options, Task
from ampx._base.rows import (
    constant,
    count_true,
    count_up,
    energy,
    full,
    gather,
    magnitude,
    power,
    squared,
    total,
)
from ampx._search import descent, draws
from ampx._search.draws import IMPOSSIBLE, UNLIKELY, Climate, Rules
from ampx._search.factor import fresh_pivot, pivot_floor, to_slots


class Tally(NamedTuple):
    """What the walk has found so far. Averages are over the supports that it visited."""

    step: Array  # (n, 1) how many steps were taken
    seen: Array  # (n, steps) the key of each step's support; −1 for steps to come
    top: Array  # (n, 1) the best score
    best: Array  # (n, p) the size of x there
    weight: Array  # (n, 1) the logarithm of the sum of the weights
    probability: Array  # (n, p)
    mean: Array  # (n, c, p)
    between: Array  # (n, c, p) the variance of x from one support to another
    within: Array  # (n, p) the mean variance of x on a support
    misfit: Array  # (n, 1)
    freedom: Array  # (n, 1)


class Stretch(NamedTuple):
    """A stretch of the walk, from a start of its own."""

    y: Array  # (n, c, q)
    ridge: Array  # (m, p)
    bias: Array  # (m, p) what each atom adds to the score of a support, whatever its fit
    start: Array  # (n, p) non-zero on the first support
    stop: Array  # (n, 1) the step before which it ends
    climate: Climate  # of (n, 1) arrays


class Walker(NamedTuple):
    state: descent.State
    tally: Tally
    key: Array  # (n, 1) of the support
    aimed: Array  # (n, 1) the key that the last move aimed at; another if that move was refused
    unexplained: Array  # (n, 1) the misfit plus the ridge term

    @property
    def done(self) -> Array:
        return self.state.done


class Course(NamedTuple):
    """What no step changes."""

    problem: descent.Problem
    stretch: Stretch
    keys: Array  # (1, p)
    gumbels: Array  # (1, p + SHIFTS)


def blank_tally(xp: Namespace, y: Array, like: Array, steps: int, averaging: bool) -> Tally:
    """The tally before the first of at most `steps`. `like` is a real (m, p) array."""
    (n, c, _), p = y.shape, like.shape[1]
    zero, best = (lambda: full(xp, (n, 1), 0, like)), full(xp, (n, p), 0, like)
    p = p if averaging else 1  # the averages are then never touched
    return Tally(
        step=full(xp, (n, 1), 0, like, xp.int32),
        seen=full(xp, (n, steps), -1, like, xp.int32),
        top=zero() + IMPOSSIBLE,
        best=best,
        weight=zero() + IMPOSSIBLE,
        probability=full(xp, (n, p), 0, like),
        mean=full(xp, (n, c, p), 0, y),
        between=full(xp, (n, c, p), 0, like),
        within=full(xp, (n, p), 0, like),
        misfit=zero(),
        freedom=zero(),
    )


def pose(xp: Namespace, matrix: Dense, stretch: Stretch, options: Options) -> Course:
    p, like = matrix.shape[-1], stretch.ridge
    task = Task(stretch.y, stretch.ridge, xp.zeros_like(like[:, :1]), None, None)
    tables = draws.keys(p), draws.gumbels(p, options.real_dtype)
    return Course(
        descent.pose(xp, matrix, task), stretch, *(constant(xp, a[None], like) for a in tables)
    )


def begin(engine: Engine, course: Course, tally: Tally, k: int, options: Options) -> Walker:
    """The walker on its first support, in a buffer of k slots."""
    xp, problem = engine.xp, course.problem
    state = descent.begin(engine, problem, course.stretch.start, k, options)
    x = engine.to_atoms(state.factor, state.coefficient)
    residual = problem.y - problem.matrix.forward(xp, x)
    unexplained = energy(xp, residual) + total(xp, problem.ridge * power(xp, x))

    # The array API has no XOR of many numbers, but each of its bits is the parity of a sum.
    own = xp.where(state.factor.filled, gather(xp, course.keys, state.factor.atom_of_slot), 0)
    place = xp.astype(count_up(xp, 31, own), xp.int32)
    parity = xp.sum((own[:, :, None] >> place) & 1, axis=1, dtype=xp.int32) & 1
    key = xp.sum(parity << place, axis=1, keepdims=True, dtype=xp.int32)
    state = state._replace(anchor=None, done=(tally.step >= course.stretch.stop)[:, 0])
    return Walker(state, tally, key, key, unexplained)


def step(engine: Engine, walker: Walker, course: Course, rules: Rules, options: Options) -> Walker:
    """Count the present support, draw a move, and make it."""
    xp, (state, tally, key, aimed, unexplained) = engine.xp, walker
    live = ~state.done[:, None]
    k = count_true(xp, state.factor.filled, unexplained.dtype)
    noise = draws.temperature(xp, rules, course.stretch.climate, unexplained)
    negative = None
    counted = live & (aimed == key) & ~xp.any(tally.seen == key, axis=1, keepdims=True)
    if rules.nonneg:
        x = state.coefficient[:, 0, :]
        negative = xp.where(x < 0, x * x / state.inverse_diagonal, 0.0)
        counted = counted & ~xp.any(negative > 0, axis=1, keepdims=True)
    now = count_up(xp, tally.seen.shape[1], key) == xp.where(live, tally.step, -1)
    tally = _count(engine, walker, course, rules, counted, k, noise)
    tally = tally._replace(seen=xp.where(now, aimed, tally.seen))

    appeal = _appeal(engine, walker._replace(tally=tally), course, rules, k, noise, options)
    atom = xp.argmax(appeal, axis=1, keepdims=True)
    moving = live & (gather(xp, appeal, atom) > IMPOSSIBLE)
    if negative is not None:  # the most significant negative coefficient leaves next
        worst = xp.argmax(negative, axis=1, keepdims=True)
        leaving = gather(xp, negative, worst) > 0
        atom = xp.where(leaving, gather(xp, state.factor.atom_of_slot, worst), atom)
        moving = moving | (live & leaving)
    state, gain, moved = _flip(engine, state, course.problem, atom, moving)

    aimed = xp.where(moving, key ^ gather(xp, course.keys, atom), key)
    tally = tally._replace(step=tally.step + xp.astype(live, xp.int32))
    state = state._replace(done=(tally.step >= course.stretch.stop)[:, 0] | state.done)
    return Walker(state, tally, xp.where(moved, aimed, key), aimed, unexplained - gain)


def _count(
    engine: Engine,
    walker: Walker,
    course: Course,
    rules: Rules,
    counted: Array,
    k: Array,
    noise: Array,
) -> Tally:
    """Add the present support to the averages, by Welford's update, where it is `counted`."""
    xp, state, tally, stretch = engine.xp, walker.state, walker.tally, course.stretch
    factor, spread = state.factor, state.inverse_diagonal
    support = total(xp, to_slots(xp, factor, stretch.bias)) - rules.volume * state.log_det
    ridge, squares = to_slots(xp, factor, stretch.ridge), power(xp, state.coefficient)
    shrinkage = total(xp, ridge * squares)
    credible = draws.credible(xp, rules, walker.unexplained, shrinkage, total(xp, squares))
    score = draws.score(xp, rules, stretch.climate, credible, support, k)
    x, better = engine.to_atoms(factor, state.coefficient), counted & (score > tally.top)
    tally = tally._replace(
        top=xp.where(better, score, tally.top), best=xp.where(better, magnitude(xp, x), tally.best)
    )
    if not rules.averaging:
        return tally
    share, weight = draws.share(xp, stretch.climate.flatten * score, tally.weight)
    share = xp.where(counted, share, 0.0)

    def averaged(mean: Array, value: Array) -> Array:
        return mean + share * (value - mean)

    change, each = x - tally.mean, share[:, None, :]
    return tally._replace(
        weight=xp.where(counted, weight, tally.weight),
        probability=averaged(tally.probability, xp.astype(factor.slot_of_atom > 0, k.dtype)),
        mean=tally.mean + each * change,
        between=(1 - each) * (tally.between + each * squared(xp, change)),
        within=averaged(tally.within, engine.to_atoms(factor, noise * spread)),
        misfit=averaged(tally.misfit, credible - shrinkage),
        freedom=averaged(tally.freedom, k - total(xp, ridge * spread)),
    )


def _appeal(
    engine: Engine,
    walker: Walker,
    course: Course,
    rules: Rules,
    k: Array,
    noise: Array,
    options: Options,
) -> Array:
    """For each atom, how much moving it would raise the score, plus the noise of the draw."""
    xp, state, p = engine.xp, walker.state, course.keys.shape[1]
    factor, used = state.factor, state.factor.slot_of_atom > 0
    rounding = descent.correlation_noise(xp, course.problem, state.coefficient)
    useful = descent.useful_correlation(xp, state, rounding, options)
    # For an atom in use, these are the gain and the pivot with which it would come back.
    spread = xp.maximum(state.inverse_diagonal, rules.eps)
    loss = engine.to_atoms(factor, power(xp, state.coefficient) / spread)
    pivot = xp.maximum(state.pivot, pivot_floor(xp, xp.ones_like(k)))
    gain = xp.where(used, loss, useful * useful / pivot) * (rules.sharpness / noise)
    pivot = xp.where(used, engine.to_atoms(factor, 1 / spread), pivot)
    worth = draws.worth(xp, rules.volume, gain, pivot, course.stretch.bias)
    leaving, entering = draws.growth(xp, rules, k - 1), draws.growth(xp, rules, k)
    appeal = xp.maximum(xp.where(used, -worth - leaving, worth + entering), UNLIKELY)

    shift = xp.astype(walker.tally.step, factor.atom_of_slot.dtype) * draws.STRIDE % draws.SHIFTS
    luck = gather(xp, course.gumbels, shift + count_up(xp, p, shift))
    difference = walker.tally.seen ^ walker.key
    named = xp.astype(difference & draws.index_mask(p), shift.dtype) - 1
    named = xp.where((named >= 0) & (named < p), named, 0)
    back = engine.mark(named, gather(xp, course.keys, named) == difference, p)
    appeal = xp.where(back, UNLIKELY * (32 - luck), appeal + course.stretch.climate.heat * luck)
    closed = k >= options.max_support
    closed = closed | (useful == 0) if rules.nonneg else closed
    return xp.where(closed & ~used, IMPOSSIBLE, appeal)


def _flip(
    engine: Engine, state: descent.State, problem: descent.Problem, atom: Array, moving: Array
) -> tuple[descent.State, Array, Array]:
    """Take an atom in or out. Also returns how much more of y is explained, and who moved."""
    xp, factor = engine.xp, state.factor
    slot = gather(xp, factor.slot_of_atom, atom) - 1
    inserting = moving & (slot < 0)
    slot = xp.where(slot < 0, descent.first_free(xp, factor), slot)
    choice = descent.Choice(inserting, moving & ~inserting, xp.zeros_like(moving), atom, slot)
    choice = engine.fence(choice)
    response = descent.respond_to(xp, state, problem, choice)
    pivot, floor = fresh_pivot(xp, gather(xp, problem.diagonal, atom), response)
    moved = (inserting & (pivot > floor)) | choice.removing
    weight = xp.where(moved, 1 / xp.where(inserting, pivot, -response.energy), 0.0)
    numerator = descent.numerator_of(xp, state, choice)
    state = descent.apply(engine, state, problem, choice, response, weight, numerator)
    return state, weight * power(xp, numerator), moved
