"""The compiled CPU engine: NumPy and BLAS for the batched products, Numba for all the rest."""

from typing import Any

import numpy as np

from ampx._base.records import Array, Fit, Options, Task
from ampx._base.weighted import Weighted
from ampx._inference.messages import Rules
from ampx._inference.passing import Beliefs, Evidence
from ampx._search import draws
from ampx._search.walk import Stretch, Tally

from ..eager import EagerEngine
from ..threads import Halt
from . import rounds, search, walk, workspace
from .views import frozen, one_channel


def _tables(matrix: Any) -> tuple[Array, Array]:
    """The kernel's view of a dense matrix: its atoms, and its Gram matrix or an empty array."""
    weighted = isinstance(matrix, Weighted)
    atoms, gram = (matrix.spelt_out(), None) if weighted else (matrix.atoms, matrix.gram)
    return frozen(atoms), frozen(np.empty((1, 0, 0), atoms.dtype) if gram is None else gram)


class KernelEngine(EagerEngine):
    def __init__(self, halt: Halt) -> None:
        super().__init__(np, halt.checkpoint)
        self._halt = halt.flag

    def search(self, matrix: Any, task: Task, options: Options) -> Fit:
        (n, _, q), p, dtype = task.y.shape, matrix.shape[-1], task.y.dtype
        start = np.empty((1, 0), dtype) if task.start is None else task.start
        skip = np.zeros(1, bool) if task.skip is None else task.skip
        moves = np.full((1, 1), options.max_iter, np.int32) if task.moves is None else task.moves
        correlation = np.ascontiguousarray(matrix.adjoint(np, task.y))
        misfit, cost, *measures = np.zeros((5, n), dtype)
        fit = Fit(correlation, misfit, cost, *np.zeros((2, n), np.int32), *measures)
        with workspace.borrow(q, p, options.max_support, dtype) as buffers:
            search.search(
                tuple(buffers),
                *_tables(matrix),
                tuple(map(frozen, (task.y[:, 0], task.ridge, task.rho, start, skip, moves))),
                one_channel(fit),
                options.exact,
                options.nonneg,
                float(np.finfo(dtype).eps),
                self._halt,
            )
        self.checkpoint()
        return fit

    def walk(
        self, matrix: Any, stretch: Stretch, tally: Tally, rules: Any, options: Options
    ) -> Tally:
        (q, p), (y, *arrays, climate) = matrix.shape[1:], stretch
        inputs = y[:, 0], *arrays, np.concatenate(climate, axis=1)
        with workspace.borrow(q, p, options.max_support, y.dtype) as buffers:
            walk.walk(
                tuple(buffers),
                *_tables(matrix),
                tuple(rules),
                tuple(map(frozen, inputs)),
                one_channel(tally),
                frozen(draws.keys(p)),
                frozen(draws.gumbels(p, options.real_dtype)),
                self._halt,
            )
        self.checkpoint()
        return tally

    def exchange(self, beliefs: Beliefs, evidence: Evidence, rules: Rules) -> Any:
        if rules.dimensions > 1:
            return super().exchange(beliefs, evidence, rules)
        return rounds.run(self, beliefs, evidence, rules, self._halt)
