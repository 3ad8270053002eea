"""Denoising by shrinking the cosine transforms of overlapping blocks, and the noise that they show.

The blocks are averaged with more weight for the sparser ones, after Guleryuz, "Weighted averaging
for denoising with overcomplete dictionaries" (2007).
"""

import functools
from typing import Any

import numpy as np

from ampx._base.records import Array, Namespace
from ampx._base.rows import constant, is_complex, squared
from ampx.imaging._loops import Loops
from ampx.imaging._tiles import MARGIN, cosines, without_margins

SIDES = (4, 8)  # of the blocks: small ones suit edges, and large ones textures
GRIDS = 2  # of blocks of each side, spaced along the diagonal
THRESHOLD = 2.0  # in standard deviations of the noise

# The grids move between rounds by these thousandths of a block, down and across. They are powers of
# the plastic number's inverse, which spread any run of rounds evenly over the positions.
DRIFT = np.array([755, 570], np.int32)

FINEST = 11  # the least sum of the two frequencies, in an 8 × 8 block, that counts as noise
MEDIAN_SQUARE = {False: 0.4549, True: 0.6931}  # of Gaussian noise of variance 1: real, complex


def denoise(loops: Loops, tiles: Array, level: Array, turn: Any) -> Array:
    """Tiles, without their margins and without noise of the standard deviation `level`."""
    xp, bar = loops.xp, (THRESHOLD * level) ** 2
    nothing, drift = xp.zeros_like(without_margins(tiles)), turn * constant(xp, DRIFT, tiles) % 1000

    def add_grid(side: int, grid: Any, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = drift * side // 1000 + grid * (side // GRIDS)
        weighted, weights = _shrunk(xp, tiles, bar, side, shift)
        return sums[0] + weighted, sums[1] + weights

    sums = (loops.repeat(functools.partial(add_grid, s), (nothing, nothing), GRIDS) for s in SIDES)
    return sum(above / below for above, below in sums) / len(SIDES)


def noise_level(xp: Namespace, image: Array) -> Array:
    """(n, 1): σ for (n, channels, height, width), from the median of its finest coefficients."""
    n, _, height, width = image.shape
    finest = _transform(8)[np.add.outer(np.arange(8), np.arange(8)).ravel() >= FINEST]
    blocks = _as_blocks(xp, image[:, :, : height // 8 * 8, : width // 8 * 8], 8)
    coefficients = xp.matmul(xp.astype(constant(xp, finest, image), image.dtype), blocks)
    ordered = xp.sort(xp.reshape(squared(xp, coefficients), (n, -1)), axis=1, stable=False)
    middle = ordered.shape[1] // 2
    return xp.sqrt(ordered[:, middle : middle + 1] / MEDIAN_SQUARE[is_complex(image)])


def _shrunk(xp: Namespace, tiles: Array, bar: Array, side: int, shift: Array) -> tuple[Array, ...]:
    """One grid's estimate times its weights, and those weights, both without the margins.

    The grid wraps around the tile, which is moved down and across by the two entries of `shift`.
    """
    n, planes, height, width = tiles.shape
    down, across = height // side, width // side  # in blocks
    above, row_block, row = _axis(xp, height, side, shift[:1])
    before, column_block, column = _axis(xp, width, side, shift[1:])
    blocks = _taken(xp, tiles, width * above[:, None, :, None] + before[None, :, None, :])

    transform = constant(xp, _transform(side), tiles)
    coefficients = xp.matmul(transform, xp.reshape(blocks, (n, planes, side * side, -1)))
    # The non-negative garrote, 1 − bar / c². A block's mean has no bar, and is kept.
    bars = bar * constant(xp, np.sign(np.arange(side * side, dtype=np.float32))[:, None], tiles)
    gains = 1 - bars / xp.maximum(coefficients * coefficients, bar)
    weights = 1 / xp.sum(gains * gains, axis=2, keepdims=True)
    coefficients *= gains
    blocks = xp.matmul(transform.mT, coefficients)

    count = down * across
    places = (count * side * row + across * row_block)[:, None] + (count * column + column_block)
    weights = xp.take(xp.reshape(weights, (n, planes, down, across)), column_block, axis=3)
    weights = xp.take(weights, row_block, axis=2)
    return weights * _taken(xp, blocks, places), weights


def _axis(xp: Namespace, length: int, side: int, shift: Array) -> list[Array]:
    """For a (1,) shift, the rows of `_axis_tables`."""
    tables = (constant(xp, table, shift) for table in _axis_tables(length, side))
    return [xp.take(table, shift, axis=0)[0, ...] for table in tables]


@functools.lru_cache(maxsize=16)
def _axis_tables(length: int, side: int) -> tuple[Array, Array, Array]:
    """By shift: the blocks' (side, blocks) pixels; each inner pixel's block, and place in it."""
    shifts, pixels = np.arange(2 * side, dtype=np.int32)[:, None], np.arange(length, dtype=np.int32)
    sources = ((pixels - shifts) % length).reshape(2 * side, -1, side).mT
    return sources, *np.divmod((pixels[MARGIN:-MARGIN] + shifts) % length, side)


def _taken(xp: Namespace, planes: Array, places: Array) -> Array:
    """The entries at some places of each flattened plane."""
    flat = xp.reshape(planes, (*planes.shape[:2], -1))
    taken = xp.take(flat, xp.reshape(places, (-1,)), axis=2)
    return xp.reshape(taken, (*planes.shape[:2], *places.shape))


def _as_blocks(xp: Namespace, tiles: Array, side: int) -> Array:
    """(n, planes, side², blocks). With the blocks last, the inner loops are long."""
    n, planes, height, width = tiles.shape
    blocks = xp.reshape(tiles, (n, planes, height // side, side, width // side, side))
    return xp.reshape(xp.permute_dims(blocks, (0, 1, 3, 5, 2, 4)), (n, planes, side * side, -1))


@functools.cache
def _transform(side: int) -> Array:
    return np.kron(cosines(side), cosines(side))
