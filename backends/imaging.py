"""The method for images in libraries that compute as they are called: a batch, chunk by chunk."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ampx._base.records import REAL_DTYPE, Array, Signals
from ampx._base.rows import full, map_arrays, slice_rows
from ampx.imaging._data import Function
from ampx.imaging._method import Images, Setup, recover_chunk

from . import threads
from .array_api import ArrayApiBackend

# Entries of the images, or of the tiles, that are worked on at a time. Matching takes about 1 kB
# for each. On a CPU more would fall out of the cache.
CPU_ENTRIES, DEVICE_ENTRIES = 2**16, 2**20
MANY_TILES = 2**20  # entries from which an image has tiles enough for all threads

Advance = Callable[[float], Any]


class EagerLoops:
    """See `ampx.imaging._loops.Loops`."""

    def __init__(self, backend: ArrayApiBackend, advance: Advance, threaded: bool) -> None:
        self.backend, self.xp, self.report, self.threaded = backend, backend.xp, advance, threaded
        self.entries = CPU_ENTRIES if backend.on_host() else DEVICE_ENTRIES

    def advance(self, share: float) -> None:
        self.report(share)

    def repeat(self, step: Callable[[Any, Any], Any], value: Any, times: Any) -> Any:
        for i in range(int(times)):
            value = step(i, value)
        return value

    def map(self, function: Callable[..., Any], tiles: Array, *others: Array) -> Any:
        n, size = tiles.shape[0], max(1, self.entries // math.prod(tiles.shape[1:]))
        if n <= size:
            return function(tiles, *others)
        parts = {}

        def work(rows: slice, _: Any) -> None:
            parts[rows.start] = function(*(array[rows, ...] for array in (tiles, *others)))

        _each(work, n, size, self.threaded)
        ordered = (parts[first] for first in sorted(parts))
        return map_arrays(lambda *arrays: self.xp.concat(arrays, axis=0), *ordered)

    def add_at(self, places: Array, values: Array, size: int) -> Array:
        backend, total = self.backend, full(self.xp, (size,), 0, values)
        if backend.name == "torch":
            return total.index_add_(0, places, values)
        if backend.name in ("numpy", "cupy"):
            self.xp.add.at(total, places, values)
            return total
        # The array API has no such function, so other libraries borrow NumPy's.
        sums = np.bincount(backend.get(places), backend.get(values), size)
        return backend.put(sums.astype(np.float32))


def recover(
    backend: ArrayApiBackend, setup: Setup, matrix: Array, signals: Signals, progress: bool
) -> Images:
    """Recover a batch of the backend's arrays or of NumPy's, and answer in the same kind."""
    n, p = signals.y.shape[0], math.prod(setup.layout.shape)
    # Other libraries have threads of their own. NumPy's share out the images, or else their tiles.
    threaded = backend.name == "numpy"
    by_image = threaded and n > 1 and p < MANY_TILES
    if by_image and setup.wide and setup.forward and setup.adjoint:
        lock = threading.Lock()  # the user's functions may not be safe to call at once
        forward, adjoint = _locked(setup.forward, lock), _locked(setup.adjoint, lock)
        setup = setup._replace(forward=forward, adjoint=adjoint)
    answer = blank_answer(backend, setup, signals)

    def work(rows: slice, checkpoint: Callable[[], None]) -> None:
        def advance_chunk(share: float) -> None:
            checkpoint()
            advance(share * (rows.stop - rows.start))

        loops = EagerLoops(backend, advance_chunk, threaded and not by_image)
        chunk = backend.moved(slice_rows(signals, rows))
        store(backend, answer, rows, recover_chunk(loops, setup, matrix, chunk))

    size = max(1, (CPU_ENTRIES if backend.on_host() else DEVICE_ENTRIES) // p)
    with progress_bar(n, progress) as advance:
        _each(work, n, size, by_image)
    return answer


def blank_answer(backend: ArrayApiBackend, setup: Setup, signals: Signals) -> Images:
    """Arrays for the answer, in the library in which the batch waits."""
    n, p = signals.y.shape[0], math.prod(setup.layout.shape)
    xp, device = (np, "cpu") if isinstance(signals.y, np.ndarray) else (backend.xp, backend.device)
    layout = ((n, p), setup.dtype), ((n,), REAL_DTYPE[setup.dtype]), ((n,), "int32")
    return Images(
        *(xp.empty(shape, dtype=getattr(xp, name), device=device) for shape, name in layout)
    )


def store(backend: ArrayApiBackend, answer: Images, rows: slice, parts: Images) -> None:
    for whole, part in zip(answer, parts, strict=True):
        whole[rows, ...] = backend.to_host(part) if isinstance(whole, np.ndarray) else part


@contextlib.contextmanager
def progress_bar(total: int, shown: bool) -> Iterator[Advance]:
    """A bar that also moves within an image, since a large one takes minutes."""
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    style = "{l_bar}{bar}| {n:.1f}/{total} images [{elapsed}<{remaining}]"
    with tqdm(total=total, bar_format=style) as bar:

        def advance(count: float) -> None:
            with bar.get_lock():
                bar.update(min(count, total - bar.n))

        yield advance


def _each(
    work: Callable[[slice, Callable[[], None]], None], n: int, size: int, threaded: bool
) -> None:
    """Call ``work(rows, checkpoint)`` on chunks of at most `size`. The checkpoint heeds Ctrl-C."""

    def worker(chunks: Iterator[slice], halt: threads.Halt) -> None:
        with np.errstate(all="ignore"):
            for rows in chunks:
                work(rows, halt.checkpoint)

    if threaded:
        threads.share_out(worker, n, size, n)
    else:
        worker((slice(i, min(i + size, n)) for i in range(0, n, size)), threads.Halt())


def _locked(function: Function, lock: threading.Lock) -> Function:
    def locked(rows: Array) -> Array:
        with lock:
            return function(rows).copy()  # it may write its next result into the same buffer

    return locked
