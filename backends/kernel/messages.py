"""Message passing for one real channel, with the formulas of the portable engine fused."""

from ampx._base.records import Array
from ampx._inference import messages as _messages
from ampx._inference.messages import DAMPING, Config, State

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
def read_state(a: Array) -> State:
    return State(a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10])


@inline
def _write(a: Array, state: State) -> None:
    a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7], a[8], a[9], a[10] = state


@routine
def _conclude(
    config: Config, state: Array, information: float, freedom: float, misfit: float
) -> float:
    new, gain = _messages.after_linear(
        simd, config, read_state(state), information, freedom, misfit
    )
    _write(state, new)
    return gain


@routine
def denoise_signal(
    config: Config,
    iterates: tuple,
    i: int,
    covariate: Array,
    shift: Array,
    gain: float,
    by_atom: Array,
) -> bool:
    """Denoise extrinsic + gain · shift, and update signal i's iterates. True once settled.

    On a grid, the padded rows of `by_atom` hold each atom's `Denoiser` and log-odds. Else it is
    None, and the compiler drops what concerns it.
    """
    extrinsic, mean, variances = iterates[0][i], iterates[1][i], iterates[2][i]
    probability, state = iterates[3][i], iterates[4][i]
    own, p, step = read_state(state), mean.size, simd.lanes(mean)
    slab = _messages.common_slab(simd, config, own)
    common, breadth = _messages.denoiser(simd, config, own.pseudo_variance, slab)
    sharpness, offset = simd.full(mean, common.sharpness), simd.full(mean, common.offset)
    width, bias = simd.full(mean, common.width), simd.full(mean, own.bias + breadth)
    present = mass = variance = energy = covariate_sum = simd.full(mean, 0)
    for j in range(0, p, step):
        left = p - j
        if by_atom is not None:
            sharpness, offset = load(by_atom, (0, j)), load(by_atom, (1, j))
            width, bias = load(by_atom, (2, j)), load(by_atom, (3, j))
        z = (
            load_first(extrinsic, j, left) + gain * load_first(shift, j, left)
        ) * sharpness + offset
        value = load_first(covariate, j, covariate.size - j)
        log_odds = bias + own.odds_slope * value
        chance, x, spread = _messages.denoise(simd, config, z, z * z, z * z, width, log_odds)
        chance, x = keep_first(chance, left), keep_first(x, left)
        present, mass, variance = present + chance, mass + x, variance + keep_first(spread, left)
        energy, covariate_sum = energy + x * x, covariate_sum + chance * value
        store_first(mean, j, left, x)
        store_first(variances, j, left, spread)
        store_first(probability, j, left, chance)
    sums = total(present), total(mass), total(variance), total(energy), total(covariate_sum)
    new, of_x, of_pseudo_data = _messages.after_prior(simd, config, own, *sums)
    _write(state, new)

    movement = simd.full(mean, 0)
    for j in range(0, p, step):
        left = p - j
        old = load_first(extrinsic, j, left)
        pseudo_data = old + gain * load_first(shift, j, left)
        change = of_x * load_first(mean, j, left) - of_pseudo_data * pseudo_data - old
        store_first(extrinsic, j, left, old + DAMPING * change)
        movement += change * change
    return not _messages.is_unsettled(config, new, total(movement))


@entry
def linear_half(
    fields: tuple, iterates: tuple, y: Array, energy: Array, predicted: Array, gain: Array
) -> None:
    """For a batch: turn `predicted`, B · extrinsic, into the weighted residual, and find its gain.

    Those two have a row for each signal that is not done yet.
    """
    config, (state, done), rank, step = Config(*fields), iterates[4:], y.shape[1], simd.lanes(y)
    row = 0
    for i in range(len(y)):
        if done[i]:
            continue
        own, energies = read_state(state[i]), energy[i % len(energy)]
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
        gain[row] = _conclude(config, state[i], total(information), total(freedom), total(misfit))
        row += 1


@entry
def prior_half(fields: tuple, iterates: tuple, covariate: Array, shift: Array, gain: Array) -> None:
    """For a batch: update the iterates in place, given the live signals' shift = Bᵀ · weighted."""
    config, done, row = Config(*fields), iterates[5], 0
    for i in range(len(done)):
        if not done[i]:
            own_covariate = covariate[i % len(covariate)]
            done[i] = denoise_signal(
                config, iterates, i, own_covariate, shift[row], gain[row], None
            )
            row += 1


@entry
def all_rounds(
    fields: tuple, iterates: tuple, observed: tuple, rounds: int, shift: Array, halt: Array
) -> None:
    """For signals that share no products: each round reads the matrix once, row by row."""
    config, extrinsic, state = Config(*fields), iterates[0], iterates[4]
    (rotated, energy, y, covariate), p = observed, extrinsic.shape[1]
    for i in range(len(extrinsic)):
        rows, energies, own_covariate = (
            rotated[i % len(rotated)],
            energy[i % len(energy)],
            covariate[i % len(covariate)],
        )
        for _ in range(rounds):
            own, information, freedom, misfit = read_state(state[i]), 0.0, 0.0, 0.0
            linalg.fill(shift, 0.0)
            for r in range(len(rows)):
                residual = y[i, r] - linalg.dot(rows[r], extrinsic[i], p)
                weighted, a, b, c = _messages.weigh(own, energies[r], residual)
                linalg.add_multiple(shift, weighted, rows[r], p)
                information, freedom, misfit = information + a, freedom + b, misfit + c * c
            gain = _conclude(config, state[i], information, freedom, misfit)
            if denoise_signal(config, iterates, i, own_covariate, shift, gain, None) or halt[0]:
                break
