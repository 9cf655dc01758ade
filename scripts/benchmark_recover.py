"""`recover` on coherent dictionaries, beside the Lasso at its best λ on those very signals. Fills docs/leaderboard.md.

Usage: python scripts/benchmark_recover.py [--jasper FOLDER] [--seed 0]   # the folder has jasper_library.mat
"""

import argparse
import warnings
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from docs_pages import fill, markdown
from scipy import io

import unfold

SIGNALS = 100
SNRS = (10, 20, 40, 60)
#: A code is wrong if its error is above this, in dB.
WRONG_DB = -10


def dictionaries(rng: np.random.Generator, jasper: Path | None) -> dict[str, tuple[np.ndarray, int, bool]]:
    """Each with its codes' nonzeros, and whether they are non-negative."""
    lags = np.subtract.outer(np.arange(100), np.arange(100))
    states = rng.normal(size=(200, 3)) * [8, 9, 8] + [0, 0, 24]
    powers = [each for degree in range(5) for each in combinations_with_replacement(range(3), degree)]
    result = {
        "Gaussian blur, σ = 2": (np.exp(-(lags**2) / 8), 4, False),
        "Gaussian blur, σ = 1": (np.exp(-(lags**2) / 2), 6, False),
        "Ricker wavelet": ((1 - lags**2 / 16) * np.exp(-(lags**2) / 32), 4, False),
        "cosines, 4 times oversampled": (np.cos(np.pi * np.outer(np.arange(40) + 0.5, np.arange(160)) / 160), 3, False),
        "cosines, 1.5 times": (np.cos(np.pi * np.outer(np.arange(40) + 0.5, np.arange(60)) / 60), 4, False),
        "steering, 16×64": (np.exp(2j * np.pi * np.outer(np.arange(16), np.arange(64)) / 64), 3, False),
        "powers of t up to 9": (np.vander(np.linspace(0, 2, 100), 10), 2, False),
        "monomials of 3 states": (np.stack([states[:, each].prod(1) for each in powers], 1), 3, False),
        "random, scaled by 1 to 1,000": (rng.normal(size=(50, 100)) * np.geomspace(1, 1000, 100), 5, False),
    }
    if jasper:
        result["Jasper Ridge spectra"] = (io.loadmat(jasper / "jasper_library.mat")["A"][:, ::5], 3, True)
    return result


def decibels(x: np.ndarray, truth: np.ndarray, axis: int | None = None) -> np.ndarray:
    return 10 * np.log10(np.sum(abs(x - truth) ** 2, axis) / np.sum(abs(truth) ** 2, axis) + 1e-30)


def best_lasso(A: np.ndarray, b: np.ndarray, truth: np.ndarray, nonnegative: bool) -> float:
    """The better of plain and of unit columns."""
    errors = []
    for lengths in (1.0, np.linalg.norm(A, axis=0)):
        problem = unfold.Problem(A / lengths, penalty=unfold.problems.L1(nonnegative=nonnegative))
        options = {"max_iter": 300} if np.iscomplexobj(A) else {}
        path = unfold.solve_path(problem, b, 25, ratio=1e-5, **options)
        errors += [decibels(solution.x / lengths, truth) for _, solution in path]
    return min(errors)


def cell(rng: np.random.Generator, A: np.ndarray, nonzeros: int, nonnegative: bool, snr_db: float) -> tuple:
    """The gain over the Lasso in dB, the wrong codes, and those of them that are flagged."""

    def gaussian(*shape: int) -> np.ndarray:
        return (rng.normal(size=(*shape, 2)) @ [1, 1j]) / 2**0.5 if np.iscomplexobj(A) else rng.normal(size=shape)

    truth = gaussian(SIGNALS, A.shape[1]) * (rng.random((SIGNALS, A.shape[1])).argsort(1) < nonzeros)
    truth = abs(truth) if nonnegative else truth
    b = truth @ A.T
    b += gaussian(*b.shape) * np.sqrt(np.mean(abs(b) ** 2, 1, keepdims=True)) * 10 ** (-snr_db / 20)
    x, failed = unfold.recover(A, b, nonnegative=nonnegative, return_failed=True)
    is_wrong = decibels(x, truth, 1) > WRONG_DB
    return best_lasso(A, b, truth, nonnegative) - decibels(x, truth), is_wrong.sum(), (failed & is_wrong).sum()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jasper", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    generator = np.random.default_rng(options.seed)
    rows = [["dB over the Lasso", *(f"SNR {snr_db}" for snr_db in SNRS), "Wrong codes flagged"]]
    for name, settings in dictionaries(generator, options.jasper).items():
        gains, wrong, flagged = zip(*(cell(generator, *settings, snr_db) for snr_db in SNRS), strict=True)
        rows.append([name, *(f"{gain:z.1f}".replace("-", "−") for gain in gains), f"{sum(flagged)} of {sum(wrong)}"])
        print(rows[-1], flush=True)
    if options.jasper and not options.seed:
        fill("leaderboard.md", "recover", markdown(rows))
