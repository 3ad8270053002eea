"""What a GPU would have to do for 256 digits in float32, counted here and for a release.

python benchmarks/device.py [--only WORD] [--a100 DEVICE.txtpb]

Nothing here runs on a GPU. Eager libraries launch about a kernel an operation, and wait at each
read by the host, so PyTorch's are counted on a CPU. XLA's compilation is timed in CPU-seconds. With
JAX's CUDA plugin installed, and XLA's description of an A100, it is also timed for that device.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import released

SIGNALS, GRID = 256, (28, 28)
A100_FLAGS = "--xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"


class Row(NamedTuple):
    name: str
    measure: str  # the function below
    job: str
    baseline: str | None = None  # the release's job that it is held against
    share: float = np.inf  # the most of that
    most: float = np.inf


ROWS = [
    Row("Operations, default method", "operations", "auto", "auto", share=1 / 5),
    Row("Operations, posterior on the grid", "operations", "posterior", most=20_000),
    Row("Compiling, default method", "compiling", "auto", "auto", share=1 / 3),
    Row("Compiling, posterior on the grid", "compiling", "posterior", "auto", share=1 / 10),
    Row("A100, default method", "a100", "auto", "auto", share=1 / 3),
    *(
        Row(f"A100, {job}", "a100", job)
        for job in ("paper", "stepwise", "thorough", "posterior", "gradient")
    ),
]


def call(job: str, A: Any) -> Callable[[Any], Any]:
    """A function from measurements to the estimate of x."""
    import ampx

    common: dict[str, Any] = {"nonneg": True, "engine": "portable"}
    if job == "posterior":
        return lambda y: ampx.posterior(A, y, grid=GRID, **common).mean
    if job == "gradient":
        import jax

        return jax.grad(lambda y: call("auto", A)(y).sum())
    if job != "auto":
        common |= {"method": job, "lam": 2e-4, "rho": 6e-3}
    return lambda y: ampx.solve(A, y, **common).x


def operations(job: str, data: Any, _: str) -> dict[str, float]:
    """Views are not counted, since they launch nothing."""
    import torch
    from torch.utils._python_dispatch import TorchDispatchMode

    from ampx.backends import array_api

    counts = {"value": 0.0, "reads": 0.0}

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, _: Any, args: Any = (), named: Any = None
        ) -> Any:
            counts["reads"] += "_local_scalar_dense" in str(function)
            counts["value"] += not function.is_view
            return function(*args, **(named or {}))

    array_api.CPU_CHUNK_BYTES = 2**40  # one chunk, as on a GPU
    A, y = torch.asarray(data["A"]), torch.asarray(data["y"])
    with Counter():
        x = call(job, A)(y)
    return counts | {"lost": _lost(x.numpy(), data["truth"])}


def compiling(job: str, data: Any, _: str) -> dict[str, float]:
    import jax

    jax.numpy.zeros(1).block_until_ready()
    started = time.process_time()
    compiled = jax.jit(jax.vmap(call(job, data["A"]))).lower(data["y"]).compile()
    seconds = time.process_time() - started
    return {"value": seconds, "lost": _lost(np.asarray(compiled(data["y"])), data["truth"])}


def a100(job: str, data: Any, description: str) -> dict[str, float]:
    import jax
    from jax.experimental import topologies

    config = Path(description).read_text()
    (device,) = topologies.get_topology_desc(
        platform="cuda", topology="1x1x1", target_config=config
    ).devices
    y = jax.ShapeDtypeStruct(
        data["y"].shape, "float32", sharding=jax.sharding.SingleDeviceSharding(device)
    )
    started = sum(os.times()[:4])  # with the assembler, which is a child process
    jax.jit(jax.vmap(call(job, data["A"]))).lower(y).compile()
    return {"value": sum(os.times()[:4]) - started}


def _lost(x: Any, truth: Any) -> float:
    return float(np.mean(~(np.sum((x - truth) ** 2, axis=1) <= 0.05 * np.sum(truth**2, axis=1))))


def in_a_new_process(measure: str, job: str, files: list[str], old: bool) -> dict[str, float]:
    """Each figure gets a process of its own, so that no cache helps it."""
    environment = (released.environment() if old else dict(os.environ)) | {"JAX_PLATFORMS": "cpu"}
    if measure == "a100":
        environment["XLA_FLAGS"] = A100_FLAGS
    command = [sys.executable, __file__, "--measure", measure, job, *files]
    figures: dict[str, float] = json.loads(subprocess.check_output(command, env=environment))
    return figures


def describe(figures: dict[str, float]) -> str:
    text = f"{figures['value']:,.0f}" if "reads" in figures else f"{figures['value']:.1f} s"
    text += f", {figures['reads']:,.0f} reads" if "reads" in figures else ""
    return text + (f", {figures['lost']:.1%} lost" if "lost" in figures else "")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose name holds this")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--a100", default="", help="XLA's GpuTargetConfigProto for it, as text")
    parser.add_argument("--alone", action="store_true", help="leave the release out")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", ".* did not converge")
    if args.measure:
        measure, job, path, description = args.measure
        print(json.dumps(globals()[measure](job, dict(np.load(path)), description)))
        return 0

    import problems

    problem = problems.digits(SIGNALS, args.seed).astype(np.float32)
    path = released.folder().parent / "device-digits.npz"
    np.savez(path, A=problem.A, y=problem.y, truth=problem.truth)
    files, baselines, missed = [str(path), args.a100], {}, 0
    print(f"| Count | ampx | {released.FIRST} | Target |\n" + "|---" * 4 + "|")
    for row in (row for row in ROWS if args.only in row.name):
        if row.measure == "a100" and not (args.a100 and find_spec("jax_plugins")):
            print(f"| {row.name} | skipped: it needs --a100 and JAX's CUDA plugin | | |")
            continue
        ours, most, theirs = in_a_new_process(row.measure, row.job, files, False), row.most, ""
        if row.baseline and not args.alone:
            key = row.measure, row.baseline
            if key not in baselines:
                baselines[key] = in_a_new_process(*key, files, old=True)
            most, theirs = row.share * baselines[key]["value"], describe(baselines[key])
        met = ours["value"] <= most and ours.get("lost", 0) <= 0.05
        missed += not met
        target = (f"≤ {most:,.1f}" if most < np.inf else "") + ("" if met else " MISSED")
        print(f"| {row.name} | {describe(ours)} | {theirs} | {target} |", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main())
