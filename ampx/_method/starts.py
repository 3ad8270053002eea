"""Where a search may begin, and the search from there."""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Dense, Rotated
from ampx._base.records import Array, Fit, Namespace, Options, Task
from ampx._base.rows import count_true, full, magnitude
from ampx._inference import convex
from ampx._inference.evidence import Case
from ampx._inference.model import PROHIBITIVE, Marginals, Model
from ampx._inference.passing import pass_messages

# A start is doubted if the search changes more than this share of its atoms.
DOUBTFUL_CHANGE = 0.5


class Guess(NamedTuple):
    """What message passing makes of each signal."""

    start: Array  # (n, p) the atoms that are more likely in than out
    marginals: Marginals
    model: Model
    sound: Array  # (n,)


def guess(
    engine: Engine, matrix: Dense, y: Array, rows: Array, known: Model, rho: Array, options: Options
) -> Guess:
    xp, p = engine.xp, matrix.shape[-1]
    marginals, model, sound = pass_messages(
        engine, matrix.rotation(), p, y, rows, known, rho, options
    )
    likely = (marginals.probability > 0.5) & sound[:, None]
    return Guess(xp.where(likely, magnitude(xp, marginals.mean), 0.0), marginals, model, sound)


def guess_if_helpful(engine: Engine, case: Case, options: Options) -> Guess:
    """`guess`; but on clustered atoms an unsound blank, without the time spent on it."""
    xp, (n, c, _), p = engine.xp, case.y.shape, case.matrix.shape[-1]

    def attempt(_: object, case: Case) -> Guess:
        return guess(engine, case.matrix, case.y, case.rows, case.known, None, options)

    clustered = case.matrix.rotation().is_clustered()
    if options.incoherent or not engine.maybe(clustered):
        return attempt(None, case)
    nothing, one = full(xp, (n, p), 0, case.rows), xp.ones_like(case.rows)
    marginals = Marginals(full(xp, (n, c, p), 0, case.y), full(xp, (n, c, p), 0, one), nothing)
    model = Model(one, (one if options.grid is None else one + nothing) / (p + 1), one)
    blank = Guess(nothing, marginals, model, one[:, 0] < 0)
    found: Guess = engine.when(~clustered & ~blank.sound, attempt, blank, case)
    return found


def from_fit(xp: Namespace, fit: Fit) -> Array:
    """A fit as the next start, less the coefficients that are mere rounding.

    The search cannot tell those on correlated atoms, where its own x is far less exact than the
    refined one. It puts back any that matter.
    """
    size = magnitude(xp, fit.x)
    dust = float(xp.finfo(size.dtype).eps) ** 0.5 * xp.max(size, axis=1, keepdims=True)
    return xp.where(size > dust, size, 0.0)


def from_lasso(
    engine: Engine, matrix: Dense, y: Array, model: Model, wanted: Array, options: Options
) -> Array:
    """The convex start for the signals that want it, and an empty one for the others."""
    p = matrix.shape[-1]

    def lasso(_: Array, fixed: tuple[Rotated, Array, Array, Array]) -> Array:
        return convex.lasso(engine, fixed[0], p, *fixed[1:], options)

    empty = full(engine.xp, (y.shape[0], p), 0, model.noise)
    return engine.when(wanted, lasso, empty, (matrix.rotation(), y, model.noise, model.slab))


def certain_marginals(xp: Namespace, fit: Fit, noise: Array, rows: Array) -> Marginals:
    """Those of a fit whose support is taken for certain, on atoms that are not alike."""
    used = xp.astype(magnitude(xp, fit.x) > 0, rows.dtype)
    spare = xp.maximum(1 - fit.dof[:, None] / rows, 1 / rows)
    variance = (used * (noise / spare))[:, None, :]
    return Marginals(fit.x, xp.broadcast_to(variance, fit.x.shape), used)


def agrees(xp: Namespace, start: Array, fit: Fit) -> Array:
    """Whether there was a start, and the search kept most of it: (n,)."""
    guessed = start != 0
    changed = count_true(xp, guessed != (magnitude(xp, fit.x) > 0), start.dtype)
    return (changed < DOUBTFUL_CHANGE * count_true(xp, guessed, start.dtype))[:, 0]


def search(engine: Engine, matrix: Dense, task: Task, options: Options) -> Fit:
    """One search, from a start that holds the atoms that it must, and fits into the buffer."""
    xp, start = engine.xp, task.start
    shape = (task.y.shape[0], matrix.shape[-1])
    if not options.nonneg and engine.maybe(task.rho < 0, slight=True):  # the paper's Lemma 1
        start = full(xp, shape, 0, task.ridge) if start is None else start
        start = xp.where(task.rho < 0, PROHIBITIVE, start)
    if start is not None and options.max_support < shape[1]:

        def keep_largest(start: Array, _: None) -> Array:
            order = xp.argsort(-start, axis=1, stable=True)
            return xp.where(xp.argsort(order, axis=1) < options.max_support, start, 0.0)

        crowded = count_true(xp, start != 0, xp.int32)[:, 0] > options.max_support
        start = engine.when(crowded, keep_largest, start, None)
    return engine.search(matrix, task._replace(start=start), options)


def blank_fit(xp: Namespace, y: Array, p: int, like: Array) -> Fit:
    """A stand-in that any real fit beats. `like` has the real dtype."""
    n, c, _ = y.shape
    zero, whole = full(xp, (n,), 0, like), full(xp, (n,), 0, like, xp.int32)
    return Fit(full(xp, (n, c, p), 0, y), zero, zero + xp.inf, whole, whole, zero, zero, zero)
