"""The kernel's rounds of message passing: BLAS for the products, compiled code between them."""

import math
from collections.abc import Callable

import numpy as np

from ampx._base.engine import Engine
from ampx._base.matrix import Spectrum
from ampx._base.records import Array
from ampx._base.rows import take_rows
from ampx._inference.messages import Config
from ampx._inference.passing import ROUNDS, Iterates, Observed

from . import messages, neighbours
from .vector import BYTES
from .views import frozen

FEWEST_FOR_PRODUCTS = 4  # signals; for fewer, a call to BLAS each round costs more than it saves


def run(
    engine: Engine, iterates: Iterates, observed: Observed, config: Config, halt: Array
) -> Iterates:
    """Pass messages until each signal is settled."""
    if observed.y.dtype.kind != "c":
        return _run(engine, iterates, observed, config, halt, parts=1)
    # Times √2, each part of a complex channel is a real channel with the complex one's variance.
    extrinsic, mean = (_split(math.sqrt(2) * a) for a in (iterates.extrinsic, iterates.mean))
    real = iterates._replace(extrinsic=extrinsic, mean=mean, variance=np.zeros_like(mean))
    observed = observed._replace(y=_split(math.sqrt(2) * observed.y))
    _run(engine, real, observed, config, halt, parts=2)
    return real._replace(
        extrinsic=math.sqrt(0.5) * _join(extrinsic),
        mean=math.sqrt(0.5) * _join(mean),
        variance=0.5 * (real.variance[:, ::2] + real.variance[:, 1::2]),
    )


def _split(values: Array) -> Array:
    """Complex (n, c, ·) as real (n, 2 c, ·)."""
    n, c, length = values.shape
    rows = np.empty((n, 2 * c, length), values.real.dtype)
    rows[:, ::2], rows[:, 1::2] = values.real, values.imag
    return rows


def _join(rows: Array) -> Array:
    values = np.empty(rows[:, ::2].shape, np.result_type(rows, np.complex64))
    values.real, values.imag = rows[:, ::2], rows[:, 1::2]
    return values


def _run(
    engine: Engine, iterates: Iterates, observed: Observed, config: Config, halt: Array, parts: int
) -> Iterates:
    """The rounds on real rows, of which `parts` make a channel. They change `iterates` in place."""
    (n, rows, p), dtype, fields = iterates.mean.shape, iterates.mean.dtype, tuple(config)
    matrix, on_grid, arrays = observed.matrix, iterates.strengths is not None, iterates[:6]
    covariate = np.empty((1, 0), dtype) if observed.covariate is None else observed.covariate
    y, energies, covariate = map(frozen, (observed.y, matrix.energies(), covariate))
    if on_grid:
        count = np.zeros((n, 1), dtype) if observed.count is None else observed.count
        grid = iterates.strengths, frozen(count), *neighbours.stencil(config, observed.reach[0, 0])
        scratch = neighbours.scratch(p, dtype)
    elif rows == 1 and isinstance(matrix, Spectrum) and not _share_products(n, matrix):
        room = np.empty((2, -(-p // BYTES) * BYTES), dtype)  # padded to whole vectors
        whole = arrays, frozen(matrix.rotated), energies, y, covariate, room
        messages.all_rounds(fields, whole, ROUNDS, halt)
        return iterates

    def apply(product: Callable[..., Array], values: Array) -> Array:
        image = (
            product(engine.xp, values) if parts == 1 else _split(product(engine.xp, _join(values)))
        )
        return np.require(image, dtype, ["C", "W"])

    gain, shares = np.empty(n), np.ones(n) if rows > 1 else None
    for round_ in range(ROUNDS):
        live = np.flatnonzero(~iterates.done)
        if len(live) == 0 or halt[0]:
            break
        own, extrinsic = matrix, iterates.extrinsic
        if len(live) < n:  # only the products need the live signals side by side
            own, extrinsic = take_rows(np, (matrix, extrinsic), live)
        if round_ == 0:  # the first extrinsic mean is zero
            weighted = np.zeros((len(live), *y.shape[1:]), dtype)
        else:
            weighted = apply(own.forward, extrinsic)
        messages.linear_half(fields, (iterates.state, live, y, energies, weighted, gain))
        if rows > parts:
            messages.independent_share(weighted, live, parts, shares)
        given = arrays, live, covariate, frozen(apply(own.adjoint, weighted)), gain
        if on_grid:
            neighbours.prior_half(fields, (*given, grid, scratch))
        else:
            messages.prior_half(fields, given, shares)
    return iterates


def _share_products(n: int, matrix: Spectrum) -> bool:
    return n >= FEWEST_FOR_PRODUCTS and len(matrix.rotated) == 1
