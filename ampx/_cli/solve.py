"""Solve for the measurements in a file."""

import argparse
import math
import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import ampx
from ampx._api import check
from ampx._api.result import Result
from ampx._api.solve import collect_parameters, solve_quietly
from ampx._base.records import Array
from ampx._base.status import ADVICE, Status
from ampx._cli import options, read, store, text

_FILES = ("A", "Y", "both", "none")
_PICTURES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    # Let "--rho -1e-3" through: before Python 3.13, argparse takes that number for a flag.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    parser.epilog = "Files are .npy, .npz, .mat, CSV or TSV. FILE:NAME picks a variable."
    parser.add_argument("A", metavar="A_FILE", help="the matrix, q × p")
    parser.add_argument("y", metavar="Y_FILE", help="the measurements, q for each signal")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE", help=".npz or .mat")
    add("--save-prior", type=Path, metavar="FILE", help="keep what --fit-prior learned")
    add("--plot", type=Path, metavar="FILE.png", help="draw the first signals")
    add("--shape", type=_shape, metavar="HxW", help="draw them as images, such as 28x28")

    add = parser.add_argument_group("objective (by default estimated for each signal)").add_argument
    add("--rho", metavar="NUMBER|FILE", help="the price of an atom, or of each")
    add("--lam", type=float, help="the weight of the ridge term; needs --rho")
    add("--sigma", type=float, help="the noise's standard deviation")
    add("--kappa", metavar="NUMBER|FILE", help="the probability of an atom, or of each")
    add("--slab-std", type=float, help="the RMS of the non-zero coefficients")
    add("--fit-prior", action="store_true", help="learn one prior from all the signals first")
    add("--prior", type=Path, metavar="FILE", help="use a prior from --save-prior")
    add("--nonneg", action="store_true", help="keep x ≥ 0")

    group = parser.add_argument_group("search")
    add = group.add_argument
    add("--method", choices=check.METHODS, default="auto")
    add("--init", metavar="FILE", help="a support or an x to start from, such as result.npz:x")
    add("--max-support", type=int, metavar="K")
    add("--max-iter", type=int, metavar="N")
    add("--dtype", choices=("float32", "float64"), help="default: that of the files")
    options.add_where(group)

    add = parser.add_argument_group("where a file can be read in two ways").add_argument
    add("--signals", choices=("rows", "columns"), help="how they lie in Y_FILE")
    add("--decimal", choices=("point", "comma"), help="the decimal mark of text files")
    add("--header", choices=_FILES, help="which text files have numbers as column names")
    add("--index", choices=_FILES, help="which text files have numbers as row names")


def _shape(argument: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d+)[x×,](\d+)", argument.lower())):
        raise argparse.ArgumentTypeError(f"expected a shape such as 28x28, got {argument!r}")
    return int(match[1]), int(match[2])


def run(args: argparse.Namespace) -> int:
    _check_flags(args)
    A = _read(args, args.A, "A")
    check.matrix_shape(A)
    q, p = A.shape[-2:]
    y = _as_rows(_read(args, args.y, "Y"), q, args)
    n = math.prod(check.batch_shape(A, y))
    if args.shape and math.prod(args.shape) != p:
        raise ValueError(f"--shape has {math.prod(args.shape)} pixels, but A has {p} columns")
    if args.output.suffix.lower() == ".mat" and 8 * n * p >= store.MAT_VARIABLE_BYTES:
        raise ValueError(f"{args.output}: the result is too large for a .mat file: write .npz")

    def by_atom(argument: str | None) -> Any:
        if argument is None:
            return None
        try:
            return float(argument)
        except ValueError:
            array = _read(args, argument, "")
            return array.reshape(p) if array.size == p else array

    rho, init = by_atom(args.rho), by_atom(args.init)
    stated = {"sigma": args.sigma, "kappa": by_atom(args.kappa), "slab_std": args.slab_std}
    stated = {name: value for name, value in stated.items() if value is not None}
    common = {"nonneg": args.nonneg, "backend": args.backend, "engine": args.engine}
    common["progress"] = sys.stderr.isatty()

    started = time.perf_counter()
    prior = store.load_prior(args.prior) if args.prior else ampx.Prior()
    prior = (ampx.fit_prior(A, y, **common) if args.fit_prior else prior)._replace(**stated)
    if args.save_prior:
        store.save(args.save_prior, prior)
    parameters = collect_parameters(args.lam, rho, prior if rho is None else None, init)
    limits = {"max_support": args.max_support, "max_iter": args.max_iter}
    result = solve_quietly(A, y, parameters, method=args.method, **limits, **common)
    seconds = time.perf_counter() - started

    store.save(args.output, result)
    print(f"{n:,} signal{'s' * (n != 1)}, A {q} × {p}, {result.x.dtype}: {seconds:.2f} s", end=" ")
    print(f"on {result.backend} ({result.engine})")
    _summarise(result)
    if args.plot:
        from ampx._cli import plots

        plots.signals(result.x.reshape(n, p), args.shape, args.plot)
    print("wrote", ", ".join(map(str, _outputs(args))))
    return 0


def _outputs(args: argparse.Namespace) -> list[Path]:
    return [path for path in (args.output, args.save_prior, args.plot) if path]


def _check_flags(args: argparse.Namespace) -> None:
    names = ("sigma", "kappa", "slab_std", "prior")
    prior_flags = [name for name in names if getattr(args, name) is not None]
    prior_flags += ["fit_prior"] * args.fit_prior
    if args.rho is not None and prior_flags:
        flag = prior_flags[0].replace("_", "-")
        raise ValueError(f"--rho states the objective, and --{flag} derives one: give only one")
    if args.lam is not None and args.rho is None:
        raise ValueError("--lam needs --rho; or leave both out, and have them estimated")
    if args.fit_prior and args.prior:
        raise ValueError("give --fit-prior or --prior, not both")
    if args.save_prior and not args.fit_prior:
        raise ValueError("--save-prior needs --fit-prior")
    if args.shape and not args.plot:
        raise ValueError("--shape needs --plot")

    inputs = (args.A, args.y, args.rho, args.kappa, args.prior)
    taken = {read.split_name(str(argument))[0].resolve() for argument in inputs if argument}
    for path in _outputs(args):
        store.check_writable(path, _PICTURES if path is args.plot else (".npz", ".mat"))
        if path.resolve() in taken:
            raise ValueError(f"{path} is an input or another output, and would be lost: rename it")
        taken.add(path.resolve())
    if args.plot:
        import matplotlib  # noqa: F401


def _read(args: argparse.Namespace, argument: str, role: str) -> Array:
    def applies(files: str | None) -> bool | None:
        return None if files is None or not role else files in (role, "both")

    decimal = {"point": ".", "comma": ",", None: None}[args.decimal]
    layout = text.Layout(decimal, applies(args.header), applies(args.index))
    array = check.real_array(argument, read.read_array(argument, layout))
    return array.astype(args.dtype, copy=False) if args.dtype and role else array


def _as_rows(y: Array, q: int, args: argparse.Namespace) -> Array:
    if y.ndim != 2:
        return y
    fits = [way for way, length in zip(("columns", "rows"), y.shape, strict=True) if length == q]
    size = f"{args.y} is {y.shape[0]} × {y.shape[1]}, and A has {q} rows"
    if not fits:
        raise ValueError(f"{size}: each signal needs {q} measurements")
    if args.signals is not None and args.signals not in fits:
        raise ValueError(f"{size}: its signals cannot be {args.signals}")
    if args.signals is None and len(fits) == 2 and q > 1:
        raise ValueError(f"{size}: pass --signals rows or --signals columns")
    return y.T if (args.signals or fits[0]) == "columns" else y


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
