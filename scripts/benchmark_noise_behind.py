"""The blind call on real noise behind operators, beside levels by hand. Fills docs/gallery.md.

It takes the middle of the pairs that benchmark_noise.py tests on.
Usage: python scripts/benchmark_noise_behind.py --images FOLDER
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from benchmark_noise import pairs, psnr
from docs_pages import fill, markdown
from scipy import ndimage, sparse

from unfold import imaging, problems

SIDE, BLOCK = 192, 32
BY_HAND = (2, 4, 7, 12, 20)

#: A restoration at a level of noise, or at None, and the image that it should give.
Task = tuple[Callable[[float | None], np.ndarray], np.ndarray]


def grey(image: np.ndarray) -> np.ndarray:
    return image.mean(2) if image.ndim == 3 else image


def blurred(noisy: np.ndarray, mean: np.ndarray) -> Task:
    """The shot's own noise is added to the blurred mean."""
    kernel = ndimage.gaussian_filter(np.pad([[1.0]], 4), 1.6)
    image = ndimage.convolve(mean, kernel, axes=(0, 1)) + noisy - mean
    return partial(imaging.deblur, image, kernel), mean


def masked(noisy: np.ndarray, mean: np.ndarray) -> Task:
    return partial(imaging.inpaint, noisy, np.random.default_rng(0).random((SIDE, SIDE)) < 0.5), mean


def sensed(noisy: np.ndarray, mean: np.ndarray) -> Task:
    matrix = np.random.default_rng(0).normal(size=(BLOCK**2 // 4, BLOCK**2)) / BLOCK
    count = SIDE // BLOCK
    blocks = grey(noisy).reshape(count, BLOCK, count, BLOCK).swapaxes(1, 2).reshape(count, count, -1)
    return partial(imaging.image_cs, blocks @ matrix.T, matrix), grey(mean)


def transformed(noisy: np.ndarray, mean: np.ndarray) -> Task:
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))
    mask = np.random.default_rng(0).random((SIDE, SIDE)) * frequency**1.5 < 0.04
    b = mask * np.fft.fft2(grey(noisy), norm="ortho")
    return partial(imaging.reconstruct, b, problems.Fourier(mask, real=True, centred=False)), grey(mean)


def binned(noisy: np.ndarray, mean: np.ndarray) -> Task:
    rows = sparse.kron(sparse.eye(SIDE // 2), [[0.5, 0.5]])
    matrix = sparse.kron(rows, rows, "csr")
    return partial(imaging.reconstruct, matrix @ grey(noisy).ravel(), matrix), grey(mean)


TASKS = {
    "`deblur`, Gaussian of 1.6 pixels": blurred,
    "`inpaint`, half of the pixels": masked,
    "`image_cs`, 25%, grey": sensed,
    "`reconstruct`, Fourier samples, grey": transformed,
    "`reconstruct`, means of 2×2 pixels, grey": binned,
}


def scores(task: Task) -> tuple[float, float]:
    """Blind, and at the best level by hand."""
    restore, mean = task
    blind, *by_hand = (psnr(restore(level).real, mean) for level in (None, *BY_HAND))
    return blind, max(by_hand)


def middles(chosen: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    part = slice(256 - SIDE // 2, 256 + SIDE // 2)
    return [(noisy[part, part], mean[part, part]) for noisy, mean in chosen]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--images", type=Path, required=True)
    folder = parser.parse_args().images
    sets = [middles(pairs(folder / "camera")[1::2]), middles(pairs(folder / "confocal")[1:])]
    rows = [["PSNR, dB", "Camera, blind", "Best `noise=` for each", "BPAE_G, blind", "Best `noise=`"]]
    for name, task in TASKS.items():
        means = [np.mean([scores(task(*pair)) for pair in chosen], 0) for chosen in sets]
        rows.append([name, *(f"{value:.2f}" for value in np.concatenate(means))])
        print(rows[-1], flush=True)
    fill("gallery.md", "behind", markdown(rows))
