"""What steers the walk: how likely a support is, how appealing a move, and fixed random numbers.

The formulas are elementwise, so that the CPU kernel compiles these very functions.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ampx._base.records import Array, Namespace

# Step t reads the table of random numbers from entry t · STRIDE mod SHIFTS on, one for each atom.
# So a draw depends on the step and the atom, and on neither the batch nor the run.
STRIDE, SHIFTS = 389, 1021

# The appeal of a move is at least UNLIKELY. Moves back to a support that was seen rank below that,
# in random order, and those that cannot be made rank last.
UNLIKELY, IMPOSSIBLE = -1e18, -1e30


class Rules(NamedTuple):
    """What is the same for all signals and steps."""

    nonneg: bool
    learn_noise: bool  # σ² is integrated out, where otherwise it is given
    learn_size: bool  # so is κ: every size of support is as likely as any other
    sharpness: float  # ½ for real numbers and 1 for complex: log p(y | x) is −this · misfit / σ²
    volume: float  # the weight of log det G_SS in the score; 0 to walk on a cost
    hush: float  # the weight of the belief that y is mostly signal
    averaging: bool  # whether to average over the supports, or only to look for the best
    p: float
    eps: float


class Climate(NamedTuple):
    """The numbers of one signal that no step changes."""

    noise: Array  # σ², if it is given
    entries: Array  # the measurements that count, times the channels
    quiet: Array  # the misfit above which `Rules.hush` begins to count
    floor: Array  # the least misfit that can be told from rounding
    heat: Array  # moves are drawn in proportion to their odds to the power 1 / heat
    flatten: Array  # supports are averaged with their probability to this power


def temperature(xp: Namespace, rules: Rules, climate: Climate, unexplained: Array) -> Array:
    """σ² at a support whose misfit and ridge term add up to `unexplained`."""
    if rules.learn_noise:
        return xp.maximum(unexplained, climate.floor) / climate.entries
    return xp.maximum(climate.noise, climate.floor / climate.entries)


def credible(
    xp: Namespace, rules: Rules, unexplained: Array, shrinkage: Array, size: Array
) -> Array:
    """The running sum `unexplained`, but no less than the ridge term and the rounding of ‖x‖².

    Large coefficients that cancel spoil that sum, and could make a wild support look the best.
    """
    return xp.maximum(unexplained, shrinkage + rules.eps * size)


def score(
    xp: Namespace, rules: Rules, climate: Climate, unexplained: Array, support: Array, k: Array
) -> Array:
    """log p(y, S), less a constant. `support` is Σ_S bias − volume · log det G_SS."""
    noise = temperature(xp, rules, climate, unexplained)
    if rules.learn_noise:
        loudness = rules.hush * xp.log(1 + noise * climate.entries / climate.quiet)
        value = support - rules.sharpness * climate.entries * xp.log(noise) - loudness
    else:
        value = support - rules.sharpness * unexplained / noise
    if rules.learn_size:  # 1 / binomial(p, k), by Gosper's form of Stirling's formula
        rest = rules.p - k
        value = value + k * xp.log(xp.maximum(k, 1.0)) + rest * xp.log(xp.maximum(rest, 1.0))
        value = value + 0.5 * xp.log((k + 1 / 6) * (rest + 1 / 6))
    return value


def growth(xp: Namespace, rules: Rules, k: Array) -> Array:
    """The prior log-odds of k + 1 atoms against k, beyond each atom's own bias."""
    if rules.learn_size:
        return xp.log(xp.maximum(k + 1, 1.0) / xp.maximum(rules.p - k, 1.0))
    return 0 * k


def worth(xp: Namespace, volume: float, gain: Array, pivot: Array, bias: Array) -> Array:
    """The log-odds of having an atom against not: `gain` is in units of the log-likelihood."""
    return gain + bias - volume * xp.log(pivot) if volume else gain + bias


def share(xp: Namespace, weight: Array, before: Array) -> tuple[Array, Array]:
    """From the logarithms of a new weight and of the sum so far: its share, and the new sum's."""
    top = xp.maximum(weight, before)
    new = xp.exp(xp.maximum(weight - top, -70.0))
    whole = new + xp.exp(xp.maximum(before - top, -70.0))
    return new / whole, top + xp.log(whole)


def _hashed(count: int, salt: int) -> Array:
    """64 well-mixed bits for each of `count` numbers, by the finaliser of SplitMix64."""
    bits = (np.arange(count, dtype=np.uint64) + np.uint64(salt << 40)) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


@functools.lru_cache(maxsize=8)
def gumbels(p: int, dtype: str) -> Array:
    """Gumbel noise: the largest of log w + noise is a draw in proportion to w."""
    uniform = ((_hashed(p + SHIFTS, 1) >> np.uint64(40)) + 0.5) / 2**24
    return (-np.log(-np.log(uniform))).astype(dtype)


def index_mask(p: int) -> int:
    """The low bits of a key, which hold its atom's number plus 1."""
    return int(2 ** math.ceil(math.log2(p + 1)) - 1)


@functools.lru_cache(maxsize=8)
def keys(p: int) -> Array:
    """A 31-bit key for each atom. That of a support is the XOR of its atoms' keys.

    If two supports differ by one atom, their keys differ by that atom's, whose low bits name it.
    """
    high = (_hashed(p, 2) >> np.uint64(33)).astype(np.int32) & ~np.int32(index_mask(p))
    return high | np.arange(1, p + 1, dtype=np.int32)
