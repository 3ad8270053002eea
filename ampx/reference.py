"""Algorithm 1 of Vu, Mousavi and Monga (ICASSP 2017), as printed: one signal, plain NumPy.

This is the place to start reading, and the oracle of the tests. It is slow on purpose: it builds
the paper's D and checks nothing. The one liberty is that ‖d_i‖² stands where the paper, whose
columns have unit norm, writes 1 + λ. For complex data, transposes are adjoints and squares are
squared moduli.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = ["solve"]

_Floats = NDArray[Any]  # of float64 or complex128


def solve(
    A: ArrayLike, y: ArrayLike, *, lam: float = 0.0, rho: ArrayLike, nonneg: bool = False
) -> tuple[_Floats, NDArray[np.bool_]]:
    """Minimise ‖y − A x‖² + lam ‖x‖² + Σ rho_i γ_i greedily.

    Parameters
    ----------
    A : (q, p) array
        The matrix, whose columns are the atoms.
    y : (q,) array
        The measurements of one signal.
    lam : float
        Weight of the ridge term.
    rho : float or (p,) array
        Price of each atom.
    nonneg : bool
        Keep x ≥ 0, by the paper's ADMM step, which is approximate.

    Returns
    -------
    x : (p,) array
    support : (p,) boolean array
        The paper's γ.
    """
    dtype = np.complex128 if np.iscomplexobj(A) or np.iscomplexobj(y) else np.float64
    A, y = np.asarray(A, dtype), np.asarray(y, dtype)
    if nonneg and dtype is np.complex128:  # x is real, so each measurement is two real ones
        A, y = np.vstack([A.real, A.imag]), np.concatenate([y.real, y.imag])
    p = A.shape[1]
    price = np.broadcast_to(np.asarray(rho, dtype=np.float64), (p,))

    D = np.vstack([A, np.sqrt(lam) * np.eye(p)])  # step 1
    z = np.concatenate([y, np.zeros(p)])
    Dh = D.conj().T
    w = Dh @ z
    energy = np.sum(np.abs(D) ** 2, axis=0)

    S = [i for i in range(p) if price[i] < 0]  # step 2
    L = np.linalg.cholesky(Dh[S] @ D[:, S])

    while True:
        xS = _admm(L, w[S]) if nonneg else _substitute(L, w[S])  # step 3
        correlation = Dh @ (z - D[:, S] @ xS)  # step 4

        useful = np.maximum(correlation, 0) if nonneg else correlation
        U = price - np.abs(useful) ** 2 / energy  # step 5
        U[S] = np.inf
        V = (
            energy[S] * np.abs(xS) ** 2 + 2 * np.real(correlation[S].conj() * xS) - price[S]
        )  # step 6

        best_U, best_V = U.min(), V.min(initial=np.inf)
        if min(best_U, best_V) >= 0:  # step 7
            break
        if best_U < best_V:
            i = int(U.argmin())
            L = _insert(L, Dh[S] @ D[:, i], energy[i])
            S.append(i)
        else:
            j = int(V.argmin())
            L = _remove(L, j)
            del S[j]

    x, support = np.zeros(p, A.dtype), np.zeros(p, dtype=bool)  # step 8
    x[S], support[S] = xS, True
    return x, support


def _forward(L: _Floats, b: _Floats) -> _Floats:
    """Solve L u = b for a lower triangular L."""
    u = np.zeros_like(b)
    for i in range(len(b)):
        u[i] = (b[i] - L[i, :i] @ u[:i]) / L[i, i]
    return u


def _substitute(L: _Floats, b: _Floats) -> _Floats:
    """Solve L Lᴴ x = b. Read backwards, Lᴴ is lower triangular too."""
    return _forward(L.conj().T[::-1, ::-1], _forward(L, b)[::-1])[::-1]


def _insert(L: _Floats, overlap: _Floats, energy: float) -> _Floats:
    """Border the factor with the row of a new atom."""
    v = _forward(L, overlap)
    grown = np.pad(L, (0, 1))
    grown[-1] = np.append(v.conj(), np.sqrt(energy - np.vdot(v, v).real))
    return grown


def _remove(L: _Floats, j: int) -> _Floats:
    """Drop row and column j; the block below takes the rank-one update L₃₃L₃₃ᴴ + l₃₂l₃₂ᴴ."""
    spill = np.delete(L[:, j], j)
    L = np.delete(np.delete(L, j, axis=0), j, axis=1)
    for i in range(j, len(L)):
        cos, sin = np.array([L[i, i], spill[i]]) / np.hypot(abs(L[i, i]), abs(spill[i]))
        column = cos.conj() * L[i:, i] + sin.conj() * spill[i:]
        L[i:, i], spill[i:] = column, cos * spill[i:] - sin * L[i:, i]
    return L


def _admm(L: _Floats, w: _Floats, rounds: int = 1000) -> _Floats:
    """Minimise xᵀ L Lᵀ x − 2 wᵀx over x ≥ 0, by splitting x from a non-negative copy."""
    if len(w) == 0:
        return w
    gram = L @ L.T
    penalty = np.trace(gram) / len(w)
    inverse = np.linalg.inv(gram + penalty * np.eye(len(w)))
    copy, dual = np.maximum(_substitute(L, w), 0), np.zeros_like(w)
    for _ in range(rounds):
        x = inverse @ (w + penalty * (copy - dual))
        previous, copy = copy, np.maximum(x + dual, 0)
        dual += x - copy
        if np.abs(x - copy).max() + np.abs(copy - previous).max() <= 1e-13 * np.abs(x).max():
            break
    return copy
