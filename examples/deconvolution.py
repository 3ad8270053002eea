"""Recover the spikes under a Ricker wavelet, as in a seismic trace.

python examples/deconvolution.py [TRACES] [--output deconvolution.png]

Shifts of the wavelet by one sample are nearly the same atom. `solve` commits to a place for each
spike; the band around the mean of `posterior` shows where the trace cannot settle it.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import ampx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("traces", type=int, nargs="?", default=50)
parser.add_argument("--output", default="deconvolution.png")
args, rng = parser.parse_args(), np.random.default_rng(0)

HERTZ = 25
seconds = 0.004 * np.arange(200)
phase = (np.pi * HERTZ * (seconds[:, None] - seconds)) ** 2
A = (1 - 2 * phase) * np.exp(-phase)  # column j is the wavelet, centred on sample j

shape = args.traces, len(seconds)
truth = np.where(rng.random(shape) < 0.06, rng.standard_normal(shape), 0)
y = truth @ A.T + 0.03 * rng.standard_normal(shape)

result, belief = ampx.solve(A, y), ampx.posterior(A, y)
for name, x in ("solve", result.x), ("posterior", belief.mean):
    print(f"relative squared error of {name} {np.sum((x - truth) ** 2) / np.sum(truth**2):.4f}")

shown = np.argsort(belief.expected_error)[args.traces * 3 // 4]  # one of the harder traces
figure = Figure(figsize=(10, 6), layout="constrained")
trace, sparse, averaged = figure.subplots(3, sharex=True)
trace.plot(seconds, y[shown], color="black")
trace.set_title("the trace")
sparse.vlines(seconds, 0, result.x[shown], linewidth=2)
sparse.set_title("solve")
mean, std = belief.mean[shown], belief.std[shown]
averaged.fill_between(seconds, mean - 2 * std, mean + 2 * std, step="mid", alpha=0.3)
averaged.vlines(seconds, 0, mean, linewidth=2)
averaged.set(title="posterior: the mean, and two standard deviations", xlabel="time (s)")
spikes = truth[shown] != 0
for axes in sparse, averaged:
    axes.axhline(0, color="0.7", linewidth=0.5)
    axes.plot(seconds[spikes], truth[shown, spikes], "o", color="C1", mfc="none", label="true")
sparse.legend()
figure.savefig(args.output, dpi=110)
