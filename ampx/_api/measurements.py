"""The checks on y and its weights."""

import sys
from typing import Any

import numpy as np

from ampx._api import check
from ampx._api.backend import library_of, owner
from ampx._base.records import Array


def read(
    matrix: Any, y: Any, weights: Any, shared_support: bool
) -> tuple[Array, Array, tuple[int, ...]]:
    """y, its (..., q) weights or None, and the shape of the batch.

    The masked entries of a NumPy masked array get the weight zero.
    """
    y, measured = _unmasked(y)
    y = check.number_array("y", y)
    batch = check.batch_shape(matrix, y, shared_support)
    parts = []
    if weights is not None:
        weights = check.real_array("weights", weights)
        check.within("weights", weights, "finite and not negative", low=-5e-324)
        parts.append(_by_signal("weights", weights, y, batch, shared_support))
    if measured is not None:
        parts.append(_by_signal("the mask of y", measured, y, batch, shared_support))
    if len(parts) == 2:
        home = owner(parts[0])
        return y, home.xp.where(home.put(parts[1]), parts[0], home.xp.zeros_like(parts[0])), batch
    return y, parts[0] if parts else None, batch


def _unmasked(y: Any) -> tuple[Any, Array]:
    """The values of y, and which of them were measured; None if all were."""
    if library_of(y) == "dask" and check.has_mask(y._meta):
        lazy = sys.modules["dask.array"].ma
        return lazy.getdata(y), ~lazy.getmaskarray(y)
    if not check.has_mask(y):
        return y, None
    y = np.ma.asarray(y)
    return np.ma.getdata(y), ~y.mask if y.mask.any() else None


def _by_signal(
    name: str, weights: Array, y: Array, batch: tuple[int, ...], shared_support: bool
) -> Array:
    q = y.shape[-1]
    if shared_support and weights.ndim == len(batch) + 2 and weights.shape[-2] in (1, y.shape[-2]):
        if weights.shape[-2] > 1:
            differing = owner(weights).xp.any(weights != weights[..., :1, :])
            if (owner(weights).extremes(differing) or (1, 1))[1]:
                raise ValueError(
                    f"channels that share a support need the same weights, and {name} has its own "
                    f"for each: give weights of shape {(*batch, q)}"
                )
        weights = weights[..., 0, :]
    shape = tuple(weights.shape)
    if shape[-1:] != (q,) or not check.broadcasts(shape, (*batch, q)):
        raise ValueError(f"{name} must have shape ({q},) or {(*batch, q)}; got {shape}")
    return weights
