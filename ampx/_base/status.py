"""How the work on a signal ended, and what a user can do about it."""

import enum

from ampx._base.records import Array


class Status(enum.IntEnum):
    """How the search ended for one signal."""

    CONVERGED = 0
    """No move of the method lowers the cost."""
    MAX_ITER = 1
    """``max_iter`` moves were made, and another would have helped."""
    SUPPORT_FULL = 2
    """All ``max_support`` slots are taken, and another atom would have helped."""
    NONFINITE = 3
    """The input held NaN or infinity. ``x`` and ``cost`` are NaN."""
    ILL_CONDITIONED = 4
    """The atoms are too nearly dependent for this precision; a lower cost may exist."""


# An answer is in doubt if its expected error is above this share of the signal's energy.
DOUBTFUL = 0.03

ADVICE = {
    Status.MAX_ITER: "raise max_iter",
    Status.SUPPORT_FULL: "raise max_support or rho",
    Status.NONFINITE: "their y holds NaN or infinity, so their x is NaN",
    Status.ILL_CONDITIONED: "raise lam or rho, or give the rows of A more nearly equal sizes",
}


def advice(status: Status, precision: str | None) -> str:
    """What to do about a status that was reached in "float32" or "float64"."""
    wider = status == Status.ILL_CONDITIONED and precision == "float32"
    return "use float64, " * wider + ADVICE[status]


def describe_trouble(status: Array, precision: str | None) -> str:
    """How many signals of a NumPy array of statuses did not converge, and what to do."""
    counts = {kind: int((status == kind).sum()) for kind in ADVICE}
    causes = (f"{n} {kind.name} ({advice(kind, precision)})" for kind, n in counts.items() if n)
    return f"{sum(counts.values())} of {status.size} signals did not converge: {'; '.join(causes)}"
