"""The method for images: steps towards the data, in turn with a denoiser whose level falls.

A first path of rounds has a quick denoiser, and finds the level that suits the noise. A second,
shorter one comes down to that level again, with groups of similar patches.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ampx._base.implicit import ratio
from ampx._base.records import Array, Signals
from ampx._base.rows import adjoint_times, energy, full, is_complex, real, times
from ampx._base.status import Status
from ampx.imaging import _blocks, _data, _groups, _holes
from ampx.imaging._data import Data, Function
from ampx.imaging._loops import Loops, emptied
from ampx.imaging._tiles import Layout, by_tile

PATH_ROUNDS = 44
GROUP_ROUNDS = 18
MOMENTUM = 0.85
GROUP_SHARE = 0.7  # of the groups in the second path's denoiser; the blocks have the rest

# Levels, which are standard deviations of the noise that a denoiser is to remove.
FIRST_LEVEL = 0.3  # over the peak of the first step
LAST_LEVEL = 0.01  # over its root mean square
GROUP_LEVEL = 0.04  # where the second path starts, over the image's root mean square
CAUTION = 1.25  # where it ends, over the first's choice: groups suffer more from too low a level
LEAST_LEVEL = 1e-5  # keeps its square from being zero

NUDGE = 0.3  # of the twin's data, over the level
BIAS = 0.005  # of the degrees of freedom that it finds, as a share of the measurements

# Plain denoising adds back a share of what it removed, and denoises again at a lower level (Osher,
# Burger, Goldfarb, Xu and Yin's iterative regularisation, 2005).
DENOISING_ROUNDS = 4
ADDED_BACK = 0.5
DENOISING_LEVEL = 0.6  # over σ


class Setup(NamedTuple):
    """All of a call but its arrays. Without functions A is a matrix."""

    layout: Layout
    dtype: str
    forward: Function | None = None
    adjoint: Function | None = None
    wide: bool = True  # A must be applied in `dtype`, though the rest of the work is in float32
    direct: bool = False  # y is the image itself


class Images(NamedTuple):
    x: Array  # (n, p)
    sigma: Array  # (n,)
    status: Array  # (n,)


class _Iterate(NamedTuple):
    x: Array  # (n, p)
    ahead: Array  # (n, p) where its momentum carries it


class _Choice(NamedTuple):
    """The best round so far."""

    x: Array  # (n, p)
    level: Array  # (n, 1)
    sigma: Array  # (n, 1)
    score: Array  # (n, 1)


def recover_chunk(loops: Loops, setup: Setup, matrix: Array, signals: Signals) -> Images:
    """`matrix` is None, or a stack (m, q, p) of which ``signals.which`` picks each image's own."""
    xp, forward, adjoint = loops.xp, setup.forward, setup.adjoint
    if forward is None or adjoint is None:
        A = matrix if signals.which is None else xp.take(matrix, signals.which, axis=0)
        forward, adjoint = _products(loops, A)
    y = xp.astype(signals.y[:, 0, :], getattr(xp, setup.dtype), copy=False)
    weights = signals.weights
    if signals.which is not None:  # each image needs its own factors, as it has its own A
        weights = full(xp, (1, 1), 1, y, xp.float32) if weights is None else weights
        weights = xp.broadcast_to(weights, y.shape)
    data, units, first = _data.standardised(loops, forward, adjoint, y, weights, setup.wide)
    del y

    given = sigma = signals.sigma
    if given is not None:
        given = xp.broadcast_to(xp.astype(given, units.noise.dtype), units.noise.shape)
        sigma = xp.astype(xp.minimum(ratio(xp, given, units.noise), 1e9), xp.float32)
    if setup.direct and weights is None:
        x, sigma = _denoised(loops, setup.layout, first, sigma)
    else:
        level = FIRST_LEVEL * xp.max(xp.abs(first), axis=1, keepdims=True)
        if setup.direct:
            first = _filled(loops, setup.layout, data, first)
        x, level, sigma, _ = _path(loops, setup.layout, data, first, level, sigma)
        del first
        x = _refined(loops, setup.layout, data, x, level)

    x = units.offset + units.scale * xp.astype(x, units.scale.dtype)
    sigma = units.noise * xp.astype(sigma, units.noise.dtype) if given is None else given
    sound = units.sound & xp.all(xp.isfinite(x), axis=1, keepdims=True)
    status = xp.astype(~sound[:, 0], xp.int32) * int(Status.NONFINITE)
    return Images(xp.where(sound, x, math.nan), xp.where(sound, sigma, math.nan)[:, 0], status)


def _products(loops: Loops, A: Array) -> tuple[Function, Function]:
    xp = loops.xp
    return lambda x: times(xp, x, A.mT), lambda y: adjoint_times(xp, y, A.mT)


def _filled(loops: Loops, layout: Layout, data: Data, x: Array) -> Array:
    """x, which is zero where no pixel was measured, with a first guess there."""
    xp = loops.xp
    known = xp.broadcast_to(xp.astype(data.probe != 0, xp.float32), x.shape)
    image = _holes.filled(xp, layout.channels_first(xp, x), layout.channels_first(xp, known))
    return layout.flat(xp, image)


def _path(
    loops: Loops, layout: Layout, data: Data, first: Array, level: Array, sigma: Array
) -> _Choice:
    """The round whose image should predict new measurements best.

    A twin runs on data that are nudged at random. How far its fit follows them measures the degrees
    of freedom (Ramani, Blu and Unser, "Monte-Carlo SURE", 2008). The score is then Stein's unbiased
    risk if σ is known, and otherwise generalised cross-validation.
    """
    xp = loops.xp
    level = xp.maximum(level, LAST_LEVEL)
    fall = (LAST_LEVEL / level) ** (1 / (PATH_ROUNDS - 1))
    rows = energy(xp, data.probe)
    # The twin errs by about this much. Near an exact fit, that alone could make a round look best.
    doubt = BIAS * rows + xp.sqrt(rows + 1) / 2

    def one_round(turn: Any, state: list[Any]) -> list[Any]:
        pair, level, best = emptied(state)
        denoise = functools.partial(_by_blocks, loops, layout, level, turn)
        nudge = NUDGE * level

        def advance_first(is_twin: Any, pair: list[_Iterate]) -> list[_Iterate]:
            first, second = emptied(pair)
            y = data.y + is_twin * nudge * data.probe
            return [second, _advanced(loops, data, denoise, first, y)]

        own, twin = loops.repeat(advance_first, pair, 2)  # a loop, so that it is compiled once
        followed = real(xp, xp.vecdot(data.probe, data.forward(twin.x - own.x)))[:, None] / nudge
        freedom, misfit = rows - followed, energy(xp, data.y - data.forward(own.x))
        variance = misfit / xp.maximum(freedom, doubt)
        if sigma is None:
            score = xp.where(freedom > doubt, misfit / (freedom - doubt) ** 2, math.inf)
        else:
            score = misfit - 2 * sigma**2 * freedom
        now = _Choice(own.x, level, xp.sqrt(variance), score)
        best = _Choice(
            *(xp.where(score <= best.score, a, b) for a, b in zip(now, best, strict=True))
        )

        # The twin's distance falls with the nudge.
        twin = _Iterate(*(a + fall * (b - a) for a, b in zip(own, twin, strict=True)))
        loops.advance(0.4 / PATH_ROUNDS)
        return [[own, twin], fall * level, best]

    start, nothing = (
        _Iterate(first, first),
        _Choice(first, level, level, xp.full_like(level, math.inf)),
    )
    best: _Choice = loops.repeat(one_round, [[start, start], level, nothing], PATH_ROUNDS)[-1]
    return best


def _refined(loops: Loops, layout: Layout, data: Data, x: Array, last: Array) -> Array:
    xp = loops.xp
    last = CAUTION * last
    level = xp.maximum(GROUP_LEVEL * xp.sqrt(energy(xp, x) / x.shape[1]), last)
    fall = (last / level) ** (1 / (GROUP_ROUNDS - 1))
    groups = loops.map(functools.partial(_groups.match, loops), layout.cut(xp, x))

    def one_round(turn: Any, state: tuple[_Iterate, Array]) -> tuple[_Iterate, Array]:
        iterate, level = state
        denoise = functools.partial(_by_groups, loops, layout, groups, level, turn)
        iterate = _advanced(loops, data, denoise, iterate, data.y)
        loops.advance(0.6 / GROUP_ROUNDS)
        return iterate, fall * level

    return loops.repeat(one_round, (_Iterate(x, x), level), GROUP_ROUNDS)[0].x


def _denoised(loops: Loops, layout: Layout, y: Array, sigma: Array) -> tuple[Array, Array]:
    """With y the image itself, σ shows in its finest detail, and no path is needed."""
    xp = loops.xp
    if sigma is None:
        sigma = _blocks.noise_level(xp, layout.channels_first(xp, y))
    level = xp.maximum(sigma * math.sqrt(0.5 if is_complex(y) else 1), LEAST_LEVEL)
    x = _by_blocks(loops, layout, level, 0, y)
    groups = loops.map(functools.partial(_groups.match, loops), layout.cut(xp, x))

    def one_round(turn: Any, x: Array) -> Array:
        loops.advance(1 / DENOISING_ROUNDS)
        return _by_groups(
            loops, layout, groups, DENOISING_LEVEL * level, turn + 1, x + ADDED_BACK * (y - x)
        )

    return loops.repeat(one_round, x, DENOISING_ROUNDS), sigma


def _advanced(
    loops: Loops, data: Data, denoise: Callable[[Array], Array], iterate: _Iterate, y: Array
) -> _Iterate:
    x = denoise(_data.step(loops, data, iterate.ahead, y))
    return _Iterate(x, x + MOMENTUM * (x - iterate.x))


def _by_blocks(loops: Loops, layout: Layout, level: Array, turn: Any, x: Array) -> Array:
    xp = loops.xp
    tiles = layout.cut(xp, x)
    denoise = functools.partial(_blocks.denoise, loops, turn=turn)
    tiles = loops.map(denoise, tiles, by_tile(xp, level, tiles))
    return layout.join(xp, tiles, x)


def _by_groups(
    loops: Loops, layout: Layout, groups: tuple[Array, Array], level: Array, turn: Any, x: Array
) -> Array:
    xp = loops.xp

    def denoise(tiles: Array, level: Array, corners: Array, cover: Array) -> Array:
        grouped = _groups.denoise(loops, tiles, level, corners, cover)
        blocks = _blocks.denoise(loops, tiles, level, turn)
        return GROUP_SHARE * grouped + (1 - GROUP_SHARE) * blocks

    tiles = layout.cut(xp, x)
    tiles = loops.map(denoise, tiles, by_tile(xp, level, tiles), *groups)
    return layout.join(xp, tiles, x)
