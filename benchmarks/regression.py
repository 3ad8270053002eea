"""`AMPRegressor` beside `LassoCV`, by the squared error of predictions on held-out rows.

python benchmarks/regression.py [--riboflavin riboflavin.npz] [--seeds 10]

A seed draws the data or their split. Each figure is a mean error over the seeds, divided by that
of `LassoCV`. A miss makes the exit status 1.
"""

import argparse
import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import correlated_problems as problems
import numpy as np
from correlated_problems import Floats, Regression
from report import Row, Skipped, report

from ampx.sklearn import AMPRegressor


def ratios(make: Callable[[int], Regression], seeds: int) -> Floats:
    """The errors of the sparse answer and of the average, over that of the lasso."""
    errors = []
    for problem in map(make, range(seeds)):
        models = AMPRegressor(), AMPRegressor(average=True)
        ours = [model.fit(problem.X, problem.y).coef_ for model in models]
        found = problems.lasso_cv(problem), *ours
        errors.append([problems.prediction_error(problem, coef) for coef in found])
    lasso, *others = np.mean(errors, axis=0)
    return np.array(others) / lasso


def row(name: str, figures: Floats, most: float = np.inf) -> Row:
    sparse, averaged = figures
    return Row(f"{name}: `average=True` (the sparse answer: {sparse:.3g})", averaged, most=most)


def simulated(args: argparse.Namespace) -> Iterator[Row]:
    table = []
    for correlation, snr in itertools.product((0.35, 0.7, 0.9), (0.25, 1, 2, 6)):
        table.append(ratios(functools.partial(problems.simulated, snr, correlation), args.seeds))
        yield row(f"Simulated, correlation {correlation}, SNR {snr}", table[-1])
    yield row("Simulated, on average", np.mean(table, axis=0), most=1)


def diabetes(args: argparse.Namespace) -> Iterator[Row]:
    yield row("Diabetes with interactions", ratios(problems.diabetes, args.seeds), most=1.02)


def riboflavin(args: argparse.Namespace) -> Iterator[Row | Skipped]:
    if args.riboflavin is None:
        yield Skipped("Riboflavin", "--riboflavin")
        return
    make = functools.partial(problems.riboflavin, args.riboflavin)
    yield row("Riboflavin", ratios(make, args.seeds), most=1.3)


def main() -> int:
    sections = simulated, diabetes, riboflavin
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--riboflavin", type=Path, help="the data of R's hdi: an NPZ with X and y")
    parser.add_argument("--only", choices=[section.__name__ for section in sections])
    parser.add_argument("--seeds", type=int, default=10)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* did not converge")
    chosen = (section for section in sections if args.only in (None, section.__name__))
    return report(row for section in chosen for row in section(args))


if __name__ == "__main__":
    sys.exit(main())
