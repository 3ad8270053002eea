"""A stand-in for ``xp`` whose logarithm works on whole vectors.

LLVM computes `simd.log` one lane at a time, which is too slow for formulas that take a logarithm
for each atom. The other functions are those of `simd`.
"""

import math
from typing import Any

from .jit import inline
from .simd import abs, exp, maximum, minimum, sqrt, where

__all__ = ["abs", "exp", "log", "maximum", "minimum", "sqrt", "where"]

_LOG_2 = math.log(2)


@inline
def _reduce(a: Any, exponent: Any, bits: float) -> tuple[Any, Any]:
    """Scale the lanes below 2^−bits up by 2^bits, and count that in the exponent."""
    small = a < 2.0**-bits
    return where(small, a * 2.0**bits, a), where(small, exponent - bits, exponent)


@inline
def log(a: Any) -> Any:
    """The logarithm of a vector with 2⁻⁹⁶ < a < 2³², to about 1e-12 or the vector's precision."""
    a, exponent = a * 2.0**-32, 0 * a + 32.0
    a, exponent = _reduce(a, exponent, 64.0)
    a, exponent = _reduce(a, exponent, 32.0)
    a, exponent = _reduce(a, exponent, 16.0)
    a, exponent = _reduce(a, exponent, 8.0)
    a, exponent = _reduce(a, exponent, 4.0)
    a, exponent = _reduce(a, exponent, 2.0)
    a, exponent = _reduce(a, exponent, 1.0)
    # Now ½ ≤ a ≤ 1, and log(a √2) = 2 artanh(s) with |s| < 0.18, whose series is short.
    s = (a - 0.5**0.5) / (a + 0.5**0.5)
    t = s * s
    series = 2 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9 + t * (2 / 11 + t * (2 / 13))))))
    return s * series + (exponent - 0.5) * _LOG_2
