"""One chunk of signals, from the user's units into working units, through the search, and back.

In working units every atom has norm 1 and every signal's measurements peak at 1. So the answer does
not depend on the units of the data, no square overflows, and every tolerance is relative.
"""

from dataclasses import replace

from ampx._base.engine import Engine
from ampx._base.matrix import Prepared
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
from ampx._base.rows import choose_rows, clamp, full, magnitude, map_arrays
from ampx._base.status import Status
from ampx._inference import model as _model
from ampx._inference.model import PROHIBITIVE, Model
from ampx._method import strategy


def is_estimating(signals: Signals) -> bool:
    """Whether some part of the prior must come from the data."""
    parts = signals.sigma, signals.kappa, signals.slab_std
    return signals.rho is None and any(part is None for part in parts)


def needs_spectrum(signals: Signals, options: Options) -> bool:
    return is_estimating(signals) or (options.method == "auto" and signals.init is None)


def solve_chunk(engine: Engine, matrix: Prepared, signals: Signals, options: Options) -> Answer:
    """Solve signals that are in the engine's library, against one matrix or one each."""
    xp, norms = engine.xp, matrix.column_norms()
    dtype = norms.dtype
    y = xp.astype(signals.y, matrix.working_dtype(), copy=False)
    peak = xp.max(xp.abs(y), axis=(1, 2))[:, None]
    valid = _is_valid(xp, matrix, signals, peak)
    troubled = engine.maybe(~valid)
    if troubled:
        y, signals = xp.where(valid[:, None, :], y, 0.0), _made_harmless(xp, signals)
    scale = xp.where(valid & (peak > 0), peak, 1.0)
    y = y / scale[:, None, :]

    norms = xp.where(norms > 0, norms, 1.0)
    start = None
    if signals.init is not None:
        start = xp.astype(signals.init, dtype)
        start = xp.where(start != 0, clamp(xp, xp.abs(start) * norms / scale, 1e-30, 1e20), 0.0)

    if signals.rho is None:
        fit, answer = _from_prior(engine, matrix, signals, y, scale, start, options)
        rho = answer.rho
    else:
        # Parameters keep their own precision up to here: float32 may not hold them in user units.
        ridge = xp.astype(xp.minimum(signals.lam / norms / norms, PROHIBITIVE), dtype)
        price = xp.astype(clamp(xp, signals.rho / scale / scale, -1.0, PROHIBITIVE), dtype)
        fit = strategy.minimise(
            engine, matrix, Task(y, ridge, price, start, None), Model(), options
        )
        answer, rho = Answer(None, None, None, None, None), signals.rho

    cost = fit.cost * scale[:, 0] * scale[:, 0]
    support = magnitude(xp, fit.x) > 0
    if engine.maybe(rho < 0):  # these atoms always count, though the search had them for free
        support = support | (rho < 0)
        cost = cost + xp.astype(xp.mean(xp.minimum(rho, 0.0), axis=1) * norms.shape[1], dtype)
    answer = answer._replace(
        x=fit.x * scale[:, None, :] / norms[:, None, :],
        support=support,
        cost=cost,
        n_iter=fit.n_iter,
        status=fit.status,
    )
    return choose_rows(xp, valid, answer, _failed(xp, answer)) if troubled else answer


def _is_valid(xp: Namespace, matrix: Prepared, signals: Signals, peak: Array) -> Array:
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
        return full(xp, (), xp.nan if a.dtype == answer.x.dtype else False, a)

    status = full(xp, (), int(Status.NONFINITE), answer.status)
    return map_arrays(blank, answer)._replace(status=status)


def _from_prior(
    engine: Engine,
    matrix: Prepared,
    signals: Signals,
    y: Array,
    scale: Array,
    start: Array,
    options: Options,
) -> tuple[Fit, Answer]:
    """Solve the objective that a prior implies. The answer holds the parameters, in user units."""
    xp, dtype, norms = engine.xp, scale.dtype, matrix.column_norms()
    norms = xp.where(norms > 0, norms, 0.0)
    longest = xp.max(norms, axis=1, keepdims=True)
    longest = xp.where(longest > 0, longest, 1.0)
    strength = (norms / longest) ** 2
    mean_strength = xp.maximum(xp.mean(strength, axis=1, keepdims=True), 1 / norms.shape[1])
    strength, typical_norm = strength / mean_strength, longest * xp.sqrt(mean_strength)

    def variance(std: Array, unit: Array) -> Array:
        return None if std is None else xp.astype(clamp(xp, std / unit, 1e-17, 1e9) ** 2, dtype)

    limits = xp.finfo(dtype)
    known = Model(
        noise=variance(signals.sigma, scale),
        kappa=map_arrays(
            lambda a: xp.astype(clamp(xp, a, 1e-37, 1 - float(limits.eps)), dtype), signals.kappa
        ),
        slab=variance(signals.slab_std, scale / typical_norm),
    )
    model, fit = known, None
    if is_estimating(signals):
        direct = options.method == "auto" and start is None
        q, p = matrix.shape[1:]
        # The prior is the same whatever the method and its limits, unless this search is the last.
        own = replace(
            options, method="auto", max_support=min(q, p), max_iter=default_max_iter(min(q, p))
        )
        fit, model = strategy.infer(engine, matrix, y, known, strength, options if direct else own)
        fit = fit if direct else None
    ridge, rho = _model.penalties(xp, model, strength, options)
    if fit is None:
        fit = strategy.minimise(engine, matrix, Task(y, ridge, rho, start, None), known, options)

    return fit, Answer(
        *(None,) * 5,
        lam=model.noise / model.slab * typical_norm * typical_norm,
        rho=rho * scale * scale,
        sigma=xp.sqrt(model.noise) * scale if known.noise is None else None,
        kappa=model.kappa if known.kappa is None else None,
        slab_std=xp.sqrt(model.slab) * scale / typical_norm if known.slab is None else None,
    )
