"""Message passing for a batch: what is believed of each atom, and estimates of the prior."""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Rotated
from ampx._base.records import Array, Namespace, Options
from ampx._base.rows import clamp, energy, full, squared
from ampx._inference import messages as _messages
from ampx._inference.messages import DAMPING, Levels, Rules
from ampx._inference.model import Marginals, Model, noise_floor, recoverable

ROUNDS = 64
FIRST_NOISE = 0.05**2  # as a share of y's power; starting high loses signals that are recoverable
FIRST_LOAD = 0.6  # non-zeros assumed at first, as a share of those that are recoverable
MOST_LOAD = 1.5  # rounds that end with more have fitted the noise


class Evidence(NamedTuple):
    """What no round changes."""

    matrix: Rotated
    y: Array  # (n, c, r) Uᴴy
    hint: Array  # (m, p) what is known of each atom's odds beforehand, or None


class Beliefs(NamedTuple):
    centre: Array  # (n, c, p) the mean of the Gaussian belief
    mean: Array  # (n, c, p) of the posterior
    variance: Array  # (n, c, p) of the posterior
    probability: Array  # (n, 1, p)
    levels: Array  # (n, ·) the fields of Levels
    done: Array  # (n,)


def pass_messages(
    engine: Engine,
    matrix: Rotated,
    p: int,
    y: Array,
    rows: Array,
    known: Model,
    rho: Array,
    options: Options,
) -> tuple[Marginals, Model, Array]:
    """Each signal's marginals and prior, and whether its rounds were sound: (n,).

    Rounds are unsound if they diverged or fitted the noise; the marginals are then zero.
    `rows` is the (n, 1) number of measurements that count, and `known` holds what is given of the
    prior. `rho`, if given, is taken as a hint at which atoms are likely, and each signal learns
    how far to trust it.
    """
    xp, (n, c, _) = engine.xp, y.shape
    hint = None
    if known.kappa is not None:
        hint = xp.log(known.kappa / (1 - known.kappa))
        hint = xp.broadcast_to(hint, (hint.shape[0], p))
    elif rho is not None and rho.shape[1] > 1:
        hint = _standard_hint(xp, rho)
    rules = Rules(
        nonneg=options.nonneg,
        learn_noise=known.noise is None,
        learn_slab=known.slab is None,
        learn_odds=known.kappa is None,
        learn_tilt=known.kappa is None and hint is not None,
        dimensions=float(c * options.parts),
        p=float(p),
        floor=noise_floor(xp, y),
    )

    rotated_y, outside = matrix.rotate(xp, y)
    zero = xp.zeros_like(outside)
    power, limit = xp.maximum(energy(xp, y) / c, rules.floor), recoverable(xp, rows, p)
    kappa = FIRST_LOAD * limit / p
    if known.kappa is not None:
        kappa = zero + xp.mean(known.kappa, axis=1, keepdims=True)
    first = Levels(
        variance=power / p,
        look_variance=power / p,
        noise=FIRST_NOISE * power / rows if known.noise is None else zero + known.noise,
        slab=power / (kappa * p) if known.slab is None else zero + known.slab,
        shift=zero,
        kappa=kappa,
        bias=xp.log(kappa / (1 - kappa)) if rules.learn_odds else zero,
        tilt=zero if rules.learn_odds else zero + 1,
        outside=outside / c,
        spare=rows - rotated_y.shape[2],
        drift=zero,
    )
    beliefs = engine.exchange(
        Beliefs(
            centre=full(xp, (n, c, p), 0, y),
            mean=full(xp, (n, c, p), 0, y),
            variance=full(xp, (n, c, p), 0, zero),
            probability=full(xp, (n, 1, p), 0, zero),
            levels=xp.concat(first, axis=1),
            done=full(xp, (n,), False, y, xp.bool),
        ),
        Evidence(matrix, rotated_y, hint),
        rules,
    )

    sound = xp.isfinite(xp.sum(beliefs.levels, axis=1, keepdims=True) + energy(xp, beliefs.mean))
    if rules.learn_odds and not rules.learn_tilt:
        sound = sound & (_unpack(beliefs.levels).kappa * p <= MOST_LOAD * limit)
    parts = beliefs.mean, beliefs.variance, beliefs.probability
    if engine.maybe(~sound):
        parts = tuple(xp.where(sound[:, None, :], part, 0.0) for part in parts)
    first = first._replace(noise=power / rows)  # with no atoms, all of y is noise
    last = _unpack(xp.where(sound, beliefs.levels, xp.concat(first, axis=1)))
    marginals = Marginals(parts[0], parts[1], parts[2][:, 0, :])
    return marginals, Model(last.noise, last.kappa, last.slab), sound[:, 0]


def _standard_hint(xp: Namespace, rho: Array) -> Array:
    """−rho with mean 0 and variance 1, squashed first so that a few huge prices do not drown it."""
    tiny = float(xp.finfo(rho.dtype).smallest_normal)
    size = xp.maximum(xp.abs(rho), tiny)
    hint = -rho / (size + xp.exp(xp.mean(xp.log(size), axis=1, keepdims=True)))
    hint = hint - xp.mean(hint, axis=1, keepdims=True)
    spread = xp.sqrt(xp.mean(hint * hint, axis=1, keepdims=True))
    return clamp(xp, hint / xp.maximum(spread, 1e-3), -4.0, 4.0)


def _unpack(levels: Array) -> Levels:
    return Levels._make(levels[..., j : j + 1] for j in range(levels.shape[-1]))


def exchange(xp: Namespace, beliefs: Beliefs, evidence: Evidence, rules: Rules) -> Beliefs:
    """One round: two products with the matrix, and one pass of the denoiser."""
    matrix, channels = evidence.matrix, evidence.y.shape[1]

    def summed(terms: Array) -> Array:
        """The sum along the last axis, for an average channel."""
        whole = xp.sum(terms, axis=(1, 2), keepdims=True)
        return whole if terms.shape[1] == 1 else whole / channels

    levels = _unpack(beliefs.levels[:, None, :])
    residual = evidence.y - matrix.forward(xp, beliefs.centre)
    weighted, information, freedom, unexplained = _messages.weigh(
        levels, matrix.energies()[:, None, :], residual
    )
    sums = summed(information), summed(freedom), summed(squared(xp, unexplained))
    levels, gain = _messages.after_linear(xp, rules, levels, *sums)
    look = beliefs.centre + matrix.adjoint(xp, gain * weighted)

    (sharpness, offset, width), log_odds = _messages.denoiser(xp, rules, levels)
    hint = None if evidence.hint is None else evidence.hint[:, None, :]
    if hint is not None:
        log_odds = log_odds + levels.tilt * hint
    z = look * sharpness + offset
    own = pooled = squared(xp, z)
    if rules.dimensions > 1:
        pooled = rules.dimensions * xp.mean(own, axis=1, keepdims=True)
    present, x, variance = _messages.denoise(xp, rules.nonneg, z, own, pooled, width, log_odds)
    mass = summed(x) if rules.nonneg else None
    hinted = summed(present * hint) if rules.learn_tilt else None
    levels, of_x, of_look = _messages.after_prior(
        xp, rules, levels, summed(present), mass, summed(variance), summed(squared(xp, x)), hinted
    )

    change = of_x * x - of_look * look - beliefs.centre
    return Beliefs(
        centre=beliefs.centre + DAMPING * change,
        mean=x,
        variance=variance,
        probability=present,
        levels=xp.concat(levels, axis=2)[:, 0, :],
        done=~_messages.is_unsettled(rules, levels, summed(squared(xp, change)))[:, 0, 0],
    )
