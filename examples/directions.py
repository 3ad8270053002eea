"""Find the directions from which waves reach an antenna array.

python examples/directions.py [SCENES] [--output directions.png]

An atom is the array's complex response to one direction. The sources' amplitudes change from one
snapshot to the next, but their directions do not: the snapshots share a support. That separates
two sources that lie within one beam, without being told how many there are.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure

import ampx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("scenes", type=int, nargs="?", default=20)
parser.add_argument("--output", default="directions.png")
args, rng = parser.parse_args(), np.random.default_rng(0)

ANTENNAS, SNAPSHOTS = 16, 10
SOURCES = [-35, 8, 12, 41]  # in degrees; a beam is about 7° wide
degrees = np.arange(-60, 61)
# The antennas stand in a line, half a wavelength apart.
A = np.exp(1j * np.pi * np.outer(np.arange(ANTENNAS), np.sin(np.radians(degrees))))


def noise(*shape: int) -> np.ndarray:
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


present = np.isin(degrees, SOURCES)
truth = noise(args.scenes, SNAPSHOTS, len(degrees)) * present
y = truth @ A.T + 0.1 * noise(args.scenes, SNAPSHOTS, ANTENNAS)

result = ampx.solve(A, y, shared_support=True)
print("directions in the first scene:", *degrees[result.support[0]])
print(f"share of scenes with every direction right {(result.support == present).all(1).mean():.2f}")

beam, found, true = (
    np.sqrt(np.mean(np.abs(x[0]) ** 2, axis=0)) for x in (y @ A.conj() / ANTENNAS, result.x, truth)
)
figure = Figure(figsize=(9, 3.6), layout="constrained")
axes = figure.subplots()
axes.plot(degrees, beam, color="0.6", label="beamformer")
axes.vlines(degrees, 0, found, linewidth=2, label="ampx")
axes.plot(degrees[present], true[present], "o", color="C1", mfc="none", label="true")
axes.set(xlabel="direction (degrees)", ylabel="RMS amplitude", ylim=(0, None))
axes.legend()
figure.savefig(args.output, dpi=110)
