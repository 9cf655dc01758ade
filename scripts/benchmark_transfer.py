"""Trained networks away from their training data, beside the solver at its best on that very data. Fills docs/auto.md.

Usage: python scripts/benchmark_transfer.py --tooth tooth.h5 --runs runs/auto   # the runs of benchmark_auto.py
"""

import argparse
from pathlib import Path

import h5py
import numpy as np
import torch
from docs_pages import fill, markdown
from skimage import data, transform
from task_rivals import best_fista, error_db

import unfold
from unfold.datasets.source import Samples
from unfold.evaluation.baselines import LambdaSearch
from unfold.evaluation.metrics import Meter
from unfold.problems import Radon, TotalVariation

#: The tooth's axis of rotation, the detectors around it that hold the tooth, and the angles that are kept.
CENTRE, DETECTORS, KEPT = 296.2, 384, slice(None, None, 6)


def shepp_logan() -> tuple[Radon, torch.Tensor, torch.Tensor]:
    """With the training set's geometry and noise."""
    image = torch.tensor(transform.resize(data.shepp_logan_phantom(), (128, 128)), dtype=torch.float32)[None]
    operator = Radon(128, 30)
    clean = operator.like(image)(image)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return operator, clean + 0.05 * clean.mean() * noise, image


def tooth(path: Path) -> tuple[Radon, torch.Tensor, torch.Tensor]:
    """31 of its 181 angles at 192², and the filtered back-projection of all, with a peak of 1."""
    with h5py.File(path) as file:
        counts, white, dark = (
            file[f"exchange/{name}"][:, 0].astype(float) for name in ("data", "data_white", "data_dark")
        )
        angles = file["exchange/theta"][()].astype(float)
    lines = -np.log((counts - dark.mean(0)) / (white.mean(0) - dark.mean(0)))
    side = DETECTORS // 2

    def binned(middle: float) -> np.ndarray:
        places = CENTRE + np.arange(DETECTORS) - 2 * middle - 0.5
        return np.stack([np.interp(places, np.arange(len(row)), row) for row in lines]).reshape(-1, side, 2).mean(2)

    # scikit-image turns about pixel side // 2, and Radon about the image's middle.
    fine = transform.iradon(binned(side // 2).T, angles, circle=True)
    image = transform.warp(fine, transform.AffineTransform(translation=(0.5, 0.5)), order=3)
    b, image = (torch.tensor(each / image.max(), dtype=torch.float32)[None] for each in (binned((side - 1) / 2), image))
    return Radon(side, angles[KEPT].tolist(), detectors=side), b[:, KEPT], image


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tooth", type=Path, required=True)
    parser.add_argument("--runs", type=Path, default=Path("runs/auto"))
    options = parser.parse_args()
    networks = [unfold.load(options.runs / f"{name}_0") for name in ("ct", "ct_broad", "ct_prior")]
    rows = [["PSNR, dB", "TV", "`ct`", "`ct_broad`", "`ct_prior`", "`imaging.reconstruct`"]]
    for name, (operator, b, image) in {"Shepp-Logan": shepp_logan(), "a real tooth": tooth(options.tooth)}.items():
        problem = unfold.Problem(operator, penalty=TotalVariation(inner_iterations=4))
        meter = Meter(problem, Samples(b, image), "truth", None)
        with torch.no_grad():
            errors = [best_fista(meter, LambdaSearch(meter, "fista").best(200), True)[0]]
            estimates = [network.on(problem).encode(b) for network in networks]
            errors += [error_db(meter, x, True) for x in (*estimates, unfold.imaging.reconstruct(b, operator))]
        rows.append([name, *(f"{-error:.1f}" for error in errors)])
    fill("auto.md", "transfer", markdown(rows))
