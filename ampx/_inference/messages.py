"""The formulas of one round of message passing: VAMP (Rangan, Schniter and Fletcher,
arXiv:1610.03082), with a spike-and-slab prior whose parameters are learned on the way.

A round has two halves. The linear half explains y with a Gaussian belief about x, and passes on
what it learned as a noisy look at x. The prior half denoises that look, atom by atom, and passes
back the next Gaussian belief.

Everything here is elementwise, so that the CPU kernel compiles these very functions, with its
vector module as ``xp``. The sums and the products with the matrix are the caller's.
"""

import math
from typing import NamedTuple

from ampx._base.records import Array, Namespace

DAMPING = 0.85

# Rounds end once the belief's mean moves by less than this share of the look's variance, and σ² and
# κ change by less than this share of themselves.
SETTLED_MOVEMENT = 0.02
SETTLED_DRIFT = 0.02
LARGEST_EXPONENT = 30.0  # odds beyond e^30 are certainty; float32 holds the product of two such
LIGHT_LOAD = 0.2  # atoms in use, over the measurements that tell of x
LARGEST_SHIFT = 2.0
SQRT_TAU = math.sqrt(2 * math.pi)


class Rules(NamedTuple):
    """What is the same for all signals and rounds."""

    nonneg: bool
    learn_noise: bool
    learn_slab: bool
    learn_odds: bool
    learn_tilt: bool
    dimensions: float  # the real numbers in one atom's coefficients: channels, times 2 if complex
    p: float
    floor: float  # the smallest variance that means anything in this precision
    tolerance: float  # scales what counts as settled
    grid: tuple[int, int, int]  # its shape, with axes of length 1 in front; zeros for none


class Levels(NamedTuple):
    """The numbers that describe one signal. Variances and energies are those of one channel."""

    variance: Array  # of the Gaussian belief
    look_variance: Array
    noise: Array  # σ²
    slab: Array  # slab_std², the slab's second moment
    shift: Array  # for x ≥ 0: where the slab's Gaussian peaks, in its standard deviations
    kappa: Array  # the mean inclusion probability
    bias: Array  # an atom's prior log-odds are bias + tilt · hint
    tilt: Array
    outside: Array  # the energy of y outside the range of A
    spare: Array  # how many measurements that energy counts for; below 0 if rows of A depend
    drift: Array  # the squared relative changes of σ² and κ in this round


class Slab(NamedTuple):
    """The Gaussian from which a non-zero is drawn. For x ≥ 0 it is cut at zero."""

    variance: Array
    shift: Array  # where it peaks, in its standard deviations


class Denoiser(NamedTuple):
    """Under the slab, x given the look is `width` · N(z, 1), for z = look · sharpness + offset."""

    sharpness: Array
    offset: Array
    width: Array


def weigh(levels: Levels, energy: Array, residual: Array) -> tuple[Array, Array, Array, Array]:
    """The linear half, along one singular vector: the weighted residual, and three terms.

    `after_linear` takes the sums of the first two terms, and of the squares of the third.
    """
    precision = 1 / (energy * levels.variance + levels.noise)
    weighted = precision * residual
    return weighted, energy * precision, levels.noise * precision, levels.noise * weighted


def after_linear(
    xp: Namespace, rules: Rules, levels: Levels, information: Array, freedom: Array, misfit: Array
) -> tuple[Levels, Array]:
    """From the sums of `weigh`: new levels, and the gain in look = mean + gain · Bᴴ weighted."""
    gain = rules.p / xp.maximum(information, rules.floor)
    look_variance = xp.maximum(gain - levels.variance, rules.floor + 1e-4 * levels.variance)
    noise = levels.noise
    if rules.learn_noise:  # MacKay's rule, which moves much faster than the EM update
        freedom = xp.maximum(freedom + levels.spare, rules.floor)
        noise = xp.maximum((misfit + levels.outside) / freedom, rules.floor)
        # A residual well above what was expected shows that the look is that much noisier too.
        # Without this, the rounds take noise for atoms while σ² is on its way up, and then swing.
        # With many atoms there is no swing, and it would only push a hard signal towards noise.
        light = levels.kappa * rules.p < LIGHT_LOAD * information * levels.variance
        look_variance = look_variance * xp.where(light, xp.maximum(noise / levels.noise, 1.0), 1.0)
    variance, _, old_noise, slab, shift, kappa, bias, tilt, outside, spare, _ = levels
    drift = (noise / old_noise - 1) ** 2
    return Levels(
        variance, look_variance, noise, slab, shift, kappa, bias, tilt, outside, spare, drift
    ), gain


def bounded_exp(xp: Namespace, a: Array) -> Array:
    """Odds from their logarithm, kept short of certainty."""
    return xp.exp(xp.minimum(xp.maximum(a, -LARGEST_EXPONENT), LARGEST_EXPONENT))


def cut_gaussian(xp: Namespace, z: Array) -> tuple[Array, Array, Array]:
    """For N(z, 1) cut at zero: the Mills ratio Φ(z) / φ(z), the mean and the variance."""
    # The array API has no erf: `excess` is a rational fit to φ(a) / Φ(−a) − a, good to 4e-5.
    a = xp.minimum(xp.abs(z), 10.0)
    excess = (0.79788456 + a * (0.31182499 + a * 0.05652546)) / (
        1 + a * (0.84677605 + a * (0.31769244 + a * 0.05630726))
    )
    tail = 1 / (a + excess)
    mills = xp.where(z < 0, tail, SQRT_TAU * xp.exp(0.5 * a * a) - tail)
    lift = 1 / mills
    mean = xp.where(z < 0, excess, z + lift)
    return mills, mean, 1 - lift * mean


def common_slab(xp: Namespace, rules: Rules, levels: Levels) -> Slab:
    """The slab that all atoms share, where there is no grid."""
    variance = levels.slab
    if rules.nonneg:
        _, mean, spread = cut_gaussian(xp, levels.shift)
        variance = variance / (spread + mean * mean)
    return Slab(variance, levels.shift)


def denoiser(
    xp: Namespace, rules: Rules, look_variance: Array, slab: Slab
) -> tuple[Denoiser, Array]:
    """The constants of `denoise`, and what the slab's breadth adds to an atom's log-odds."""
    share = xp.sqrt(look_variance / (slab.variance + look_variance))
    width = share * xp.sqrt(slab.variance)
    constants = Denoiser(width / look_variance, slab.shift * share, width)
    if rules.nonneg:
        return constants, rules.dimensions * xp.log(share / cut_gaussian(xp, slab.shift)[0])
    return constants, rules.dimensions * xp.log(share)


def denoise(
    xp: Namespace, rules: Rules, z: Array, own: Array, pooled: Array, width: Array, log_odds: Array
) -> tuple[Array, Array, Array]:
    """The prior half, for one atom: its inclusion probability, posterior mean and variance.

    `z` and `width` are those of `Denoiser`, and `own` is |z|². `pooled` is twice the log-odds that
    the atom's channels add: the sum of |z|², doubled for complex numbers, or for x ≥ 0 that of
    twice the logarithm of the Mills ratio. One channel with x ≥ 0 does without it.
    """
    if rules.nonneg:
        factor, centre, spread = cut_gaussian(xp, z)
        own = centre * centre
    else:
        centre = z
        factor = spread = 1 + 0 * own
    if rules.nonneg and rules.dimensions == 1:
        odds = factor * bounded_exp(xp, log_odds)
    else:
        odds = bounded_exp(xp, 0.5 * pooled + log_odds)
    absent = 1 / (1 + odds)
    present = odds * absent
    variance = present * (spread + absent * own) * (width * width)
    return present, present * centre * width, variance


def after_prior(
    xp: Namespace,
    rules: Rules,
    levels: Levels,
    present: Array,
    mass: Array,
    variance: Array,
    energy: Array,
    hinted: Array,
) -> tuple[Levels, Array, Array]:
    """New levels, and the weights of the posterior mean and of the look in the next belief's mean.

    The arguments are sums over the atoms: of the inclusion probability, of the posterior's
    mean, variance and squared mean, and of the inclusion probability times the hint.
    """
    slope = xp.minimum(xp.maximum(variance / (rules.p * levels.look_variance), 1e-4), 0.95)
    target = levels.look_variance * slope / (1 - slope)
    root = DAMPING * xp.sqrt(target) + (1 - DAMPING) * xp.sqrt(levels.variance)

    present = xp.maximum(present, 0.5)
    kappa = xp.minimum(present / rules.p, 0.9)
    slab, shift, bias, tilt = levels.slab, levels.shift, levels.bias, levels.tilt
    if rules.learn_slab:
        slab = xp.maximum((energy + variance) / present, levels.look_variance)
    if rules.nonneg:
        # Pixels and counts keep away from zero, and a slab that does too recovers more of them. A
        # half-Gaussian has mean² / variance = 1.75; the root below maps more than that to a shift.
        ratio = mass * mass / xp.maximum((energy + variance) * present - mass * mass, rules.floor)
        shift = xp.minimum(xp.sqrt(xp.maximum(ratio - 1.75, 0.0)), LARGEST_SHIFT)
    if rules.learn_odds:
        bias = xp.log(kappa / (1 - kappa))
    if rules.learn_tilt:  # Fisher's discriminant between the atoms in and out, on a standard hint
        inside = hinted / present
        gap = inside / (1 - kappa)
        tilt = xp.maximum(gap, 0.0) / xp.maximum(1 - kappa * gap * inside, 0.25)
        bias = bias - tilt * (inside - gap / 2)

    look_variance, noise = levels.look_variance, levels.noise
    outside, spare = levels.outside, levels.spare
    variance = xp.maximum(root * root, rules.floor)
    drift = levels.drift + (kappa / levels.kappa - 1) ** 2
    levels = Levels(
        variance, look_variance, noise, slab, shift, kappa, bias, tilt, outside, spare, drift
    )
    return levels, 1 / (1 - slope), slope / (1 - slope)


def is_unsettled(rules: Rules, levels: Levels, movement: Array) -> Array:
    """Whether another round is worth it, given the squared change of the mean. False for NaN."""
    movement = movement / (rules.p * levels.look_variance)
    return levels.drift / SETTLED_DRIFT**2 + movement / SETTLED_MOVEMENT > rules.tolerance
