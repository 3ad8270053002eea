"""The kernel's rounds of message passing: BLAS for the products, compiled code between them."""

from typing import Any

import numpy as np

from ampx._base.engine import Engine
from ampx._base.matrix import Spectrum
from ampx._base.records import Array
from ampx._base.rows import take_rows
from ampx._inference.messages import Config
from ampx._inference.passing import ROUNDS, Iterates, Observed

from . import messages, neighbours
from .simd import BYTES
from .views import frozen, one_channel

FEWEST_FOR_PRODUCTS = 4  # signals; for fewer, a call to BLAS each round costs more than it saves


def run(engine: Engine, iterates: Iterates, observed: Observed, config: Config, halt: Array) -> Any:
    """Pass messages for signals of one real channel, until each is settled."""
    (n, _, p), dtype, fields = iterates.mean.shape, iterates.mean.dtype, tuple(config)
    matrix, on_grid = observed.matrix, iterates.strengths is not None
    if observed.covariate is None:
        observed = observed._replace(covariate=np.empty((1, 0), dtype))
    if on_grid:
        stencil = neighbours.stencil(config, observed.reach[0, 0])
        scratch = neighbours.scratch(p, dtype)
        if observed.count is None:
            observed = observed._replace(count=np.zeros((n, 1), dtype))
    elif isinstance(matrix, Spectrum) and (n < FEWEST_FOR_PRODUCTS or len(matrix.rotated) > 1):
        shift = np.empty(-(-p // BYTES) * BYTES, dtype)  # padded to whole vectors
        given = tuple(
            map(frozen, (matrix.rotated, matrix.energy, observed.y[:, 0], observed.covariate))
        )
        messages.all_rounds(fields, one_channel(iterates[:6]), given, ROUNDS, shift, halt)
        return iterates

    xp, arrays, covariate = engine.xp, one_channel(iterates[:6]), frozen(observed.covariate)
    y, energies = frozen(observed.y[:, 0]), frozen(matrix.energies())
    for round_ in range(ROUNDS):
        live = np.flatnonzero(~iterates.done)
        if len(live) == 0 or halt[0]:
            break
        own, extrinsic = matrix, iterates.extrinsic
        if len(live) < n:  # only the products need the live signals side by side
            own, extrinsic = take_rows(np, (matrix, extrinsic), live)
        weighted, gain = np.zeros((len(live), 1, y.shape[1]), dtype), np.empty(len(live))
        if round_ > 0:  # the first extrinsic mean is zero
            weighted[...] = own.forward(xp, extrinsic)
        messages.linear_half(fields, arrays, y, energies, weighted[:, 0], gain)
        shift = frozen(own.adjoint(xp, weighted)[:, 0].astype(dtype, copy=False))
        if on_grid:
            grid = iterates.strengths, frozen(observed.count), *stencil
            neighbours.prior_half(fields, arrays, grid, covariate, shift, gain, scratch)
        else:
            messages.prior_half(fields, arrays, covariate, shift, gain)
    return iterates
