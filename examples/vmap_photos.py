"""Undo camera shake in a batch of photographs: write the code for one, and map it with jax.vmap.

python examples/vmap_photos.py [--size 128] [--output vmap_photos.png]

Each photograph was shaken in its own direction, so its operator is made from a traced kernel. They
are parts of one by Rachel Michetti, under CC0.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from ampx import imaging

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=128, choices=[32, 64, 128])
parser.add_argument("--output", default="vmap_photos.png")
args = parser.parse_args()
size, shape = args.size, (args.size, args.size)

whole = np.asarray(Image.open(Path(__file__).with_name("coffee.png")).convert("L"), "f4") / 255
corners = (10, 80), (60, 170), (110, 130), (110, 30)
photos = jnp.stack([whole[top : top + size, left : left + size] for top, left in corners])
angles = jnp.linspace(0, jnp.pi, len(photos), endpoint=False)


def shake(angle: jax.Array) -> jax.Array:
    """A line across 9 × 9 pixels."""
    down, across = jnp.indices((9, 9), jnp.float32) - 4
    line = jnp.maximum(1 - jnp.abs(down * jnp.cos(angle) - across * jnp.sin(angle)), 0)
    return line / line.sum()


def shoot(photo: jax.Array, angle: jax.Array) -> jax.Array:
    return imaging.blur(shake(angle), shape).forward(photo.ravel())


def recover(y: jax.Array, angle: jax.Array) -> jax.Array:
    return imaging.recover(imaging.blur(shake(angle), shape), y, shape).image


y = jax.vmap(shoot)(photos, angles)
y += 0.005 * jax.random.normal(jax.random.key(0), y.shape)
rows = {"shaken": y.reshape(photos.shape), "recovered": jax.jit(jax.vmap(recover))(y, angles)}

figure = Figure(figsize=(10, 5.5), layout="constrained")
for row, (name, images) in zip(figure.subplots(2, len(photos)), rows.items(), strict=True):
    psnr = -10 * np.log10(np.mean((images - photos) ** 2, axis=(1, 2)))
    print(f"PSNR {name} {psnr.mean():.1f}")
    for axes, image, value in zip(row, images, psnr, strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=1)
        axes.set_title(f"{name}: {value:.1f} dB")
        axes.set_axis_off()
figure.savefig(args.output, dpi=80)
