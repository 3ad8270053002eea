"""The kernel's rounds of message passing: BLAS for the products, compiled code between them."""

from typing import Any

import numpy as np

from ampx._base.engine import Engine
from ampx._base.matrix import Spectrum
from ampx._base.records import Array
from ampx._base.rows import take_rows
from ampx._inference.messages import Rules
from ampx._inference.passing import ROUNDS, Beliefs, Evidence

from . import messages, neighbours
from .simd import BYTES
from .views import frozen, one_channel

FEWEST_FOR_PRODUCTS = 4  # signals; for fewer, a call to BLAS each round costs more than it saves


def run(engine: Engine, beliefs: Beliefs, evidence: Evidence, rules: Rules, halt: Array) -> Any:
    """Pass messages for signals of one real channel, until each is settled."""
    (n, _, p), dtype, fields = beliefs.mean.shape, beliefs.mean.dtype, tuple(rules)
    matrix, on_grid = evidence.matrix, beliefs.strengths is not None
    if evidence.hint is None:
        evidence = evidence._replace(hint=np.empty((1, 0), dtype))
    if on_grid:
        stencil = neighbours.stencil(rules, evidence.reach[0, 0])
        scratch = neighbours.scratch(p, dtype)
        if evidence.count is None:
            evidence = evidence._replace(count=np.zeros((n, 1), dtype))
    elif isinstance(matrix, Spectrum) and (n < FEWEST_FOR_PRODUCTS or len(matrix.rotated) > 1):
        shift = np.empty(-(-p // BYTES) * BYTES, dtype)  # padded to whole vectors
        given = tuple(map(frozen, (matrix.rotated, matrix.energy, evidence.y[:, 0], evidence.hint)))
        messages.all_rounds(fields, one_channel(beliefs[:6]), given, ROUNDS, shift, halt)
        return beliefs

    xp, arrays, hint = engine.xp, one_channel(beliefs[:6]), frozen(evidence.hint)
    y, energies = frozen(evidence.y[:, 0]), frozen(matrix.energies())
    for round_ in range(ROUNDS):
        live = np.flatnonzero(~beliefs.done)
        if len(live) == 0 or halt[0]:
            break
        own, centre = matrix, beliefs.centre
        if len(live) < n:  # only the products need the live signals side by side
            own, centre = take_rows(np, (matrix, centre), live)
        weighted, gain = np.zeros((len(live), 1, y.shape[1]), dtype), np.empty(len(live))
        if round_ > 0:  # the first centre is zero
            weighted[...] = own.forward(xp, centre)
        messages.linear_half(fields, arrays, y, energies, weighted[:, 0], gain)
        shift = frozen(own.adjoint(xp, weighted)[:, 0].astype(dtype, copy=False))
        if on_grid:
            grid = beliefs.strengths, frozen(evidence.count), *stencil
            neighbours.prior_half(fields, arrays, grid, hint, shift, gain, scratch)
        else:
            messages.prior_half(fields, arrays, hint, shift, gain)
    return beliefs
