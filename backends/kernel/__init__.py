"""The compiled CPU engine: NumPy and BLAS for the batched products, Numba for all the rest."""

from typing import Any

import numpy as np

from ampx._base.records import Array, Fit, Options, Task
from ampx._base.weighted import Weighted
from ampx._inference.messages import Rules
from ampx._inference.passing import ROUNDS, Beliefs, Evidence

from ..eager import EagerEngine
from ..threads import Halt
from . import messages, search, workspace
from .simd import BYTES

FEWEST_FOR_PRODUCTS = 4  # signals; for fewer, a call to BLAS each round costs more than it saves


def _frozen(array: Array) -> Array:
    """A read-only C-ordered view: Numba would compile again for each other kind of array."""
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


class KernelEngine(EagerEngine):
    def __init__(self, halt: Halt) -> None:
        super().__init__(np, halt.checkpoint)
        self._halt = halt.flag

    def search(self, matrix: Any, task: Task, options: Options) -> Fit:
        (n, _, q), p, dtype = task.y.shape, matrix.shape[-1], task.y.dtype
        weighted = isinstance(matrix, Weighted)
        atoms, gram = (matrix.spelt_out(), None) if weighted else (matrix.atoms, matrix.gram)
        gram = np.empty((1, 0, 0), dtype) if gram is None else gram
        start = np.empty((1, 0), dtype) if task.start is None else task.start
        skip = np.zeros(1, bool) if task.skip is None else task.skip
        correlation = np.ascontiguousarray(matrix.adjoint(np, task.y))
        misfit, cost, *measures = np.zeros((5, n), dtype)
        fit = Fit(correlation, misfit, cost, *np.zeros((2, n), np.int32), *measures)
        with workspace.borrow(q, p, options.max_support, dtype) as buffers:
            search.search(
                tuple(buffers),
                _frozen(atoms),
                _frozen(gram),
                tuple(map(_frozen, (task.y[:, 0], task.ridge, task.rho, start, skip))),
                _one_channel(fit),
                options.exact,
                options.nonneg,
                options.max_iter,
                float(np.finfo(dtype).eps),
                self._halt,
            )
        self.checkpoint()
        return fit

    def exchange(self, beliefs: Beliefs, evidence: Evidence, rules: Rules) -> Any:
        (n, _, p), dtype, fields = beliefs.mean.shape, beliefs.mean.dtype, tuple(rules)
        if evidence.hint is None:
            evidence = evidence._replace(hint=np.empty((1, 0), dtype))
        matrix: Any = evidence.matrix
        if n < FEWEST_FOR_PRODUCTS or len(matrix.rotated) > 1:
            shift = np.empty(-(-p // BYTES) * BYTES, dtype)  # padded to whole vectors
            arrays = matrix.rotated, matrix.energy, evidence.y[:, 0], evidence.hint
            frozen = tuple(map(_frozen, arrays))
            messages.all_rounds(fields, _one_channel(beliefs), frozen, ROUNDS, shift, self._halt)
            return beliefs
        energy = _frozen(matrix.energy[0])

        def step(beliefs: Beliefs, evidence: Evidence) -> Beliefs:
            arrays, y = _one_channel(beliefs), evidence.y[:, 0]
            weighted, gain = matrix.forward(np, arrays[0]), np.empty(len(y))
            messages.linear_half(fields, arrays, y, energy, weighted, gain)
            shift = matrix.adjoint(np, weighted)
            messages.prior_half(fields, arrays, _frozen(evidence.hint), shift, gain)
            return beliefs

        return self.iterate(step, beliefs, evidence, ROUNDS)


def _one_channel(record: tuple[Array, ...]) -> tuple[Array, ...]:
    """Views of a record's arrays without the axis of the channels, of which there is one."""
    return tuple(a.reshape(len(a), a.shape[2]) if a.ndim == 3 else a for a in record)
