"""The buffers in which one thread searches, one signal after another."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ampx._base.records import Array

from .simd import BYTES

TILE = 4  # vectors that one pass over a table's rows accumulates in registers
BLOCK = 4  # atoms whose Gram rows are projected in one pass
POOL = 10  # Gram rows kept in waiting
KEPT, KEPT_BYTES = 16, 2**22  # how many idle workspaces are kept, and up to what size of panel


class Workspace(NamedTuple):
    """The state of a search on k atoms. Rows are aligned, and padded to whole tiles."""

    factor: Array  # (k, k) F, lower triangular, with FᵀF = G_SS⁻¹
    panel: Array  # (k, p) W = F G[S, :], the first k rows of G's Cholesky factor
    pending: Array  # (POOL, p) Gram rows of atoms that may enter next, partly projected
    pending_atom: Array  # (POOL,) whose rows those are, or -1
    pending_depth: Array  # (POOL,) how many slots are projected out of each
    batch: Array  # (BLOCK,) scratch: the rows being fetched
    weights: Array  # (BLOCK, k) scratch: what to multiply rows by
    residual: Array  # (1, q) scratch
    # By atom
    correlation: Array  # c
    pivot: Array  # s_i = G_ii − ‖W[:, i]‖²
    diagonal: Array  # G_ii
    rho: Array  # max(rho, 0)
    price: Array  # the same, but infinite for atoms that may not enter now
    # By slot
    atom_of_slot: Array
    coefficient: Array  # the optimum on the support, of any sign
    anchor: Array  # a point with x ≥ 0 and a lower cost than before the move
    inverse_diagonal: Array  # (G_SS⁻¹)_jj
    slot_diagonal: Array  # G_jj
    refund: Array  # rho_j, but −∞ for atoms that may not leave now
    direction: Array  # (1, k) how the coefficients respond to the move on trial
    gain: Array  # (p,) scratch: the change in cost of each move


_idle: list[tuple[Any, Workspace]] = []  # for the next chunk or call


@contextlib.contextmanager
def borrow(q: int, p: int, slots: int, dtype: Any) -> Iterator[Workspace]:
    """A workspace that no other thread has."""
    key, workspace = (q, p, slots, dtype), None
    with contextlib.suppress(IndexError):
        last_key, last = _idle.pop()
        workspace = last if last_key == key else None
    workspace = workspace or _allocate(*key)
    yield workspace
    if workspace.panel.nbytes <= KEPT_BYTES and len(_idle) < KEPT:
        _idle.append((key, workspace))


def _allocate(q: int, p: int, slots: int, dtype: Any) -> Workspace:
    """Reserve room for `slots` atoms. The system commits only the rows that get used."""
    lanes = BYTES // np.dtype(dtype).itemsize

    def padded(length: int) -> int:
        return -(-length // (TILE * lanes)) * TILE * lanes

    def aligned(*shape: int) -> Array:
        size = shape[0] * shape[-1] if len(shape) == 2 else shape[0]
        raw = np.empty(size + lanes, dtype)
        first = -raw.__array_interface__["data"][0] % BYTES // raw.itemsize
        return raw[first : first + size].reshape(shape)

    # One vector more than needed keeps a table's rows out of each other's cache sets.
    wide, narrow = padded(p) + lanes, padded(slots) + lanes
    correlation, pivot, diagonal, rho, price, gain = aligned(6, wide)
    coefficient, anchor, inverse_diagonal, slot_diagonal, refund = aligned(5, narrow)
    return Workspace(
        factor=aligned(slots, narrow),
        panel=aligned(slots, wide),
        pending=aligned(POOL, wide),
        pending_atom=np.empty(POOL, np.int64),
        pending_depth=np.empty(POOL, np.int64),
        batch=np.empty(BLOCK, np.int64),
        weights=aligned(BLOCK, narrow),
        residual=aligned(1, padded(q)),
        correlation=correlation,
        pivot=pivot,
        diagonal=diagonal,
        rho=rho,
        price=price,
        atom_of_slot=np.empty(slots, np.int64),
        coefficient=coefficient,
        anchor=anchor,
        inverse_diagonal=inverse_diagonal,
        slot_diagonal=slot_diagonal,
        refund=refund,
        direction=aligned(1, narrow),
        gain=gain,
    )
