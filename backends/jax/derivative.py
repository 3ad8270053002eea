"""Derivatives of x and the cost, by implicit differentiation on the final support.

On the atoms S where x is non-zero, A_Sᵀ (y − A x) = lam x_S. With S held fixed and r = y − A x,

    (A_SᵀA_S + lam I) dx_S = A_Sᵀ (dy − dA x) + dA_Sᵀ r − dlam x_S,
    dcost = 2 rᵀ (dy − dA x) + dlam ‖x‖² + Σ γ_i drho_i.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ampx._base.records import Answer, Array, Options, Signals
from ampx._base.status import Status
from ampx._inference.model import price
from ampx._method.pipeline import is_estimating

from . import batching
from .engine import buffer_sizes


class _System(NamedTuple):
    """(A_SᵀA_S + lam I) v_S = y_S, for each signal."""

    y: Array
    which: Array
    active: Array
    lam: Array


def attach(answer: Answer, A: Array, signals: Signals, options: Options) -> Answer:
    """The same answer, with derivatives."""
    A, y = A.astype(options.dtype), signals.y[:, 0].astype(options.dtype)
    mesh = jax.typeof(y).sharding.mesh
    if mesh.explicit_axes and jax.typeof(A).sharding.mesh.empty:  # its gradient needs a place too
        A = jax.sharding.reshard(A, jax.NamedSharding(mesh, jax.P()))
    lam, rho = signals.lam, signals.rho
    if is_estimating(signals):  # held constant
        lam, rho = answer.lam, answer.rho
    elif rho is None:
        lam = (signals.sigma / signals.slab_std) ** 2
        energy = jnp.sum(A * A, axis=1)
        energy = energy if signals.which is None else energy[signals.which]
        rho = price(jnp, signals.sigma**2, energy / lam, signals.kappa, options)
    inputs = A, y, lam.astype(y.dtype), rho.astype(y.dtype)
    x, cost = _solution(
        options.max_support, inputs, answer._replace(x=answer.x[:, 0]), signals.which
    )
    return answer._replace(x=x[:, None], cost=cost)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(slots: int, inputs: Any, answer: Answer, which: Array) -> tuple[Array, Array]:
    return answer.x, answer.cost


@_solution.defjvp
def _tangents(slots: int, primals: Any, tangents: Any) -> Any:
    (A, y, lam, _), answer, which = primals
    dA, dy, dlam, drho = tangents[0]
    solution = _solution(slots, *primals)  # not answer.x: second derivatives come through here
    # A signal that could not be solved must not spoil the gradient of what it shares with others.
    valid = (answer.status != Status.NONFINITE)[:, None]
    x, y, lam, dy = (jnp.where(valid, a, 0) for a in (solution[0], y, lam, dy))
    active = x != 0

    def product(subscripts: str, matrices: Array, rows: Array) -> Array:
        if which is None:
            return jnp.einsum(
                subscripts.replace("nqp", "qp"), matrices[0], rows, precision="highest"
            )
        own = matrices if len(matrices) == len(rows) else matrices[which]
        return jnp.einsum(subscripts, own, rows, precision="highest")

    forward = functools.partial(product, "nqp,np->nq")
    backward = functools.partial(product, "nqp,nq->np")

    def gram(v: Array) -> Array:
        return jnp.where(active, backward(A, forward(A, jnp.where(active, v, 0))) + lam * v, v)

    def invert(_: Any, b: Array) -> Array:
        function = batching.shard_by_shard(functools.partial(_solve_systems, slots))
        return batching.merge_vmap(function)(A, _System(b, which, active, lam))

    residual, pull = y - forward(A, x), dy - forward(dA, x)
    force = jnp.where(active, backward(A, pull) + backward(dA, residual) - dlam * x, 0)
    dx = lax.custom_linear_solve(gram, force, invert, symmetric=True)
    dcost = 2 * jnp.sum(residual * pull, axis=1)
    dcost += jnp.sum(dlam * x * x + jnp.where(answer.support, drho, 0), axis=1)
    return solution, (dx, dcost)


def _solve_definite(block: Array, b: Array) -> Array:
    return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(block), True), b)


def _solve_systems(slots: int, A: Array, systems: _System) -> Array:
    """Solve each system by Cholesky, in the smallest buffer that its chunk allows."""
    (_, q, p), sizes = A.shape, buffer_sizes(slots)
    if len(systems.y) == 0:
        return systems.y

    def with_slots(k: int, A: Array, systems: _System) -> Array:
        filled, atom = lax.top_k(systems.active.astype(A.dtype), k)
        rows = jnp.arange(len(atom))[:, None]
        columns = A[rows % len(A), :, atom] * filled[:, :, None]
        block = jnp.einsum("niq,njq->nij", columns, columns, precision="highest")
        block += jnp.where(filled > 0, systems.lam, 1)[:, :, None] * jnp.eye(k, dtype=A.dtype)[None]
        v = batching.factorise_each(_solve_definite, block, systems.y[rows, atom])
        return systems.y.at[rows, atom].set(v)

    def solve_chunk(A: Array, systems: _System) -> Array:
        stage = jnp.sum(jnp.max(jnp.sum(systems.active, axis=1)) > jnp.array(sizes))
        return lax.switch(stage, [functools.partial(with_slots, k) for k in sizes], A, systems)

    entries = 3 * slots * slots + slots * q + 4 * p + (0 if systems.which is None else q * p)
    budget = batching.memory_budget(jax.default_backend() == "cpu")
    return batching.in_chunks(solve_chunk, A, systems, budget // (entries * A.dtype.itemsize))
