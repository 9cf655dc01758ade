"""The commands, and their one-line refusals."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import io, sparse

import unfold
from helpers import TINY_KEYS, lasso_gap, sparse_problem
from unfold.cli import streaming
from unfold.cli.config import composed, options
from unfold.cli.help import COMMANDS
from unfold.networks.registry import NETWORKS, checked_options


@pytest.fixture
def files(rng):
    A, b = sparse_problem(rng, 32, 64, 90)
    io.savemat("D.mat", {"D": A})
    np.save("b.npy", b)
    np.save("nan.npy", np.where(np.arange(90)[:, None] == 70, np.nan, b))
    np.save("short.npy", b[:, :30])
    Path("cut.npy").write_bytes(Path("b.npy").read_bytes()[:1000])
    return A, b


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(streaming, "CHUNK_ENTRIES", 64 * 25)


def test_solve(cli, files):
    assert cli("solve data.dictionary=D.mat input=b.npy output=x.npy lam=0.05 details=d.csv").code == 0
    gaps = lasso_gap(*files, 0.05, np.load("x.npy"))
    np.testing.assert_allclose(np.loadtxt("d.csv", delimiter=",")[:, 0], gaps, atol=1e-12)
    assert gaps.max() <= 1e-6
    result = cli("solve data.dictionary=D.mat input=b.npy output=x.npy max_iter=2")
    assert result.code == 3 and "did not converge" in result.err


def test_solve_another_problem(cli, files):
    assert cli("solve data.dictionary=D.mat input=b.npy output=x.npy penalty=squared_l2 lam=2 tol=1e-12").code == 0
    A, b = files
    np.testing.assert_allclose(np.load("x.npy"), np.linalg.solve(A.T @ A + 2 * np.eye(64), A.T @ b.T).T, atol=1e-5)


@pytest.mark.usefixtures("small_chunks")
def test_encode_streams_to_dense_and_sparse_files(cli, files, lasso_run):
    network, b = lasso_run.network, files[1]
    np.save("my signals (1).npy", b.T)
    for output in ("x.npy", "x.npz"):
        result = cli(f"encode checkpoint={lasso_run.folder} output={output}", "input=my signals (1).npy")
        assert result.code == 0 and "100%" in result.err
    np.testing.assert_array_equal(np.load("x.npy"), network.encode(b))
    np.testing.assert_array_equal(sparse.load_npz("x.npz").toarray(), network.encode(b))
    assert cli(f"encode checkpoint={lasso_run.folder} input=b.npy output=x.npy tol=1e-8 details=d.npy").code == 0
    assert lasso_gap(network.problem.operator.matrix, b, 0.1, np.load("x.npy")).max() <= 1e-8
    np.testing.assert_array_equal(np.load("d.npy")[:, 1], network.solve(b.astype(float), 1e-8).iterations)


@pytest.mark.usefixtures("small_chunks", "files")
def test_a_late_nan_leaves_the_earlier_output(cli, lasso_run):
    Path("x.npy").write_text("earlier")
    result = cli(f"encode checkpoint={lasso_run.folder} input=nan.npy output=x.npy")
    assert result.code == 2 and "signal 71" in result.err and Path("x.npy").read_text() == "earlier"


@pytest.mark.usefixtures("files")
def test_train_on_own_signals_then_evaluate_from_elsewhere(cli, monkeypatch):
    line = (
        "train data.dictionary=D.mat data.signals=b.npy model.layers=3 trainer.max_epochs=1 evaluation.robustness=false"
    )
    result = cli(f"{line} out=elsewhere/run")
    assert result.code == 0 and "tensorboard --logdir elsewhere/run/tensorboard" in result.out and "50/50" in result.err
    assert (
        "trained on these"
        in cli("evaluate checkpoint=elsewhere/run data.signals=b.npy evaluation.robustness=false").err
    )
    monkeypatch.chdir("elsewhere")
    assert unfold.evaluate("run", robustness=False)["signals"] == 9


@pytest.mark.usefixtures("short_rival")
def test_another_problem_trains_and_evaluates_with_the_same_commands(cli, rng):
    np.save("kernel.npy", rng.normal(size=3))
    problem = "operator=convolution operator.kernel=kernel.npy operator.shape=[12] penalty=dct loss=logistic lam=0.3"
    assert cli(f"train {TINY_KEYS} {problem} model=step_lista trainer.max_steps=20 out=run").code == 0
    assert "Logistic + 0.3·TransformL1 on Convolution" in unfold.evaluate("run")["problem"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("trian", "did you mean 'train'"),
        ("train model=lfsita", "did you mean 'lfista'"),
        ("train experiment=mir", "did you mean 'mri'"),
        ("train model.layer=3", "did you mean 'model.layers'"),
        ("train trainer.max_step=3", "did you mean 'trainer.max_steps'"),
        ("train trainer.accelerator=abacus", "Lightning refuses"),
        ("train --layers 3", "key=value"),
        ("train seed=0,1", "add -m"),
        ("train lam=0", "lam is 0"),
        ("train lam=-1", "lam is -1"),
        ("train lam=big", "lam is 'big'"),
        ("train lam=1000", "lower lam"),
        ("train model.layers=0", "model.layers is 0"),
        ("train target=turth", "did you mean 'truth'"),
        ("train data.density=2", "data.density"),
        ("train data.m=1000000 data.n=2000000", "too large for memory"),
        ("train data.train_size=10000000000", "too large for memory"),
        ("train model.layers=10000000000", "too large for memory"),
        ("train model=step_lista target=truth", "fixed λ"),
        ("train model=lista penalty=group_lasso", "model=lfista"),
        ("train data.dictionary=missing.npy", "does not exist"),
        ("train data.signals=b.npy", "add data.dictionary"),
        ("train data.dictionary=D.mat data.signals=nan.npy", "NaN"),
        ("train data.dictionary=D.mat data.signals=short.npy", "90×30"),
        ("train data.dictionary=D.mat data.signals=cut.npy", "truncated"),
        ("train data.dictionary=D.mat data.signals=b.npy target=truth", "data.codes"),
        ("evaluate", "checkpoint= is missing"),
        ("evaluate checkpoint=lfist", "did you mean 'lfista'"),
        ("evaluate checkpoint=lfista data.signal=b.npy", "did you mean 'data.signals'"),
        ("evaluate checkpoint=lfista data.dictionary=D.mat", "another operator"),
        ("encode checkpoint=lfista input=b.npy output=x.npy", "250"),
        ("encode checkpoint=lfista input=b.npy output=x.doc", ".npy"),
        ("encode checkpoint=lfista input=b.npy output=b.npy", "overwrite"),
        ("encode checkpoint=lfista_adaptive input=b.npy output=x.npy tol=1e-4", "true codes"),
        ("solve input=b.npy output=x.npy", "data.dictionary"),
        ("solve data.dictionary=D.mat input=b.npy output=x.npy solver=ita", "did you mean 'ista'"),
        ("export checkpoint=lfista output=x.txt", ".onnx"),
    ],
)
@pytest.mark.usefixtures("files")
def test_bad_input_gets_one_line_and_leaves_nothing(refused, line, words):
    before = set(Path().rglob("*.*"))
    refused(line + " trainer.enable_progress_bar=false" * line.startswith("train"), words)
    assert set(Path().rglob("*.*")) == before


def test_true_codes_need_no_lam(cli):
    assert cli(f"train {TINY_KEYS} target=truth lam=0 trainer.max_steps=1 evaluation.enabled=false").code == 0


def test_help_has_examples_and_imports_nothing_heavy():
    code = f"""
import sys, unfold.cli
for command in {["--help", *COMMANDS]}:
    assert unfold.cli.main([command, "--help"]) == 0
assert not {{"torch", "numpy", "hydra"}} & set(sys.modules)
"""
    text = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert text.count("\nexample") == len(COMMANDS) + 1 and all(
        name in text for name in options("model") + options("experiment")
    )


@pytest.mark.parametrize("name", options("data"))
def test_yaml_and_python_have_the_same_data_defaults(name):
    from unfold.applications import source_from

    settings = composed("train", [f"data={name}"])["data"]
    settings = {key: value for key, value in settings.items() if value != "???"}
    from_yaml, from_python = source_from(settings), source_from({"kind": name})
    sizes = {f"{split}_size": None for split in ("train", "validation", "test")}
    assert from_yaml.but(**sizes) == from_python and all(
        from_yaml.count(s) == n for s, n in from_python.default_sizes.items()
    )


@pytest.mark.parametrize("name", sorted(set(options("model")) - {"auto"}))
def test_yaml_and_python_have_the_same_model_defaults(name):
    kind = NETWORKS[name]
    assert composed("train", [f"model={name}"])["model"] == {
        "name": name,
        "layers": kind.usual_layers,
        **checked_options(kind, {}),
    }


@pytest.mark.parametrize("name", options("penalty"))
def test_every_penalty_group_builds(name):
    from unfold.cli.problem import build_problem

    np.save("mask.npy", np.ones((8, 40)))
    config = composed("train", [f"penalty={name}", "operator=mask", "operator.mask=mask.npy"])
    assert str(build_problem(config, unfold.Data()).penalty) == config["penalty"]["name"]
