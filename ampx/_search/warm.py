"""A search from any start."""

from ampx._base.engine import Engine
from ampx._base.matrix import Dense
from ampx._base.records import Array, Fit, Namespace, Options, Task
from ampx._base.rows import count_true, full, magnitude


def search(engine: Engine, matrix: Dense, task: Task, options: Options) -> Fit:
    """Add to the start the atoms that it must hold, cut it to the buffer, and search."""
    xp, start = engine.xp, task.start
    shape = (task.y.shape[0], matrix.shape[-1])
    if not options.nonneg and engine.maybe(task.rho < 0, slight=True):  # the paper's Lemma 1
        start = full(xp, shape, 0, task.ridge) if start is None else start
        start = xp.where(task.rho < 0, float(xp.finfo(start.dtype).max) ** 0.8, start)
    if start is not None and options.max_support < shape[1]:

        def keep_largest(start: Array, _: None) -> Array:
            order = xp.argsort(-start, axis=1, stable=True)
            return xp.where(xp.argsort(order, axis=1) < options.max_support, start, 0.0)

        crowded = count_true(xp, start != 0, xp.int32)[:, 0] > options.max_support
        start = engine.when(crowded, keep_largest, start, None)
    return engine.search(matrix, task._replace(start=start), options)


def without_round_off(xp: Namespace, x: Array) -> Array:
    """The sizes of a fit's x as the next start, less those that are mere rounding.

    The search cannot tell those on correlated atoms, where its own x is far less exact than the
    refined one. It puts back any that matter.
    """
    size = magnitude(xp, x)
    least = float(xp.finfo(size.dtype).eps) ** 0.5 * xp.max(size, axis=1, keepdims=True)
    return xp.where(size > least, size, 0.0)
