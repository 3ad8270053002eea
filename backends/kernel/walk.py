"""The walk for one signal at a time. It makes the moves that `ampx._search.walk` makes."""

import math

from ampx._base.records import Array
from ampx._search import draws
from ampx._search.draws import IMPOSSIBLE, SHIFTS, STRIDE, UNLIKELY, Climate, Rules
from ampx._search.tolerances import PIVOT_NOISE

from . import factor, linalg, pending, search, simd
from .arrays import bare
from .dense import spell_out
from .jit import borrow, entry, inline, paste, routine
from .simd import load, load_first, store, store_first
from .workspace import Workspace

for _formula in (
    draws.temperature,
    draws.credible,
    draws.score,
    draws.growth,
    draws.worth,
    draws.share,
):
    borrow(_formula)


@paste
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


@paste
def _count(
    w: Workspace,
    rules: Rules,
    climate: Climate,
    tally: tuple,
    i: int,
    ridge: Array,
    unexplained: float,
    support: float,
    k: int,
) -> None:
    """Add the present support to signal i's averages, by Welford's update."""
    _, _, top, best, weight, probability, mean, between, within, misfit, freedom = tally
    shrinkage = held = size = 0.0
    for j in range(k):
        own, square = ridge[w.atom_of_slot[j]], w.coefficient[j] ** 2
        shrinkage, held, size = (
            shrinkage + own * square,
            held + own * w.inverse_diagonal[j],
            size + square,
        )
    credible = draws.credible(simd, rules, unexplained, shrinkage, size)
    score = draws.score(simd, rules, climate, credible, support, float(k))
    if score > top[i, 0]:
        top[i, 0] = score
        for j in range(0, ridge.size, simd.lanes(best)):
            store_first(best, (i, j), ridge.size - j, simd.full(best, 0))
        for j in range(k):
            best[i, w.atom_of_slot[j]] = abs(w.coefficient[j])
    if not rules.averaging:
        return
    share, weight[i, 0] = draws.share(simd, climate.flatten * score, weight[i, 0])
    if share < rules.eps:
        return

    x, noise = w.gain, draws.temperature(simd, rules, climate, unexplained)
    linalg.fill(x, 0.0)
    for j in range(k):
        x[w.atom_of_slot[j]] = w.coefficient[j]
    for j in range(0, ridge.size, simd.lanes(x)):
        at, left, kept = (i, j), ridge.size - j, 1 - share
        change = load(x, j) - load_first(mean, at, left)
        store_first(mean, at, left, load_first(mean, at, left) + share * change)
        spread = load_first(between, at, left) + share * change * change
        store_first(between, at, left, kept * spread)
        store_first(probability, at, left, kept * load_first(probability, at, left))
        store_first(within, at, left, kept * load_first(within, at, left))
    for j in range(k):
        atom = w.atom_of_slot[j]
        probability[i, atom] += share
        within[i, atom] += share * noise * w.inverse_diagonal[j]
    misfit[i, 0] += share * (credible - shrinkage - misfit[i, 0])
    freedom[i, 0] += share * (k - held - freedom[i, 0])


@routine
def _rank_moves(
    w: Workspace,
    rules: Rules,
    bias: Array,
    luck: Array,
    heat: float,
    k: int,
    scale: float,
    rounding: float,
) -> None:
    """Put minus the appeal of each atom's move into ``w.gain``."""
    p, rank, step = bias.size, w.gain, simd.lanes(w.gain)
    entering, full = draws.growth(simd, rules, float(k)), k == len(w.atom_of_slot)
    for j in range(0, p, step):
        c = load(w.correlation, j)
        c = simd.maximum((c if rules.nonneg else simd.abs(c)) - rounding, 0)
        pivot = simd.maximum(load(w.pivot, j), PIVOT_NOISE * rules.eps)
        own = load_first(bias, j, p - j) + entering
        worth = draws.worth(simd, rules.volume, scale * c * c / pivot, pivot, own)
        appeal = simd.maximum(worth, UNLIKELY) + heat * load_first(luck, j, p - j)
        if rules.nonneg:
            appeal = simd.where(c > 0, appeal, IMPOSSIBLE)
        store(rank, j, simd.full(rank, -IMPOSSIBLE) if full else 0 - appeal)
    for j in range(p, p + step):
        rank[j] = -IMPOSSIBLE

    leaving, by_slot = draws.growth(simd, rules, k - 1.0), w.weights[0]
    for j in range(0, k, step):
        x, pivot = load(w.coefficient, j), 1 / simd.maximum(load(w.inverse_diagonal, j), rules.eps)
        store(by_slot, j, draws.worth(simd, rules.volume, scale * x * x * pivot, pivot, leaving))
    for j in range(k):
        atom = w.atom_of_slot[j]
        rank[atom] = min(by_slot[j] + bias[atom], -UNLIKELY) - heat * luck[atom]


@inline
def _has_seen(seen: Array, key: int) -> bool:
    matches = 0
    for j in range(seen.size):
        matches += seen[j] == key
    return matches > 0


@paste
def _draw(rank: Array, luck: Array, seen: Array, keys: Array, key: int) -> int:
    """The most appealing move. One that leads back ranks lower, which is found out only then."""
    while True:
        atom = linalg.least_below(rank, keys.size, -0.5 * IMPOSSIBLE)[1]
        if atom < 0 or rank[atom] > -2 * UNLIKELY or not _has_seen(seen, key ^ keys[atom]):
            return atom
        rank[atom] = -UNLIKELY * (32 - luck[atom])


@entry
def walk(
    w: Workspace,
    matrix: tuple[Array, ...],
    fields: tuple,
    stretch: tuple[Array, ...],
    tally: tuple[Array, ...],
    keys: Array,
    gumbels: Array,
    halt: Array,
) -> None:
    """Walk a stretch for each signal, and update its tally in place."""
    rules, p = Rules(*fields), keys.size
    atoms, gram, base, root, boost, buffer = bare(matrix)
    y, ridges, biases, start, stop, climates = bare(stretch)
    steps, seen, eps = tally[0], tally[1], rules.eps
    for i in range(len(y)):
        if steps[i, 0] >= stop[i, 0]:
            continue
        if base.size:
            spell_out(buffer, base, root[i], boost[i])
        own_atoms, own_gram = atoms[i % len(atoms)], gram[i % len(gram)]
        ridge, bias = ridges[i % len(ridges)], biases[i % len(biases)]
        own = climates[i]
        climate = Climate(own[0], own[1], own[2], own[3], own[4], own[5])
        y_norm = math.sqrt(float(linalg.dot(y[i], y[i], y.shape[1])))
        # A walk magnifies rounding, so Aᵀy is not left to BLAS, whose sums vary with the batch.
        linalg.dots(w.gain, own_atoms, y[i])
        search.reset(w, w.gain[:p], ridge, bias)
        k = search.enter(w, own_atoms, own_gram, start[i], eps, halt)
        unexplained, support, key = _unexplained(w, own_atoms, y[i], ridge, k), 0.0, 0
        for j in range(k):
            key ^= keys[w.atom_of_slot[j]]
            support += bias[w.atom_of_slot[j]] + 2 * rules.volume * math.log(w.factor[j, j])

        aimed = key
        for step in range(steps[i, 0], stop[i, 0]):
            if halt[0]:
                return
            slot = _most_negative_slot(w, k) if rules.nonneg else -1
            if slot < 0 and aimed == key and not _has_seen(seen[i, :step], key):
                _count(w, rules, climate, tally, i, ridge, unexplained, support, k)
            seen[i, step] = aimed
            if slot >= 0:
                atom = w.atom_of_slot[slot]
            else:
                luck = gumbels[step * STRIDE % SHIFTS :]
                scale = rules.sharpness / draws.temperature(simd, rules, climate, unexplained)
                rounding = search.correlation_noise(w, k, y.shape[1], y_norm, eps)
                _rank_moves(w, rules, bias, luck, climate.heat, k, scale, rounding)
                atom = _draw(w.gain, luck, seen[i, : step + 1], keys, key)
                for j in range(k):
                    slot = j if w.atom_of_slot[j] == atom else slot
            aimed = key if atom < 0 else key ^ keys[atom]

            if slot >= 0:
                spread = w.inverse_diagonal[slot]
                unexplained += w.coefficient[slot] ** 2 / spread
                support += draws.worth(simd, rules.volume, 0.0, spread, -bias[atom])
                factor.remove(w, slot, k, p)
                k, key = k - 1, aimed
            elif atom >= 0:
                pivot, floor = factor.try_atom(w, atom, k, eps)
                if pivot > floor:
                    unexplained -= w.correlation[atom] ** 2 / pivot
                    support += draws.worth(simd, rules.volume, 0.0, pivot, bias[atom])
                    factor.insert(
                        w, pending.fetch_one(w, own_atoms, own_gram, atom, k), pivot, k, p
                    )
                    k, key = k + 1, aimed
        steps[i, 0] = stop[i, 0]
