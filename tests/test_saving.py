"""Model files: those of earlier releases still open, damaged ones are refused, and ONNX agrees."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import yaml
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import unfold
from helpers import nmse_db, perturbed, same_weights, sparse_problem
from unfold import problems as p
from unfold.applications import source_from
from unfold.cli.config import options
from unfold.networks.saving import shipped
from unfold.problems.restoration import Identity, Restoration

# Written by scripts/make_fixtures.py. They stand for users' files, so they are never made again.
FIXTURES = Path(__file__).parent / "fixtures" / "format_1"


PRIORS = ("auto", "posterior", "variances", "learned_prox", "ista_net", "fista_net", "blind_denoiser")
FORMATS = sorted(FIXTURES.parent.glob("format_*"))
STORED = [path for folder in FORMATS for path in sorted(folder.glob("*.safetensors"))]


def test_every_network_has_a_stored_model():
    assert set(options("model")) - {"auto"} <= {path.stem for path in STORED}


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_stored_models_give_their_recorded_output(path):
    network, recorded = unfold.load(path), np.load(path.with_suffix(".npz"))
    if network.name == "blind_denoiser":
        network = network.on(Restoration(Identity(recorded["b"].shape[1:])))
    if "A" in recorded:
        network = network.on(unfold.Lasso(recorded["A"], 0.1))
    if network.name == "conv_lfista":
        restored = unfold.imaging.inpaint(recorded["b"], recorded["mask"], 0.05, checkpoint=network)
        assert nmse_db(restored, recorded["x"]) < -70
    else:
        assert nmse_db(network.encode(recorded["b"]), recorded["x"]) < -70
        assert nmse_db(network(torch.tensor(recorded["b"])).detach(), recorded["x"]) < -70


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_an_interrupted_run_resumes(cli, folder):
    shutil.copytree(folder / "interrupted_run", "run")
    assert cli("train resume=run").code == 0
    finished, recorded = unfold.load("run").state_dict(), unfold.load(folder / "finished_run").state_dict()
    assert not same_weights("run", folder / "interrupted_run")
    torch.testing.assert_close(finished, recorded, atol=0.02, rtol=0)


def test_fine_tuning_resumes_although_the_shipped_network_has_changed(cli):
    shutil.copytree(FIXTURES.parent / "format_2" / "interrupted_fine_tuning", "run")
    before = unfold.load("run")
    assert before.options != unfold.load("any_lasso").options
    assert cli("train resume=run").code == 0
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 100
    assert unfold.load("run").options == before.options


def test_a_run_from_python_resumes_with_the_settings_that_it_began_with():
    folder = FIXTURES.parent / "format_2"
    shutil.copytree(folder / "interrupted_run", "run")
    data = source_from(yaml.safe_load(Path("run/config.yaml").read_text())["data"])
    run = unfold.train(data, layers=3, out="run", resume=True, evaluation=False)
    recorded = unfold.load(folder / "finished_run")
    torch.testing.assert_close(run.network.state_dict(), recorded.state_dict(), atol=0.02, rtol=0)


def test_shipped_checkpoints_are_small_and_good():
    assert sum(path.stat().st_size for path in shipped().values()) < 5e6
    for name, limit in {"lfista": -45, "ladmm": -65, "lfista_adaptive": -40, "alista": -65}.items():
        network = unfold.load(name)
        data = unfold.Data(snr_db=None if name == "alista" else 40, test_size=200)
        test = data.samples(network.problem, "test")
        exact = test.truth if network.target == "truth" else network.encode(test.b, tol=1e-8)
        assert nmse_db(network.encode(test.b), exact) < limit


@pytest.mark.parametrize("damage", [lambda c: b"", lambda c: c[:200], lambda c: c[:-10], lambda c: c[:-1] + b"\x7f"])
def test_a_damaged_model_is_refused(damage):
    Path("model.safetensors").write_bytes(damage((FIXTURES / "lfista.safetensors").read_bytes()))
    with pytest.raises(unfold.InputError, match="damaged"):
        unfold.load(".")


def test_a_newer_format_and_a_foreign_file_are_refused():
    tensors = load_file(FIXTURES / "lfista.safetensors")
    with safe_open(FIXTURES / "lfista.safetensors", "pt") as file:
        description = json.loads(file.metadata()["unfold"])
    save_file(tensors, "new.safetensors", {"unfold": json.dumps(description | {"format_version": 99})})
    save_file(tensors, "foreign.safetensors")
    for name, words in (("new", "upgrade unfold"), ("foreign", "not an unfold model")):
        with pytest.raises(unfold.InputError, match=words):
            unfold.load(f"{name}.safetensors")


def test_a_users_own_penalty_is_stored_by_its_arguments(rng):
    class Ridge(p.Penalty):
        def __init__(self, root):
            self.root = root**2

        def value(self, x):
            return self.root * x.square().sum(1) / 2

        def prox(self, v, t):
            return v / (1 + t * self.root)

    A, b = sparse_problem(rng)
    network = perturbed(unfold.Network.named("lfista", unfold.Problem(A, penalty=Ridge(3))))
    unfold.save(network, "own.safetensors")
    np.testing.assert_array_equal(unfold.load("own.safetensors").encode(b), network.encode(b))


@pytest.mark.parametrize(
    ("name", "settings", "parts"),
    [
        *((name, {}, {}) for name in options("model") if not name.startswith(("conv", "any", *PRIORS))),
        ("lfista", {"matrices": True}, {}),
        ("lfista", {}, {"loss": p.Logistic(), "penalty": p.GroupLasso(4)}),
    ],
    ids=str,
)
def test_onnxruntime_agrees_with_forward(cli, rng, name, settings, parts):
    A, b = sparse_problem(rng, count=7)
    problem, b = unfold.Problem(A * rng.uniform(1, 2, 40), **parts, lam=0.1), abs(b).clip(0, 1).astype("f")
    network = perturbed(unfold.Network.named(name, problem, layers=2, **settings))
    unfold.save(network, "model.safetensors")
    assert cli("export checkpoint=. output=model.onnx").code == 0
    session = onnxruntime.InferenceSession("model.onnx", providers=["CPUExecutionProvider"])
    for rows in (b[:1], b):
        assert nmse_db(session.run(["x"], {"b": rows})[0], network(torch.tensor(rows)).detach()) < -90


@pytest.mark.parametrize("name", ["mri", "complex"])
def test_other_networks_are_not_exported(refused, name):
    refused(f"export checkpoint={FIXTURES / name}.safetensors output=model.onnx", "real data and a dense dictionary")


def test_the_second_image_prior_has_the_firsts_filters_and_saves_whole():
    first, second = unfold.load("image_prior"), unfold.load("image_prior_2")
    torch.testing.assert_close(second.filters(), first.filters(), atol=0, rtol=0)
    assert not torch.equal(second.schedules, first.schedules)
    unfold.save(second, "copy.safetensors")
    assert same_weights("copy.safetensors", "image_prior_2")
    assert load_file("copy.safetensors").keys() == load_file(shipped()["image_prior"]).keys()


@pytest.mark.parametrize("base", ["blind_denoiser", "../image_prior", None])
def test_a_model_that_extends_the_wrong_one_is_refused(base):
    with safe_open(shipped()["image_prior_2"], "pt") as file:
        description = json.loads(file.metadata()["unfold"]) | {"extends": base}
    save_file(load_file(shipped()["image_prior_2"]), "model.safetensors", {"unfold": json.dumps(description)})
    with pytest.raises(unfold.InputError, match="damaged"):
        unfold.load(".")
