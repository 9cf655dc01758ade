"""Runs each preset of learned scalars, and writes their table in docs/presets.md. Finished runs are kept."""

import json
from pathlib import Path

from docs_pages import fill, markdown
from measure import run_command

NAMES = ("patches", "image_cs", "deblur", "mri", "mri_csc", "interferometry", "scattering", "matrix_completion")


def row(name: str) -> list[str]:
    folder = Path("runs/gallery") / name
    if not (folder / "report.json").exists():
        run_command("-m", "unfold", "train", f"experiment={name}", f"out={folder}")
    report = json.loads((folder / "report.json").read_text())
    network = report["networks"]["lfista"]
    best = network["best_fista"]
    at_equal_depth = report["curves"]["fista"]["nmse_db"][report["layers"] - 1]
    figures = [network["nmse_db"], at_equal_depth - network["nmse_db"], best["gain_db"]]
    return [f"`{name}`", *(f"{figure:.2f}".replace("-", "−") for figure in figures), best["iterations_to_near_best"]]


if __name__ == "__main__":
    header = [
        "`experiment=`",
        "NMSE, dB",
        "Gain over 16 of FISTA",
        "Over FISTA's best",
        "Its iterations to within 0.5 dB",
    ]
    fill("presets.md", "gains", markdown([header, *map(row, NAMES)]))
