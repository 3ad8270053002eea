"""Recover a photograph from a quarter as many measurements as pixels, block by block.

python examples/photo_blocks.py [SIZE] [OUTPUT.png]

A block is nearly sparse in the DCT, and its large coefficients lie next to each other. `grid` lets
ampx use that, and `std` says where the answer is unsure.
"""

import sys

import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.fft import dctn, idctn
from sklearn.datasets import load_sample_image

import ampx

SIDE = 32  # of a block
count = max(1, int(sys.argv[1]) // SIDE) if len(sys.argv) > 1 else 12  # blocks along an edge
output = sys.argv[2] if len(sys.argv) > 2 else "photo_blocks.png"
size, rng = count * SIDE, np.random.default_rng(0)

square = Image.fromarray(load_sample_image("flower.jpg")[:, 100:527]).convert("L")
photo = np.asarray(square.resize((size, size)), np.float32) / 255
blocks = photo.reshape(count, SIDE, count, SIDE).swapaxes(1, 2)

# The camera takes random sums of a block's pixels. A is the same camera, seen from the DCT.
patterns = rng.standard_normal((SIDE * SIDE // 4, SIDE, SIDE), np.float32) / (SIDE / 2)
y = np.tensordot(blocks, patterns, axes=([2, 3], [1, 2]))
y += 0.01 * rng.standard_normal(y.shape, np.float32)
A = dctn(patterns, axes=(1, 2), norm="ortho").reshape(len(patterns), -1)


def picture(coefficients: np.ndarray) -> np.ndarray:
    pixels = idctn(coefficients.reshape(blocks.shape), axes=(2, 3), norm="ortho")
    return np.asarray(pixels).swapaxes(1, 2).reshape(size, size)


on_grid = ampx.posterior(A, y, grid=(SIDE, SIDE))
answers = {"without a grid": ampx.posterior(A, y), "on the grid": on_grid}

figure = Figure(figsize=(13, 3.4), layout="constrained")
original, *panels, doubt = figure.subplots(1, 4)
original.imshow(photo, cmap="gray", vmin=0, vmax=1)
original.set_title("original")
for axes, (name, answer) in zip(panels, answers.items(), strict=True):
    recovered = picture(answer.mean)
    psnr = -10 * np.log10(np.mean((recovered - photo) ** 2))
    axes.imshow(recovered, cmap="gray", vmin=0, vmax=1)
    axes.set_title(f"{name}: {psnr:.1f} dB")
    print(f"PSNR {name} {psnr:.1f}")
figure.colorbar(doubt.imshow(np.sqrt(np.mean(on_grid.std**2, axis=-1)), cmap="magma", vmin=0))
doubt.set_title("a pixel's error, as ampx expects it")
for axes in (original, *panels, doubt):
    axes.set_axis_off()
figure.savefig(output, dpi=110)
