"""The blind call on simulated noise of many shapes, beside the best level by hand. Fills docs/gallery.md.

Usage: python scripts/benchmark_nearly_white.py --images FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
from benchmark_noise import psnr
from docs_pages import fill, markdown, signed
from PIL import Image
from scipy import ndimage, signal
from skimage import transform

from unfold import imaging

LEVEL = 20
BY_HAND = (14, 16, 18, 20, 22, 25, 29)


def along_rows(white: np.ndarray) -> np.ndarray:
    return ndimage.convolve1d(white, [0.1, 0.8, 0.1], 1)


def along_both(white: np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(white, 0.43)


def towards_corners(white: np.ndarray) -> np.ndarray:
    down, across = np.meshgrid(*(np.linspace(-1, 1, side) for side in white.shape), indexing="ij")
    return white * (0.6 + 0.4 * (down**2 + across**2))


def banded(white: np.ndarray) -> np.ndarray:
    """Each row's offset is taken from the row before."""
    return white + 0.4 * np.roll(white[:, :1], 1, 0)


def back_projected(white: np.ndarray) -> np.ndarray:
    """As in a CT slice, from a sinogram of white noise."""
    side = len(white)
    sinogram = np.resize(white, (3 * side // 2, side // 2))
    noise = transform.iradon(sinogram, output_size=side, circle=False)
    return LEVEL * noise / noise.std()


def zero_filled(white: np.ndarray) -> np.ndarray:
    """As in an MR image whose k-space was padded to twice its side."""
    side = len(white)
    return signal.resample(signal.resample(white[::2, ::2], side), side, axis=1)


def along_diagonal(white: np.ndarray) -> np.ndarray:
    return ndimage.convolve(white, np.diag([1, 3, 4, 3, 1]) / 6)


SHAPES = {
    "smeared along rows by 0.1, 0.8, 0.1": along_rows,
    "smeared by a Gaussian of 0.43 pixels": along_both,
    "from 12 in the middle to 28 in the corners": towards_corners,
    "with an offset of σ = 8 for each row": banded,
}
#: Their levels by hand are SHAPED_FACTOR times BY_HAND.
SHAPED = {
    "back-projected, as in a CT slice": back_projected,
    "in a quarter of the frequencies, as in a zero-filled MR image": zero_filled,
    "smeared along a diagonal by 1, 3, 4, 3, 1": along_diagonal,
}
SHAPED_FACTOR = 1.5


def clipped(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    return (clean + rng.normal(0, 40, clean.shape)).clip(0, 255)


def through_gamma(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    return 255 * (rng.poisson(20 * (clean / 255) ** 2.2) / 20).clip(max=1) ** (1 / 2.2)


def smooth(rng: np.random.Generator, clean: np.ndarray) -> np.ndarray:
    noise = ndimage.gaussian_filter(rng.normal(size=clean.shape), 0.8)
    return (clean + 40 * noise / noise.std()).clip(0, 255)


#: Each has its own levels by hand, as a multiple of BY_HAND.
STRONG = {
    "white, σ = 40": (clipped, 2),
    "20 photons at white, through a gamma of 2.2": (through_gamma, 2),
    "σ = 40, smoothed by a Gaussian of 0.8 pixels": (smooth, 4),
}


def row(name: str, pairs: list[tuple[np.ndarray, np.ndarray]], factor: float = 1) -> list[str]:
    levels = (None, *(factor * level for level in BY_HAND))
    scores = np.array([[psnr(imaging.denoise(noisy, level), clean) for level in levels] for noisy, clean in pairs])
    blind, by_hand = scores[:, 0], scores[:, 1:].max(1)
    return [name, f"{blind.mean():.2f}", f"{by_hand.mean():.2f}", signed(min(blind - by_hand))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--images", type=Path, required=True)
    set12 = [np.asarray(Image.open(path), "f") for path in sorted((parser.parse_args().images / "set12").iterdir())]
    rng = np.random.default_rng(0)
    columns = ["Blind", "Best `noise=` for each", "Worst gap"]
    rows = [[f"Set12, σ = {LEVEL}: PSNR, dB", *columns]]
    for name, shape in SHAPES.items():
        rows.append(row(name, [(x + shape(rng.normal(0, LEVEL, x.shape)), x) for x in set12]))
    strong = [["Set12, clipped at 0 and 255: PSNR, dB", *columns]]
    for name, (degrade, factor) in STRONG.items():
        strong.append(row(name, [(degrade(rng, x), x) for x in set12], factor))
    for name, shape in SHAPED.items():
        rows.append(row(name, [(x + shape(rng.normal(0, LEVEL, x.shape)), x) for x in set12], SHAPED_FACTOR))
    fill("gallery.md", "nearly_white", f"{markdown(rows)}\n\n{markdown(strong)}")
