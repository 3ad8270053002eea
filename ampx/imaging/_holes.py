"""A first guess for missing pixels, which reaches across holes that are wider than any patch.

It is the pull-push interpolation of Gortler, Grzeszczuk, Szeliski and Cohen ("The lumigraph",
1996): halve the image until no hole is left, and fill each level from the one above.
"""

import numpy as np

from ampx._base.implicit import ratio
from ampx._base.records import Array, Namespace
from ampx._base.rows import constant


def filled(xp: Namespace, image: Array, known: Array) -> Array:
    """Both are (n, channels, height, width). `known` is from 0 to 1, and `image` is times it."""
    if max(image.shape[2:]) == 1:
        return image
    sums, counts = (_halved(xp, _halved(xp, array, 2), 3) for array in (image, known))
    capped = xp.minimum(counts, 1.0)
    coarse = filled(xp, sums * ratio(xp, capped, counts), capped)
    for axis in 2, 3:
        coarse = _doubled(xp, coarse, axis, image.shape[axis])
    return image + (1 - known) * coarse


def _halved(xp: Namespace, array: Array, axis: int) -> Array:
    """The sums of pairs. An odd last entry counts twice."""
    even = np.arange(0, array.shape[axis], 2)
    return _taken(xp, array, even, axis) + _taken(xp, array, even + 1, axis)


def _doubled(xp: Namespace, array: Array, axis: int, length: int) -> Array:
    """By linear interpolation."""
    own, odd = np.divmod(np.arange(length), 2)
    return 0.75 * _taken(xp, array, own, axis) + 0.25 * _taken(xp, array, own + 2 * odd - 1, axis)


def _taken(xp: Namespace, array: Array, places: Array, axis: int) -> Array:
    return xp.take(array, constant(xp, places.clip(0, array.shape[axis] - 1), array), axis=axis)
