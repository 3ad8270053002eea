"""One chunk of signals: set aside the broken ones, change units, solve, and change back."""

from collections.abc import Callable
from dataclasses import replace

from ampx._base.engine import Engine
from ampx._base.implicit import Implicit
from ampx._base.matrix import Dense
from ampx._base.records import (
    Answer,
    Array,
    Fit,
    Namespace,
    Options,
    Signals,
    Task,
    default_max_iter,
)
from ampx._base.rows import choose_rows, full, magnitude, map_arrays, square_root
from ampx._base.status import Status
from ampx._inference.model import Marginals, Model, penalties
from ampx._method import by_products, doubt, estimated, given
from ampx._method import units as _units
from ampx._method.units import Units

STARTING_METHODS = ("auto", "thorough")  # these find starts of their own

AnyKind = Dense | Implicit


def is_estimating(signals: Signals, options: Options) -> bool:
    """Whether some part of the prior must come from the data."""
    parts = signals.sigma, signals.kappa, signals.slab_std
    unknown = options.grid is not None or any(part is None for part in parts)
    return signals.rho is None and unknown


def needs_spectrum(signals: Signals, options: Options) -> bool:
    own_start = options.method in STARTING_METHODS and signals.init is None
    return own_start or is_estimating(signals, options)


def has_expected_error(signals: Signals, options: Options) -> bool:
    return signals.rho is None or options.method in STARTING_METHODS


def solve_chunk(engine: Engine, matrix: AnyKind, signals: Signals, options: Options) -> Answer:
    """Solve signals that are in the engine's library, against one matrix or one each."""
    xp, y = engine.xp, _weighted(engine.xp, signals, options)
    peak = xp.max(xp.abs(y), axis=(1, 2))[:, None]
    valid = _is_valid(xp, matrix, signals, peak)
    troubled = engine.maybe(~valid)
    if troubled:
        y, signals = xp.where(valid[:, None, :], y, 0.0), _made_harmless(xp, signals)
    units = _units.measure(xp, matrix.column_norms(), xp.where(valid & (peak > 0), peak, 1.0))
    y = y / units.scale[:, None, :]

    if options.posterior:
        answer = _posterior(engine, matrix, signals, y, units, options)
    elif signals.rho is None:
        answer = _from_prior(engine, matrix, signals, y, units, options)
    else:
        task = _units.objective(xp, units, signals, y)
        if isinstance(matrix, Implicit):
            task = task._replace(start=_units.signed_start(xp, units, signals.init))
            fit, marginals = by_products.minimise(engine, matrix, task, units.strength, options)
        else:
            fit, marginals = given.minimise(engine, matrix, task, Model(), options)
        answer = _sparse_answer(engine, matrix, y, fit, signals.rho, units)
        if has_expected_error(signals, options):
            answer = answer._replace(expected_error=_error(xp, marginals, fit, units))
    if answer.expected_error is not None and engine.maybe(units.strength == 0):
        blind = xp.max(units.strength, axis=1) == 0  # nothing was measured, so x is a mere guess
        answer = answer._replace(expected_error=xp.where(blind, 1.0, answer.expected_error))
    return choose_rows(xp, valid, answer, _failed(xp, answer)) if troubled else answer


def _weighted(xp: Namespace, signals: Signals, options: Options) -> Array:
    """y times the roots of its weights, as the rows of the matrix are."""
    y = xp.astype(signals.y, getattr(xp, options.dtype), copy=False)
    if signals.weights is None:
        return y
    root = xp.astype(square_root(xp, signals.weights), getattr(xp, options.real_dtype))[:, None, :]
    return xp.where(root != 0, y * root, 0.0)


def _is_valid(xp: Namespace, matrix: AnyKind, signals: Signals, peak: Array) -> Array:
    """Which signals can be solved. Bad parameters get this far only under a JAX transformation."""
    checks = [xp.isfinite(matrix.column_norms())]
    if signals.rho is not None:
        checks += [xp.isfinite(signals.rho), xp.isfinite(signals.lam) & (signals.lam >= 0)]
    if signals.kappa is not None:
        checks.append((signals.kappa > 0) & (signals.kappa < 1))
    checks += [xp.isfinite(a) & (a > 0) for a in (signals.sigma, signals.slab_std) if a is not None]
    valid = xp.isfinite(peak)
    for check in checks:
        valid = valid & xp.all(check, axis=1, keepdims=True)
    return valid


def _made_harmless(xp: Namespace, signals: Signals) -> Signals:
    """Replace values that could keep a search running; their signals' answers are dropped."""

    def mended(values: Array, low: float, high: float = float("inf")) -> Array:
        return map_arrays(
            lambda a: xp.where((a > low) & (a < high), a, max(low, 0.0) + 0.5), values
        )

    return signals._replace(
        lam=map_arrays(lambda a: xp.where(xp.isfinite(a) & (a >= 0), a, 0.0), signals.lam),
        rho=mended(signals.rho, -float("inf")),
        sigma=mended(signals.sigma, 0.0),
        kappa=mended(signals.kappa, 0.0, 1.0),
        slab_std=mended(signals.slab_std, 0.0),
    )


def _failed(xp: Namespace, answer: Answer) -> Answer:
    """What a signal that cannot be solved gets."""

    def blank(a: Array) -> Array:
        return full(xp, (), False if a.dtype in (xp.bool, xp.int32) else xp.nan, a)

    status = full(xp, (), int(Status.NONFINITE), answer.status)
    return map_arrays(blank, answer)._replace(status=status)


def _sparse_answer(
    engine: Engine, matrix: AnyKind, y: Array, fit: Fit, rho: Array, units: Units
) -> Answer:
    """A fit in the user's units, in which `rho` is given too."""
    xp, scale = engine.xp, units.scale[:, 0]
    cost, support = fit.cost * scale * scale, magnitude(xp, fit.x) > 0
    if engine.maybe(rho < 0):  # these atoms always count, though the search had them for free
        support = support | (rho < 0)
        refund = xp.mean(xp.minimum(rho, 0.0), axis=1) * support.shape[1]
        cost = cost + xp.astype(refund, cost.dtype)
    status = fit.status
    if not isinstance(matrix, Implicit):
        status = doubt.review_status(engine, matrix, y, fit)
    return Answer(units.coefficients(fit.x), support, cost, fit.n_iter, status)


def _error(xp: Namespace, marginals: Marginals | None, fit: Fit, units: Units) -> Array:
    if marginals is None:
        return xp.full_like(fit.cost, xp.nan)
    return doubt.expected_error(xp, marginals, fit.x, units.norms)


def _fit_and_prior(
    engine: Engine,
    matrix: AnyKind,
    signals: Signals,
    y: Array,
    units: Units,
    known: Model,
    options: Options,
) -> tuple[Fit, Model, Marginals | None]:
    """A fit, the prior whose cost it minimises, and the marginals if any were found."""
    xp, (q, p) = engine.xp, matrix.shape[1:]
    if isinstance(matrix, Implicit):
        start = _units.signed_start(xp, units, signals.init)
        return by_products.infer(engine, matrix, y, known, units.strength, start, options)
    start = _units.start(xp, units, signals.init)
    own_start = options.method in STARTING_METHODS and start is None
    model, fit, marginals = known, None, None
    if is_estimating(signals, options) or own_start:
        # The prior is the same whatever the method and its limits, unless this search is the last.
        slots = min(q, p)
        free = replace(options, method="auto", max_support=slots, max_iter=default_max_iter(slots))
        fit, model, marginals = estimated.infer(
            engine, matrix, y, known, units.strength, options if own_start else free
        )
    if fit is None or not own_start:
        task = Task(y, *penalties(xp, model, units.strength, options), start, None)
        fit = given.search(engine, matrix, task, options)
    return fit, model, marginals


def _from_prior(
    engine: Engine, matrix: AnyKind, signals: Signals, y: Array, units: Units, options: Options
) -> Answer:
    """Solve the objective that a prior implies, and report that prior."""
    xp, known = engine.xp, _units.known_prior(engine.xp, units, signals)
    fit, model, marginals = _fit_and_prior(engine, matrix, signals, y, units, known, options)
    scale, typical = units.scale, units.typical_norm
    rho = penalties(xp, model, units.strength, options)[1] * scale * scale
    return _sparse_answer(engine, matrix, y, fit, rho, units)._replace(
        lam=model.noise / model.slab * typical * typical,
        rho=rho,
        sigma=xp.sqrt(model.noise) * scale if known.noise is None else None,
        kappa=model.kappa if known.kappa is None or options.grid else None,
        slab_std=xp.sqrt(model.slab) * scale / typical if known.slab is None else None,
        expected_error=_error(xp, marginals, fit, units),
    )


def _posterior(
    engine: Engine, matrix: AnyKind, signals: Signals, y: Array, units: Units, options: Options
) -> Answer:
    xp, known = engine.xp, _units.known_prior(engine.xp, units, signals)
    average: Callable[..., tuple[Marginals, Array, Array]] = estimated.average
    if isinstance(matrix, Implicit):
        average = by_products.average
    marginals, noise, status = average(engine, matrix, y, known, units.strength, options)
    return Answer(
        x=units.coefficients(marginals.mean),
        support=None,
        cost=None,
        n_iter=None,
        status=status,
        sigma=xp.sqrt(noise) * units.scale if known.noise is None else None,
        expected_error=doubt.expected_error(xp, marginals, None, units.norms),
        std=units.coefficients(xp.sqrt(marginals.variance)),
        probability=marginals.probability,
    )
