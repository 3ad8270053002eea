"""Fill in a photograph of which half the pixels are lost, and a few scratches too.

python examples/inpainting.py [--size 256] [--output inpainting.png]

Each overlapping patch is a sparse sum of cosines. `weights` says which of its pixels were measured,
so one matrix serves all patches, and the estimates of a pixel are averaged. The photograph is
scikit-learn's flower.jpg, by vultilion on Flickr, under CC BY 2.0.
"""

import argparse

import numpy as np
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy.fft import idct
from sklearn.datasets import load_sample_image

import ampx

SIDE, STRIDE, SIGMA = 8, 4, 0.01

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, help="of the photograph, in pixels")
parser.add_argument("--output", default="inpainting.png")
args = parser.parse_args()
size, rng = max(SIDE, args.size // STRIDE * STRIDE), np.random.default_rng(0)

square = Image.fromarray(load_sample_image("flower.jpg")[:, 100:527]).convert("L")
photo = np.asarray(square.resize((size, size)), np.float32) / 255
measured = rng.random(photo.shape) < 0.5
measured[size // 3 :: size // 3] = measured[:, size // 2] = False
damaged = np.where(measured, photo + SIGMA * rng.standard_normal(photo.shape, np.float32), np.nan)


def patches(image: np.ndarray) -> np.ndarray:
    return sliding_window_view(image, (SIDE, SIDE))[::STRIDE, ::STRIDE].reshape(-1, SIDE * SIDE)


# A photograph has more of the slow cosines than of the quick ones. Shorter atoms for the quick ones
# say so, because all coefficients have one prior.
cosines = idct(np.eye(SIDE, dtype=np.float32), axis=0, norm="ortho")
frequency = np.hypot(*np.indices((SIDE, SIDE), np.float32)).ravel()
A = np.kron(cosines, cosines) / (1 + frequency) ** 2

belief = ampx.posterior(A, patches(damaged), weights=patches(measured), prior=ampx.Prior(SIGMA))

pixel = patches(np.arange(photo.size).reshape(photo.shape)).ravel()
restored = np.bincount(pixel, (belief.mean @ A.T).ravel()) / np.bincount(pixel)
restored = restored.reshape(photo.shape)
psnr = -10 * np.log10(np.mean((restored - photo) ** 2))

figure = Figure(figsize=(10, 3.6), layout="constrained")
panels = {
    "original": photo,
    "measured": np.nan_to_num(damaged),
    f"restored: {psnr:.1f} dB": restored,
}
for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(args.output, dpi=110)
print(f"PSNR {psnr:.1f}")
