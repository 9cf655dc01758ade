"""Dictionary learning against SPAMS and scikit-learn. Needs the `bench` extra; writes docs/dictionaries.md."""

import tempfile
import time
import warnings
from functools import partial

import numpy as np
import spams
import torch
from docs_pages import fill, markdown, save_figure, times
from measure import run_command, timed
from public_data import parse_arguments, run_parts
from sklearn.decomposition import MiniBatchDictionaryLearning

import unfold
from unfold.datasets.photo_files import image_files, read_image
from unfold.dictionaries.pools import pool_of_patches
from unfold.evaluation.plots import panels

ATOMS, LAM, BATCH = 256, 0.15, 512


def patches(arguments, files: slice, count: int) -> np.ndarray:
    images = [read_image(path).grey() for path in image_files(arguments.images / "train400")[files]]
    return pool_of_patches(images, 8, 0).draw(np.random.default_rng(0), count)


def objective(dictionary: np.ndarray, signals: np.ndarray) -> float:
    problem = unfold.Lasso(dictionary, LAM)
    b = torch.tensor(signals)
    return problem.objective(unfold.solve(problem, b).x, b).mean().item()


def race(arguments) -> None:
    """Everyone learns from the same patches, and is scored on patches of other images."""
    train = patches(arguments, slice(360), 200_000)
    test = patches(arguments, slice(360, None), 20_000)
    unfold.learn_dictionary(train[:2000], 8, LAM, max_steps=1)  # compiling counts for nobody

    def with_spams(dtype: str, steps: int) -> np.ndarray:
        options = {"K": ATOMS, "lambda1": LAM, "batchsize": BATCH, "iter": steps, "verbose": False}
        return spams.trainDL(train.astype(dtype).T, numThreads=torch.get_num_threads(), **options)

    def with_sklearn(steps: int) -> np.ndarray:
        learner = MiniBatchDictionaryLearning(ATOMS, alpha=LAM, batch_size=BATCH, fit_algorithm="cd", random_state=0)
        for batch in np.split(train[: steps * BATCH], steps):
            learner.partial_fit(batch)
        return learner.components_.T

    def ours(steps: int) -> np.ndarray:
        return unfold.learn_dictionary(train, ATOMS, LAM, max_steps=steps)

    contestants = {
        "SPAMS trainDL, float32": (partial(with_spams, "f"), (30, 100, 300, 1000)),
        "SPAMS trainDL, float64": (partial(with_spams, "d"), (100, 1000)),
        "scikit-learn": (with_sklearn, (3, 10)),
        "unfold": (ours, (20, 60, 120, 2000)),
    }
    figure, (axes,) = panels(1, 1, 5.5, 3.8)
    curves = {}
    for name, (learn, budgets) in contestants.items():
        time.sleep(0.2)
        runs = [timed(partial(learn, steps)) for steps in budgets]
        curves[name] = [(seconds, objective(dictionary, test)) for seconds, dictionary in runs]
        axes.semilogx(*np.transpose(curves[name]), "o-", markersize=3, label=name)
    axes.set(xlabel="seconds", ylabel="objective on held-out patches")
    axes.legend(frameon=False)
    save_figure(figure, "learning")
    fastest = min(curve[-1][0] for name, curve in curves.items() if "SPAMS" in name)
    rows = [["", "Steps", "Seconds", "Objective", "Speed"]]
    for name, (*_, (seconds, value)) in curves.items():
        steps = "until it stops" if name == "unfold" else f"{contestants[name][1][-1]:,}"
        rows.append(
            [name, steps, f"{seconds:.1f}", f"{value:.5f}", "" if "scikit" in name else times(fastest / seconds)]
        )
    level = min(curve[-1][1] for name, curve in curves.items() if "SPAMS" in name)
    for steps, (seconds, value) in zip(contestants["unfold"][1][:-1], curves["unfold"], strict=False):
        if value <= level:
            rows.append(["unfold, cut short", steps, f"{seconds:.1f}", f"{value:.5f}", times(fastest / seconds)])
            break
    fill("dictionaries.md", "race", markdown(rows))


def planted(_) -> None:
    rows = [["Size", "Atoms found, in each of five trials"]]
    for m, n in ((20, 50), (64, 128)):
        shares = []
        for seed in range(100, 105):
            rng = np.random.default_rng(seed)
            true = unfold.Data(m=m, n=n, seed=seed).problem(1).operator.matrix.numpy()
            codes = rng.normal(size=(100 * n, n)) * (np.arange(n) < rng.integers(3, 6, (100 * n, 1)))
            learned = unfold.learn_dictionary(rng.permuted(codes, axis=1) @ true.T, n, 0.1)
            shares.append(f"{np.mean(abs(true.T @ learned).max(1) > 0.99):.0%}")
        rows.append([f"{m}×{n}", ", ".join(shares)])
    fill("dictionaries.md", "planted", markdown(rows))


def memory(arguments) -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/b.npy", patches(arguments, slice(360), 1_000_000).astype("f"))
        seconds, peak = run_command("-m", "unfold", "learn", f"input={folder}/b.npy", f"output={folder}/D.npy")
    text = f"`unfold learn` on a million patches takes {seconds:.0f} s, and {peak / 1e9:.2f} GB beyond the mapped file."
    fill("dictionaries.md", "memory", text)


if __name__ == "__main__":
    parts = [race, planted, memory]
    warnings.simplefilter("ignore")
    run_parts(parts, parse_arguments(__doc__, parts, "images", required=True))
