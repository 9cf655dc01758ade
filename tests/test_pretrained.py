"""The networks that hold no dictionary, and weights on other problems."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

import unfold
from helpers import SMALL, lasso_objective, nmse_db, perturbed, quick_train, sparse_problem
from unfold import problems as p
from unfold.applications import source_from
from unfold.networks.lfista import LFISTA
from unfold.networks.saving import shipped


def planted(rng, m=100, n=200, nonzeros=15, count=100, snr_db=None):
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    x = rng.permuted(rng.normal(size=(count, n)) * (np.arange(n) < nonzeros), axis=1)
    b = x @ A.T
    return A, x, b if snr_db is None else b + b.std() * 10 ** (-snr_db / 20) * rng.normal(size=b.shape)


@pytest.mark.parametrize("name", ["any_lasso", "any_recovery"])
def test_the_files_are_small_and_hold_no_dictionary(name):
    assert shipped()[name].stat().st_size < 100_000
    with pytest.raises(unfold.InputError, match="holds no dictionary"):
        unfold.load(name).encode(np.ones(3))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("lam", [0.01, 0.1])
@pytest.mark.parametrize("shape", [(100, 200), (150, 60)])
def test_any_lasso_solves_unseen_problems_at_any_scale(rng, shape, lam, nonnegative):
    A, x, b = planted(rng, *shape, snr_db=40)
    b = abs(x) @ A.T if nonnegative else b
    problem = unfold.Problem(A, penalty=p.L1(nonnegative=nonnegative), lam=lam)
    codes = unfold.load("any_lasso").on(problem).encode(b)
    assert nmse_db(codes, unfold.solve(problem, b, "active_set").x) < -50
    for scale in (1e-6, 1e6):
        scaled = unfold.load("any_lasso").on(problem.with_lam(lam * scale)).encode(b * scale)
        assert nmse_db(scaled / scale, codes) < -90


def test_recover_finds_the_truth_at_any_scale_and_column_lengths(rng):
    A, x, b = planted(rng)
    lengths = np.geomspace(0.01, 100, 200)
    for scale in (1e-6, 1, 1e6):
        assert nmse_db(unfold.recover(A * lengths, b * scale) * lengths / scale, x) < -90
    codes = unfold.recover(torch.tensor(A), torch.tensor(b).float().reshape(4, 25, 100))
    assert codes.shape == (4, 25, 200) and codes.dtype == torch.float32


@pytest.mark.parametrize("snr_db", [None, 40])
def test_recover_gives_a_large_batch_the_codes_of_small_ones(rng, snr_db):
    A, _, b = planted(rng, 101, 203, count=301, snr_db=snr_db)
    A, b = A * np.geomspace(0.1, 10, 203), np.vstack([b, np.zeros(101)])
    in_parts = np.vstack([unfold.recover(A, part) for part in np.array_split(b, 3)])
    at_once = unfold.recover(A, b)
    assert nmse_db(at_once, in_parts) < -95 and not at_once[-1].any()
    assert (at_once != in_parts).any(), "the large batch did not take the 16-bit product"


@pytest.mark.parametrize(("nonzeros", "snr_db", "fails"), [(15, None, 0), (15, 30, 0), (75, None, 1), (15, 3, 1)])
def test_recover_knows_when_it_fails(rng, nonzeros, snr_db, fails):
    A, x, b = planted(rng, nonzeros=nonzeros, snr_db=snr_db)
    codes, failed = unfold.recover(A, b, return_failed=True)
    assert (nmse_db(codes, x) > -10) == fails
    assert abs(failed.mean() - fails) < 0.1
    if fails:
        with pytest.warns(UserWarning, match="too dense or too noisy"):
            unfold.recover(A, b)


def test_a_zero_signal_is_no_failure(rng):
    codes, failed = unfold.recover(planted(rng)[0], np.zeros(100), return_failed=True)
    assert not codes.any() and not failed


@pytest.mark.parametrize("name", ["any_lasso", "any_recovery"])
def test_the_command_and_onnx_agree_with_python(cli, refused, rng, name):
    A, _, b = planted(rng, 30, 60, 4, 8, snr_db=30)
    np.save("A.npy", A)
    np.save("b.npy", b)
    network = unfold.load(name).on(unfold.Lasso(A, 0.05))
    keys = f"checkpoint={name} data.dictionary=A.npy" + " lam=0.05" * (name == "any_lasso")
    assert cli(f"encode {keys} input=b.npy output=x.npy").code == 0
    np.testing.assert_array_equal(np.load("x.npy"), network.encode(b))
    refused(f"encode checkpoint={name} input=b.npy output=x.npy", "data.dictionary=FILE")

    unfold.save(perturbed(unfold.Network.named(name, layers=3, target=network.target)), "short.safetensors")
    assert cli(f"export {keys.replace(name, 'short.safetensors')} output=x.onnx").code == 0
    (exported,) = onnxruntime.InferenceSession("x.onnx").run(["x"], {"b": b.astype("f")})
    assert nmse_db(exported, unfold.load("short.safetensors").on(network.problem).encode(b)) < -70
    assert str(Path(unfold.__file__).parent).encode() not in Path("x.onnx").read_bytes()


def test_weights_are_shared_with_another_problem_or_refused(rng):
    A, b = sparse_problem(rng)
    other = unfold.Lasso(sparse_problem(rng, 20, 30)[0], 0.2)
    network = perturbed(unfold.Network.named("lfista", unfold.Lasso(A, 0.1), layers=4))
    twin = unfold.Network.named("lfista", other, layers=4)
    twin.load_state_dict(network.state_dict())
    np.testing.assert_array_equal(network.on(other).encode(b), twin.encode(b))
    assert network.on(other).momentum is network.momentum and network.problem.lam == 0.1
    with pytest.raises(unfold.InputError, match="do not fit"):
        unfold.Network.named("lista", network.problem).on(other)
    with pytest.raises(unfold.InputError, match="its own dictionary"):
        unfold.Network.named("lista", network.problem).on(unfold.Lasso(A[::-1], 0.1))


def test_a_subclass_is_not_encoded_by_its_parents_kernel(rng):
    class Halved(LFISTA):
        def unroll(self, problem, b):
            return (x / 2 for x in super().unroll(problem, b))

    A, b = sparse_problem(rng)
    halved, whole = (kind(unfold.Lasso(A, 0.1)).encode(b) for kind in (Halved, LFISTA))
    np.testing.assert_allclose(halved, whole / 2, atol=1e-5)


@pytest.mark.parametrize("name", ["any_lasso", "any_recovery"])
def test_training_on_a_family_helps_on_an_unseen_dictionary(rng, name):
    family = source_from({"kind": "family", "m": [20, 40], "validation_size": 3, "test_size": 2})
    lam = [0.02, 0.2]
    start = quick_train(family, name, 0, layers=5, lam=lam)
    run = quick_train(family, name, 60, layers=5, lam=lam, out="run", evaluation={"budget": 30})
    A, x, b = planted(rng, 60, 120, 8, snr_db=40)
    problem = unfold.Lasso(A, 0.05)
    wanted = unfold.solve(problem, b).x if name == "any_lasso" else x
    before, after = (nmse_db(network.on(problem).encode(b), wanted) for network in (start.network, unfold.load("run")))
    assert after < before - 1
    assert len(run.report["problems"]) == 2 and Path("run/report.html").exists()


def test_fine_tuning_starts_from_the_checkpoint_and_gains(cli):
    data = unfold.Data(**SMALL, condition=300)
    start, tuned = (quick_train(data, None, steps, layers=16, checkpoint="any_lasso").network for steps in (0, 30))
    assert all(map(torch.equal, start.parameters(), unfold.load("any_lasso").parameters()))
    assert tuned.provenance["validation_nmse_db"] < start.provenance["validation_nmse_db"]
    sizes = "data.m=12 data.n=24 data.train_size=64 data.validation_size=8 data.test_size=8"
    line = f"train checkpoint=any_lasso lam=[0.02,0.2] {sizes} trainer.max_steps=2 evaluation.budget=20 out=run"
    assert cli(line).code == 0


def test_no_code_of_a_family_is_worse_than_zero_before_the_guard():
    family = source_from({"kind": "family"})
    for seed in range(6):
        case = family.case(family.problem(0.03), "test", family.rng("test", seed), 50)
        with torch.no_grad():
            *_, x = unfold.load("any_lasso").on(case.problem).iterates(case.samples.b, guarded=False)
        A, b = case.problem.operator.matrix.numpy(), case.samples.b.numpy()
        assert (lasso_objective(A, b, 0.03, x.numpy()) <= (b**2).sum(1) / 2 * (1 + 1e-6)).all()


def test_solutions_that_are_nearly_zero_are_found_to_a_share_of_their_size(rng):
    A, b = sparse_problem(rng, 60, 120, 40)
    excess = np.geomspace(1e-4, 0.1, 40)[:, None]
    b *= 0.1 * (1 + excess) / abs(b @ A).max(1, keepdims=True)
    problem = unfold.Lasso(A, 0.1)
    *_, x = unfold.load("any_lasso").on(problem).iterates(torch.tensor(b), guarded=False)
    exact = unfold.solve(problem, b, tol=1e-14).x
    assert (np.linalg.norm(x.detach().numpy() - exact, axis=1) < 0.5 * np.linalg.norm(exact, axis=1)).all()


def test_a_family_with_patches_learns_its_dictionaries():
    family = source_from({"kind": "patch_family", "m": 16, "patches": 1})
    case = family.case(family.problem(0.1), "test", family.rng("test"), 200)
    A, b = case.problem.operator.matrix.numpy(), case.samples.b.numpy()
    random = np.random.default_rng(0).normal(size=A.shape)
    random /= np.linalg.norm(random, axis=0)
    costs = [lasso_objective(D, b, 0.01, unfold.solve(unfold.Lasso(D, 0.01), b).x).sum() for D in (A, random)]
    assert b.shape == (200, 16) and costs[0] < 0.95 * costs[1]
