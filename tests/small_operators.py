"""Problems for the tests of operators, small enough to be written out as matrices."""

import numpy as np
import scipy.fft

import ampx

Q, P, K, SIGMA = 200, 512, 12, 0.01


def draw(rng, shape, complex_):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape)) / np.sqrt(2) if complex_ else values


def problem(kind="uneven", batch=(3,), channels=None, complex_=False, nonneg=False):
    rng = np.random.default_rng(0)
    if kind == "orthogonal":
        whole = (scipy.fft.fft if complex_ else scipy.fft.dct)(np.eye(P), axis=0, norm="ortho")
        A = 2 * whole[rng.choice(P, Q, replace=False)]
    else:
        A = draw(rng, (Q, P), complex_) / np.sqrt(Q) * rng.uniform(0.5, 2, P)
    used = rng.random((*batch, P)).argsort(axis=-1) < K
    used = used if channels is None else np.repeat(used[..., None, :], channels, axis=-2)
    x = draw(rng, used.shape, complex_ and not nonneg)
    x = used * (x + 0.3 * np.sign(x))
    x = np.abs(x) if nonneg else x
    return A, x, x @ A.T + SIGMA * draw(rng, (*x.shape[:-1], Q), complex_)


def as_operator(A):
    return ampx.Operator(lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape)


def error(x, truth):
    return np.sum(np.abs(x - truth) ** 2) / np.sum(np.abs(truth) ** 2)
