"""A flat batch on its backend: as it is, or with its free atoms taken out and put back."""

import math

import numpy as np

from ampx._api import free as _free
from ampx._api.backend import Backend, is_traced, owner, to_numpy
from ampx._base.implicit import Products
from ampx._base.matrix import Prepared
from ampx._base.records import Answer, Options, Signals
from ampx._base.rows import map_arrays, slice_rows

PART_ENTRIES = 2**22  # of the projected matrices that exist at a time, if each signal has its own


def solve(
    worker: Backend, matrix: Prepared | Products, signals: Signals, options: Options, progress: bool
) -> Answer:
    """Solve a batch of the worker's arrays or of NumPy's."""
    if options.free and signals.y.shape[0] > 0:
        return _solve_in_parts(worker, matrix, signals, options, progress)
    if isinstance(matrix, Products):
        return worker.solve_by_products(matrix, signals, options, progress)
    return worker.solve(matrix, signals, options, progress)


def _solve_in_parts(
    worker: Backend, matrix: Prepared | Products, signals: Signals, options: Options, progress: bool
) -> Answer:
    """The projection depends on A and on the weights, so signals may each need their own."""
    n = size = signals.y.shape[0]
    home = worker if isinstance(matrix, Products) else owner(signals.y)
    own = signals.which is not None or (
        signals.weights is not None and signals.weights.shape[0] > 1
    )
    if isinstance(matrix, Products):
        signals, size = map_arrays(home.put, signals), 1 if own else n
    else:
        A = matrix.given()
        with home.at_once():
            matrix = Prepared(to_numpy(A) if home.name == "numpy" else home.put(A))
        if own and not any(map(is_traced, (A, *signals))):
            size = max(1, PART_ENTRIES // math.prod(A.shape[1:]))

    def solve_part(part: Signals, progress: bool) -> Answer:
        reduced = _free.take_out(home, matrix, part, options)
        answer = solve(worker, reduced.matrix, reduced.signals, reduced.options, progress)
        return _free.put_back(home, reduced, map_arrays(home.put, answer))

    if size >= n:
        return solve_part(signals, progress)

    from tqdm.auto import tqdm

    firsts = tqdm(np.arange(0, n, size).tolist(), unit="part", disable=not progress)
    parts = [solve_part(slice_rows(signals, slice(i, min(i + size, n))), False) for i in firsts]
    whole: Answer = map_arrays(lambda *arrays: home.xp.concat(arrays, axis=0), *parts)
    return whole
