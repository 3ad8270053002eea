"""The spike-and-slab prior, as users state it."""

import math
from typing import NamedTuple

from ampx._api import backend as _backend
from ampx._api import check
from ampx._base.records import Array


class Prior(NamedTuple):
    """What is known of the noise and the signals. What is left None is estimated for each signal.

    Atom i is active with probability κ_i, and its coefficient is then Gaussian (half-Gaussian for
    x ≥ 0). `solve` checks the values, and derives

        lam = σ² / slab_std²,    rho_i = σ² (log(1 + ‖a_i‖² / lam) + 2 log((1 − κ_i) / κ_i)).

    A prior is immutable, and a JAX pytree.

    Attributes
    ----------
    sigma : float or (...) array, optional
        Standard deviation of the noise on each measurement; positive.
    kappa : float, (p,) or (..., p) array, optional
        Probability that each atom is active; strictly between 0 and 1.
    slab_std : float or (...) array, optional
        Root mean square of the active coefficients; positive.
    """

    sigma: Array | None = None
    kappa: Array | None = None
    slab_std: Array | None = None


def spike_slab_rho(sigma: Array, lam: Array, kappa: Array) -> Array:
    """The paper's price of an atom, σ² log(2π σ² (1 − κ)² / (lam κ²)).

    Its logarithm changes with the units of y. A `Prior` gives prices that do not.

    Parameters
    ----------
    sigma : float or array
        Standard deviation of the noise; positive.
    lam : float or array
        Weight of the ridge term; positive.
    kappa : float or array
        Probability that the atom is active; strictly between 0 and 1.

    Returns
    -------
    rho : float or array
        Broadcast over the arguments. It is negative for a large enough κ.
    """
    given = {"sigma": sigma, "lam": lam, "kappa": kappa}
    arrays = {name: check.real_array(name, value) for name, value in given.items()}
    check.within("lam", arrays["lam"], "finite and positive", low=0)
    for name, array in arrays.items():
        check.parameter_values(name, array)
    home = _backend.find_home(arrays)
    xp = home.xp
    dtype = check.working_dtype(home, {name: a for name, a in arrays.items() if a.ndim})
    with home.precision(dtype):
        sigma, lam, kappa = (xp.astype(home.put(a), getattr(xp, dtype)) for a in arrays.values())
        log_ratio = xp.log(sigma) + xp.log1p(-kappa) - xp.log(kappa)
        return sigma**2 * (math.log(2 * math.pi) - xp.log(lam) + 2 * log_ratio)
