"""The jitted solve: the kernel through a callback on a CPU, the portable engine elsewhere."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback

from ampx._base import matrix as _matrix
from ampx._base.matrix import Prepared
from ampx._base.records import Answer, Array, Options, Signals
from ampx._method import pipeline

from ..array_api import answer_layout, wants_gram
from ..numpy import NumpyBackend
from . import batching, derivative
from .engine import TracedEngine

CPU_CHUNK = 1024  # signals that share the rounds of message passing, and fill the search's groups


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def analyse(A: Array, dtype: str, gram: bool, spectrum: bool) -> Prepared:
    mesh = jax.typeof(A).sharding.mesh
    spread = mesh.auto_axes or mesh.explicit_axes  # a loop over such a stack would gather it
    if spectrum and math.prod(A.shape[:-2]) > 1 and not spread:
        each: Prepared = batching.factorise_each(lambda A: analyse(A, dtype, gram, spectrum), A)
        return each
    with jax.default_matmul_precision("highest"):  # GPUs default to TF32, and TPUs to bfloat16
        return _matrix.analyse(jnp, A.astype(dtype), gram=gram, spectrum=spectrum)


@functools.partial(jax.jit, static_argnums=2)
def solve(matrix: Prepared, signals: Signals, options: Options) -> Answer:
    def on_platform(matrix: Prepared, signals: Signals) -> Any:
        if signals.y.shape[0] == 0:
            return jax.tree.map(
                lambda a: jnp.zeros(a.shape, a.dtype), _shapes(matrix, signals, options)
            )
        kernel = functools.partial(_call_kernel, options=options)
        if options.engine == "kernel":
            return kernel(matrix, signals)
        if options.engine == "portable":
            return solve_portable(matrix, signals, options, jax.default_backend() == "cpu")
        portable = functools.partial(solve_portable, options=options, on_cpu=False)
        return lax.platform_dependent(matrix, signals, cpu=kernel, default=portable)

    search = batching.merge_vmap(batching.shard_by_shard(on_platform))
    answer = search(*lax.stop_gradient((matrix, signals)))
    return derivative.attach(answer, matrix.given(), signals, options)


@functools.partial(jax.jit, static_argnames=("options", "on_cpu"))
def solve_portable(matrix: Prepared, signals: Signals, options: Options, on_cpu: bool) -> Answer:
    budget = batching.memory_budget(on_cpu)
    engine, gram = TracedEngine(budget, on_cpu), wants_gram(matrix, signals)

    def ready(matrix: Prepared) -> Prepared:
        if matrix.working_dtype() is not None:
            return matrix.with_given(None)
        spectrum = pipeline.needs_spectrum(signals, options)
        analysed: Prepared = analyse(matrix.given(), options.dtype, gram, spectrum)
        return analysed

    def solve_chunk(matrix: Prepared, chunk: Signals) -> Answer:
        return pipeline.solve_chunk(engine, ready(matrix), chunk, options)

    q, p = matrix.shape[1:]
    entries = 48 * max(q, p) + (0 if signals.which is None else 6 * q * p)
    most = budget // (entries * np.dtype(options.dtype).itemsize)
    with jax.default_matmul_precision("highest"):
        matrix = ready(matrix) if signals.which is None else matrix
        answer: Answer = batching.in_chunks(
            solve_chunk, matrix, signals, min(most, CPU_CHUNK) if on_cpu else most
        )
    return answer


def _shapes(matrix: Prepared, signals: Signals, options: Options) -> Answer:
    layout = answer_layout(signals, matrix.shape[-1], options.dtype)
    n = signals.y.shape[0]
    return Answer._make(part and jax.ShapeDtypeStruct((n, *part[0]), part[1]) for part in layout)


def _call_kernel(matrix: Prepared, signals: Signals, options: Options) -> Any:
    # Unlike pure_callback, this copies nothing, and runs no JAX code on the callback's thread,
    # where a local jax.enable_x64 would not hold.
    def run(context: Any, out: Answer, *buffers: Any) -> None:
        matrix, signals, out = jax.tree.map(np.asarray, (*buffers, out))
        NumpyBackend().fill(out, matrix, signals, options, progress=False)

    return buffer_callback(run, _shapes(matrix, signals, options))(matrix, signals)
