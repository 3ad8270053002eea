"""The search's tolerances, shared by both engines. None depends on the units of the data."""

# A correlation carries a rounding error of about eps (‖y‖ + ‖x‖). This many of those are taken off
# it before an insertion is scored, so noise inserts nothing and rounding cannot make a cycle.
CORRELATION_NOISE = 4.0

# The pivot s of an atom with coefficients u on the support is known to about eps (1 + ‖u‖²). The
# atom is refused unless s is this many times that, which keeps G_SS invertible in this precision.
PIVOT_NOISE = 8.0

# A result is ill-conditioned if this share of its cost is in doubt: because refinement against A
# has not converged, or because rounding hides how much the best remaining insertion would gain.
DOUBTFUL_COST = 1e-2
EXACT_FIT = 8.0  # a residual within this many correlation noises of zero leaves nothing in doubt

# Each round of refinement gains a factor of about PIVOT_NOISE at the worst conditioning allowed.
REFINEMENTS = 3

# It is ill-conditioned too if eps max_j (G_SS⁻¹)_jj, the relative error of the gains that steered
# the search, is above this: another precision might well have taken another path.
DOUBTFUL_GAIN = 1e-3
