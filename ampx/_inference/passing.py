"""Message passing for a batch: what is believed of each atom, and estimates of the prior."""

from typing import NamedTuple

from ampx._base.engine import Engine
from ampx._base.matrix import Rotated
from ampx._base.records import Array, Namespace, Options
from ampx._base.rows import clamp, conj, energy, full, squared
from ampx._inference import messages as _messages
from ampx._inference import neighbours as _neighbours
from ampx._inference.messages import DAMPING, Levels, Rules, Slab
from ampx._inference.model import Marginals, Model, noise_floor, recoverable
from ampx._inference.neighbours import Strengths

ROUNDS = 64
FIRST_NOISE = 0.05**2  # as a share of y's power; starting high loses signals that are recoverable
FIRST_LOAD = 0.6  # non-zeros assumed at first, as a share of those that are recoverable
MOST_LOAD = 1.5  # rounds that end with more have fitted the noise
POSTERIOR_TOLERANCE = 0.25  # where the marginals are the product, and no search polishes them
HIGHEST_KAPPA = 0.9999  # of one atom on a grid, so that its odds stay finite

# Rounds have diverged if the mean misses y by this many times more than the noise and its own
# variance account for, or if its energy is this many times that of y.
LARGEST_MISFIT = 4.0
LARGEST_ENERGY = 25.0
HARMLESS_MISFIT = 1e-3  # as a share of y's energy; without noise, the rounds stop on their way down


class Evidence(NamedTuple):
    """What no round changes."""

    matrix: Rotated
    y: Array  # (n, c, r) Uᴴy
    hint: Array  # (m, p) what is known of each atom's odds beforehand, or None
    reach: Array = None  # (1, 1, p) on a grid, 1 over the total weight of each atom's neighbours
    count: Array = None  # (n, 1) on a grid, the number of non-zeros that a given κ implies


class Beliefs(NamedTuple):
    """What a round hands to the next."""

    centre: Array  # (n, c, p) the mean of the Gaussian belief
    mean: Array  # (n, c, p) of the posterior
    variance: Array  # (n, c, p) of the posterior
    probability: Array  # (n, 1, p)
    levels: Array  # (n, ·) the fields of Levels
    done: Array  # (n,)
    strengths: Array = None  # (n, ·) on a grid, the fields of Strengths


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

    Rounds are unsound if they diverged, and the marginals are then zero. As the start of a search,
    they are also unsound if they found more atoms than y can locate. Those marginals are kept,
    since their variance still says how little is known.

    `rows` is the (n, 1) number of measurements that count, and `known` holds what is given of the
    prior. `rho`, if given, is taken as a hint at which atoms are likely, and each signal learns
    how far to trust it. On a grid, the prior's κ is (n, p).
    """
    xp, c, grid = engine.xp, y.shape[1], options.grid
    hint = None
    if known.kappa is not None:
        hint = xp.log(known.kappa / (1 - known.kappa))
        hint = xp.broadcast_to(hint, (hint.shape[0], p))
    elif rho is not None and rho.shape[1] > 1 and grid is None:
        hint = _standard_hint(xp, rho)
    *_, depth, height, width = (0, 0, 0) if grid is None else (1, 1, *grid)
    rules = Rules(
        nonneg=options.nonneg,
        learn_noise=known.noise is None,
        learn_slab=known.slab is None,
        learn_odds=known.kappa is None,
        learn_tilt=known.kappa is None and hint is not None,
        dimensions=float(c * options.parts),
        p=float(p),
        floor=noise_floor(xp, y),
        tolerance=POSTERIOR_TOLERANCE if options.posterior else 1.0,
        grid=(depth, height, width),
    )

    rotated_y, outside = matrix.rotate(xp, y)
    zero = xp.zeros_like(outside)
    power, limit = xp.maximum(energy(xp, y) / c, rules.floor), _load_limit(xp, rules, rows)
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
    beliefs, evidence = _begin(xp, rules, first, Evidence(matrix, rotated_y, hint))
    beliefs = engine.exchange(beliefs, evidence, rules)

    sound = xp.isfinite(xp.sum(beliefs.levels, axis=1, keepdims=True) + energy(xp, beliefs.mean))
    if options.posterior or grid is not None:
        sound = sound & _explains(xp, beliefs, evidence, c * power)
    parts = beliefs.mean, beliefs.variance, beliefs.probability
    if engine.maybe(~sound):
        parts = tuple(xp.where(sound[:, None, :], part, 0.0) for part in parts)
    if rules.learn_odds and not (rules.learn_tilt or options.posterior or grid):
        sound = sound & (_unpack(beliefs.levels).kappa * p <= MOST_LOAD * limit)
    first = first._replace(noise=power / rows)  # with no atoms, all of y is noise
    last = _unpack(xp.where(sound, beliefs.levels, xp.concat(first, axis=1)))
    if grid is not None:
        plain = kappa if known.kappa is None else known.kappa
        last = last._replace(kappa=xp.where(sound, _own_kappa(xp, rules, beliefs, evidence), plain))
    marginals = Marginals(parts[0], parts[1], parts[2][:, 0, :])
    return marginals, Model(last.noise, last.kappa, last.slab), sound[:, 0]


def _load_limit(xp: Namespace, rules: Rules, rows: Array) -> Array:
    """`recoverable`, where several channels share the work of locating an atom."""
    alone = recoverable(xp, rows, int(rules.p))
    if rules.dimensions == 1:
        return alone
    rank = xp.minimum(rows, rules.p)
    return rank / (1 + (rank / alone - 1) / rules.dimensions)


def _standard_hint(xp: Namespace, rho: Array) -> Array:
    """−rho with mean 0 and variance 1, squashed first so that a few huge prices do not drown it."""
    tiny = float(xp.finfo(rho.dtype).smallest_normal)
    size = xp.maximum(xp.abs(rho), tiny)
    hint = -rho / (size + xp.exp(xp.mean(xp.log(size), axis=1, keepdims=True)))
    hint = hint - xp.mean(hint, axis=1, keepdims=True)
    spread = xp.sqrt(xp.mean(hint * hint, axis=1, keepdims=True))
    return clamp(xp, hint / xp.maximum(spread, 1e-3), -4.0, 4.0)


def _columns(table: Array) -> list[Array]:
    return [table[..., j : j + 1] for j in range(table.shape[-1])]


def _unpack(levels: Array) -> Levels:
    return Levels._make(_columns(levels))


def _begin(
    xp: Namespace, rules: Rules, first: Levels, evidence: Evidence
) -> tuple[Beliefs, Evidence]:
    """The beliefs before the first round, and the evidence with what a grid adds to it."""
    y, p, zero = evidence.y, int(rules.p), first.drift
    n, c, _ = y.shape
    beliefs = Beliefs(
        centre=full(xp, (n, c, p), 0, y),
        mean=full(xp, (n, c, p), 0, y),
        variance=full(xp, (n, c, p), 0, zero),
        probability=full(xp, (n, 1, p), 0, zero),
        levels=xp.concat(first, axis=1),
        done=full(xp, (n,), False, y, xp.bool),
    )
    if not any(rules.grid):
        return beliefs, evidence
    # The first round reads its neighbours from marginals that are the same for all atoms.
    beliefs = beliefs._replace(
        variance=beliefs.variance + (first.kappa * first.slab)[:, None, :],
        probability=beliefs.probability + first.kappa[:, None, :],
        strengths=xp.concat(Strengths(first.bias, zero, zero, zero, zero, zero), axis=1),
    )
    weight = _neighbours.around(xp, rules, full(xp, (1, 1, p), 1, zero))
    return beliefs, evidence._replace(
        reach=1 / xp.where(weight > 0, weight, 1.0),
        count=None if rules.learn_odds else first.kappa * p,
    )


def _explains(xp: Namespace, beliefs: Beliefs, evidence: Evidence, power: Array) -> Array:
    """Whether the marginals are in keeping with y, whose energy is `power`: (n, 1)."""
    _, c, rank = evidence.y.shape
    misfit = energy(xp, evidence.y - evidence.matrix.forward(xp, beliefs.mean))
    doubt = xp.sum(beliefs.variance, axis=(1, 2))[:, None]
    allowed = LARGEST_MISFIT * (c * rank * _unpack(beliefs.levels).noise + doubt)
    allowed = xp.minimum(allowed + HARMLESS_MISFIT * power, 2 * power)
    return (misfit <= allowed) & (energy(xp, beliefs.mean) <= LARGEST_ENERGY * power)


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

    strengths = None
    if beliefs.strengths is None:
        slab, log_odds = _messages.common_slab(xp, rules, levels), levels.bias
    else:
        strengths, slab, log_odds = _from_neighbours(xp, rules, levels, beliefs, evidence)
    (sharpness, offset, width), breadth = _messages.denoiser(xp, rules, levels.look_variance, slab)
    z = look * sharpness + offset
    own = pooled = squared(xp, z)
    if rules.dimensions > 1:
        each = 2 * xp.log(_messages.cut_gaussian(xp, z)[0]) if rules.nonneg else own
        worth = _independent_share(xp, weighted) if channels > 1 else 1.0
        pooled = worth * rules.dimensions * xp.mean(each, axis=1, keepdims=True)
        breadth = worth * breadth
    log_odds = log_odds + breadth
    hint = None if evidence.hint is None else evidence.hint[:, None, :]
    if hint is not None:
        log_odds = log_odds + levels.tilt * hint
    present, x, variance = _messages.denoise(xp, rules, z, own, pooled, width, log_odds)
    mass = summed(x) if rules.nonneg else None
    hinted = summed(present * hint) if rules.learn_tilt else None
    levels, of_x, of_look = _messages.after_prior(
        xp, rules, levels, summed(present), mass, summed(variance), summed(squared(xp, x)), hinted
    )

    change = of_x * x - of_look * look - beliefs.centre
    done = ~_messages.is_unsettled(rules, levels, summed(squared(xp, change)))
    if strengths is not None:
        done = done | (strengths.rounds >= _neighbours.ROUNDS)
    return Beliefs(
        centre=beliefs.centre + DAMPING * change,
        mean=x,
        variance=variance,
        probability=present,
        levels=xp.concat(levels, axis=2)[:, 0, :],
        done=done[:, 0, 0],
        strengths=None if strengths is None else xp.concat(strengths, axis=2)[:, 0, :],
    )


def _independent_share(xp: Namespace, residual: Array) -> Array:
    """The effective number of independent channels in an (n, c, r) residual, over c: (n, 1, 1).

    Channels that are alike, as the colours of a picture are, make the same errors. Counting their
    evidence for an atom c times over would make the rounds diverge.
    """
    size = xp.max(xp.abs(residual), axis=(1, 2), keepdims=True)
    unit = residual / xp.where(size > 0, size, 1.0)  # its fourth power must not underflow
    trace = xp.sum(squared(xp, unit), axis=(1, 2), keepdims=True)
    overlap = xp.sum(squared(xp, xp.matmul(unit, conj(xp, unit).mT)), axis=(1, 2), keepdims=True)
    return 1 / xp.maximum(residual.shape[1] * overlap / xp.maximum(trace * trace, 1.0), 1.0)


def _surroundings(
    xp: Namespace, rules: Rules, beliefs: Beliefs, evidence: Evidence
) -> tuple[Array, Array, Array, Array]:
    """Each atom's level and u, and its own E[x] and E|x|² in an average channel: (n, 1, p)."""
    mean, second = beliefs.mean, squared(xp, beliefs.mean) + beliefs.variance
    if mean.shape[1] > 1:
        second = xp.mean(second, axis=1, keepdims=True)
        mean = xp.mean(mean, axis=1, keepdims=True) if rules.nonneg else None
    level = _neighbours.around(xp, rules, mean if rules.nonneg else second) * evidence.reach
    u = _neighbours.log_level(xp, rules, level, xp.mean(level, axis=2, keepdims=True))
    return level, u, mean, second


def _from_neighbours(
    xp: Namespace, rules: Rules, levels: Levels, beliefs: Beliefs, evidence: Evidence
) -> tuple[Strengths, Slab, Array]:
    """Fit the strengths to the last marginals. Returns them, and each atom's slab and log-odds."""

    def summed(terms: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(xp.sum(term, axis=2, keepdims=True) for term in terms)

    old, present = Strengths._make(_columns(beliefs.strengths[:, None, :])), beliefs.probability
    level, u, mean, second = _surroundings(xp, rules, beliefs, evidence)
    hint = 0.0 if evidence.hint is None else evidence.hint[:, None, :]
    count = xp.sum(present, axis=2, keepdims=True)
    wanted = levels.kappa * rules.p if rules.learn_odds else evidence.count[:, None, :]
    sums = summed(_neighbours.odds_terms(xp, old, u, hint, present))
    bias, tilt = _neighbours.fit_odds(xp, old, count, wanted, sums)
    if rules.nonneg:
        sums = summed(_neighbours.peak_terms(level, present, mean, second))
        fitted = _neighbours.fit_peak(xp, rules, levels, count, sums)
        new = Strengths(bias, tilt, *fitted, old.rounds + 1)
        slab = Slab(new.spread, _neighbours.own_shift(xp, new, level))
    else:
        sums = summed(_neighbours.variance_terms(xp, old, u, present, second))
        fitted = _neighbours.fit_variance(xp, old, sums)
        new = Strengths(bias, tilt, *fitted, old.rounds + 1)
        slab = Slab(_neighbours.own_variance(xp, new, u), levels.shift)
    return new, slab, bias + tilt * u


def _own_kappa(xp: Namespace, rules: Rules, beliefs: Beliefs, evidence: Evidence) -> Array:
    """Each atom's prior probability, from its neighbours' last marginals: (n, p)."""
    strengths = Strengths._make(_columns(beliefs.strengths))
    u = _surroundings(xp, rules, beliefs, evidence)[1][:, 0, :]
    log_odds = strengths.bias + strengths.tilt * u
    if evidence.hint is not None:
        log_odds = log_odds + evidence.hint
    return xp.minimum(_neighbours.chance(xp, log_odds), HIGHEST_KAPPA)
