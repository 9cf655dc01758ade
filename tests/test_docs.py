"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import io
from skimage import data

from helpers import sparse_problem
from unfold.networks.registry import NETWORKS

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# The examples in the manuals of earlier releases, which must keep running as they were written.
RELEASED = {f"{path.parent.name}/{path.stem}": path for path in sorted(ROOT.glob("tests/fixtures/manual_*/*.txt"))}
EXAMPLES = RELEASED | PAGES
# Put before each example's own keys, which win.
SMALLER = "model.layers=3 trainer.max_steps=4 data.train_size=64 data.validation_size=8 data.test_size=8"


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", EXAMPLES[page].read_text(encoding="utf-8"))


def commands(page):
    lines = [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines()]
    return [line[1:] for line in lines if line and line[0].endswith("unfold")]


PROGRAMS = {code: f"{page}-{index}" for page in EXAMPLES for index, code in enumerate(blocks(page, "python"))}
PROGRAMS = {code: name for code, name in PROGRAMS.items() if not name.startswith("tutorial")}
NOTEBOOK = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))
CELLS = ["".join(cell["source"]) for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]
PROGRAMS["\n".join(CELLS)] = "tutorial.ipynb"


def test_the_notebook_is_the_tutorial():
    assert [block.strip() for block in blocks("tutorial.md", "python")] == CELLS


@pytest.mark.parametrize("code", PROGRAMS, ids=PROGRAMS.values())
def test_python_examples(code):
    known = dict(NETWORKS)
    try:
        exec(code, {"__name__": "example"})  # each has assertions, or fails by raising
    finally:
        NETWORKS.clear()
        NETWORKS.update(known)


@pytest.mark.parametrize("page", list({str(commands(page)): page for page in EXAMPLES if commands(page)}.values()))
def test_commands(cli, rng, page):
    A, b = sparse_problem(rng, 12, 24, 120)
    io.savemat("D.mat", {"D": A})
    for name, array in {"signals": b[:100], "new": b[100:], "psf": np.ones((3, 3)) / 9}.items():
        np.save(name, array)
    Path("photos").mkdir()
    for index, name in enumerate(["blurred.png", "noisy.png", "photos/a.png", "photos/b.jpg", "photos/c.tif"]):
        Image.fromarray(data.camera()[100 + 50 * index :, 200:][:45, :50]).save(name)
    for command, *keys in commands(page):
        quick = ["evaluation.budget=8", "evaluation.robustness=false"] * (command in ("train", "evaluate"))
        if command == "train" and not keys[0].startswith("resume"):
            quick += [
                *SMALLER.split(),
                "evaluation.enabled=false",
                *["data.m=12", "data.n=24"] * ("experiment" not in keys[0]),
            ]
        result = cli(command, *quick, *keys)
        assert result.code == 0, result.err


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere_and_tables_are_filled(page):
    text = PAGES[page].read_text(encoding="utf-8")
    assert "-->\n<!-- end" not in text
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
