"""The convex start: a lasso answer, which places all of a long signal's clusters at once."""

from ampx._base.engine import Engine
from ampx._base.matrix import Rotated
from ampx._base.records import Array, Options
from ampx._base.rows import full, magnitude, power

# A search follows, so the answer need not be exact. There is a round for every three rows, within
# these limits, since a short signal has fewer clusters to settle.
FEWEST_ROUNDS, MOST_ROUNDS = 20, 60
RELAXATION = 1.7  # a step this many times the plain one, which about halves the rounds needed
STIFFNESS = 3.0  # ADMM's penalty, in σ over the slab's width


def lasso(
    engine: Engine, matrix: Rotated, p: int, y: Array, noise: Array, slab: Array, options: Options
) -> Array:
    """The (n, p) sizes of an x that nearly minimises ½‖y − A x‖² + σ Σ‖x_i‖, by ADMM.

    A round makes the same two products as one of message passing.
    """
    xp, (n, c, q) = engine.xp, y.shape
    sigma = xp.sqrt(noise)[:, None, :]
    penalty = xp.maximum(STIFFNESS * sigma / xp.sqrt(slab)[:, None, :], 1e-4)
    threshold = sigma * (c**0.5) / penalty
    rotated_y, gain = (
        matrix.rotate(xp, y)[0],
        RELAXATION / (matrix.energies()[:, None, :] + penalty),
    )

    def shrunk(split: Array) -> Array:
        if options.nonneg:
            return xp.maximum(split - threshold, 0.0)
        if options.parts * c == 1:
            return split - xp.minimum(xp.maximum(split, -threshold), threshold)
        size = xp.sqrt(power(xp, split))[:, None, :]
        return split * (1 - threshold / xp.maximum(size, threshold))

    def round_(split: Array) -> Array:
        """`split` is the sparse copy of x plus the scaled dual variable."""
        sparse = shrunk(split)
        excess = sparse - split
        residual = rotated_y - matrix.forward(xp, sparse + excess)
        return split + RELAXATION * excess + matrix.adjoint(xp, gain * residual)

    rounds = min(max(q // 3, FEWEST_ROUNDS), MOST_ROUNDS)
    return magnitude(xp, shrunk(engine.repeat(round_, full(xp, (n, c, p), 0, y), rounds)))
