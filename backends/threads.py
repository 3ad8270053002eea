"""Worker threads on the CPU: how many, with BLAS held to one thread in each, and interruptible.

The threads live for one call, so there is no pool for a fork to leave in a broken state.
"""

import contextlib
import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# The first is ampx's own and decides alone; joblib and Dask set the others in their workers.
OWN_VARIABLE = "AMPX_NUM_THREADS"
USUAL_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)

SMALL_MATRIX = 2**30  # multiply-adds

# Set by a caller that is itself one of many workers.
alone = contextvars.ContextVar("alone", default=False)


def thread_count() -> int:
    """How many threads this process should keep busy."""
    if own := os.environ.get(OWN_VARIABLE, "").strip():
        if not own.isdecimal() or int(own) < 1:
            raise ValueError(f"{OWN_VARIABLE} must be a positive integer; got {own!r}")
        return int(own)
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = (os.environ.get(name, "").split(",")[0].strip() for name in USUAL_VARIABLES)
    limits = [int(value) for value in asked if value.isdecimal() and int(value) > 0]
    return min(cpus, _container_cpus() or cpus, *limits)


@functools.cache
def _container_cpus() -> int | None:
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):  # no such file, or no quota
        return None


class _Blas(NamedTuple):
    """threadpoolctl's controllers for the BLAS libraries that are loaded."""

    shared: list[Any]  # those with one setting for the process
    by_thread: list[Any]  # MKL and OpenMP builds, which have a setting in each thread
    nothing: Any  # a selection of no library


@functools.cache
def _blas() -> _Blas:
    from threadpoolctl import ThreadpoolController

    controller = ThreadpoolController()
    blas = _Blas([], [], controller.select(user_api=[]))
    for library in controller.select(user_api="blas").lib_controllers:
        openmp = getattr(library, "threading_layer", None) == "openmp"
        (blas.by_thread if openmp or library.internal_api == "mkl" else blas.shared).append(library)
    return blas


def _set_threads(library: Any, count: int) -> None:
    # From 3.8 on, threadpoolctl gives OpenBLAS to the thread that sets it, and ignores all others
    # until that thread leaves its outermost `with` block. This empty one hands OpenBLAS back.
    with _blas().nothing.limit():
        library.set_num_threads(count)


def _lower(libraries: list[Any]) -> list[tuple[Any, int]]:
    """Set libraries to one thread. Return those that this changed, with their former counts."""
    changed = []
    for library in libraries:
        if (count := library.get_num_threads()) not in (1, None):
            _set_threads(library, 1)
            if library.get_num_threads() == 1:  # not so while another thread holds a limit
                changed.append((library, count))
    return changed


def _restore(changed: list[tuple[Any, int]]) -> None:
    """Undo `_lower`, except where the program has chosen another count since."""
    for library, count in changed:
        if library.get_num_threads() == 1:
            _set_threads(library, count)


class _Calls:
    """The calls now running. The first lowers the shared settings, and the last restores them."""

    def __init__(self) -> None:
        self.lock, self.count = threading.Lock(), 0
        self.changed: list[tuple[Any, int]] = []

    def after_fork(self) -> None:
        if self.count:
            _restore(self.changed)
        self.lock, self.count = threading.Lock(), 0


_calls = _Calls()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_calls.after_fork)


@contextlib.contextmanager
def _serial_in_this_thread() -> Iterator[None]:
    changed = _lower(_blas().by_thread)
    try:
        yield
    finally:
        _restore(changed)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. Its idle threads spin, and would take the workers' cores."""
    with _calls.lock:
        if _calls.count == 0:
            _calls.changed = _lower(_blas().shared)
        _calls.count += 1
    try:
        with _serial_in_this_thread():
            yield
    finally:
        with _calls.lock:
            _calls.count -= 1
            if _calls.count == 0:
                _restore(_calls.changed)


def serial_blas_if_small(shape: tuple[int, ...]) -> contextlib.AbstractContextManager[None]:
    """For a decomposition. A small one gains little from threads, and stalls if cores are busy."""
    serial = math.prod(shape) * min(shape[-2:]) < SMALL_MATRIX or alone.get()
    return serial_blas() if serial else contextlib.nullcontext()


class Halt:
    """A flag that stops the workers. Compiled code reads `flag`; Python calls `checkpoint`."""

    def __init__(self) -> None:
        self.flag = np.zeros(1, np.uint8)

    def checkpoint(self) -> None:
        if self.flag[0]:
            raise InterruptedError


def share_out(
    worker: Callable[[Iterator[slice], Halt], None], n: int, size: int, most: int
) -> None:
    """Run `worker` on up to `most` threads, which draw the n rows in chunks of up to `size`."""
    halt, lock, errors, drawn = Halt(), threading.Lock(), list[BaseException](), 0

    def chunks() -> Iterator[slice]:
        nonlocal drawn
        while not halt.flag[0]:
            with lock:
                # Chunks shrink towards the end, so that the threads finish together.
                length = min(size, max(smallest, (n - drawn) // count))
                rows = slice(drawn, min(drawn + length, n))
                drawn = rows.stop
            if rows.start == n:
                return
            yield rows

    def guarded(ended: threading.Event) -> None:
        try:
            with _serial_in_this_thread():
                worker(chunks(), halt)
        except BaseException as error:
            errors.append(error)
            halt.flag[0] = 1
        finally:
            ended.set()

    with serial_blas():
        # Calls from several threads of one process split the cores between them.
        count = 1 if alone.get() else max(1, min(thread_count() // _calls.count, n, most))
        smallest = min(-(-size // 4), -(-n // count))
        # Not Thread.join: once Ctrl-C has interrupted that, the thread counts as ended.
        endings = [threading.Event() for _ in range(count)]
        try:
            for ended in endings:
                threading.Thread(target=guarded, args=(ended,), daemon=True).start()
            for ended in endings:
                while not ended.wait(0.1):  # on Windows only a timed wait lets Ctrl-C through
                    pass
        finally:
            halt.flag[0] = 1
            all(ended.wait(0.25) for ended in endings)  # one that is compiling is left behind
    if errors:
        raise errors[0]
