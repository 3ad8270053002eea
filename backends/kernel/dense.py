"""The kernel's view of the dense kinds of matrix."""

from typing import Any

import numpy as np

from ampx._base.records import Array
from ampx._base.weighted import Weighted

from . import simd
from .jit import routine
from .simd import load_first, store_first
from .views import frozen


def tables(matrix: Any) -> tuple[Array, ...]:
    """The atoms, the Gram matrix, and what `spell_out` needs. What is absent is an empty array.

    A weighted matrix's atoms are a buffer, which is filled for one signal after another.
    """
    if isinstance(matrix, Weighted):
        base, root, boost, gram = matrix.base.atoms, matrix.root, matrix.boost, None
        atoms = buffer = np.empty(base.shape, base.dtype)
        root, boost = (scale.astype(base.dtype, copy=False) for scale in (root, boost))
    else:
        atoms, gram = matrix.atoms, matrix.gram
        base = buffer = np.empty((1, 0, 0), atoms.dtype)
        root = boost = base[0]
    gram = np.empty((1, 0, 0), atoms.dtype) if gram is None else gram
    return *map(frozen, (atoms, gram, base[0], root, boost)), buffer[0]


@routine
def spell_out(buffer: Array, base: Array, root: Array, boost: Array) -> None:
    """Write one signal's weighted atoms into the buffer."""
    p, q = base.shape
    for atom in range(p):
        for j in range(0, q, simd.lanes(base)):
            entries = load_first(base, (atom, j), q - j) * load_first(root, j, q - j)
            store_first(buffer, (atom, j), q - j, entries * simd.splat(boost, atom))
