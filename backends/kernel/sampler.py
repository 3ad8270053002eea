"""The sampler for one signal at a time. It makes the moves that `ampx._search.sampler` makes."""

from ampx._base.records import Array
from ampx._search import flips
from ampx._search.flips import STAYING_RATE, Config
from ampx._search.tolerances import PIVOT_NOISE

from . import factor, linalg, pending, search, simd
from .arrays import bare
from .dense import spell_out
from .jit import borrow, entry, inline
from .simd import load, load_first, store
from .workspace import Workspace

for _formula in flips.size_log_odds, flips.log_odds, flips.chance, flips.rate:
    borrow(_formula)

CHANCE, LOG_ODDS, PROBABILITY = range(3)  # the padded rows of `by_atom`
FIRST, SECOND, WITHIN = range(3)  # the rows of `sums`, whose float64 lets the variance cancel


@inline
def _unexplained(w: Workspace, atoms: Array, y: Array, ridge: Array, k: int) -> float:
    """The misfit, from the residual itself, plus the ridge term."""
    residual, shrinkage = w.residual[0], 0.0
    linalg.copy(residual, y)
    for j in range(k):
        linalg.add_multiple(residual, -w.coefficient[j], atoms[w.atom_of_slot[j]], y.size)
        shrinkage += ridge[w.atom_of_slot[j]] * w.coefficient[j] ** 2
    return linalg.dot(residual, residual, y.size) + shrinkage


@inline
def _most_negative_slot(w: Workspace, k: int) -> int:
    """The slot of the most significant negative coefficient, or −1."""
    slot, most = -1, 0.0
    for j in range(k):
        x = w.coefficient[j]
        if x < 0 and x * x > most * w.inverse_diagonal[j]:
            slot, most = j, x * x / w.inverse_diagonal[j]
    return slot


@inline
def _rate_flips(
    w: Workspace, config: Config, bias: Array, precision: float, k: int, by_atom: Array
) -> float:
    """Put each flip's rate into ``w.gain``, fill in `by_atom`, and return the sum of the rates."""
    p, rate, step = bias.size, w.gain, simd.lanes(w.gain)
    entering, room = flips.size_log_odds(simd, config, float(k)), k < len(w.atom_of_slot)
    for j in range(0, p, step):
        c = load(w.correlation, j)
        pivot = simd.maximum(load(w.pivot, j), PIVOT_NOISE * config.eps)
        own = load_first(bias, j, p - j) + entering
        log_odds = flips.log_odds(simd, config, precision * c * c / pivot, pivot, own)
        chance = simd.keep_first(flips.chance(simd, log_odds), (p - j) * room)
        if config.nonneg:
            chance = simd.where(c > 0, chance, 0.0)
        store(by_atom, (LOG_ODDS, j), log_odds)
        store(by_atom, (CHANCE, j), chance)
        store(rate, j, simd.keep_first(flips.rate(simd, chance, pivot), p - j))

    # An atom in use gets the gain and the pivot with which it would come back.
    leaving, by_slot = flips.size_log_odds(simd, config, k - 1.0), w.weights
    for j in range(k):
        by_slot[0, j] = bias[w.atom_of_slot[j]] + leaving
    for j in range(0, k, step):
        x, pivot = load(w.coefficient, j), 1 / simd.maximum(load(w.inverse_diagonal, j), config.eps)
        own = load_first(by_slot, (0, j), k - j)
        log_odds = 0 - flips.log_odds(simd, config, precision * x * x * pivot, pivot, own)
        chance = flips.chance(simd, log_odds)
        store(by_slot, (0, j), log_odds)
        store(by_slot, (1, j), 1 - chance)
        store(by_slot, (2, j), flips.rate(simd, chance, pivot))
    for j in range(k):
        atom = w.atom_of_slot[j]
        by_atom[LOG_ODDS, atom], by_atom[CHANCE, atom] = by_slot[0, j], by_slot[1, j]
        rate[atom] = by_slot[2, j]

    whole = simd.full(rate, 0)
    for j in range(0, p, step):
        whole += load(rate, j)
    return simd.total(whole) + STAYING_RATE


@inline
def _draw(rate: Array, p: int, draw: float) -> int:
    """The first atom at which the running sum of the rates passes `draw`, or −1."""
    step = simd.lanes(rate)
    for j in range(0, p, step):
        block = simd.total(load(rate, j))
        if block > draw:
            for atom in range(j, min(j + step, p)):
                draw -= rate[atom]
                if draw < 0:
                    return atom
            return -1
        draw -= block
    return -1


@inline
def _count(w: Workspace, ridge: Array, k: int, weight: float, by_atom: Array, sums: Array) -> float:
    """Add the present support to the weighted sums. Returns its ridge term."""
    for j in range(0, ridge.size, simd.lanes(ridge)):
        added = load(by_atom, (PROBABILITY, j)) + weight * load(by_atom, (CHANCE, j))
        store(by_atom, (PROBABILITY, j), added)
    shrinkage = 0.0
    for j in range(k):
        atom, x = w.atom_of_slot[j], 1.0 * w.coefficient[j]
        sums[FIRST, atom] += weight * x
        sums[SECOND, atom] += weight * x * x
        sums[WITHIN, atom] += weight * w.inverse_diagonal[j]
        shrinkage += ridge[atom] * x * x
    return shrinkage


@inline
def _write_sizes(w: Workspace, k: int, row: Array) -> None:
    for atom in range(row.size):
        row[atom] = 0.0
    for j in range(k):
        row[w.atom_of_slot[j]] = abs(w.coefficient[j])


@entry
def sample(
    w: Workspace,
    matrix: tuple[Array, ...],
    fields: tuple,
    chain: tuple[Array, ...],
    moments: tuple[Array, ...],
    scratch: tuple[Array, Array],
    halt: Array,
) -> None:
    """Run each signal's chain, and fill in its moments."""
    config, (by_atom, sums) = Config(*fields), bare(scratch)
    atoms, gram, base, root, boost, buffer = bare(matrix)
    y, ridges, biases, precision, start, first, stop, uniforms = bare(chain)
    probability, mean, between, within, misfit, best, last = bare(moments)
    p, eps = start.shape[1], config.eps
    for i in range(len(y)):
        if first[i, 0] >= stop[i, 0]:
            continue
        if base.size:
            spell_out(buffer, base, root[i], boost[i])
        own_atoms, own_gram = atoms[i % len(atoms)], gram[i % len(gram)]
        ridge, bias = ridges[i % len(ridges)], biases[i % len(biases)]
        # A chain magnifies rounding, so Aᵀy is not left to BLAS, whose sums vary with the batch.
        linalg.dots(w.gain, own_atoms, y[i])
        search.reset(w, w.gain[:p], ridge, bias)
        k = search.enter(w, own_atoms, own_gram, start[i], eps, halt)
        unexplained = _unexplained(w, own_atoms, y[i], ridge, k)
        linalg.fill(by_atom[PROBABILITY], 0.0)
        for row in range(len(sums)):
            linalg.fill(sums[row], 0.0)

        weights = misfits = lead = 0.0
        for move in range(first[i, 0], stop[i, 0]):
            if halt[0]:
                return
            whole = _rate_flips(w, config, bias, precision[i, 0], k, by_atom)
            slot = _most_negative_slot(w, k) if config.nonneg else -1
            if slot >= 0:
                atom = w.atom_of_slot[slot]
            else:
                if lead > 0 or weights == 0:
                    _write_sizes(w, k, best[i])
                    lead = 0.0
                misfits += (unexplained - _count(w, ridge, k, 1 / whole, by_atom, sums)) / whole
                weights += 1 / whole
                atom = _draw(w.gain, p, whole * uniforms[0, move])
                for j in range(k):
                    slot = j if w.atom_of_slot[j] == atom else slot

            if slot >= 0:
                unexplained += w.coefficient[slot] ** 2 / w.inverse_diagonal[slot]
                factor.remove(w, slot, k, p)
                k, lead = k - 1, lead + by_atom[LOG_ODDS, atom]
            elif atom >= 0:
                pivot, floor = factor.try_atom(w, atom, k, eps)
                if pivot > floor:
                    unexplained -= w.correlation[atom] ** 2 / pivot
                    row = pending.fetch_one(w, own_atoms, own_gram, atom, k)
                    factor.insert(w, row, pivot, k, p)
                    k, lead = k + 1, lead + by_atom[LOG_ODDS, atom]

        _write_sizes(w, k, last[i])
        scale = 1 / weights if weights > 0 else 0.0
        misfit[i, 0] = scale * misfits
        for atom in range(p):
            average = scale * sums[FIRST, atom]
            probability[i, atom] = min(scale * by_atom[PROBABILITY, atom], 1.0)
            mean[i, atom], within[i, atom] = average, scale * sums[WITHIN, atom]
            between[i, atom] = max(scale * sums[SECOND, atom] - average * average, 0.0)
