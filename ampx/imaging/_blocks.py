"""Denoising by shrinking the cosine transforms of overlapping blocks, and the noise that they show.

The blocks are averaged with more weight for the sparser ones, after Guleryuz, "Weighted averaging
for denoising with overcomplete dictionaries" (2007).
"""

import functools
from typing import Any

import numpy as np

from ampx._base.records import Array, Namespace
from ampx._base.rows import constant, is_complex, squared
from ampx.imaging._tiles import cosines, without_margins

SIDES = (4, 8)  # of the blocks: small ones suit edges, and large ones textures
GRIDS = 2  # of blocks of each side, spaced along the diagonal
THRESHOLD = 2.0  # in standard deviations of the noise

# The grids move between rounds by these thousandths of a block, down and across. They are powers of
# the plastic number's inverse, which spread any run of rounds evenly over the positions.
DRIFT = (755, 570)

FINEST = 11  # the least sum of the two frequencies, in an 8 × 8 block, that counts as noise
MEDIAN_SQUARE = {False: 0.4549, True: 0.6931}  # of Gaussian noise of variance 1: real, complex


def denoise(xp: Namespace, tiles: Array, level: Array, turn: Any) -> Array:
    """Tiles, without their margins and without noise of the standard deviation `level`."""
    bar, total = (THRESHOLD * level) ** 2, 0.0
    for side in SIDES:
        above = below = 0.0
        for grid in range(GRIDS):
            down, across = (turn * d % 1000 * side // 1000 + grid * side // GRIDS for d in DRIFT)
            weighted, weights = _shrunk(xp, xp.roll(tiles, (down, across), axis=(2, 3)), bar, side)
            above = above + xp.roll(weighted, (-down, -across), axis=(2, 3))
            below = below + xp.roll(weights, (-down, -across), axis=(2, 3))
        total = total + above / below
    return without_margins(total) / len(SIDES)


def noise_level(xp: Namespace, image: Array) -> Array:
    """(n, 1): σ for (n, channels, height, width), from the median of its finest coefficients."""
    n, _, height, width = image.shape
    finest = _transform(8)[np.add.outer(np.arange(8), np.arange(8)).ravel() >= FINEST]
    blocks = _as_blocks(xp, image[:, :, : height // 8 * 8, : width // 8 * 8], 8)
    coefficients = xp.matmul(xp.astype(constant(xp, finest, image), image.dtype), blocks)
    ordered = xp.sort(xp.reshape(squared(xp, coefficients), (n, -1)), axis=1, stable=False)
    middle = ordered.shape[1] // 2
    return xp.sqrt(ordered[:, middle : middle + 1] / MEDIAN_SQUARE[is_complex(image)])


def _shrunk(xp: Namespace, tiles: Array, bar: Array, side: int) -> tuple[Array, Array]:
    """One grid's estimate times its weights, and those weights."""
    n, planes, height, width = tiles.shape
    transform = constant(xp, _transform(side), tiles)
    coefficients = xp.matmul(transform, _as_blocks(xp, tiles, side))
    # The non-negative garrote, 1 − bar / c². A block's mean has no bar, and is kept.
    bars = bar * constant(xp, np.sign(np.arange(side * side, dtype=np.float32))[:, None], tiles)
    gains = 1 - bars / xp.maximum(coefficients * coefficients, bar)
    weights = 1 / xp.sum(gains * gains, axis=2, keepdims=True)
    coefficients *= gains
    blocks = xp.matmul(transform.mT, coefficients)
    blocks *= weights

    blocks = xp.reshape(blocks, (n, planes, side, side, height // side, width // side))
    weights = xp.reshape(weights, (n, planes, height // side, width // side))
    weights = xp.repeat(xp.repeat(weights, side, axis=3), side, axis=2)
    return xp.reshape(xp.permute_dims(blocks, (0, 1, 4, 2, 5, 3)), tiles.shape), weights


def _as_blocks(xp: Namespace, tiles: Array, side: int) -> Array:
    """(n, planes, side², blocks). With the blocks last, the inner loops are long."""
    n, planes, height, width = tiles.shape
    blocks = xp.reshape(tiles, (n, planes, height // side, side, width // side, side))
    return xp.reshape(xp.permute_dims(blocks, (0, 1, 3, 5, 2, 4)), (n, planes, side * side, -1))


@functools.cache
def _transform(side: int) -> Array:
    return np.kron(cosines(side), cosines(side))
