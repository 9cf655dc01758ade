"""Random operators of each kind that images are seen through, for training a prior's schedules."""

import numpy as np

from unfold.datasets.mri import grid
from unfold.problems import Convolution, Mask, Operator, Radon


def random_kernel(rng: np.random.Generator) -> np.ndarray:
    """Camera shake, as a smooth random path, or else a Gaussian or a disc out of focus."""
    from scipy.ndimage import gaussian_filter

    side = 2 * int(rng.integers(4, 12)) + 1
    rows, columns = np.indices((side, side)) - side // 2
    shape = rng.choice(["shake", "gaussian", "disc"], p=[0.7, 0.2, 0.1])
    if shape == "shake":
        path = gaussian_filter(rng.normal(size=(200, 2)).cumsum(0), (rng.uniform(3, 15), 0))
        path -= path.mean(0)
        path *= (side // 2 - 1) / abs(path).max()
        counts = np.histogram2d(path[:, 0], path[:, 1], bins=side, range=[[-side / 2, side / 2]] * 2)[0]
        kernel = gaussian_filter(counts, rng.uniform(0.35, 0.7))
    elif shape == "gaussian":
        kernel = np.exp(-(rows**2 + columns**2) / (2 * rng.uniform(0.7, 2) ** 2))
    else:
        kernel = (rng.uniform(1.5, 4) + 0.5 - np.hypot(rows, columns)).clip(0, 1)
    return kernel / kernel.sum()


def slight_kernel(rng: np.random.Generator, width: float, room: int) -> np.ndarray:
    """A Gaussian of up to this width, and at times next to no blur. Its side is under `room`."""
    reach = min(7, room // 2 - 1)
    distances = np.hypot(*np.indices([2 * reach + 1] * 2) - reach)
    kernel = np.exp(-((distances / (width * rng.uniform(0.15, 1))) ** 2) / 2)
    return kernel / kernel.sum()


def random_system(rng: np.random.Generator, side: int) -> Operator:
    """An operator of a kind that has no schedule of its own.

    Behind a diffuser or many angles, the usual direction is far weaker than the strongest, and so has far more noise.
    """
    shape = (side, side)
    kind = rng.choice(["lens", "diffuser", "downsampling", "tomography"], p=[0.25, 0.27, 0.18, 0.3])
    if kind == "tomography":
        sinograms = Radon(side, round(side * 2 ** rng.uniform(-3, 1)))
        return Mask(np.full(sinograms.output_shape, 1 / side)) @ sinograms
    if kind == "diffuser":
        speckles = rng.random([rng.integers(side // 4, side * 2 // 3) | 1] * 2) ** (2 ** rng.uniform(1, 5))
        return Convolution(speckles / speckles.sum(), shape)
    if kind == "lens":
        gains = 1 - rng.choice([0, 0.1, 0.25]) * np.hypot(*grid(shape)) ** 2
        return Mask(gains) @ Convolution(slight_kernel(rng, 1.6, side), shape)
    every = int(rng.integers(2, 5))
    kept = (np.indices(shape) % every == 0).all(0)
    return Mask(kept) @ Convolution(slight_kernel(rng, 0.7 * every, side), shape)


def as_plainer(rng: np.random.Generator, images: np.ndarray) -> np.ndarray:
    """Their corners enlarged, and of less contrast, as in a micrograph or a photograph of many pixels."""
    from scipy.ndimage import zoom

    factor = rng.uniform(1.5, 4)
    enlarged = zoom(images, (1, factor, factor), order=2)[:, : images.shape[1], : images.shape[2]]
    return rng.uniform(0.4, 1) * enlarged


def random_holes(rng: np.random.Generator, shape: tuple[int, ...], kept: float) -> np.ndarray:
    """Missing pixels, or scratches a few pixels wide."""
    from scipy.ndimage import gaussian_filter

    if rng.random() < 0.65:
        return rng.random(shape) < kept
    level = abs(gaussian_filter(rng.normal(size=shape), rng.uniform(3, 8)))
    return level > np.quantile(level, rng.uniform(0.1, 0.3))


def random_sensing(rng: np.random.Generator, pixels: int, ratio: float) -> np.ndarray:
    """Orthonormal rows."""
    return np.linalg.qr(rng.standard_normal((pixels, max(1, round(ratio * pixels))), np.float32))[0].T


def any_sensing(rng: np.random.Generator, pixels: int, ratio: float) -> np.ndarray:
    """Orthonormal rows, Gaussian ones or patterns of 0 and 1. A schedule for the first alone fails on the others."""
    rows = rng.choice(["orthonormal", "gaussian", "binary"], p=[0.5, 0.3, 0.2])
    if rows == "orthonormal":
        return random_sensing(rng, pixels, ratio)
    gaussian = rng.standard_normal((max(1, round(ratio * pixels)), pixels), np.float32)
    return (gaussian if rows == "gaussian" else np.float32(2) * (gaussian > 0)) / pixels**0.5


def random_frequencies(rng: np.random.Generator, shape: tuple[int, ...], ratio: float, pattern: str) -> np.ndarray:
    """About that share of k-space, with frequency zero at index 0: "radial", "points", "lines" or "regular" lines."""
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")
    if pattern == "radial":
        spokes = max(2, round(1.15 * ratio * min(shape)))
        angles = np.pi * (np.arange(spokes) + rng.random()) / spokes
        reach = np.arange(-max(shape), max(shape)) / (2 * max(shape))
        mask = np.zeros(shape, bool)
        mask[
            tuple(
                np.round(np.outer(f(angles), reach) * s).astype(int)
                for f, s in zip((np.sin, np.cos), shape, strict=True)
            )
        ] = 1
        return mask
    if pattern == "regular":
        every = max(2, round(1.3 / ratio))
        return (np.round(columns * shape[1]) % every == 0) | (abs(columns) <= rng.uniform(0.04, 0.12))
    distance = np.hypot(rows, columns) if pattern == "points" else abs(columns[:1])
    chance = 1 / (distance + rng.uniform(0.1, 0.4)) ** 2
    mask = (rng.random(distance.shape) < ratio * chance / chance.mean()) | (distance < 0.05)
    return np.broadcast_to(mask, shape)


def random_coils(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Loops around the image, whose squared magnitudes sum to 1."""
    rows, columns = grid(shape)
    count = int(rng.choice([4, 6, 8, 12]))
    places = rng.uniform(1.1, 1.6) * np.exp(2j * np.pi * (np.arange(count) + rng.random()) / count)
    offsets = rows + 1j * columns - places[:, None, None]
    fields = offsets.conj() / (abs(offsets) ** 2 + 0.3) ** rng.uniform(1, 1.7)
    return fields / np.linalg.norm(fields, axis=0)


def as_anatomy(rng: np.random.Generator, images: np.ndarray) -> np.ndarray:
    """Photographs made more like scans: an object on an empty background, often smoother than its pixels."""
    from scipy.ndimage import gaussian_filter

    rows, columns = grid(images.shape[1:])
    outline = np.hypot(rows / rng.uniform(0.8, 1.1), columns / rng.uniform(0.7, 1.1)) < 1
    blur = rng.uniform(0.2, 0.9)
    return gaussian_filter(images * outline, (0, blur, blur))


def random_phase(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The little smooth phase that coil maps leave in an image."""
    from scipy.ndimage import gaussian_filter

    field = gaussian_filter(rng.normal(size=shape), rng.uniform(2, 8))
    return np.exp(1j * rng.uniform(0.02, 0.4) * field / field.std())
