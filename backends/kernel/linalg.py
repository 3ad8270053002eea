"""The kernel's inner loops: small dense products, real or complex, with sums held in registers."""

from typing import Any

from ampx._base.records import Array

from . import simd
from .jit import inline, routine
from .simd import conj, load, load_first, store
from .workspace import TILE


@inline
def dot(a: Array, b: Array, length: int) -> float:
    """a[:length]ᴴ b[:length]."""
    step = simd.lanes(a)
    whole = length - length % (2 * step)
    even = odd = simd.full(a, 0)
    for j in range(0, whole, 2 * step):
        even += conj(load(a, j)) * load(b, j)
        odd += conj(load(a, j + step)) * load(b, j + step)
    for j in range(whole, length, step):
        even += conj(load_first(a, j, length - j)) * load_first(b, j, length - j)
    return simd.total(even + odd)


@routine
def dots(target: Array, table: Array, vector: Array) -> None:
    """target[i] = table[i]ᴴ vector, four rows at a time, which share each load of the vector."""
    (rows, length), step = table.shape, simd.lanes(table)
    for i in range(0, rows, 4):
        second, third, fourth = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        a = b = c = d = simd.full(table, 0)
        whole = length - length % step
        for j in range(0, whole, step):
            v = conj(load(vector, j))
            a, b = a + v * load(table, (i, j)), b + v * load(table, (second, j))
            c, d = c + v * load(table, (third, j)), d + v * load(table, (fourth, j))
        if whole < length:
            left = length - whole
            v = conj(load_first(vector, whole, left))
            a += v * load_first(table, (i, whole), left)
            b += v * load_first(table, (second, whole), left)
            c += v * load_first(table, (third, whole), left)
            d += v * load_first(table, (fourth, whole), left)
        target[i], target[second] = conj(simd.total(a)), conj(simd.total(b))
        target[third], target[fourth] = conj(simd.total(c)), conj(simd.total(d))


@inline
def fill(target: Array, value: float) -> None:
    """Set a padded row to one value."""
    for j in range(0, target.size, simd.lanes(target)):
        store(target, j, simd.full(target, value))


@inline
def copy(target: Array, source: Array) -> None:
    """Copy a row into a padded one, and clear the padding."""
    step = simd.lanes(target)
    whole = source.size - source.size % step
    for j in range(0, whole, step):
        store(target, j, load(source, j))
    for j in range(whole, target.size, step):
        store(target, j, load_first(source, j, source.size - j))


@inline
def add_multiple(target: Array, weight: float, source: Array, length: int) -> None:
    """target[:length] += weight source[:length], for a padded target."""
    step = simd.lanes(target)
    whole = length - length % step
    for j in range(0, whole, step):
        store(target, j, load(target, j) + weight * load(source, j))
    if whole < length:
        store(
            target, whole, load(target, whole) + weight * load_first(source, whole, length - whole)
        )


@inline
def add_rows(target: Array, weights: Array, table: Array) -> None:
    """target += weights @ table, for a padded target."""
    (rows, length), step = table.shape, simd.lanes(table)
    whole = length - length % (2 * step)
    for j in range(0, whole, 2 * step):
        even, odd = load(target, j), load(target, j + step)
        for r in range(rows):
            weight = simd.splat(weights, r)
            even += weight * load(table, (r, j))
            odd += weight * load(table, (r, j + step))
        store(target, j, even)
        store(target, j + step, odd)
    for r in range(rows if whole < length else 0):
        add_multiple(target[whole:], weights[r], table[r][whole:], length - whole)


@inline
def close_gap(row: Array, gap: int, length: int) -> None:
    """Drop element `gap` of a padded row: what follows, up to row[length], moves down by one."""
    for j in range(gap, length, simd.lanes(row)):
        simd.store_first(row, j, length - j, load(row, j + 1))


@inline
def least_below(values: Array, length: int, bound: float) -> tuple[float, int]:
    """The least value of a padded row and where it first stands; −1 if it is not below `bound`."""
    step = simd.lanes(values)
    running = simd.full(values, bound)
    for j in range(0, length, step):
        running = simd.minimum(load(values, j), running)
    least = simd.smallest(running)
    if least < simd.smallest(simd.full(values, bound)):
        for j in range(0, length, step):
            before = simd.leading_true(load(values, j) > least)
            if before < step:
                return least, j + before
    return least, -1


@inline
def most_negative(values: Array, length: int) -> tuple[float, int]:
    return least_below(values, length, 0.0)


@inline
def subtract_tile(target: Array, weights: Array, table: Array, j: int, first: int, k: int) -> None:
    """target −= weights[first:k] @ table[first:k], on the tile of columns that begins at j."""
    step = simd.lanes(table)
    a, b = load(target, j), load(target, j + step)
    c, d = load(target, j + 2 * step), load(target, j + 3 * step)
    for r in range(first, k):
        weight = simd.splat(weights, r)
        a -= weight * load(table, (r, j))
        b -= weight * load(table, (r, j + step))
        c -= weight * load(table, (r, j + 2 * step))
        d -= weight * load(table, (r, j + 3 * step))
    store(target, j, a)
    store(target, j + step, b)
    store(target, j + 2 * step, c)
    store(target, j + 3 * step, d)


@inline
def subtract_triangular(target: Array, weights: Array, factor: Array, k: int) -> None:
    """target −= weights[:k] @ factor[:k], for a lower triangular factor."""
    for j in range(0, k, TILE * simd.lanes(factor)):
        subtract_tile(target, weights, factor, j, j, k)


@inline
def subtract_block(
    targets: Array, rows: Array, weights: Array, table: Array, k: int, width: int
) -> None:
    """targets[rows] −= weights[:, :k] @ table[:k] for a block of rows, which share each load."""
    step = simd.lanes(table)
    for j in range(0, width, step):
        a, b = load(targets, (rows[0], j)), load(targets, (rows[1], j))
        c, d = load(targets, (rows[2], j)), load(targets, (rows[3], j))
        for r in range(k):
            simd.prefetch(table, (r, j + step))
            row = load(table, (r, j))
            a -= simd.splat(weights, (0, r)) * row
            b -= simd.splat(weights, (1, r)) * row
            c -= simd.splat(weights, (2, r)) * row
            d -= simd.splat(weights, (3, r)) * row
        store(targets, (rows[0], j), a)
        store(targets, (rows[1], j), b)
        store(targets, (rows[2], j), c)
        store(targets, (rows[3], j), d)


@inline
def _rotate(table: Array, r: int, j: int, carried: Any, cos: float, sin: Any) -> Any:
    """Move a vector of row r up past the carried one, and return what is carried on."""
    passed = load(table, (r, j))
    store(table, (r - 1, j), cos * passed - sin * carried)
    return cos * carried + conj(sin) * passed


@routine
def rotate_down(table: Array, first: int, k: int, width: int, cos: Array, sin: Array) -> None:
    """Carry row `first` down to row k − 1, by a Givens rotation with each row that it passes."""
    step = simd.lanes(table)
    for j in range(0, width, TILE * step):
        a, b = load(table, (first, j)), load(table, (first, j + step))
        c, d = load(table, (first, j + 2 * step)), load(table, (first, j + 3 * step))
        for r in range(first + 1, k):
            own_cos, own_sin = cos[r].real, simd.splat(sin, r)
            a = _rotate(table, r, j, a, own_cos, own_sin)
            b = _rotate(table, r, j + step, b, own_cos, own_sin)
            c = _rotate(table, r, j + 2 * step, c, own_cos, own_sin)
            d = _rotate(table, r, j + 3 * step, d, own_cos, own_sin)
        store(table, (k - 1, j), a)
        store(table, (k - 1, j + step), b)
        store(table, (k - 1, j + 2 * step), c)
        store(table, (k - 1, j + 3 * step), d)
