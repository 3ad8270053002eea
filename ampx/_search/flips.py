"""How the sampler rates a flip: the insertion of an atom that is out, or removal of one that is in.

The formulas are elementwise, so that the CPU kernel compiles these very functions.
"""

import functools
from typing import NamedTuple

import numpy as np

from ampx._base.records import Array, Namespace

LARGEST_LOG_ODDS = 60.0  # float32 holds e^60, and anything beyond is certainty
STAYING_RATE = 1e-13  # of making no move; keeps the weight of a support finite if none is likely
LARGEST_ROOT = 100.0  # bounds the preference for an atom that the support all but spans


class Config(NamedTuple):
    """What is the same for all signals and moves."""

    nonneg: bool
    learn_size: bool  # κ is integrated out: every size of support is as likely as any other
    det_weight: float  # of log det G_SS in −log p(y, S); 0 to sample by a cost
    p: float
    eps: float


def size_log_odds(xp: Namespace, config: Config, k: Array) -> Array:
    """The prior log-odds of k + 1 atoms against k, beyond each atom's own bias."""
    if config.learn_size:
        return xp.log(xp.maximum(k + 1, 1.0) / xp.maximum(config.p - k, 1.0))
    return 0 * k


def log_odds(xp: Namespace, config: Config, gain: Array, pivot: Array, bias: Array) -> Array:
    """Of having an atom against not, given the others. `gain` is that of the log-likelihood."""
    return gain + bias - config.det_weight * xp.log(pivot)


def odds(xp: Namespace, config: Config, gain: Array, root: Array, bias: Array) -> Array:
    """exp(`log_odds`), given root = 1 / √pivot. One real channel needs no logarithm."""
    exponent, by_root = gain + bias, config.det_weight == 0.5
    if config.det_weight != 0 and not by_root:
        exponent = exponent + 2 * config.det_weight * xp.log(root)
    bounded = xp.minimum(xp.maximum(exponent, -LARGEST_LOG_ODDS), LARGEST_LOG_ODDS)
    value = xp.where(exponent > -LARGEST_LOG_ODDS, xp.exp(bounded), 0.0)
    return value * root if by_root else value


def rate(xp: Namespace, chance: Array, root: Array) -> Array:
    """The rate of a flip whose outcome has this conditional probability.

    An atom has the same pivot before and after its flip, so any factor of the pivot leaves the
    weights correct. This one spends the moves on atoms that could stand in for those in use.
    """
    return chance * xp.minimum(root, LARGEST_ROOT)


@functools.lru_cache(maxsize=8)
def uniforms(count: int, dtype: str) -> Array:
    """A random number for each move. They are fixed, so neither batch nor run changes a draw."""
    return np.random.default_rng(0).random(count, np.float32).astype(dtype)
