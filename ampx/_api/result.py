"""What a solve returns."""

import contextlib
import functools
import sys
from dataclasses import dataclass, fields
from types import ModuleType

from ampx._base.records import Array


@dataclass(frozen=True, eq=False)
class Result:
    """The answers for a batch, as arrays of the input's library. Immutable, and a JAX pytree.

    Attributes
    ----------
    x : (..., p) array
        The coefficients, exactly zero off the support.
    support : (..., p) boolean array
        γ: where ``x`` is non-zero, and wherever ``rho`` is negative.
    cost : (...) array
        ‖y − A x‖² + lam ‖x‖² + Σ rho_i γ_i.
    n_iter : (...) integer array
        Moves made by the search that gave ``x``.
    status : (...) integer array
        Values of `Status`.
    lam : (...) array
    rho : (..., p) array
        The objective that was solved, whether given or derived from the prior.
    sigma : (...) array or None
    kappa : (..., p) array or None
    slab_std : (...) array or None
        The prior, whether given or estimated. None when ``rho`` was given.
    backend, engine : str
        The names of what ran.
    """

    x: Array
    support: Array
    cost: Array
    n_iter: Array
    status: Array
    lam: Array
    rho: Array
    sigma: Array | None
    kappa: Array | None
    slab_std: Array | None
    backend: str
    engine: str

    def __post_init__(self) -> None:
        # A result from any backend may be handed to JAX, if the program uses JAX at all.
        trees = sys.modules.get("jax.tree_util")
        if trees is not None:
            _register(trees)


@functools.cache
def _register(trees: ModuleType) -> None:
    static = ["backend", "engine"]
    arrays = [field.name for field in fields(Result) if field.name not in static]
    with contextlib.suppress(ValueError):  # another thread was first
        trees.register_dataclass(Result, arrays, static)
