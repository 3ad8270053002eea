"""Message passing for one real channel, with the formulas of the portable engine fused."""

from ampx._base.records import Array
from ampx._inference import messages as _messages
from ampx._inference.messages import DAMPING, Levels, Rules

from . import linalg, simd
from .jit import borrow, entry, inline, routine
from .simd import keep_first, load, load_first, store_first, total

for _formula in (
    _messages.weigh,
    _messages.after_linear,
    _messages.bounded_exp,
    _messages.cut_gaussian,
    _messages.common_slab,
    _messages.denoiser,
    _messages.denoise,
    _messages.after_prior,
    _messages.is_unsettled,
):
    borrow(_formula)


@inline
def read_levels(a: Array) -> Levels:
    return Levels(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10])


@inline
def _write(a: Array, levels: Levels) -> None:
    a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10] = levels


@routine
def _conclude(
    rules: Rules, levels: Array, information: float, freedom: float, misfit: float
) -> float:
    new, gain = _messages.after_linear(
        simd, rules, read_levels(levels), information, freedom, misfit
    )
    _write(levels, new)
    return gain


@routine
def denoise_signal(
    rules: Rules,
    beliefs: tuple,
    i: int,
    hint: Array,
    shift: Array,
    gain: float,
    by_atom: Array,
) -> bool:
    """Denoise look = centre + gain · shift, and update signal i's beliefs. True once settled.

    On a grid, the padded rows of `by_atom` hold each atom's `Denoiser` and log-odds. Else it is
    None, and the compiler drops what concerns it.
    """
    centre, mean, variances = beliefs[0][i], beliefs[1][i], beliefs[2][i]
    probability, levels = beliefs[3][i], beliefs[4][i]
    own, p, step = read_levels(levels), mean.size, simd.lanes(mean)
    slab = _messages.common_slab(simd, rules, own)
    common, breadth = _messages.denoiser(simd, rules, own.look_variance, slab)
    sharpness, offset = simd.full(mean, common.sharpness), simd.full(mean, common.offset)
    width, bias = simd.full(mean, common.width), simd.full(mean, own.bias + breadth)
    present = mass = variance = energy = hinted = simd.full(mean, 0)
    for j in range(0, p, step):
        left = p - j
        if by_atom is not None:
            sharpness, offset = load(by_atom, (0, j)), load(by_atom, (1, j))
            width, bias = load(by_atom, (2, j)), load(by_atom, (3, j))
        z = (load_first(centre, j, left) + gain * load_first(shift, j, left)) * sharpness + offset
        lean = load_first(hint, j, hint.size - j)
        log_odds = bias + own.tilt * lean
        chance, x, spread = _messages.denoise(simd, rules, z, z * z, z * z, width, log_odds)
        chance, x = keep_first(chance, left), keep_first(x, left)
        present, mass, variance = present + chance, mass + x, variance + keep_first(spread, left)
        energy, hinted = energy + x * x, hinted + chance * lean
        store_first(mean, j, left, x)
        store_first(variances, j, left, spread)
        store_first(probability, j, left, chance)
    sums = total(present), total(mass), total(variance), total(energy), total(hinted)
    new, of_x, of_look = _messages.after_prior(simd, rules, own, *sums)
    _write(levels, new)

    movement = simd.full(mean, 0)
    for j in range(0, p, step):
        left = p - j
        old = load_first(centre, j, left)
        look = old + gain * load_first(shift, j, left)
        change = of_x * load_first(mean, j, left) - of_look * look - old
        store_first(centre, j, left, old + DAMPING * change)
        movement += change * change
    return not _messages.is_unsettled(rules, new, total(movement))


@entry
def linear_half(
    fields: tuple, beliefs: tuple, y: Array, energy: Array, predicted: Array, gain: Array
) -> None:
    """For a batch: turn `predicted`, B · centre, into the weighted residual, and find its gain.

    Those two have a row for each signal that is not done yet.
    """
    rules, (levels, done), rank, step = Rules(*fields), beliefs[4:], y.shape[1], simd.lanes(y)
    row = 0
    for i in range(len(y)):
        if done[i]:
            continue
        own, energies = read_levels(levels[i]), energy[i % len(energy)]
        information = freedom = misfit = simd.full(y, 0)
        for j in range(0, rank, step):
            left = rank - j
            residual = load_first(y, (i, j), left) - load_first(predicted, (row, j), left)
            weighted, a, b, c = _messages.weigh(own, load_first(energies, j, left), residual)
            store_first(predicted, (row, j), left, weighted)
            information, freedom, misfit = (
                information + a,
                freedom + keep_first(b, left),
                misfit + c * c,
            )
        gain[row] = _conclude(rules, levels[i], total(information), total(freedom), total(misfit))
        row += 1


@entry
def prior_half(fields: tuple, beliefs: tuple, hint: Array, shift: Array, gain: Array) -> None:
    """For a batch: update the beliefs in place, given the live signals' shift = Bᵀ · weighted."""
    rules, done, row = Rules(*fields), beliefs[5], 0
    for i in range(len(done)):
        if not done[i]:
            own_hint = hint[i % len(hint)]
            done[i] = denoise_signal(rules, beliefs, i, own_hint, shift[row], gain[row], None)
            row += 1


@entry
def all_rounds(
    fields: tuple, beliefs: tuple, evidence: tuple, rounds: int, shift: Array, halt: Array
) -> None:
    """For signals that share no products: each round reads the matrix once, row by row."""
    rules, centre, levels = Rules(*fields), beliefs[0], beliefs[4]
    (rotated, energy, y, hint), p = evidence, centre.shape[1]
    for i in range(len(centre)):
        rows, energies, own_hint = (
            rotated[i % len(rotated)],
            energy[i % len(energy)],
            hint[i % len(hint)],
        )
        for _ in range(rounds):
            own, information, freedom, misfit = read_levels(levels[i]), 0.0, 0.0, 0.0
            linalg.fill(shift, 0.0)
            for r in range(len(rows)):
                residual = y[i, r] - linalg.dot(rows[r], centre[i], p)
                weighted, a, b, c = _messages.weigh(own, energies[r], residual)
                linalg.add_multiple(shift, weighted, rows[r], p)
                information, freedom, misfit = information + a, freedom + b, misfit + c * c
            gain = _conclude(rules, levels[i], information, freedom, misfit)
            if denoise_signal(rules, beliefs, i, own_hint, shift, gain, None) or halt[0]:
                break
