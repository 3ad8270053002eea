"""Operators, sparse matrices and missing pixels, in float64, each beside a tuned peer.

python benchmarks/operators.py [--only WORD] [--seeds 3] [--cpu-time]

Each figure is pooled over the seeds and printed beside its target. A miss makes the exit status 1.
An error is ‖x − x₀‖² / ‖x₀‖², and "tuned" means with the weight that is best against the truth.
"""

import argparse
import itertools
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import operator_problems as cases
from images import PHOTOGRAPHS
from operator_problems import Problem, error, psnr
from posterior import Row

import ampx

TIMED_PAIRS = 5
SIGMA = 0.01
PHOTOS = ("camera", "astronaut")


def operator(problem: Problem) -> ampx.Operator:
    return ampx.Operator(problem.forward, problem.adjoint, (problem.y.size, problem.x.size))


def timed(args: argparse.Namespace, function: Callable[..., Any], *given: Any, **named: Any) -> Any:
    """The result of a call, and its seconds."""
    clock = time.process_time if args.cpu_time else time.perf_counter
    start = clock()
    return function(*given, **named), clock() - start


def dct(args: argparse.Namespace) -> Iterator[Row]:
    errors, seconds = [], []
    for problem in map(cases.dct_rows, range(args.seeds)):
        for _ in range(TIMED_PAIRS):
            result, ours = timed(args, ampx.solve, operator(problem), problem.y)
            x, theirs = timed(args, cases.spgl1, problem)
            seconds.append((ours, theirs))
        errors.append((error(problem, result.x), error(problem, x)))
    ours, theirs = np.mean(errors, axis=0)
    yield Row(f"DCT rows: error (SPGL1 given σ: {theirs:.2g})", ours, most=theirs / 2)
    ours, theirs = np.median(seconds, axis=0)
    yield Row(f"DCT rows: seconds (SPGL1: {theirs:.2g})", ours, most=theirs)


def photo(args: argparse.Namespace) -> Iterator[Row]:
    for name in PHOTOS:
        figures = []
        for seed in range(args.seeds):
            problem = cases.whole_photo(seed, name)
            belief, seconds = timed(
                args, ampx.posterior, operator(problem), problem.y, grid=problem.grid
            )
            peers = (
                cases.tuned(problem, peer, 200) for peer in (cases.fista, cases.total_variation)
            )
            figures.append([*(psnr(problem, x) for x in (belief.mean, *peers)), seconds])
        ours, fista, variation, seconds = np.mean(figures, axis=0)
        beside = f"tuned FISTA: {fista:.1f}, tuned total variation: {variation:.1f}"
        yield Row(f"Whole photo, {name}: PSNR ({beside})", ours, least=round(fista + 2, 2))
        yield Row(f"Whole photo, {name}: seconds", seconds)


def stars(args: argparse.Namespace) -> Iterator[Row]:
    figures = []
    for problem in map(cases.stars, range(args.seeds)):
        result, seconds = timed(args, ampx.solve, operator(problem), problem.y, nonneg=True)
        peer = cases.tuned(problem, steps=1500, weights=2.0 ** np.arange(1, -7, -0.5))
        figures.append((error(problem, result.x), error(problem, peer), seconds))
    ours, theirs, seconds = np.mean(figures, axis=0)
    yield Row(f"Stars: error (tuned non-negative FISTA: {theirs:.2g})", ours, most=theirs)
    yield Row("Stars: seconds", seconds)


def sparse(args: argparse.Namespace) -> Iterator[Row]:
    figures = []
    for problem in map(cases.sparse_matrix, range(args.seeds)):
        result, seconds = timed(args, ampx.solve, problem.matrix, problem.y)
        columns, told = problem.matrix[:, problem.x != 0].toarray(), np.zeros_like(problem.x)
        told[problem.x != 0] = np.linalg.lstsq(columns, problem.y)[0]
        peer = cases.tuned(problem, steps=200)
        figures.append([*(error(problem, x) for x in (result.x, told, peer)), seconds])
    ours, told, theirs, seconds = np.mean(figures, axis=0)
    beside = f"a fit on the true support: {told:.2g}, tuned FISTA: {theirs:.2g}"
    yield Row(f"Sparse matrix: error ({beside})", ours, most=2 * told)
    yield Row("Sparse matrix: seconds", seconds, most=10)


def patches(args: argparse.Namespace) -> Iterator[Row]:
    figures = [_patches(seed, name) for seed in range(args.seeds) for name in PHOTOGRAPHS]
    sparse, mean, plain, scaled = np.mean(figures, axis=0)
    name = "Masked patches, given σ"
    yield Row(f"{name}: PSNR of solve (tuned ompMask: {plain:.2f})", sparse, least=round(plain, 2))
    yield Row(
        f"{name}: PSNR of posterior (ompMask with its atoms' scale tuned too: {scaled:.2f})",
        mean,
        least=round(scaled, 2),
    )


def _patches(seed: int, name: str) -> list[float]:
    """ompMask takes masked atoms to have norm 1. So it needs tiles with their means removed, which
    both sides get, and it gains from atoms that are a little too long."""
    import spams

    A, tiles, noisy, measured = cases.masked_patches(seed, name)
    level = np.mean(noisy, axis=1, where=measured, keepdims=True)
    y, fortran = (noisy - level) * measured, np.asfortranarray

    def quality(x: np.ndarray) -> float:
        return float(-10 * np.log10(np.mean((x @ A.T + level - tiles) ** 2)))

    def peer(scale: float) -> float:
        given = fortran(y.T), fortran(scale * A), fortran(measured.T)
        settings = itertools.product((3e-4, 1e-3, 2e-3, 4e-3, 1e-2), (3, 5, 8, 12, 16, 32))
        answers = (spams.ompMask(*given, lambda1=rho / 2, L=k, eps=0.0) for rho, k in settings)
        return max(quality(scale * x.toarray().T) for x in answers)

    options = {"weights": measured, "prior": ampx.Prior(sigma=SIGMA)}
    ours = ampx.solve(A, y, **options).x, ampx.posterior(A, y, **options).mean
    theirs = [peer(scale) for scale in (1.0, 1.05, 1.1, 1.15, 1.2)]
    return [*map(quality, ours), theirs[0], max(theirs)]


def others(args: argparse.Namespace) -> Iterator[Row]:
    """Photos behind operators on which message passing diverges. These have no target."""
    makers = {
        "Fourier samples": cases.fourier_photo,
        "Missing pixels": cases.missing_pixels,
        "Blur": cases.blurred_photo,
    }
    for name, make in makers.items():
        figures = []
        for seed in range(args.seeds):
            problem = make(seed, side=128)
            belief = ampx.posterior(operator(problem), problem.y, grid=problem.grid)
            result = ampx.solve(operator(problem), problem.y, grid=problem.grid)
            answers = belief.mean, result.x, cases.tuned(problem, steps=300)
            figures.append([psnr(problem, x) for x in answers])
        mean, sparse, fista = np.mean(figures, axis=0)
        yield Row(
            f"{name}: PSNR of posterior (solve: {sparse:.1f}, tuned FISTA: {fista:.1f})", mean
        )


def main() -> int:
    sections = dct, photo, stars, sparse, patches, others
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=[section.__name__ for section in sections])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* did not converge")

    def rows() -> Iterator[Row]:
        for section in sections:
            if args.only in (None, section.__name__):
                yield from section(args)
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
        yield Row("The most memory at any time, the peers' included: GB", peak, most=2)

    missed = False
    print("| Figure | Measured | Target |\n|---|---|---|")
    for row in rows():
        print(row, flush=True)
        missed |= row.missed()
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
