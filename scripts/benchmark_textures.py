"""The blind call on pictures that are one rough surface, clean and under noise. Fills docs/gallery.md.

Usage: python scripts/benchmark_textures.py --textures FOLDER   # the unpacked archives of Debian's ufoai-textures
"""

import argparse
import re
from pathlib import Path

import numpy as np
from benchmark_noise import by_hand, psnr
from docs_pages import fill, markdown, signed
from PIL import Image
from scipy import ndimage

from unfold import imaging
from unfold.datasets.instrument_noise import as_jpeg, developed_noise

SIDE = 256
#: A level of white noise that most of the surfaces hide.
FAINT = 6
#: Of the shuffled surfaces, the first were used for tuning.
TUNING, TESTED = 60, 40


def is_evenly_rough(image: np.ndarray) -> bool:
    grey = image.mean(2)
    roughness = (grey - ndimage.gaussian_filter(grey, 3)).reshape(8, 32, 8, 32).std((1, 3))
    return roughness.min() > 0.55 * roughness.mean() and roughness.mean() > 2 and 50 < grey.mean() < 210


def surfaces(folder: Path) -> list[np.ndarray]:
    paths = [path for path in sorted(map(str, folder.rglob("*.jpg"))) if not re.search(r"_([ngsr]m|norm)\.", path)]
    images = (image for image in map(Image.open, paths) if min(image.size) >= SIDE and image.mode == "RGB")
    rough = list(filter(is_evenly_rough, (np.asarray(image, "f")[:SIDE, :SIDE] for image in images)))
    return [rough[index] for index in np.random.default_rng(0).permutation(len(rough))[TUNING : TUNING + TESTED]]


def photographed(rng: np.random.Generator, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Through a lens and with less contrast: as a noisy JPEG, and without the noise."""
    soft = ndimage.gaussian_filter(surface, rng.uniform(0.5, 1), axes=(0, 1)) / 255
    clean = soft + rng.uniform(0, 0.6) * (soft.mean((0, 1)) - soft)
    noise = developed_noise(rng, clean)
    return 255 * as_jpeg(clean + rng.uniform(4, 9) / 255 * noise / noise.std(), 90, 1), 255 * clean


def row(name: str, pairs: list[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    scores = np.array([[psnr(b, clean), psnr(imaging.denoise(b), clean), by_hand(b, clean)] for b, clean in pairs])
    gaps = scores[:, 1] - scores[:, 2]
    means = (f"{value:.2f}" for value in scores.mean(0))
    return [name, *means, str((gaps < -0.2).sum()), signed(gaps.min())]


def kept(images: list[np.ndarray]) -> list[int]:
    """How many clean images stay at least 40 dB from themselves, in colour and in grey."""
    sets = images, [image.mean(2) for image in images]
    return [sum(psnr(imaging.denoise(clean), clean) >= 40 for clean in each) for each in sets]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--textures", type=Path, required=True)
    tested = surfaces(parser.parse_args().textures)
    rng = np.random.default_rng(0)
    pairs = [photographed(rng, surface) for surface in tested]
    white = [(surface + rng.normal(0, FAINT, surface.shape), surface) for surface in tested]
    rows = [
        ["PSNR, dB", "Input", "Blind", "Best `noise=` for each", "Over 0.2 dB behind that", "Worst gap"],
        row(f"{TESTED} surfaces through a lens, under a camera's noise", pairs),
        row(f"the same, sharp, under white noise of {FAINT}", white),
    ]
    sharp, soft = kept(tested), kept([clean for _, clean in pairs])
    text = f"Without noise, {sharp[0]} of them stay at least 40 dB from the input, and in grey {sharp[1]}. "
    text += f"Through the lens, {soft[0]} and {soft[1]} do."
    fill("gallery.md", "textures", f"{markdown(rows)}\n\n{text}")
