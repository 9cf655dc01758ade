"""Trains and evaluates every network on the standard settings, and writes the table and the plot in docs/.

Finished runs under --out are kept, so the script can be stopped and started again. Rows without a run stay as they are.
"""

import argparse
import json
import os
import re
import statistics
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

from docs_pages import DOCS, fill, markdown, save_figure
from patch_data import photo_patches

import unfold
from unfold.evaluation.plots import panels
from unfold.storage import write_bytes


class Task(NamedTuple):
    title: str
    target: str
    data: dict
    #: Each network's number of seeds, and its published figure.
    models: dict[str, tuple[int, str]]
    lam: float = 0.1


CLEAN, ONCE, THRICE = {"snr_db": None}, (1, ""), (3, "")
TASKS = {
    "lasso_0.1": Task(
        "Lasso, λ = 0.1", "lasso", {}, {"ladmm": THRICE, "lfista": THRICE, "step_lista": ONCE, "lista": ONCE}
    ),
    "lasso_0.01": Task("Lasso, λ = 0.01", "lasso", {}, {"ladmm": THRICE, "lfista": ONCE}, 0.01),
    "patches": Task("Lasso, λ = 0.1, photo patches", "lasso", {}, {"ladmm": ONCE, "lfista": ONCE}),
    "clean": Task(
        "truth, no noise",
        "truth",
        CLEAN,
        {
            "lfista_adaptive": THRICE,
            "alista": (1, "−79 [1], −70 [2]"),
            "hyperlista": ONCE,
            "glista": ONCE,
            "lista_cpss": (1, "−63 [1], −61.5 [2]"),
            "lamp": (1, "−55 [1]"),
            "lista_cp": (1, "−30 [1]"),
            "lista": (1, "−35 [1]"),
            "lfista": (1, "−29 [1], −38 [2]"),
        },
    ),
    "snr_40": Task(
        "truth, SNR 40",
        "truth",
        {},
        {"lfista_adaptive": (3, "OMP, measured: −44.8"), "na_alista": (1, "−42.2 [3]"), "alista": (1, "−39.1 [3]")},
    ),
    "snr_30": Task("truth, SNR 30", "truth", {"snr_db": 30}, {"lfista_adaptive": ONCE}),
    "snr_20": Task("truth, SNR 20", "truth", {"snr_db": 20}, {"lfista_adaptive": (3, "−21.8, ALISTA-AT [3]")}),
    "kappa_50": Task(
        "truth, no noise, κ = 50", "truth", CLEAN | {"dictionary": None, "condition": 50}, {"lfista_adaptive": ONCE}
    ),
    "range": Task(
        "truth, no noise, 15% density", "truth", CLEAN | {"density": [0.03, 0.17]}, {"lfista_adaptive": ONCE}
    ),
}
DRAWN = ("lasso_0.1", "snr_40")


def result_file(arguments: argparse.Namespace, key: str, model: str, seed: int) -> Path:
    return arguments.out / f"{key}-{model}-{seed}" / "leaderboard.json"


def run(arguments: argparse.Namespace, key: str, model: str, seed: int) -> None:
    task, path = TASKS[key], result_file(arguments, key, model, seed)
    if path.exists():
        return
    data, test = {"dictionary": arguments.dictionary, **task.data}, {}
    if key == "patches":
        data = {"dictionary": arguments.patch_dictionary, "signals": photo_patches("train", 12_000)}
        test = {"signals": photo_patches("test", 2000)}
    elif key == "range":
        test = {"density": 0.15}
    elif arguments.codes and key != "kappa_50":
        test = {"codes": arguments.codes}
    os.environ["UNFOLD_CACHE"] = str(path.parent / "cache")  # so that every training time includes its targets
    settings = {"target": task.target, "lam": task.lam, "seed": seed, "trainer": {"enable_progress_bar": False}}
    resume = (path.parent / "config.yaml").exists()
    network = unfold.train(
        unfold.Data(**data), model, out=path.parent, resume=resume, evaluation=False, **settings
    ).network
    # The table gives the solvers' iterations only for the Lasso's first seed, so the other runs spare them.
    full = task.target == "lasso" and seed == 0
    report = dict(unfold.evaluate(network, test, robustness=False, budget=None if full else 16))
    fresh = {"density": 0.15} if key == "range" else {}
    if "stress" not in report["networks"][model] and key != "patches":
        stressed = unfold.evaluate(network, fresh | {"test_size": 16}, robustness=False, budget=16)
        report["networks"][model]["stress"] = stressed["networks"][model]["stress"]
    write_bytes(path, json.dumps(report).encode())
    print(f"{task.title}, {model}, seed {seed}: {report['networks'][model]['nmse_db']:.1f} dB", flush=True)


def row(task: Task, model: str, reports: list[dict]) -> list[object]:
    if not reports:
        lines = (DOCS / "leaderboard.md").read_text().splitlines()
        return next((line[2:-2].split(" | ") for line in lines if line.startswith(f"| {task.title} | `{model}` |")), [])
    results = [report["networks"][model] for report in reports]
    errors, tails = [result["nmse_db"] for result in results], [result.get("stress", result) for result in results]
    spread = f" ± {statistics.stdev(errors):.1f}" if len(errors) > 1 else ""
    worth = [f"{k:,}" if k else f">{reports[0]['budget']:,}" for k in reports[0]["equivalent_iterations"].values()]
    cells = [
        f"**{statistics.mean(errors):.1f}**{spread}",
        task.models[model][1] if task.target == "truth" else " / ".join(worth),
        " / ".join(
            f"{pick(tail[key] for tail in tails):.1f}"
            for key, pick in (("nmse_db", statistics.mean), ("median_db", statistics.mean), ("worst_db", max))
        ),
        sum(tail["worse_than_zero"] for tail in tails),
        f"{results[0]['parameters']:,}",
        f"{max(result['training_seconds'] for result in results):.0f}",
    ]
    return [task.title, f"`{model}`", *(re.sub(r"-(?=\d)", "−", str(cell)) for cell in cells)]


def publish(reports: dict[tuple[str, str], list[dict]]) -> None:
    for target, third in (("lasso", "Worth: ISTA / FISTA / restarted"), ("truth", "Published")):
        header = [
            "Task",
            "Network",
            "NMSE, dB",
            third,
            "Tail: mean / median / worst",
            "Worse than zero",
            "Parameters",
            "Training, s",
        ]
        pairs = [pair for pair in reports if TASKS[pair[0]].target == target]
        rows = [row(TASKS[key], model, reports[key, model]) for key, model in pairs]
        rows = [cells for cells in rows if cells]
        fill("leaderboard.md", target, markdown([header, *rows]))


def draw(reports: dict[tuple[str, str], list[dict]]) -> None:
    figure, axes = panels(2, 2, 4.6, 3.6)
    colours = {model: f"C{index}" for index, model in enumerate(model for key in DRAWN for model in TASKS[key].models)}
    for ax, key in zip(axes, DRAWN, strict=True):
        for model in (model for model in TASKS[key].models if reports[key, model]):
            curves = reports[key, model][0]["curves"]
            ax.plot(range(1, 17), curves[model]["nmse_db"], "o-", color=colours[model], markersize=3, label=model)
        ax.plot(range(1, 17), curves["fista"]["nmse_db"][:16], "k--", label="FISTA")
        ax.set(title=TASKS[key].title, xlabel="layer or iteration", ylabel="NMSE (dB)", xticks=range(2, 17, 2))
        ax.legend(frameon=False, fontsize="small")
    save_figure(figure, "leaderboard")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dictionary", help="the 250×500 benchmark dictionary; default: the project's own")
    parser.add_argument("--codes", help="the benchmark's test codes; default: fresh ones")
    parser.add_argument("--patch-dictionary", help="a dictionary for 16×16 patches; without it, that task is left out")
    parser.add_argument("--jobs", type=int, default=1, help="runs at once; with more than one, each gets one thread")
    parser.add_argument("--only", nargs="+", default=[""], help="the runs whose TASK-MODEL-SEED matches a pattern")
    parser.add_argument("--out", type=Path, default=Path("runs/leaderboard"))
    arguments = parser.parse_args()
    keys = [key for key in TASKS if key != "patches" or arguments.patch_dictionary]
    seeds = {(key, model): range(count) for key in keys for model, (count, _) in TASKS[key].models.items()}
    if arguments.jobs > 1:
        os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        jobs = sorted(((*pair, seed) for pair in seeds for seed in seeds[pair]), key=lambda job: job[2])
        jobs = [job for job in jobs if re.search("|".join(arguments.only), "-".join(map(str, job)))]
        for future in [pool.submit(run, arguments, *job) for job in jobs]:
            future.result()
    files = {pair: [result_file(arguments, *pair, seed) for seed in seeds[pair]] for pair in seeds}
    reports = {pair: [json.loads(path.read_text()) for path in files[pair] if path.exists()] for pair in files}
    publish(reports)
    if all(any(reports[key, model] for model in TASKS[key].models) for key in DRAWN):
        draw(reports)
