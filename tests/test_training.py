"""What a run leaves behind, and what it never loses."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfold
from helpers import SMALL, TINY_KEYS, quick_train, same_weights
from unfold.data.source import Samples
from unfold.settings import section
from unfold.storage import atomic_write
from unfold.training.batches import Batch, draw
from unfold.training.module import Recipe, Unfolded

QUICK = f"train {TINY_KEYS} trainer.max_steps=10 evaluation.enabled=false"


def test_the_runs_folder_and_tensorboard(lasso_run):
    names = {"model.safetensors", "config.yaml", "last.ckpt", "tensorboard", "report.html", "report.json"}
    assert names <= {path.name for path in lasso_run.folder.iterdir()}
    events = EventAccumulator(str(lasso_run.folder / "tensorboard")).Reload()
    scalars = {"train/loss", "validation/nmse_db", "validation/worst_db", "learning_rate/scalars", "test/nmse_db"}
    assert scalars | {f"{name}/layer_08" for name in ("threshold", "step", "momentum")} <= set(events.Tags()["scalars"])
    assert "test/error_by_layer" in events.Tags()["images"] and events.PluginTagToContent("hparams")
    best = min(event.value for event in events.Scalars("validation/nmse_db"))
    assert unfold.load(lasso_run.folder).provenance["validation_nmse_db"] == pytest.approx(best, abs=1e-4)


def test_the_same_seed_gives_the_same_model(cli):
    assert [cli(f"{QUICK} seed={seed} out={out}").code for seed, out in ((0, "a"), (0, "b"), (1, "c"))] == [0, 0, 0]
    assert same_weights("a", "b") and not same_weights("a", "c")


def test_a_sweep_makes_one_folder_for_each_job(cli, refused):
    assert cli(f"{QUICK} -m model=lista,ladmm lam=0.1,0.2 out=sweep").code == 0
    networks = [unfold.load(f"sweep/{job}") for job in range(4)]
    assert {(n.name, n.problem.lam) for n in networks} == {(m, lam) for m in ("lista", "ladmm") for lam in (0.1, 0.2)}
    assert [path.name for path in Path().iterdir()] == ["sweep"]
    refused(f"{QUICK} -m seed=0,1 out=sweep", "earlier run")


def test_the_objective_needs_no_training_targets(monkeypatch):
    from unfold.datasets.targets import with_solutions as label

    sizes = []
    for user in ("training.examples", "evaluation.problem_sets"):
        monkeypatch.setattr(
            f"unfold.{user}.with_solutions", lambda p, samples, *a: sizes.append(len(samples)) or label(p, samples, *a)
        )
    quick_train(unfold.Data(**SMALL), steps=1, training={"criterion": "objective"})
    assert sizes == [SMALL["validation_size"]]


def test_a_non_finite_loss_never_reaches_the_model(monkeypatch):
    loss = Unfolded.loss
    monkeypatch.setattr(Unfolded, "loss", lambda self, *a: loss(self, *a) * (1 if self.global_step < 50 else np.nan))
    with pytest.warns(UserWarning, match="non-finite"):
        quick_train(unfold.Data(**SMALL), steps=300, layers=4, out="run")
    network, untrained = unfold.load("run"), quick_train(unfold.Data(**SMALL), steps=0, layers=4).network
    assert all(parameter.isfinite().all() for parameter in network.parameters())
    assert network.provenance["validation_nmse_db"] < untrained.provenance["validation_nmse_db"] - 1


def test_the_best_model_is_kept_when_training_makes_it_worse():
    quick_train(unfold.Data(**SMALL), steps=5, training={"learning_rate": 30}, out="wild")
    quick_train(unfold.Data(**SMALL), steps=0, out="untrained")
    assert same_weights("wild", "untrained")


def test_an_earlier_run_is_never_overwritten(lasso_run, refused):
    before = (lasso_run.folder / "model.safetensors").read_bytes()
    refused(f"{QUICK} out={lasso_run.folder}", "earlier run", "resume=")
    refused(f"evaluate checkpoint={lasso_run.folder} out={lasso_run.folder}", "another out=")
    assert (lasso_run.folder / "model.safetensors").read_bytes() == before


def test_resuming_refuses_changed_settings_changed_data_and_a_damaged_checkpoint(cli, refused, rng):
    np.save("D.npy", rng.normal(size=(12, 24)))
    assert cli(f"{QUICK} data.dictionary=D.npy out=run").code == 0
    assert yaml.safe_load(Path("run/config.yaml").read_text())["data"]["dictionary"] == str(Path("D.npy").absolute())
    assert cli(f"{QUICK} data.dictionary=D.npy resume=run").code == 0
    refused("train resume=run lam=0.5", "lam differs")
    refused("train resume=nowhere", "no run to resume")
    np.save("D.npy", rng.normal(size=(12, 24)))
    refused("train resume=run", "data have changed")
    Path("run/last.ckpt").write_bytes(Path("run/last.ckpt").read_bytes()[:500])
    refused("train resume=run", "damaged")


@pytest.mark.parametrize("pooled", [False, True])
def test_ranks_get_distinct_data(pooled):
    data = unfold.Data(**SMALL, density=0.4)
    problem, pool = data.problem(0.1), Samples(torch.arange(100.0)[:, None]) if pooled else None
    first, second = (draw(data, problem, pool, 50, (0, 7), rank, 2).b[:, 0] for rank in range(2))
    assert len({*first.tolist(), *second.tolist()}) == 100


def test_a_full_disk_leaves_every_file_whole(cli, refused, monkeypatch):
    np.save("b.npy", np.ones((3, 12)))
    assert cli(f"{QUICK} out=run").code == cli("encode checkpoint=run input=b.npy output=run/x.npy").code == 0

    def contents():
        return {path.name: path.read_bytes() for path in Path("run").iterdir() if path.is_file()}

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = contents()
    monkeypatch.setattr(os, "fsync", full)
    refused("encode checkpoint=run input=b.npy output=run/x.npy", "x.npy", "Free some space")
    refused("train resume=run trainer.max_steps=60", "Free some space")
    assert contents() == before


def test_a_crash_during_a_write_leaves_the_old_file():
    Path("file").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_write("file") as file:
        file.write(b"new")
        file.write(1 / 0)
    assert [path.read_text() for path in Path().iterdir()] == ["old"]


def test_hard_signals_are_weighted_to_stand_for_all_candidates():
    network = unfold.Network.named("lfista", unfold.Lasso(np.eye(2), 1e6), layers=1)  # its codes are zero
    recipe = Recipe(**section("training", {"batch_size": 8}))
    module = Unfolded(network, None, 1.0, recipe)
    errors = torch.ones(40).index_copy(0, torch.tensor([5, 17, 18, 39]), torch.tensor([900.0, 400, 100, 25]))
    candidates = Batch(torch.ones(40, 2), errors.sqrt()[:, None] * torch.tensor([0.6, 0.8]))
    chosen = module.hardest(network, candidates)
    of_chosen = chosen.reference.square().sum(1)
    torch.testing.assert_close(of_chosen, torch.tensor([900.0, 400, 100, 25, 1, 1, 1, 1]))
    torch.testing.assert_close((chosen.weight * of_chosen).mean(), errors.mean())


@pytest.mark.parametrize(("usual", "asked", "searches"), [(0.1, None, True), (1.0, None, False), (1.0, 5, True)])
def test_the_default_search_waits_until_the_usual_signal_is_learned(usual, asked, searches):
    network = unfold.Network.named("lfista", unfold.Lasso(np.eye(1), 1e6), layers=1)  # its codes are zero
    module = Unfolded(network, None, 1.0, Recipe(**section("training", {"batch_size": 8, "candidates": asked})))
    references = torch.tensor([usual] * 39 + [30])[:, None]
    chosen = module.chosen(network, Batch(torch.ones(40, 1), references))
    assert len(chosen.b) == 8 and (30 in chosen.reference) == searches
