"""A single-pixel camera: whole photographs from a quarter as many sums as they have pixels.

python examples/single_pixel_camera.py [--size 256] [--output single_pixel_camera.png]

The camera shows the scene one pattern of ±1 after another, and records one sum for each. Its matrix
would take 4 GB; as an operator it is a few lines of JAX. The recovery is written for one image, and
`jax.vmap` maps it over the images, each of which has its own patterns. The photographs are
scikit-learn's, by vultilion and danielbuechele on Flickr, under CC BY 2.0.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image
from scipy.linalg import hadamard
from sklearn.datasets import load_sample_image

import ampx

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=256, choices=[128, 256, 512])
parser.add_argument("--output", default="single_pixel_camera.png")
args = parser.parse_args()
size, p, q = args.size, args.size**2, args.size**2 // 4
WALSH = jnp.asarray(hadamard(size) / np.sqrt(size), jnp.float32)


def wavelet_step(length: int) -> np.ndarray:
    """One level of Daubechies's wavelet with four taps, as an orthogonal matrix."""
    low = np.array([1 + 3**0.5, 3 + 3**0.5, 3 - 3**0.5, 1 - 3**0.5]) / 32**0.5
    filters = (np.pad(taps, (0, length - 4)) for taps in (low, low[::-1] * [1, -1, 1, -1]))
    return np.array([np.roll(f, shift) for f in filters for shift in range(0, length, 2)], "f4")


def to_image(x: jax.Array) -> jax.Array:
    """From the wavelet pyramid, laid out as one square with the coarsest level in its corner."""
    image = x.reshape(*x.shape[:-1], size, size)
    for n in 2 ** np.arange(3, size.bit_length()):
        step = wavelet_step(n)
        image = image.at[..., :n, :n].set(step.T @ image[..., :n, :n] @ step)
    return image


def shoot(image: jax.Array, mask: jax.Array, chosen: jax.Array) -> jax.Array:
    """The sums under q patterns: the chosen Walsh functions, times one mask of signs."""
    return (WALSH @ (image * mask) @ WALSH).reshape(*image.shape[:-2], p)[..., chosen]


def recover(y: jax.Array, mask: jax.Array, chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
    def forward(x: jax.Array) -> jax.Array:
        return shoot(to_image(x), mask, chosen)

    def adjoint(sums: jax.Array) -> jax.Array:
        like = jax.ShapeDtypeStruct((*sums.shape[:-1], p), sums.dtype)
        return jax.linear_transpose(forward, like)(sums)[0]

    belief = ampx.posterior(ampx.Operator(forward, adjoint, (q, p)), y, grid=(size, size))
    return to_image(belief.mean), to_image(adjoint(y)) * (p / q)


def photograph(name: str) -> np.ndarray:
    square = Image.fromarray(load_sample_image(name)[:, 100:527]).convert("L")
    return np.asarray(square.resize((size, size)), np.float32) / 255


photos = jnp.stack([photograph("flower.jpg"), photograph("china.jpg")])
rng = np.random.default_rng(0)
masks = rng.choice(np.array([-1, 1], np.float32), photos.shape)
chosen = np.stack([rng.choice(p, q, replace=False) for _ in photos])
y = jax.vmap(shoot)(photos, masks, chosen) + 0.01 * rng.standard_normal(chosen.shape, np.float32)

recovered, projected = jax.jit(jax.vmap(recover))(y, masks, chosen)

psnr = -10 * np.log10(np.mean((recovered - photos) ** 2, axis=(1, 2)))
figure = Figure(figsize=(10, 7), layout="constrained")
for i, row in enumerate(figure.subplots(len(photos), 3)):
    titles = "original", "the patterns, weighted by their sums", f"recovered: {psnr[i]:.1f} dB"
    for axes, title, images in zip(row, titles, (photos, projected, recovered), strict=True):
        axes.imshow(images[i], cmap="gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
figure.savefig(args.output, dpi=110)
print("PSNR", *(f"{value:.1f}" for value in psnr))
