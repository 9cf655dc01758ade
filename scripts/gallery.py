"""Runs each application's preset, and writes its picture and figures in docs/gallery.md.

Usage: python scripts/gallery.py [NAME ...]. Finished runs in runs/gallery are kept.
"""

import json
import sys
from pathlib import Path

import torch
from docs_pages import fill, markdown, save_figure
from measure import run_command

import unfold
from unfold.applications import source_from
from unfold.evaluation.metrics import Meter
from unfold.evaluation.pictures import pictures
from unfold.evaluation.plots import examples

NAMES = ("patches", "image_cs", "deblur", "mri", "mri_csc", "interferometry", "scattering", "matrix_completion")
PRESETS = {name: [f"experiment={name}"] for name in NAMES} | {"image_cs_50": ["experiment=image_cs", "data.ratio=0.5"]}


def publish(name: str) -> None:
    folder = Path("runs/gallery") / name
    if not (folder / "cost.json").exists():
        cost = run_command("-m", "unfold", "train", *PRESETS[name], f"out={folder}")
        (folder / "cost.json").write_text(json.dumps(cost))
    report, (seconds, memory) = (json.loads((folder / file).read_text()) for file in ("report.json", "cost.json"))
    layers, fista, worth = report["layers"], report["curves"]["fista"], report["equivalent_iterations"]
    errors = [
        f"{error:.2f}"
        for error in (
            report["networks"]["lfista"]["nmse_db"],
            fista["nmse_db"][layers - 1],
            fista["nmse_db"][3 * layers - 1],
        )
    ]
    factors = [
        f"{worth[s] / layers:.1f}×" if worth[s] else f"over {report['budget'] / layers:.0f}×"
        for s in ("fista", "fista_restart")
    ]
    header = [
        "Network, dB",
        f"FISTA {layers}, dB",
        f"FISTA {3 * layers}, dB",
        "Factor",
        "Factor, restarted",
        "Time",
        "Memory",
    ]
    row = [
        *(error.replace("-", "−") for error in errors),
        f"**{factors[0]}**",
        factors[1],
        f"{seconds:.0f} s",
        f"{memory / 1e9:.1f} GB",
    ]
    fill("gallery.md", name, markdown([header, row]))
    network = unfold.load(folder)
    source = source_from(network.provenance["data"])
    problem, readout = network.problem, source.readout(network.problem)
    meters = [Meter(problem, source.samples(problem, s), "truth", readout) for s in ("test", "validation")]
    with torch.no_grad():
        save_figure(examples(pictures({"lfista": network}, source, *meters, fista)[:1]), name)


if __name__ == "__main__":
    for name in sys.argv[1:] or PRESETS:
        publish(name)
