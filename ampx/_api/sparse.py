"""Sparse matrices: those of SciPy and of cupyx, which are alike, and the BCOO and BCSR of JAX."""

import math
import sys
from typing import Any

import array_api_compat as compat

from ampx._base import memory
from ampx._base.implicit import Products
from ampx._base.records import REAL_DTYPE, Array
from ampx._base.rows import is_complex

_MODULES = {"numpy": "scipy.sparse", "cupy": "cupyx.scipy.sparse", "jax": "jax.experimental.sparse"}


def library_of(A: Any) -> str | None:
    """The backend whose arrays hold its entries; None if A is no sparse matrix."""
    for library, name in _MODULES.items():
        module = sys.modules.get(name)
        if module and (isinstance(A, module.JAXSparse) if library == "jax" else module.issparse(A)):
            return library
    return None


def to_dense(name: str, A: Any) -> Array:
    size = math.prod(A.shape) * A.dtype.itemsize
    memory.require(size, f"the sparse {name}, made dense,", "use float32, or pass part of it")
    return A.todense() if library_of(A) == "jax" else A.toarray()


def stack_parts(A: Any) -> Any:
    """The real parts of the rows, then their imaginary parts."""
    library = library_of(A)
    module = sys.modules[_MODULES[str(library)]]
    if library == "jax":
        A = _coordinates(A)
        parts = [module.BCOO((a, A.indices), shape=A.shape) for a in (A.data.real, A.data.imag)]
        return module.bcoo_concatenate(parts, dimension=0)
    A = A.tocsr()
    return module.vstack([_with_entries(A, a.copy()) for a in (A.data.real, A.data.imag)])


def products(A: Any, dtype: str) -> tuple[Products, Array]:
    """Its products in a working dtype, with exact column norms; and its stored entries."""
    kind = dtype if is_complex(A) else REAL_DTYPE[dtype]
    if library_of(A) == "jax":
        A = _coordinates(A)
        A = A.sum_duplicates(nse=A.nse).astype(kind)
    else:
        A = A.tocsr(copy=True).astype(kind, copy=False)
        A.sum_duplicates()
    xp = compat.array_namespace(A.data)
    size = xp.abs(A.data)
    peak = xp.max(size) if size.shape[0] else 1.0  # squares of the entries themselves may overflow
    squares = _with_entries(A, (size / (peak + (peak == 0))) ** 2).T
    transposed = (_with_entries(A, xp.conj(A.data)) if is_complex(A) else A).T

    def by_rows(matrix: Any, rows: Array) -> Array:
        image = (matrix @ rows.T).T
        return xp.reshape(xp.reshape(image, (-1,)), image.shape)  # each row in one piece

    def gram(atoms: Array, left: Array, right: Array) -> Array:
        columns = A[:, atoms].multiply(right[None, :]).multiply(left[:, None]).tocsr()
        return (columns.T @ columns.conj()).toarray().astype(dtype, copy=False)

    found = Products(
        forward=lambda x: by_rows(A, x),
        adjoint=lambda y: by_rows(transposed, y),
        shape=A.shape,
        norms=lambda root: xp.astype(peak * xp.sqrt(by_rows(squares, root * root)), root.dtype),
        gram=gram if library_of(A) == "numpy" else None,
    )
    return found, A.data


def _with_entries(A: Any, data: Array) -> Any:
    """A matrix in CSR or BCOO form, with other values in the same places."""
    places = (A.indices,) if library_of(A) == "jax" else (A.indices, A.indptr)
    return type(A)((data, *places), shape=A.shape)


def _coordinates(A: Any) -> Any:
    """A matrix of JAX as a plain list of entries."""
    module = sys.modules[_MODULES["jax"]]
    if not isinstance(A, module.BCOO | module.BCSR):
        raise TypeError(f"a large sparse A must be a BCOO or a BCSR; got {type(A).__name__}")
    A = A.to_bcoo() if isinstance(A, module.BCSR) else A
    return A.update_layout(n_batch=0, n_dense=0) if A.n_batch or A.n_dense else A
