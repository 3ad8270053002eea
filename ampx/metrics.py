"""Figures of merit, one value a signal, for the arrays of any backend."""

from typing import Any

from ampx._api import backend as _backend
from ampx._api import check
from ampx._base.matrix import Prepared
from ampx._base.records import Array

__all__ = ["cost", "mse", "support_match"]


def mse(x: Array, truth: Array) -> Array:
    """The mean squared error over the p entries of each signal.

    Parameters
    ----------
    x, truth : (..., p) arrays

    Returns
    -------
    (...) array
    """
    xp, x, truth = _pair(x, truth)
    return xp.mean((x - truth) ** 2, axis=-1)


def support_match(x: Array, truth: Array) -> Array:
    """The percentage of each signal's p entries on which "is non-zero" agrees.

    Parameters
    ----------
    x, truth : (..., p) arrays
        Coefficients or support masks.

    Returns
    -------
    (...) array
        From 0 to 100, as in the paper.
    """
    xp, x, truth = _pair(x, truth)
    return 100 * xp.mean(xp.astype((x != 0) == (truth != 0), x.dtype), axis=-1)


def cost(A: Array, y: Array, x: Array, *, lam: Array = 0.0, rho: Array) -> Array:
    """The objective ‖y − A x‖² + lam ‖x‖² + Σ rho_i γ_i.

    γ is the cheapest that x allows: 1 where x is non-zero or rho is negative, as in `Result`.

    Parameters
    ----------
    A : (q, p) or (..., q, p) array, or the result of `prepare`
    y : (..., q) array
    x : (..., p) array
    lam : float or (...) array
    rho : float, (p,) or (..., p) array

    Returns
    -------
    (...) array
    """
    A = A.given() if isinstance(A, Prepared) else A
    xp, A, y, x, lam, rho = _together({"A": A, "y": y, "x": x}, {"lam": lam, "rho": rho})
    check.matrix_shape(A)
    check.batch_shape(A, y)
    if x.shape[-1:] != A.shape[-1:]:
        raise ValueError(f"x must have shape (..., {A.shape[-1]}); got {tuple(x.shape)}")
    residual = y - (x @ A.mT if A.ndim == 2 else (A @ x[..., None])[..., 0])
    price = xp.sum(xp.where((x != 0) | (rho < 0), rho, 0.0), axis=-1)
    return xp.sum(residual**2, axis=-1) + lam * xp.sum(x**2, axis=-1) + price


def _pair(x: Any, truth: Any) -> tuple[Any, ...]:
    xp, x, truth = _together({"x": x, "truth": truth}, {})
    if x.ndim == 0 or x.shape[-1:] != truth.shape[-1:]:
        raise ValueError(
            "x and truth must both have shape (..., p); "
            f"got {tuple(x.shape)} and {tuple(truth.shape)}"
        )
    return xp, x, truth


def _together(data: dict[str, Any], parameters: dict[str, Any]) -> tuple[Any, ...]:
    """The namespace, then all the arguments in it, in the dtype of the data."""
    arrays = {name: check.real_array(name, value) for name, value in (data | parameters).items()}
    home = _backend.find_home(arrays)
    dtype = getattr(home.xp, check.working_dtype(home, {name: arrays[name] for name in data}))
    return home.xp, *(home.xp.astype(home.put(a), dtype, copy=False) for a in arrays.values())
