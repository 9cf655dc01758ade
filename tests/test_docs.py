"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy import io
from skimage import data
from test_interferometry import SKIES, observe

from helpers import sparse_problem
from unfold.networks.registry import NETWORKS

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# The examples in the manuals of earlier releases, which must keep running as they were written.
RELEASED = {f"{path.parent.name}/{path.stem}": path for path in sorted(ROOT.glob("tests/fixtures/manual_*/*.txt"))}
EXAMPLES = RELEASED | PAGES
QUICK = {"budget": 8, "robustness": False}


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", EXAMPLES[page].read_text(encoding="utf-8"))


def lines(page):
    return [shlex.split(line, comments=True) for block in blocks(page, "sh") for line in block.splitlines() if line]


def commands(page):
    """Those of several processes run in test_processes.py."""
    return [line[1:] for line in lines(page) if line[0].endswith("unfold") and "trainer.strategy=ddp" not in line]


PROGRAMS = {code: f"{page}-{index}" for page in EXAMPLES for index, code in enumerate(blocks(page, "python"))}
NOTEBOOK = json.loads((ROOT / "docs" / "tutorial.ipynb").read_text(encoding="utf-8"))
CELLS = ["".join(cell["source"]) for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]
PROGRAMS["\n".join(CELLS)] = "tutorial.ipynb"


@pytest.mark.parametrize("code", PROGRAMS, ids=PROGRAMS.values())
@pytest.mark.usefixtures("short_rival")
def test_python_examples(code):
    known = dict(NETWORKS)
    try:
        # Training that goes by the clock is cut short.
        exec(
            code.replace('"max_time": "00:00:01:00"}', '"max_steps": 5}, evaluation=QUICK'),
            {"QUICK": QUICK, "__name__": "example"},
        )  # each has assertions, or fails by raising
    finally:
        NETWORKS.clear()
        NETWORKS.update(known)


def write_inputs(rng):
    A, b = sparse_problem(rng, 12, 24, 120)
    io.savemat("D.mat", {"D": A})
    arrays = {"signals": b[:100], "new": b[100:], "psf": np.ones((3, 3)) / 9, "heard": np.ones((2, 16), "c8")}
    for name, array in (arrays | {"library": A, "cube": b.reshape(10, 12, 12)[:, :9]}).items():
        np.save(name, array)
    Path("photos").mkdir()
    for index, name in enumerate(["blurred.png", "noisy.png", "photos/a.png", "photos/b.jpg", "photos/c.tif"]):
        Image.fromarray(data.camera()[100 + 50 * index :, 200:][:65, :70]).save(name)
    with h5py.File("scan.h5", "w") as file:
        file["kspace"] = np.fft.fft2(np.pad(np.ones((16, 16)), 8) + 0.01 * rng.normal(size=(32, 32)))
    observe(SKIES["disc"], rng)
    Path("sky.csv").rename("visibilities.csv")
    shutil.copytree(ROOT / "examples" / "ct", ".", dirs_exist_ok=True)


def shortened(command, keys, is_watched):
    """The example's own keys come last, and win."""
    named = " ".join(keys)
    quick = ["evaluation.budget=8", "evaluation.robustness=false"] * (command in ("train", "evaluate"))
    quick += ["size=16", "starts=1"] * ("task=interferometry" in keys)
    if command == "train" and "resume=" not in named:
        quick += ["trainer.max_steps=2", "evaluation.enabled=false"]
        quick += ["trainer.logger=false"] * (
            not is_watched and "logger=" not in named
        )  # it solves and draws for seconds
        if "conv_lfista" in named or "image_prior" in named:
            quick += ["data.validation_size=1", "data.size=32"]
            return [*quick, "training.batch_size=1", *(key for key in keys if "max_steps" not in key)]
        quick += ["data.validation_size=8", "data.test_size=8"]
        if not re.search("checkpoint=|data=family", named):
            quick += ["model.layers=3", "data.train_size=64", *["data.m=12", "data.n=24"] * ("experiment" not in named)]
    flags = 2 if keys[0] == "--config-dir" else 1 if keys[0] == "-m" else 0
    return [*keys[:flags], *quick, *keys[flags:]]


@pytest.mark.parametrize("page", list({str(commands(page)): page for page in EXAMPLES if commands(page)}.values()))
@pytest.mark.usefixtures("short_rival")
def test_commands(cli, rng, page, monkeypatch):
    write_inputs(rng)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "ct", raising=False)
    for command, *keys in commands(page):
        result = cli(
            command, *shortened(command, keys, is_watched=any(line[0] == "tensorboard" for line in lines(page)))
        )
        assert result.code == 0, result.err


@pytest.mark.parametrize("page", PAGES)
def test_other_commands_exist_and_only_a_cluster_is_left_out(page):
    """The benchmarks need public data and their rivals, so only their flags are checked."""
    for program, *arguments in lines(page):
        if program == "python":
            source = (ROOT / arguments[0]).read_text(encoding="utf-8").replace("_", "-")
            assert all(flag[2:] in source for flag in arguments if flag.startswith("--"))
        else:
            assert program in ("unfold", "torchrun", "tensorboard") or (ROOT / program).is_file()
    for line in "".join(blocks(page, "console")).splitlines():
        assert re.search("gpu|srun|slurm", line)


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
