"""Problems whose A is an operator or a sparse matrix, and the peers, tuned on the truth.

Every operator here maps (..., p) to (..., q) in NumPy, and keeps the precision that it is given.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
from images import photograph
from numpy.typing import NDArray

Array = NDArray[Any]
Map = Callable[[Array], Array]


class Problem(NamedTuple):
    """y = forward(x) + noise of standard deviation sigma."""

    forward: Map
    adjoint: Map
    x: Array
    y: Array
    sigma: float
    nonneg: bool = False
    grid: tuple[int, ...] | None = None
    matrix: Any = None  # where A is stored
    to_image: Map | None = None  # orthogonal, for a photo's coefficients
    from_image: Map | None = None


def error(problem: Problem, x: Array) -> float:
    """‖x − x₀‖² / ‖x₀‖²."""
    return float(np.sum(np.abs(x - problem.x) ** 2) / np.sum(np.abs(problem.x) ** 2))


def psnr(problem: Problem, x: Array) -> float:
    """In dB, for a photo with values from 0 to 1."""
    return float(-10 * np.log10(np.mean(np.abs(x - problem.x) ** 2)))


def _spikes(rng: np.random.Generator, p: int, k: int) -> Array:
    x = np.zeros(p)
    x[rng.choice(p, k, replace=False)] = rng.standard_normal(k)
    return x


def _measure(
    rng: np.random.Generator, forward: Map, adjoint: Map, x: Array, sigma: float, **rest: Any
) -> Problem:
    clean = forward(x)
    noise = rng.standard_normal(clean.shape)
    if np.iscomplexobj(clean):
        noise = (noise + 1j * rng.standard_normal(clean.shape)) / np.sqrt(2)
    return Problem(forward, adjoint, x, clean + sigma * noise, sigma, **rest)


def _spread(values: Array, rows: Array, p: int) -> Array:
    """The adjoint of keeping some rows."""
    whole = np.zeros((*values.shape[:-1], p), values.dtype)
    whole[..., rows] = values
    return whole


def _on_square(function: Map, side: int) -> Map:
    """A function of images as one of flat vectors."""
    return lambda x: function(x.reshape(*x.shape[:-1], side, side)).reshape(x.shape)


def _random_dct(rng: np.random.Generator, p: int, q: int) -> tuple[Map, Map]:
    rows = np.sort(rng.choice(p, q, replace=False))
    return (
        lambda x: scipy.fft.dct(x, norm="ortho")[..., rows],
        lambda y: scipy.fft.idct(_spread(y, rows, p), norm="ortho"),
    )


def _stored(rng: np.random.Generator, matrix: Any, x: Array, sigma: float) -> Problem:
    def times(by: Any) -> Map:
        def product(v: Array) -> Array:
            flat = by @ v.reshape(-1, v.shape[-1]).T
            return flat.T.reshape(*v.shape[:-1], -1).astype(v.dtype)

        return product

    return _measure(rng, times(matrix), times(matrix.T), x, sigma, matrix=matrix)


def dct_rows(
    seed: int = 0, p: int = 65_536, q: int = 15_000, k: int = 1_500, sigma: float = 0.01
) -> Problem:
    """Gaussian spikes seen through random rows of the orthonormal DCT."""
    rng = np.random.default_rng(seed)
    return _measure(rng, *_random_dct(rng, p, q), _spikes(rng, p, k), sigma)


def stars(
    seed: int = 0, side: int = 256, k: int = 300, width: float = 1.5, snr_db: float = 30.0
) -> Problem:
    """Stars of log-uniform brightness from 0.1 to 1, under a Gaussian blur of that deviation."""
    rng = np.random.default_rng(seed)
    x = np.zeros(side * side)
    x[rng.choice(x.size, k, replace=False)] = 10 ** rng.uniform(-1, 0, k)
    blur = _on_square(  # with zeros beyond the edge it is its own adjoint
        lambda image: scipy.ndimage.gaussian_filter(image, width, mode="constant", axes=(-2, -1)),
        side,
    )
    sigma = float(np.sqrt(np.mean(blur(x) ** 2)) * 10 ** (-snr_db / 20))
    return _measure(rng, blur, blur, x, sigma, nonneg=True, grid=(side, side))


def sparse_matrix(
    seed: int = 0,
    q: int = 20_000,
    p: int = 80_000,
    k: int = 300,
    entries: int = 8,
    sigma: float = 0.01,
) -> Problem:
    """A matrix with a few Gaussian entries in each column, whose mean energy is 1."""
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(p * entries) / np.sqrt(entries)
    places = rng.integers(q, size=p * entries), np.repeat(np.arange(p), entries)
    return _stored(rng, scipy.sparse.csr_array((values, places), (q, p)), _spikes(rng, p, k), sigma)


def _photo(
    rng: np.random.Generator, name: str, side: int, look: Map, back: Map, sigma: float
) -> Problem:
    """One of scikit-image's photos in the db4 pyramid, laid out as one square grid."""
    import pywt

    image, levels = photograph(name, side), pywt.dwt_max_level(side, "db4")

    def analyse(pixels: Array, depth: int = levels) -> Array:
        if not depth:
            return pixels
        low, (down, across, both) = pywt.dwt2(pixels, "db4", "periodization")
        return np.block([[analyse(low, depth - 1), across], [down, both]])

    def synthesise(x: Array, depth: int = levels) -> Array:
        if not depth:
            return x
        h = x.shape[-1] // 2
        details = x[..., h:, :h], x[..., :h, h:], x[..., h:, h:]
        return pywt.idwt2((synthesise(x[..., :h, :h], depth - 1), details), "db4", "periodization")

    to_image, from_image = _on_square(synthesise, side), _on_square(analyse, side)
    return _measure(
        rng,
        lambda x: look(to_image(x)),
        lambda y: from_image(back(y)),
        from_image(image.ravel()),
        sigma,
        grid=(side, side),
        to_image=to_image,
        from_image=from_image,
    )


def whole_photo(
    seed: int = 0, name: str = "camera", side: int = 256, share: float = 0.25, sigma: float = 0.01
) -> Problem:
    """A photo seen through random signs, then random DCT rows."""
    rng, p = np.random.default_rng(seed), side * side
    signs = rng.choice(np.array([-1, 1], np.int8), p)
    look, back = _random_dct(rng, p, round(share * p))
    return _photo(rng, name, side, lambda x: look(signs * x), lambda y: signs * back(y), sigma)


def missing_pixels(
    seed: int = 0, name: str = "camera", side: int = 256, share: float = 0.5, sigma: float = 0.01
) -> Problem:
    """A random share of a photo's pixels."""
    rng, p = np.random.default_rng(seed), side * side
    rows = np.sort(rng.choice(p, round(share * p), replace=False))
    return _photo(rng, name, side, lambda x: x[..., rows], lambda y: _spread(y, rows, p), sigma)


def blurred_photo(
    seed: int = 0, name: str = "camera", side: int = 256, width: float = 1.5, sigma: float = 0.01
) -> Problem:
    """A photo under a Gaussian blur."""
    blur = _on_square(
        lambda image: scipy.ndimage.gaussian_filter(image, width, mode="wrap", axes=(-2, -1)), side
    )
    return _photo(np.random.default_rng(seed), name, side, blur, blur, sigma)


def fourier_photo(
    seed: int = 0, name: str = "camera", side: int = 256, share: float = 0.25, sigma: float = 0.01
) -> Problem:
    """Complex Fourier samples of a photo, denser at low frequencies, as in MRI."""
    rng, p = np.random.default_rng(seed), side * side
    frequency = np.fft.fftfreq(side)
    density = 1 / (np.add.outer(frequency**2, frequency**2).ravel() + side**-2.0)
    rows = np.sort(rng.choice(p, round(share * p), replace=False, p=density / density.sum()))
    fft = _on_square(lambda image: scipy.fft.fft2(image, norm="ortho"), side)
    ifft = _on_square(lambda image: scipy.fft.ifft2(image, norm="ortho"), side)
    return _photo(
        rng, name, side, lambda x: fft(x)[..., rows], lambda y: ifft(_spread(y, rows, p)), sigma
    )


def masked_patches(
    seed: int = 0, name: str = "camera", side: int = 8, sigma: float = 0.01
) -> tuple[Array, Array, Array, Array]:
    """A fourfold DCT dictionary; and a photo's tiles, their noisy copies, and masks of one half."""
    rng, image = np.random.default_rng(seed), photograph(name)
    tiles = image.reshape(-1, side, len(image) // side, side).swapaxes(1, 2).reshape(-1, side**2)
    waves = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(2 * side)) / (2 * side))
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    noisy = tiles + sigma * rng.standard_normal(tiles.shape)
    return np.kron(waves, waves), tiles, noisy, rng.random(tiles.shape) < 0.5


def spgl1(problem: Problem) -> Array:
    """Basis pursuit denoising, given the true σ."""
    from spgl1 import spg_bpdn

    shape = problem.y.size, problem.x.size
    operator = scipy.sparse.linalg.LinearOperator(
        shape, problem.forward, problem.adjoint, dtype=problem.y.dtype
    )
    return spg_bpdn(operator, problem.y, problem.sigma * np.sqrt(problem.y.size))[0]


def _largest_energy(problem: Problem) -> float:
    """‖A‖², with a margin for the power iteration's shortfall."""
    v = np.random.default_rng(0).standard_normal(problem.x.size)
    for _ in range(30):
        v = problem.adjoint(problem.forward(v / np.linalg.norm(v)))
    return 1.05 * float(np.linalg.norm(v))


def fista(problem: Problem, weight: float, steps: int = 500, start: Array | None = None) -> Array:
    """Minimise ½‖y − A x‖² + weight ‖x‖₁, with x ≥ 0 if the problem says so."""
    rate = 1 / _largest_energy(problem)
    x = ahead = 0 * problem.adjoint(problem.y) if start is None else start
    for step in range(steps):
        z = ahead + rate * problem.adjoint(problem.y - problem.forward(ahead))
        size = np.maximum((z if problem.nonneg else np.abs(z)) - rate * weight, 0)
        new = size if problem.nonneg else size * np.sign(z)
        x, ahead = new, new + step / (step + 3) * (new - x)
    return x


def total_variation(
    problem: Problem, weight: float, steps: int = 500, start: Array | None = None
) -> Array:
    """Minimise ½‖y − A x‖² + weight TV(image), by the primal-dual method of Chambolle and Pock."""
    assert problem.grid and problem.to_image and problem.from_image, "needs a photo"
    x = ahead = problem.adjoint(problem.y) if start is None else start
    slopes, misfit = np.zeros((2, *problem.grid), x.dtype), 0 * problem.y
    # The dual variables are of the weight's size and the pixels' changes of about 0.1.
    bound = 8 + _largest_energy(problem)
    dual_rate = 10 * weight / np.sqrt(bound)
    for _ in range(steps):
        image = problem.to_image(ahead).reshape(problem.grid)
        slopes = slopes + dual_rate * np.stack([np.roll(image, -1, a) - image for a in (0, 1)])
        slopes = slopes / np.maximum(np.linalg.norm(slopes, axis=0) / weight, 1)
        misfit = (misfit + dual_rate * (problem.forward(ahead) - problem.y)) / (1 + dual_rate)
        pull = sum(np.roll(slopes[a], 1, a) - slopes[a] for a in (0, 1))
        change = (problem.from_image(np.ravel(pull)) + problem.adjoint(misfit)) / (
            bound * dual_rate
        )
        x, ahead = x - change, x - 2 * change
    return x


def tuned(
    problem: Problem,
    peer: Callable[[Problem, float, int, Array | None], Array] = fista,
    steps: int = 500,
    weights: Iterable[float] = tuple(2.0**power for power in range(4, -7, -1)),
) -> Array:
    """The peer's answer nearest the truth. Weights are in σ, and fall until the error has risen."""
    best, x = None, None
    for weight in weights:
        x = peer(problem, weight * problem.sigma, steps, x)
        if best is None or error(problem, x) < error(problem, best):
            best = x
        elif error(problem, x) > 1.05 * error(problem, best):
            break
    assert best is not None, "needs a weight"
    return best
