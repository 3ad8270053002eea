"""Updates of the factor, the panel and all that follows from them, as atoms enter and leave."""

import math

from ampx._search.tolerances import PIVOT_NOISE

from . import linalg, pending, simd
from .jit import inline, routine
from .simd import load, store
from .workspace import POOL, Workspace


@inline
def respond(w: Workspace, k: int) -> float:
    """Set the direction to −Fᵀv for v = weights[0], and return ‖v‖²."""
    linalg.fill(w.direction[0], 0.0)
    linalg.subtract_triangular(w.direction[0], w.weights[0], w.factor, k)
    return linalg.dot(w.weights[0], w.weights[0], k)


@routine
def try_atom(w: Workspace, atom: int, k: int, eps: float) -> tuple[float, float]:
    """Find the direction −u in which `atom` would enter.

    Returns its pivot, and what that must exceed to stand above its own rounding error.
    """
    for r in range(k):
        w.weights[0, r] = w.panel[r, atom]
    pivot = w.diagonal[atom] - respond(w, k)
    spread = w.diagonal[atom] + linalg.dot(w.direction[0], w.direction[0], k)
    return pivot, PIVOT_NOISE * eps * spread


@routine
def insert(w: Workspace, b: int, pivot: float, k: int, p: int) -> None:
    """Give slot k to pending atom b, which `try_atom` has just examined."""
    atom, row = w.pending_atom[b], w.pending[b]
    step, scale = simd.lanes(row), 1 / math.sqrt(pivot)
    advance = w.correlation[atom] * scale
    pending.project(w, b, k, p)
    new_row, correlation, pivots = w.panel[k], w.correlation, w.pivot
    for j in range(0, row.size - step, step):
        entry = scale * load(row, j)
        store(new_row, j, entry)
        store(correlation, j, load(correlation, j) - advance * entry)
        store(pivots, j, load(pivots, j) - entry * entry)

    w.direction[0, k] = 1.0
    for j in range(0, w.factor.shape[1], step):
        entry = scale * load(w.direction, (0, j))
        store(w.factor, (k, j), entry)
        store(w.coefficient, j, load(w.coefficient, j) + advance * entry)
        store(w.inverse_diagonal, j, load(w.inverse_diagonal, j) + entry * entry)

    w.atom_of_slot[k], w.slot_diagonal[k], w.refund[k] = atom, w.diagonal[atom], w.rho[atom]
    w.price[atom], w.pending_atom[b] = math.inf, -1


@routine
def remove(w: Workspace, slot: int, k: int, p: int) -> None:
    """Free a slot; the later ones move up.

    Rotations gather column `slot` of F into its last row, which is then the direction of the move,
    and leave the other rows triangular.
    """
    for b in range(POOL):  # the rotations mix all rows from `slot` on
        if w.pending_atom[b] >= 0 and w.pending_depth[b] > slot:
            pending.project(w, b, k, p)

    step, cos, sin = simd.lanes(w.factor), w.weights[0], w.weights[1]
    length = abs(float(w.factor[slot, slot]))
    for r in range(slot + 1, k):
        entry = float(w.factor[r, slot])
        longer = math.sqrt(length * length + entry * entry)
        cos[r], sin[r], length = length / longer, entry / longer, longer
    linalg.rotate_down(w.factor, slot, k, k, w.gain, cos, sin)
    linalg.rotate_down(w.panel, slot, k, p, w.gain, cos, sin)

    retreat = w.coefficient[slot] / length
    linalg.add_multiple(w.coefficient, -retreat, w.factor[k - 1], k)
    for j in range(0, p, step):
        column = load(w.panel, (k - 1, j))
        store(w.correlation, j, load(w.correlation, j) + retreat * column)
        store(w.pivot, j, load(w.pivot, j) + column * column)
    for b in range(POOL):
        if w.pending_atom[b] >= 0 and w.pending_depth[b] == k:
            linalg.add_multiple(w.pending[b], w.panel[k - 1, w.pending_atom[b]], w.panel[k - 1], p)
            w.pending_depth[b] = k - 1

    w.price[w.atom_of_slot[slot]] = w.rho[w.atom_of_slot[slot]]
    for r in range(slot, k - 1):
        linalg.close_gap(w.factor[r], slot, r + 2)
        w.atom_of_slot[r] = w.atom_of_slot[r + 1]
    for by_slot in w.coefficient, w.anchor, w.slot_diagonal, w.refund:
        linalg.close_gap(by_slot, slot, k)
    for j in range(0, k, step):  # summed afresh: subtracting the last row would cancel
        energy = simd.full(w.factor, 0)
        for r in range(j, k - 1):
            energy += load(w.factor, (r, j)) * load(w.factor, (r, j))
        store(w.inverse_diagonal, j, energy)
