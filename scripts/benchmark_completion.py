"""Matrix completion on real data: 8×8 pixels of 48 bands from Jasper Ridge, with 30% of their entries.

The network trains on the scene's first 60 columns, and is tested on its last 24. Fills docs/auto.md.
Usage: python scripts/benchmark_completion.py --jasper FOLDER [--seconds 300]
"""

import argparse
from pathlib import Path

import numpy as np
from docs_pages import fill
from scipy import io

import unfold


def blocks(part: np.ndarray, stride: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(part, (8, 8), (0, 1))[::stride, ::stride]
    return windows.reshape(-1, part.shape[2], 64).transpose(0, 2, 1).astype("f")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jasper", type=Path, required=True)
    parser.add_argument("--seconds", type=int, default=300)
    options = parser.parse_args()
    cube = io.loadmat(options.jasper / "jasper_cube.mat")["Y"].T.reshape(100, 100, 198)[:, :, :192:4] / 5000
    codes = {"train": blocks(cube[:60], 2), "validation": blocks(cube[60:76], 8), "test": blocks(cube[76:], 8)}
    data = unfold.Data(
        operator=unfold.problems.Mask(np.random.default_rng(0).random((64, 48)) < 0.3), codes=codes, snr_db=60
    )
    trainer = {"max_time": options.seconds, "enable_progress_bar": False}
    report = unfold.train(data, "auto", target="truth", trainer=trainer, evaluation={"robustness": False}).report
    (result,) = report["networks"].values()
    text = (
        f"After {options.seconds} s, `{result['model']}` has an NMSE of {result['nmse_db']:.1f} dB there, "
        f"and FISTA at its best {result['best_fista']['best_db']:.1f} dB."
    )
    print(report["choice"], report["problem"])
    fill("auto.md", "completion", text.replace("-", "−"))
