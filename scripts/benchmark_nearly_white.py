"""The blind call on simulated noise that is nearly white, beside the best level by hand. Fills docs/gallery.md.

Usage: python scripts/benchmark_nearly_white.py --images FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
from benchmark_noise import psnr
from docs_pages import fill, markdown, signed
from PIL import Image
from scipy import ndimage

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


SHAPES = {
    "smeared along rows by 0.1, 0.8, 0.1": along_rows,
    "smeared by a Gaussian of 0.43 pixels": along_both,
    "from 12 in the middle to 28 in the corners": towards_corners,
}


def scores(noisy: np.ndarray, clean: np.ndarray) -> tuple[float, float]:
    blind, *by_hand = (psnr(imaging.denoise(noisy, level), clean) for level in (None, *BY_HAND))
    return blind, max(by_hand)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--images", type=Path, required=True)
    set12 = [np.asarray(Image.open(path), "f") for path in sorted((parser.parse_args().images / "set12").iterdir())]
    rng = np.random.default_rng(0)
    rows = [[f"Set12, σ = {LEVEL}: PSNR, dB", "Blind", "Best `noise=` for each", "Worst gap"]]
    for name, shape in SHAPES.items():
        blind, by_hand = np.transpose([scores(x + shape(rng.normal(0, LEVEL, x.shape)), x) for x in set12])
        rows.append([name, f"{blind.mean():.2f}", f"{by_hand.mean():.2f}", signed(min(blind - by_hand))])
    fill("gallery.md", "nearly_white", markdown(rows))
