"""MRI: a complex slice of a head, from a fifth of its k-space.

python examples/mri.py [--size 256] [--output mri.png]

The scanner samples the Fourier transform along lines through its centre. The slice is the one in
Matplotlib's sample data. It has only magnitudes, so the phase and the noise are simulated.
"""

import argparse

import numpy as np
from matplotlib.cbook import get_sample_data
from matplotlib.figure import Figure

from ampx import imaging

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, choices=[64, 128, 256])
parser.add_argument("--output", default="mri.png")
args = parser.parse_args()
size, rng = args.size, np.random.default_rng(0)

with get_sample_data("s1045.ima.gz") as file:
    head = np.frombuffer(file.read(), ">u2").reshape(size, 256 // size, size, -1).mean(axis=(1, 3))
down, across = np.indices(head.shape) / size - 0.5
truth = head / head.max() * np.exp(1j * (2 * across + 4 * down**2))

# Frequency zero is at [0, 0], so the lines' negative indices wrap around, as they should.
mask = np.zeros(truth.shape, bool)
angles = np.linspace(0, np.pi, round(0.21 * size), endpoint=False)[:, None]
radii = np.arange(1 - size, size) / 2
mask[np.rint(radii * np.sin(angles)).astype(int), np.rint(radii * np.cos(angles)).astype(int)] = (
    True
)

A = imaging.fourier(mask)
y = A.forward(truth.ravel()) + 0.005 * rng.standard_normal((A.shape[0], 2)) @ [1, 1j]
images = {
    "zero-filled": A.adjoint(y).reshape(truth.shape),
    "recovered": imaging.recover(A, y, truth.shape).image,
}

panels = {"original": truth, f"{mask.mean():.0%} of k-space": np.fft.fftshift(mask)}
for name, image in images.items():
    psnr = -10 * np.log10(np.mean(np.abs(image - truth) ** 2))
    panels[f"{name}: {psnr:.1f} dB"] = image
    print(f"PSNR {name} {psnr:.1f}")
figure = Figure(figsize=(12, 3.3), layout="constrained")
for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
    axes.imshow(np.abs(image).astype(float), cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(args.output, dpi=90)
