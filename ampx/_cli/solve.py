"""Solve for the measurements in a file."""

import argparse
import math
import time

import numpy as np

import ampx
from ampx._api import check
from ampx._api.result import Result
from ampx._api.solve import collect_parameters, solve_quietly
from ampx._base.status import ADVICE, Status
from ampx._cli import export, flags, inputs, store, terminal
from ampx._cli.table import Table

add_arguments = flags.add_arguments


def run(args: argparse.Namespace) -> int:
    flags.check_combination(args)
    outputs = flags.check_outputs(args)
    A, _, atom_names = inputs.matrix(args)
    y, signal_names, _ = inputs.measurements(args, A)
    (q, p), n = A.shape[-2:], math.prod(check.batch_shape(A, y))
    if args.shape and math.prod(args.shape) != p:
        raise ValueError(f"--shape has {math.prod(args.shape)} pixels, but A has {p} columns")
    if args.output.suffix.lower() == ".mat" and 8 * n * p >= store.MAT_VARIABLE_BYTES:
        raise ValueError(f"{args.output}: the result is too large for a .mat file: write .npz")

    rho, init, kappa = (inputs.by_atom(args, flag, p) for flag in ("rho", "init", "kappa"))
    stated = {"sigma": args.sigma, "kappa": kappa, "slab_std": args.slab_std}
    stated = {name: value for name, value in stated.items() if value is not None}
    common = {"nonneg": args.nonneg, "backend": args.backend, "engine": args.engine}
    common["progress"] = terminal.shows_progress()

    prior = store.load_prior(args.prior) if args.prior else ampx.Prior()
    with terminal.telling_of_compilation(args.backend, args.engine):
        started = time.perf_counter()
        prior = (ampx.fit_prior(A, y, **common) if args.fit_prior else prior)._replace(**stated)
        if args.save_prior:
            store.save(args.save_prior, prior)
        parameters = collect_parameters(args.lam, rho, prior if rho is None else None, init)
        limits = {"max_support": args.max_support, "max_iter": args.max_iter}
        result = solve_quietly(A, y, parameters, method=args.method, **limits, **common)
        seconds = time.perf_counter() - started

    x = result.x.reshape(n, p)
    if args.output.suffix.lower() == ".csv":
        named = signal_names is not None and len(signal_names) == n  # A stack of A adds signals.
        export.save_csv(args.output, Table(x, signal_names if named else None, atom_names))
    else:
        store.save(args.output, result)
    print(f"{n:,} signal{'s' * (n != 1)}, A {q} × {p}, {x.dtype}: {seconds:.2f} s", end=" ")
    print(f"on {result.backend} ({result.engine})")
    _summarise(result)
    if args.plot:
        from ampx._cli import plots

        plots.signals(x, args.shape, args.plot)
    print("wrote", ", ".join(map(str, outputs)))
    return 0


def _summarise(result: Result) -> None:
    for status in Status:
        if count := np.count_nonzero(result.status == status):
            advice = f": {ADVICE[status]}" if status in ADVICE else ""
            print(f"  {count:,} {status.name}{advice}")
    solved = result.status != Status.NONFINITE
    if np.any(solved):
        medians = f"  median: {np.median(result.support.sum(axis=-1)[solved]):g} atoms"
        medians += f", cost {np.median(result.cost[solved]):.6g}"
        if result.sigma is not None:
            medians += f", sigma {np.median(result.sigma[solved]):.3g}"
        print(medians)
