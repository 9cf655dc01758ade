"""A user's project on the command line: the examples, `_target_`, and that no folder chooses what code runs."""

import csv
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from helpers import TINY_KEYS

EXAMPLES = Path(__file__).parent.parent / "examples"
QUICK = f"train {TINY_KEYS} trainer.max_steps=3 evaluation.enabled=false"
SHORT = "trainer.enable_progress_bar=false evaluation.budget=8 evaluation.robustness=false data.validation_size=4"
MINE = """
import lightning, pathlib, torch, unfold
pathlib.Path("imported").touch()
def forward(x): return x.diff(dim=1)
class Mark(lightning.Callback):
    def on_train_start(self, *_): pathlib.Path("called").touch()
class Steps(unfold.Network):
    general = True
    def build(self, start=0.0): self.log_step = self.per_layer(start)
    def unroll(self, problem, b):
        x = problem.zeros(b)
        for step in self.log_step.exp() / problem.lipschitz:
            x = problem.penalty.prox(x - step * problem.gradient(problem.operator(x), b), step * problem.lam)
            yield x
"""


@pytest.fixture(autouse=True)
def own_modules(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    for name in ("mine", "seismic", "ct", "robust_pca"):
        sys.modules.pop(name, None)


def write(**files):
    Path("mine.py").write_text(MINE)
    for group, content in files.items():
        Path("conf", group).mkdir(parents=True, exist_ok=True)
        Path("conf", group, "mine.yaml").write_text(content if isinstance(content, str) else yaml.safe_dump(content))


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*/*.py")), ids=lambda path: path.stem)
def test_an_example_is_a_short_module_and_one_yaml(path):
    assert len(path.read_text().splitlines()) <= 25 and len(list(path.parent.rglob("*.yaml"))) == 1


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("seismic", "experiment=seismic data.codes.file=s.npz"),
        ("ct", "experiment=discs +data.codes.count=60 +data.codes.size=20 operator.size=20"),
        ("robust_pca", "experiment=robust_pca"),
    ],
)
@pytest.mark.usefixtures("short_rival")
def test_the_examples_train_and_are_evaluated_again(cli, rng, name, keys):
    shutil.copytree(EXAMPLES / name, ".", dirs_exist_ok=True)
    layers = rng.normal(size=(3, 192, 1)) * (rng.random((3, 192, 1)) < 0.05)
    np.savez("s.npz", **dict(zip(("train", "validation", "test"), layers.repeat(48, 2), strict=True)))
    keys = f"--config-dir conf {keys} data.test_size=4"
    result = cli(f"train {keys} {SHORT} model.layers=4 trainer.max_steps=30 trainer.logger=false out=run")
    assert result.code == 0, result.err
    report = json.loads(Path("run/report.json").read_text())
    assert report["networks"]["lfista"]["nmse_db"] < report["curves"]["fista"]["nmse_db"][3]
    assert cli(f"evaluate checkpoint=run {keys} {SHORT.partition(' ')[2]} out=again").code == 0
    again = json.loads(Path("again/report.json").read_text())
    assert again["networks"]["lfista"]["nmse_db"] == pytest.approx(report["networks"]["lfista"]["nmse_db"], abs=1e-3)


@pytest.mark.usefixtures("short_rival")
def test_every_part_comes_from_a_yaml_and_never_from_the_run(cli, refused, rng):
    function = {"_target_": "mine.forward", "_partial_": True}
    write(
        operator={"_target_": "unfold.problems.Linear", "function": function, "input_shape": [13]},
        model={"_target_": "mine.Steps", "layers": 2, "start": -0.5},
        callbacks={"mark": {"_target_": "mine.Mark"}},
    )
    np.save("x.npy", rng.normal(size=(60, 13)))
    np.save("b.npy", np.ones((2, 12)))
    code = "--config-dir conf operator=mine model=mine"
    more = "callbacks=mine optimizer=adamw criterion=l1 logger=csv"
    result = cli(
        f"train {code} {more} target=truth data.codes=x.npy trainer.max_steps=3 evaluation.enabled=false out=run"
    )
    assert result.code == 0, result.err
    assert Path("called").exists() and list(Path("runs/csv").rglob("metrics.csv"))
    del sys.modules["mine"]
    Path("imported").unlink()
    refused("encode checkpoint=run input=b.npy output=y.npy", "operator=", "--config-dir")
    refused("evaluate checkpoint=run", "operator=")
    refused("train resume=run", "never imported", "--config-dir")
    assert not Path("imported").exists()
    assert cli(f"encode checkpoint=run {code} input=b.npy output=y.npy").code == 0 and np.load("y.npy").shape == (2, 13)
    assert cli(f"evaluate checkpoint=run {code} evaluation.budget=4 evaluation.robustness=false").code == 0
    assert cli(f"train resume=run {code} {more} trainer.max_steps=5").code == 0


def test_a_target_that_is_slipped_into_a_stored_config_is_not_run(cli, refused):
    write()
    assert cli(f"{QUICK} out=run").code == 0
    config = yaml.safe_load(Path("run/config.yaml").read_text())
    config["trainer"]["callbacks"] = [{"_target_": "mine.Mark"}]
    Path("run/config.yaml").write_text(yaml.safe_dump(config))
    refused("train resume=run", "trainer.callbacks")
    assert not Path("imported").exists()
    assert cli("train resume=run +trainer.callbacks=[{_target_:mine.Mark}]").code == 0


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ({"operator": {"_target_": "nowhere.thing"}}, "cannot import nowhere.thing"),
        ({"operator": {"_target_": "mine.forward"}}, "_partial_"),
        ({"operator": {"_target_": "mine.forward", "_partial_": True}}, "problems.Linear"),
        ({"operator": "a: [1"}, "while parsing"),
        ({"model": {"layers": 2}}, "names no network"),
        ({"model": {"_target_": "mine.Mark", "layers": 2}}, "unfold.Network"),
        ({"experiment": "# @package _global_\nlamda: 3"}, "did you mean 'lam'"),
        ({"experiment": "# @package _global_\ntraining: {rate: 3}"}, "training.rate"),
        ({"experiment": "# @package _global_\ntraining: {optimizer: {_target_: torch.optim.SGD}}"}, "_partial_"),
    ],
)
def test_a_bad_yaml_gets_one_line(refused, files, words):
    write(**files)
    refused(f"train --config-dir conf {next(iter(files))}=mine trainer.max_steps=1 out=run", words)
    assert not Path("run").exists()


def test_a_typed_time_lifts_the_default_count_of_steps(cli):
    trainer = yaml.safe_load(cli("train experiment=mri trainer.max_time=00:00:05:00 --cfg").out)["trainer"]
    assert (trainer["max_steps"], trainer["max_time"]) == (-1, "00:00:05:00")


def test_a_sweep_ends_with_its_runs_best_first(cli):
    result = cli(f"{QUICK} -m model.layers=1,6,3 trainer.logger=false out=sweep".replace(" model.layers=4", ""))
    rows = list(csv.DictReader(Path("sweep/runs.csv").read_text().splitlines()))
    assert [row["model.layers"] for row in rows] == ["6", "3", "1"] and "best first" in result.out
