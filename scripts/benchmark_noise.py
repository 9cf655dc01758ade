"""The blind call on real noise, beside the same prior with levels by hand, and BM3D. Fills docs/gallery.md.

Every second camera pair and BPAE_B were used for tuning, and the others only for this table.
Usage: python scripts/benchmark_noise.py --images FOLDER [--rivals FILE]   # FILE keeps BM3D's figure
"""

import argparse
import json
from pathlib import Path

import bm3d
import numpy as np
from docs_pages import fill, markdown, signed
from PIL import Image
from skimage import data

from unfold import imaging

BY_HAND = (4, 6, 8, 11, 15, 20, 27)
BM3D_LEVELS = (10, 15, 22)


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(255**2 / max(np.mean((image.clip(0, 255) - clean) ** 2), 1e-9)))


def pairs(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    files = [(path, path.with_name(path.name.replace("_real", "_mean"))) for path in sorted(folder.glob("*_real.*"))]
    return [(np.asarray(Image.open(noisy), "f"), np.asarray(Image.open(mean), "f")) for noisy, mean in files]


def by_hand(noisy: np.ndarray, mean: np.ndarray) -> float:
    return max(psnr(imaging.denoise(noisy, level), mean) for level in BY_HAND)


def by_bm3d(chosen: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """At its best single level."""
    scores = [[psnr(255 * bm3d.bm3d_rgb(noisy / 255, s / 255), mean) for noisy, mean in chosen] for s in BM3D_LEVELS]
    print(dict(zip(BM3D_LEVELS, np.mean(scores, 1).round(2).tolist(), strict=True)), flush=True)
    return np.mean(scores, 1).max()


def white_noise_loss(images: list[np.ndarray], level: float) -> float:
    """What finding the level costs, in dB."""
    rng = np.random.default_rng(0)
    noisy = [(clean + rng.normal(0, level, clean.shape), clean) for clean in images]
    return np.mean([psnr(imaging.denoise(b, level), clean) - psnr(imaging.denoise(b), clean) for b, clean in noisy])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--images", type=Path, required=True)
    parser.add_argument("--rivals", type=Path, default=Path("runs/noise_bm3d.json"))
    options = parser.parse_args()
    camera, confocal = pairs(options.images / "camera"), pairs(options.images / "confocal")
    sets = {
        "10 camera crops, test": camera[1::2],
        "10 camera crops, tuning": camera[::2],
        "confocal BPAE_G, test": confocal[1:],
        "confocal BPAE_B, tuning": confocal[:1],
    }
    if not options.rivals.exists():
        options.rivals.parent.mkdir(exist_ok=True)
        options.rivals.write_text(json.dumps(by_bm3d(camera[1::2])))
    rows = [["PSNR, dB", "Input", "Blind", "Best `noise=` for each", "Blind's worst gap to that", "`bm3d_rgb`"]]
    for name, chosen in sets.items():
        scores = np.array([[psnr(b, mean), psnr(imaging.denoise(b), mean), by_hand(b, mean)] for b, mean in chosen])
        gaps = scores[:, 1] - scores[:, 2]
        print(name, gaps.round(2), flush=True)
        rival = f"{json.loads(options.rivals.read_text()):.2f}" if len(rows) == 1 else ""
        rows.append([name, *(f"{value:.2f}" for value in scores.mean(0)), signed(gaps.min()), rival])
    set12 = [np.asarray(Image.open(path), "f") for path in sorted((options.images / "set12").iterdir())]
    losses = ", ".join(f"{white_noise_loss(set12, level):z.2f}" for level in (15, 25, 50))
    textures = [getattr(data, name)().astype("f") for name in ("grass", "gravel", "brick")]
    least = min(psnr(imaging.denoise(clean), clean) for clean in textures)
    text = f"On Set12 at σ = 15, 25 and 50, finding the level costs {losses} dB. Clean grass, gravel and brick\n"
    fill("gallery.md", "noise", f"{markdown(rows)}\n\n{text}stay at least {least:.0f} dB from the input.")
