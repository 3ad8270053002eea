"""ampx beside its peers: the same data, two threads each, whole warm calls, interleaved.

python benchmarks/speed.py [--only WORDS ...] [--manual] [--plot FILE.png]

A ratio is the median of the pairs' ratios. With AMPX_BACKEND=cupy (or jax on a GPU machine), the
rows that name no backend run there, transfers included.
"""

import argparse
import os
import sys
import time
import warnings
from typing import Any, NamedTuple

os.environ.setdefault("AMPX_NUM_THREADS", "2")
os.environ.setdefault("OMP_NUM_THREADS", "2")

import numpy as np
import peers
import problems
from peers import Call
from problems import Problem
from races import FIRST, LAST, RACES, Race

import ampx


class Side(NamedTuple):
    milliseconds: float
    errors: dict[str, float]


def timed(call: Call) -> float:
    time.sleep(0.2)  # the other side's idle threads spin for a while
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def our_call(race: Race, problem: Problem, options: dict[str, Any]) -> Call:
    def solve(A: Any, y: Any) -> Any:
        return ampx.solve(A, y, **options).x

    if race.singly:
        prepared = ampx.prepare(problem.A)
        return lambda: [solve(prepared, row) for row in problem.y]
    if race.jit:
        import jax

        solve = jax.jit(solve)
    return lambda: np.asarray(solve(problem.A, problem.y))


def errors(x: np.ndarray, problem: Problem, race: Race) -> dict[str, float]:
    estimate = x if x.shape == problem.truth.shape else x @ problem.A.T
    mse = float(ampx.metrics.mse(estimate, problem.truth).mean())
    assert mse < 0.9 * np.mean(problem.truth**2), "this answer is no better than zeros"
    objective = {"lam": problem.lam, "rho": problem.rho, "weights": race.measured(problem)}
    objective["shared_support"] = problem.y.ndim == 3
    cost = float(ampx.metrics.cost(problem.A, problem.y, x, **objective).mean())
    return {"MSE": mse, "lost": problems.share_lost(estimate, problem.truth), "cost": cost}


def run(race: Race, seed: int, pairs: int) -> tuple[float, Side, Side]:
    problem = race.problem(seed).astype(race.dtype)
    options = race.arguments(problem)
    calls = our_call(race, problem, options), race.peer.make(problem, race)
    shape = *problem.y.shape[:-1], -1
    answers = [peers.dense(call()).reshape(shape) for call in calls]  # which also warms both up
    seconds = np.array([[timed(call) for call in calls] for _ in range(pairs)])
    ours, theirs = (
        Side(1e3 * float(np.median(times)) / len(x), errors(x, problem, race))
        for x, times in zip(answers, seconds.T, strict=True)
    )
    return float(np.median(seconds[:, 1] / seconds[:, 0])), ours, theirs


def draw(results: list[tuple[Race, Side, Side]], path: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for axes, title in zip(figure.subplots(1, 2), ("Table 1", "Digits"), strict=True):
        points = {}
        for race, ours, theirs in results:
            if race.name.startswith(f"{title},") and race.plotted:
                points["ampx" + race.name.removeprefix(f"{title},")] = ours
                points[race.peer.name] = theirs
        for (label, side), marker in zip(points.items(), "osD^vP*X<>", strict=False):
            style = {"s": 60, "c": "C0" if label.startswith("ampx") else "C1", "marker": marker}
            axes.scatter(side.milliseconds, side.errors["MSE"], label=label, **style)
        axes.set(xscale="log", yscale="log", xlabel="milliseconds a signal", ylabel="mean MSE")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set_title(f"{title}, float32, two threads")
        axes.margins(0.15)
        axes.grid(alpha=0.3, which="both")
        if points:
            axes.legend(fontsize=8, loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="the rows whose name holds one")
    parser.add_argument("--manual", action="store_true", help="print the table of performance.md")
    parser.add_argument("--pairs", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", help="draw error against time into this file")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* did not converge")

    races = [race for race in RACES if any(word in race.name for word in args.only)]
    if args.manual:
        races = [race for race in races if race.peer not in (FIRST, LAST)]
    columns = ["Work", "ms a signal", "Error", "Peer", "ms a signal", "Its error", "Speed"]
    columns += [] if args.manual else ["Floor"]
    print(f"| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
    results, missed = [], 0
    for race in races:
        ratio, ours, theirs = run(race, args.seed, args.pairs)
        results.append((race, ours, theirs))
        accurate = ours.errors[race.error] <= race.error_share * theirs.errors[race.error]
        met = ratio >= race.floor and accurate
        missed += not met
        for name, side in (race.name, ours), (race.peer.name, theirs):
            text = f"MSE {side.errors['MSE']:.2e}"
            if race.error == "cost":
                text += f", cost {side.errors['cost']:.4g}"
            elif race.error == "lost" and not args.manual:
                text += f", {side.errors['lost']:.1%} lost"
            print(f"| {name} | {side.milliseconds:.3g} | {text} ", end="")
        speed = f"**{ratio:.2f}×**" if ratio < 1 else f"{ratio:.2f}×"
        floor = "" if args.manual else f" {race.floor}×{'' if met else ' MISSED'} |"
        print(f"| {speed} |{floor}", flush=True)
    if args.plot:
        draw(results, args.plot)
    return missed


if __name__ == "__main__":
    sys.exit(main())
