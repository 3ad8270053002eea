"""A picture for the tests of `ampx.imaging`."""

import numpy as np


def scene(shape):
    """Slopes, stripes and an ellipse, from 0 to 1."""
    down, across = np.indices(shape)
    u, v = down / shape[0], across / shape[1]
    ellipse = np.clip((0.3 - np.hypot(u - 0.45, v - 0.4)) * min(shape), 0, 1)
    return 0.1 + 0.3 * v + 0.4 * ellipse + 0.1 * (u > 0.75) * (1 + np.sin(across * 0.9))


def psnr(image, truth):
    """In dB, for a peak of 1."""
    return -10 * np.log10(np.mean(np.abs(np.asarray(image) - truth) ** 2) + 1e-30)
