"""The checks on y and its weights."""

import math
import sys
from typing import Any

import numpy as np

from ampx._api import check
from ampx._api.backend import find_home, library_of, owner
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
        home = find_home({"y": parts[1], "weights": parts[0]})
        with home.precision("float32"):
            weights, measured = map(home.put, parts)
            return y, home.xp.where(measured, weights, home.xp.zeros_like(weights)), batch
    return y, parts[0] if parts else None, batch


def _unmasked(y: Any) -> tuple[Any, Array]:
    """The values of y, and which of them were measured; None if all were."""
    if library_of(y) == "dask" and check.has_mask(y._meta):
        lazy = sys.modules["dask.array"].ma
        return lazy.getdata(y), ~lazy.getmaskarray(y)
    if not check.has_mask(y):
        return y, None
    try:
        y = as_masked(y)
    except ValueError as error:
        raise ValueError(f"y is not a rectangular array of numbers: {error}") from None
    return np.ma.getdata(y), ~y.mask if y.mask.any() else None


def as_masked(y: Any) -> Any:
    """NumPy keeps the masks of arrays in a list, but not of those in a list of lists."""
    if isinstance(y, list | tuple) and check.has_mask(y):
        return np.ma.stack([as_masked(part) for part in y])
    return np.ma.asarray(y)


def _by_signal(
    name: str, weights: Array, y: Array, batch: tuple[int, ...], shared_support: bool
) -> Array:
    q = y.shape[-1]
    if shared_support and weights.ndim == len(batch) + 2 and weights.shape[-2] in (1, y.shape[-2]):
        weights = _of_all_channels(name, weights, (*batch, q))
    shape = tuple(weights.shape)
    if shape[-1:] != (q,) or not check.broadcasts(shape, (*batch, q)):
        raise ValueError(f"{name} must have shape ({q},) or {(*batch, q)}; got {shape}")
    return weights


def _of_all_channels(name: str, weights: Array, wanted: tuple[int, ...]) -> Array:
    """The (..., q) weights that all channels of (..., c, q) weights have.

    If their values are not known yet, they become NaN wherever the channels will differ, which
    gives that signal the status NONFINITE.
    """
    home = owner(weights)
    xp = home.xp
    with home.precision("float32"), home.at_once():
        first = weights[..., 0, :]
        if weights.shape[-2] == 1 or 0 in weights.shape:
            return first
        differing = xp.any(weights != weights[..., :1, :], axis=-2)
        extremes = home.extremes(differing)
        if extremes is None:
            first = first if check.float_name(first) else xp.astype(first, xp.float32)
            return xp.where(differing, xp.full_like(first, math.nan), first)
    if extremes[1]:
        raise ValueError(
            f"channels that share a support need the same weights, and {name} has its own "
            f"for each: give weights of shape {wanted}"
        )
    return first
