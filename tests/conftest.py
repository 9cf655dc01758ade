import gc
import logging
import os
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import settings

import unfold
from helpers import SMALL, quick_train
from unfold.cli import main
from unfold.tensors import keep_freed_memory

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the tests run in parallel processes
os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_finish():
    """Collecting among the imports' objects, and faulting in fresh memory, would take a tenth of the run."""
    gc.freeze()
    gc.set_threshold(50_000)
    keep_freed_memory()


@pytest.fixture(autouse=True, scope="session")
def private_cache(tmp_path_factory):
    os.environ["UNFOLD_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def quick_figures(monkeypatch):
    """No fitted margins, ticks or pixels for TensorBoard. The shared runs are made before this, and have all."""
    monkeypatch.setattr("matplotlib.axis.Axis.draw", lambda *_: None)
    monkeypatch.setattr("matplotlib.axes.Axes._update_title_position", lambda *_: None)
    monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)
    monkeypatch.setattr("torch.utils.tensorboard.writer.figure_to_image", lambda *_: np.zeros((3, 1, 1), "u1"))


@pytest.fixture
def with_notes(caplog):
    caplog.set_level(logging.INFO, "unfold")


@pytest.fixture
def short_rival(monkeypatch):
    """For tests that do not read a report's converged FISTA, which takes most of their time."""
    monkeypatch.setattr("unfold.evaluation.baselines.CONVERGED_ITERATIONS", 64)


@pytest.fixture
def cli(capsys):
    """Runs a command line in this process."""

    def run(line, *more):
        capsys.readouterr()
        code = main([*line.split(), *map(str, more)])
        return SimpleNamespace(code=code, **capsys.readouterr()._asdict())

    return run


@pytest.fixture
def refused(cli):
    """Checks that a command line ends with one line that has the given words, and a non-zero exit."""

    def run(line, *words):
        result = cli(line)
        (message,) = result.err.strip().splitlines()
        assert result.code != 0
        assert all(word in message for word in words), message

    return run


@pytest.fixture(scope="session")
def lasso_run(tmp_path_factory):
    """A small trained LFISTA, with its folder and report."""
    folder = tmp_path_factory.mktemp("lasso") / "run"
    run = quick_train(unfold.Data(**SMALL), steps=150, out=folder, evaluation=True)
    return SimpleNamespace(folder=folder, network=run.network, report=run.report)


@pytest.fixture(scope="session")
def truth_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("truth") / "run"
    data, evaluation = unfold.Data(**SMALL), {"budget": 80}
    run = quick_train(data, "lfista_adaptive", target="truth", out=folder, evaluation=evaluation)
    return SimpleNamespace(folder=folder, network=run.network, report=run.report)
