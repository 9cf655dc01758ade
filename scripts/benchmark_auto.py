"""`model=auto` beside FISTA at its best and the specialists, on the presets that simulate their data.

Each run is kept under --runs and is not made again, so the table can be built up. It goes into docs/auto.md.
Usage: python scripts/benchmark_auto.py [TASK ...] [--seeds 3] [--seconds 300] [--marmousi2 FILE] [--runs runs/auto]
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from bayes_limit import PRIORS, bayes_limit
from docs_pages import fill, markdown
from task_rivals import best_fista, best_sbl, error_db

import unfold
from unfold.applications import source_from
from unfold.evaluation.baselines import LambdaSearch, codes_after
from unfold.evaluation.costs import seconds
from unfold.evaluation.metrics import Meter
from unfold.networks.saving import description_of

TASKS = ("directions", "snapshots", "spikes", "thin_beds", "marmousi2", "emitters", "ct")
#: Rivals that are trained as long, on the same data: their task, and their keys.
TRAINED = {
    "primal_dual": ("ct", ["+model._target_=primal_dual.PrimalDual", "model=ista_net", "model.layers=10"]),
    "ista_net": ("ct", ["model=ista_net"]),
    "fista_net": ("ct", ["model=fista_net"]),
    "ct_broad": ("ct", ["data.shells=0.3", "data.noise=[0.002,0.06]"]),
    "ct_prior": ("ct", ["model=conv_lfista", "checkpoint=image_prior", "training.batch_size=1"]),
}


def trained(name: str, seed: int, options: argparse.Namespace) -> Path:
    run = (options.runs / f"{name}_{seed}").absolute()
    if not (run / "memory.json").exists():
        task, keys = TRAINED.get(name, (name, []))
        keys = [*keys, *[f"data.section={options.marmousi2.absolute()}"] * (task == "marmousi2")]
        keys += [
            "trainer.max_steps=-1",
            f"seed={seed}",
            f"trainer.max_time={options.seconds}",
            "evaluation.enabled=false",
            "trainer.logger=false",
        ]
        code = f"import unfold.cli, resource; unfold.cli.main({['train', f'experiment={task}', *keys, f'out={run}']}); "
        code += "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)"
        output = subprocess.run(
            [sys.executable, "-c", code], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True
        )
        description_of(run)
        (run / "memory.json").write_text(output.stdout.split()[-1].decode())
    return run


@torch.no_grad()
def measured(name: str, runs: list[Path], folder: Path) -> dict:
    if name == "primal_dual":
        import primal_dual  # noqa: F401  (its class must be defined)
    networks = [unfold.load(run) for run in runs]
    task = TRAINED.get(name, (name,))[0]
    source = source_from(networks[0].provenance["data"] | ({"shells": 0.0, "noise": 0.05} if task == "ct" else {}))
    problem = networks[0].problem
    test = Meter(problem, source.samples(problem, "test"), "truth", source.readout(problem))
    rivals = folder / f"{task}_rivals.json"
    if not rivals.exists():
        fista = best_fista(test, LambdaSearch(test.few(2**15), "fista").best(200), task == "ct")
        sbl = best_sbl(test) if task in ("directions", "snapshots") else None
        rivals.write_text(json.dumps({"fista": fista, "sbl": sbl}))
    result = json.loads(rivals.read_text())
    if task in PRIORS and "limit" not in result:
        result["limit"] = bayes_limit(task, test, source.snr_db)
        rivals.write_text(json.dumps(result))
    b = test.few(2**17).samples.b
    networks[0].encode(b)
    iteration = seconds(codes_after, problem.with_lam(result["fista"][1]), "fista", b, 100) / 100
    return result | {
        "errors": [error_db(test, network.encode(test.samples.b), task == "ct") for network in networks],
        "cost": seconds(networks[0].encode, b) / iteration,
        "layer": f"{networks[0].layers} `{networks[0].name}`" + ", search" * bool(networks[0].options.get("search")),
        "memory": max(int((run / "memory.json").read_text()) for run in runs),
    }


def row(name: str, result: dict) -> list[str]:
    sign = -1 if TRAINED.get(name, (name,))[0] == "ct" else 1
    own = float(np.mean(result["errors"]))
    fista, _, count = result["fista"]
    cells = [
        f"`{name}`",
        result["layer"],
        f"{sign * own:.2f}",
        f"{sign * fista:.2f} ({count})",
        f"**{fista - own:.2f}**",
    ]
    cells += [
        f"{fista - result['limit']:.2f}" if "limit" in result else "",
        f"{result['sbl'] - own:.2f}" if result["sbl"] else "",
        f"{result['cost']:.0f}",
        f"{result['memory'] / 1e9:.1f}",
    ]
    return [cell.replace("-", "−") for cell in [*cells, str(len(result["errors"]))]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", default=[*TASKS, *TRAINED])
    parser.add_argument("--seeds", type=int, default=3, help="0 trains nothing, and measures the runs that are there")
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--marmousi2", type=Path, default=Path("marmousi2.npz"))
    parser.add_argument("--runs", type=Path, default=Path("runs/auto"))
    options = parser.parse_args()
    rows = []
    for name in options.tasks:
        for seed in range(options.seeds):
            trained(name, seed, options)
        if runs := sorted(path.parent for path in options.runs.glob(f"{name}_[0-9]*/memory.json")):
            rows.append(row(name, measured(name, runs, options.runs)))
            print(rows[-1], flush=True)
    header = [
        "Task",
        "Layers",
        "Network, dB",
        "FISTA (iterations)",
        "Gain",
        "Limit",
        "Over SBL",
        "Time, in iterations",
        "GB",
        "Seeds",
    ]
    if {*TASKS} <= {*options.tasks}:
        fill("auto.md", "auto", markdown([header, *rows]))
