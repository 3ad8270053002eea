"""Find which few of 120 similar spectra make up each pixel, and in which shares.

python examples/unmixing.py [PIXELS] [--output unmixing.png]

Non-negative least squares spreads a share over the spectra that look alike. `solve` picks among
them, and `posterior` says how sure that choice is.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import nnls

import ampx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("pixels", type=int, nargs="?", default=200)
parser.add_argument("--output", default="unmixing.png")
args, rng = parser.parse_args(), np.random.default_rng(0)

# Each spectrum is a slope with four absorption bands, as those of minerals are.
SPECTRA, PRESENT = 120, 3
microns = np.linspace(0.4, 2.5, 100)[:, None]
shape = 4, 1, SPECTRA
centre, width = rng.uniform(0.4, 2.5, shape), rng.uniform(0.05, 0.4, shape)
depth = rng.uniform(0, 0.4, shape)
absorbed = np.sum(depth * np.exp(-(((microns - centre) / width) ** 2)), axis=0)
A = (0.6 + rng.uniform(-0.1, 0.15, SPECTRA) * microns) * np.exp(-absorbed)

truth = np.zeros((args.pixels, SPECTRA))
for shares in truth:
    shares[rng.choice(SPECTRA, PRESENT, replace=False)] = rng.dirichlet(np.ones(PRESENT))
y = truth @ A.T + 0.005 * rng.standard_normal((args.pixels, len(A)))

belief = ampx.posterior(A, y, nonneg=True)
answers = {
    "nnls": np.array([nnls(A, pixel)[0] for pixel in y]),
    "solve": ampx.solve(A, y, nonneg=True).x,
    "posterior": belief.mean,
}

figure = Figure(figsize=(13, 3.4), layout="constrained")
library, *panels = figure.subplots(1, 4)
library.plot(microns, A, color="0.8", linewidth=0.5)
library.plot(microns, y[0], color="black")
library.set(title="the spectra, and one pixel", xlabel="wavelength (µm)", ylabel="reflectance")
for axes, (name, x) in zip(panels, answers.items(), strict=True):
    error = np.sum((x - truth) ** 2) / np.sum(truth**2)
    print(f"relative squared error of {name} {error:.4f}")
    shown = (truth > 0) | (x > 0.01)
    colour = belief.probability[shown] if name == "posterior" else np.ones(shown.sum())
    dots = axes.scatter(truth[shown], x[shown], 6, colour, cmap="viridis_r", vmin=0, vmax=1)
    axes.set(title=f"{name}: squared error {error:.1%}", xlabel="true share", ylabel="found")
figure.colorbar(dots, label="probability of being present")
figure.savefig(args.output, dpi=110)
