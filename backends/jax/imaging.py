"""The method for images as one traced program, which takes a few images at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ampx._api.backend import is_traced
from ampx._base.records import Array, Signals
from ampx._base.rows import map_arrays, slice_rows
from ampx.imaging._method import Images, Setup, recover_chunk

from ..array_api import ArrayApiBackend
from ..imaging import CPU_ENTRIES, DEVICE_ENTRIES, blank_answer, progress_bar, store
from . import derivative


class TracedLoops:
    """See `ampx.imaging._loops.Loops`."""

    xp: Any = jnp

    def __init__(self, entries: int) -> None:
        self.entries = entries

    def advance(self, share: float) -> None:
        pass

    def repeat(self, step: Callable[[Any, Any], Any], value: Any, times: Any) -> Any:
        return lax.fori_loop(0, times, step, value)

    def map(self, function: Callable[..., Any], tiles: Array, *others: Array) -> Any:
        n = tiles.shape[0]
        size = _divisor(n, self.entries // math.prod(tiles.shape[1:]))
        if size == n:
            return function(tiles, *others)
        chunks = [array.reshape(-1, size, *array.shape[1:]) for array in (tiles, *others)]
        parts = lax.map(lambda chunk: function(*chunk), chunks)
        return jax.tree.map(lambda array: array.reshape(n, *array.shape[2:]), parts)

    def add_at(self, places: Array, values: Array, size: int) -> Array:
        return jnp.zeros(size, values.dtype).at[places].add(values, mode="promise_in_bounds")


def recover(
    backend: ArrayApiBackend, setup: Setup, matrix: Array, signals: Signals, progress: bool
) -> Images:
    """Recover a batch of JAX's arrays or of NumPy's, and answer in the same kind."""
    n, entries = signals.y.shape[0], CPU_ENTRIES if backend.on_host() else DEVICE_ENTRIES
    if n == 0:
        return blank_answer(backend, setup, signals)
    program = _program(setup, entries)
    # Inside jit even a new constant is traced, and the host could not take the result.
    traced = any(map(is_traced, jax.tree.leaves((matrix, signals, jnp.zeros(())))))
    if traced or not (progress or isinstance(signals.y, np.ndarray)):
        images: Images = program(matrix, backend.moved(signals))
        return images

    signals = map_arrays(backend.to_host, signals)
    answer = blank_answer(backend, setup, signals)
    size = _divisor(n, entries // math.prod(setup.layout.shape))
    with progress_bar(n, progress) as advance:
        for first in range(0, n, size):
            rows = slice(first, first + size)
            store(backend, answer, rows, program(matrix, backend.moved(slice_rows(signals, rows))))
            advance(size)
    return answer


@functools.lru_cache(maxsize=8)
def _program(setup: Setup, entries: int) -> Callable[[Array, Signals], Images]:
    """A user's functions are new in each call, and so are compiled anew: they may have changed."""
    loops, most = TracedLoops(entries), entries // math.prod(setup.layout.shape)
    if setup.forward and setup.adjoint:  # traced once for each shape, not at each use
        setup = setup._replace(forward=jax.jit(setup.forward), adjoint=jax.jit(setup.adjoint))

    def one_image(matrix: Array, signals: Signals) -> Images:
        # What the operator closes over becomes an argument, so that vmap can map it.
        method = functools.partial(recover_chunk, loops, setup)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            traced = jax.make_jaxpr(method)(matrix, signals)
        arrays = [*traced.consts, *jax.tree.leaves((matrix, signals))]
        count = len(traced.consts)

        def evaluate(*arrays: Array) -> Any:
            return jax.core.eval_jaxpr(traced.jaxpr, arrays[:count], *arrays[count:])

        arrays = derivative.refuse(arrays, arrays, "ampx.imaging.recover")
        return Images(*_in_turns(evaluate, most)(*arrays))

    def batch(matrix: Array, signals: Signals) -> Images:
        if signals.y.shape[0] == 1:
            return one_image(matrix, signals)
        axes = map_arrays(lambda array: None if array.shape[0] == 1 else 0, signals)
        signals = map_arrays(
            lambda array: array if array.shape[0] == 1 else array[:, None], signals
        )
        return Images(
            *(array[:, 0] for array in jax.vmap(one_image, (None, axes))(matrix, signals))
        )

    return jax.jit(batch)


def _in_turns(function: Callable[..., Any], most: int) -> Callable[..., Any]:
    """The same function; but vmap takes at most `most` at a time, so that memory stays bounded."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(n: int, mapped: list[bool], *arrays: Array) -> Any:
        size = _divisor(n, most)

        def loop(*arrays: Array) -> Any:
            def one(rows: list[Array]) -> Any:
                return function(
                    *(a if row is None else row for a, row in zip(arrays, rows, strict=True))
                )

            rows = [a if is_mapped else None for a, is_mapped in zip(arrays, mapped, strict=True)]
            return lax.map(one, rows, batch_size=size if size > 1 else None)

        results = _in_turns(loop, most // size)(*arrays)
        return results, [True] * len(results)

    return wrapped


def _divisor(n: int, most: int) -> int:
    """The largest chunk that divides n, since a remainder would be compiled apart."""
    return next(size for size in range(max(1, min(n, most)), 0, -1) if n % size == 0)
