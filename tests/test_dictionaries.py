"""Dictionary learning, and sparse coding as a differentiable layer."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import unfold
from unfold.dictionaries.learner import Learner


def planted(rng, m=20, n=50, count=3000, nonnegative=False):
    D = rng.normal(size=(m, n))
    D = D.clip(0) ** 2 if nonnegative else D
    D /= np.linalg.norm(D, axis=0)
    x = rng.permuted(rng.normal(size=(count, n)) * (np.arange(n) < rng.integers(3, 6, (count, 1))), axis=1)
    return D, (abs(x) if nonnegative else x) @ D.T


def found(true, learned):
    return np.mean(abs(true.T @ learned).max(1) > 0.99)


@pytest.mark.parametrize("sparsity", [{"lam": 0.1}, {"nonzeros": 5}])
def test_the_true_atoms_are_found(rng, sparsity):
    D, signals = planted(rng)
    learned = unfold.learn_dictionary(signals, 50, **sparsity)
    np.testing.assert_allclose(np.linalg.norm(learned, axis=0), 1)
    assert found(D, learned) >= 0.95


def test_nonnegative_atoms_are_found(rng):
    D, signals = planted(rng, 30, 20, nonnegative=True)
    learned = unfold.learn_dictionary(signals, 20, 0.1, nonnegative_codes=True, nonnegative_atoms=True)
    assert learned.min() >= 0 and found(D, learned) >= 0.95


def test_duplicate_atoms_of_a_start_are_replaced_and_a_seed_fixes_the_result(rng):
    D, signals = planted(rng, 20, 25)
    start = np.column_stack([D[:, :20], D[:, :4], np.zeros(20)])
    first, second, other = (unfold.learn_dictionary(signals, 25, 0.1, start=start, seed=seed) for seed in (0, 0, 1))
    assert found(D, first) == 1
    assert np.array_equal(first, second) and not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("signals", "lam", "words"),
    [
        (np.zeros((9, 4)), 0.1, "not zero"),
        (np.full((9, 4), np.nan), 0.1, "NaN"),
        (np.eye(4), 1.5, "every code is zero"),
    ],
)
def test_useless_input_is_refused(signals, lam, words):
    with pytest.raises(unfold.InputError, match=words):
        unfold.learn_dictionary(signals, 3, lam)


def test_few_signals_are_copied(rng):
    signals = torch.tensor(rng.normal(size=(3, 10))).float()
    with pytest.warns(UserWarning, match="fewer than the 8 atoms"):
        learned = unfold.learn_dictionary(signals, 8, 0.1)
    assert learned.dtype == torch.float32
    assert found(torch.nn.functional.normalize(signals).T.numpy(), learned.numpy()) == 1


def test_ctrl_c_keeps_the_best_so_far(cli, rng, monkeypatch):
    np.save("b.npy", planted(rng)[1])
    wanted = unfold.learn_dictionary("b.npy", 50, 0.1, max_steps=20)
    step = Learner.step

    def interrupted(learner):
        step(learner)
        if learner.steps == 30:
            raise KeyboardInterrupt

    monkeypatch.setattr(Learner, "step", interrupted)
    assert cli("learn input=b.npy atoms=50 lam=0.1 output=D.npy").code == 130
    np.testing.assert_array_equal(np.load("D.npy"), wanted)
    with pytest.warns(UserWarning, match="best dictionary so far"):
        np.testing.assert_array_equal(unfold.learn_dictionary("b.npy", 50, 0.1), wanted)


def test_a_folder_of_images_gives_atoms_without_means_and_a_picture(cli, refused):
    Path("photos").mkdir()
    refused("learn input=photos output=D.npy", "no PNG")
    Image.fromarray(data.camera()).save("photos/a.png")
    assert cli("learn input=photos atoms=20 size=4 max_steps=30 output=D.npy").code == 0
    assert np.load("D.npy").shape == (16, 20) and abs(np.load("D.npy").sum(0)).max() < 1e-9
    assert np.asarray(Image.open("D_atoms.png")).std() > 0


def test_training_learns_its_dictionary_from_the_training_split_alone(cli, rng, monkeypatch):
    D, signals = planted(rng, 16, 20, 1500)
    np.save("b.npy", signals)
    seen, make = [], Learner.__init__
    monkeypatch.setattr(Learner, "__init__", lambda self, pool, *rest: seen.append(pool) or make(self, pool, *rest))
    keys = "data.dictionary=learned data.n=20 model.layers=2 trainer.max_steps=2 evaluation.enabled=false"
    assert cli(f"train data.signals=b.npy {keys} out=run").code == 0
    problem = unfold.load("run").problem
    assert found(D, problem.operator.matrix.numpy()) >= 0.95
    test = unfold.Data(signals=signals).samples(problem, "test").b.numpy()
    used = np.vstack([seen[0].draw(rng, 10**6), seen[0].held_out]).astype("f")
    assert len(used) == 1200 and not set(map(bytes, test)) & set(map(bytes, used))


@pytest.mark.parametrize("options", [{}, {"ridge": 0.2}, {"nonnegative": True}])
def test_the_layers_gradients_are_finite_differences(rng, options):
    layer = unfold.SparseCoding(rng.normal(size=(5, 8)), 0.3, **options)
    b = torch.tensor(rng.normal(size=(2, 2, 5)) * [[[1], [1]], [[1], [0.001]]], requires_grad=True)

    def codes(dictionary, log_lam, b):
        return torch.func.functional_call(layer, {"dictionary": dictionary, "log_lam": log_lam}, b)

    assert layer(b)[0].any() and not layer(b)[1, 1].any()
    assert torch.autograd.gradcheck(codes, (layer.dictionary, layer.log_lam, b))
