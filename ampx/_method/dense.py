"""The method for a matrix whose entries are at hand."""

from dataclasses import replace

from ampx._base.engine import Engine
from ampx._base.records import Options, Task, default_max_iter
from ampx._inference.model import penalties
from ampx._inference.problem import Estimate, Problem
from ampx._method import doubt, estimated, given


def estimate(engine: Engine, problem: Problem, options: Options) -> Estimate:
    xp, (matrix, y, column_energy, known, ridge, rho, init, *_) = engine.xp, problem
    start = None if init is None else xp.abs(init)
    model, fit, marginals = known, None, None
    if options.posterior:
        marginals, noise, status = estimated.average(
            engine, matrix, y, known, column_energy, options
        )
        return Estimate(None, known._replace(noise=noise), marginals, status)
    if rho is not None:
        task = Task(y, ridge, rho, start, None)
        fit, marginals = given.minimise(engine, matrix, task, known, options)
    else:
        own_start = options.multi_start and start is None
        if own_start or options.grid or any(part is None for part in known):
            slots = min(matrix.shape[1:])
            free = replace(
                options, method="auto", max_support=slots, max_iter=default_max_iter(slots)
            )
            fit, model, marginals = estimated.infer(
                engine, matrix, y, known, column_energy, options if own_start else free
            )
        if fit is None or not own_start:
            task = Task(y, *penalties(xp, model, column_energy, options), start, None)
            fit = given.search(engine, matrix, task, options)
    return Estimate(fit, model, marginals, doubt.review_status(engine, matrix, y, fit))
