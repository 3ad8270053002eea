"""The lasso by FISTA (Beck and Teboulle, 2009), which needs only products with A."""

import functools
import math
from typing import NamedTuple

from ampx._base.conjugate import resolution
from ampx._base.engine import Engine
from ampx._base.implicit import ratio
from ampx._base.matrix import Matrix
from ampx._base.records import Array, Namespace
from ampx._base.rows import choose_rows, clamp, energy, power

STEPS = 1000  # enough to part atoms one pixel apart under a blur 1.5 wide
MARGIN = 1.5  # over the curvature met, so that few steps are taken twice
ENOUGH = 1e-4  # the squared gradient at which to stop, in σ². Close atoms part at low slopes
WEAKEST = 1e-12  # of the mean energy of a column; keeps the weight of a column of zeros finite


class _State(NamedTuple):
    x: Array
    residual: Array
    ahead: Array  # x, carried on by its momentum
    residual_ahead: Array
    curvature: Array  # (n, 1) the largest met so far
    age: Array  # (n, 1) steps taken
    done: Array


def lasso(
    engine: Engine,
    matrix: Matrix,
    y: Array,
    noise: Array,
    strength: Array,
    x: Array,
    skip: Array,
    nonneg: bool,
) -> Array:
    """The answer for the (n, 1) σ², from x. The signals to `skip` keep their x."""
    xp, zero = engine.xp, engine.xp.zeros_like(noise)
    residual = y - matrix.forward(xp, x)
    first = _State(x, residual, x, residual, zero + 1, zero, skip)
    # The weight is one deviation above the correlation that chance gives an atom's channels. A weak
    # column needs a large coefficient to matter, and pays for that.
    weight = (1 + math.sqrt(y.shape[1])) * xp.sqrt(noise / clamp(xp, strength, WEAKEST, 1.0))
    fixed = matrix, y, weight, ENOUGH * noise + resolution(xp, y)
    return engine.iterate(functools.partial(_step, xp, nonneg), first, fixed, STEPS).x


def _step(
    xp: Namespace, nonneg: bool, state: _State, fixed: tuple[Matrix, Array, Array, Array]
) -> _State:
    """A step that meets more curvature than it allowed for is taken again."""
    matrix, y, weight, enough = fixed
    x = state.ahead + matrix.adjoint(xp, state.residual_ahead) / state.curvature[:, None, :]
    if nonneg:
        x = xp.maximum(x - (weight / state.curvature)[:, None, :], 0.0)
    else:
        size = xp.sqrt(power(xp, x))
        x = x * ratio(xp, xp.maximum(size - weight / state.curvature, 0.0), size)[:, None, :]
    residual = y - matrix.forward(xp, x)

    length = energy(xp, x - state.ahead)
    met = ratio(xp, energy(xp, residual - state.residual_ahead), length)
    momentum = (state.age / (state.age + 3))[:, None, :]
    ahead = x + momentum * (x - state.x), residual + momentum * (residual - state.residual)
    done = ~(state.curvature**2 * length > enough)[:, 0]
    taken = _State(x, residual, *ahead, state.curvature, state.age + 1, done)
    kept = (met <= state.curvature)[:, 0] | done
    chosen: _State = choose_rows(xp, kept, taken, state._replace(curvature=MARGIN * met))
    return chosen
