"""Which work on A is done once for a batch, and which for each chunk of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ampx._base.matrix import Dense, Prepared
from ampx._base.records import Array, Namespace, Options, Signals
from ampx._base.rows import square_root
from ampx._base.weighted import weigh
from ampx._method import pipeline

# A Gram matrix costs as much as p rows of it made in one product, and a signal needs some tens of
# rows, made one by one at a fraction of that speed.
ATOMS_REPAID_BY_A_SIGNAL = 256


class Readiness(NamedTuple):
    """How the matrix of a batch becomes the one that the mathematics takes."""

    xp: Namespace
    analyse: Callable[[Array, str, bool, bool], Prepared]  # of A, dtype, gram and spectrum
    put: Callable[[Any], Any]  # moves an array or a record to the device
    signals: Signals  # the whole batch
    options: Options
    own_weights: bool  # each signal has its own; a chunk of one signal could not tell

    def for_batch(self, matrix: Prepared) -> Prepared:
        """Do what all signals share."""
        signals = self.signals
        if signals.which is not None:
            return matrix.with_given(None) if self._is_done(matrix) else matrix
        if self.own_weights:
            if matrix.working_dtype() is None:
                return self.analyse(matrix.given(), self.options.dtype, False, False)
            return self.put(matrix.with_given(None).for_search())
        repaid = signals.y.shape[0] * ATOMS_REPAID_BY_A_SIGNAL >= matrix.shape[-1]
        return self._analysed(matrix, self.put(signals.weights), repaid)

    def for_chunk(self, matrix: Prepared, weights: Array) -> Dense:
        """Do the rest, given the chunk's own part of what `for_batch` gave, and of the weights."""
        if self.signals.which is not None:
            return self._analysed(matrix, weights, False)
        if self.own_weights:
            return weigh(self.xp, matrix, weights, spectrum=self._needs_spectrum())
        return matrix

    def _is_done(self, matrix: Prepared) -> bool:
        return matrix.working_dtype() is not None and self.signals.weights is None

    def _needs_spectrum(self) -> bool:
        return pipeline.needs_spectrum(self.signals, self.options)

    def _analysed(self, matrix: Prepared, weights: Array, gram: bool) -> Prepared:
        if self._is_done(matrix):
            return self.put(matrix.with_given(None))
        A = matrix.given()
        if weights is not None:
            xp = self.xp
            A, root = self.put(A), square_root(xp, weights)
            A = xp.astype(A, getattr(xp, self.options.dtype), copy=False)
            A = A * xp.astype(root, getattr(xp, self.options.real_dtype))[:, :, None]
        return self.analyse(A, self.options.dtype, gram, self._needs_spectrum())


def has_own_weights(signals: Signals) -> bool:
    return signals.weights is not None and bool(signals.weights.shape[0] > 1)


def own_entries(matrix: Prepared, signals: Signals, options: Options) -> int:
    """The entries of working memory that a signal takes for a matrix of its own, if it has one."""
    q, p = matrix.shape[1:]
    decomposed = has_own_weights(signals) and pipeline.needs_spectrum(signals, options)
    return 6 * q * p if signals.which is not None or decomposed else 0
