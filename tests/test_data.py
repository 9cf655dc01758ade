"""The synthetic protocol, the splits, and the cache of targets."""

import time
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
import torch

import unfold
from helpers import SMALL, lasso_gap, sparse_problem
from unfold.data import targets

SPLITS = ("train", "validation", "test")


def test_the_standard_protocol():
    data = unfold.Data(m=100, n=200, density=0.2, snr_db=20, condition=30)
    problem = data.problem(0.1)
    A, test = problem.operator.matrix.numpy(), data.samples(problem, "test")
    x = test.truth.numpy()
    np.testing.assert_allclose(np.linalg.norm(A, axis=0), 1, atol=1e-6)
    assert np.linalg.cond(A) == pytest.approx(30, rel=0.15)
    assert (x != 0).mean() == pytest.approx(0.2, abs=0.005) and x[x != 0].std() == pytest.approx(1, abs=0.02)
    assert ((test.b.numpy() - x @ A.T).std(1) / (x @ A.T).std(1)).mean() == pytest.approx(0.1, rel=0.03)


def test_ranges_vary_by_signal_and_seeds_repeat():
    data = unfold.Data(density=[0.03, 0.17])
    problem = data.problem(0.1)
    densities = (data.samples(problem, "test").truth != 0).float().mean(1)
    assert densities.min() < 0.035 and densities.max() > 0.165
    assert torch.equal(data.samples(problem, "test").b, data.but().samples(problem, "test").b)
    assert not torch.equal(data.samples(problem, "test").b, data.but(seed=1).samples(problem, "test").b)


@pytest.mark.parametrize("own", [False, True])
def test_splits_are_disjoint_even_where_signals_repeat(rng, own):
    A, b = sparse_problem(rng, count=100)
    data = unfold.Data(dictionary=A, signals=np.tile(b, (3, 1))) if own else unfold.Data(**SMALL, density=0.4)
    rows = [{row.tobytes() for row in data.samples(data.problem(0.1), split).b.numpy()} for split in SPLITS]
    assert all(first and second and not first & second for first, second in combinations(rows, 2))


@pytest.fixture
def solves(monkeypatch, tmp_path):
    """A fresh cache, and a list that grows with each solve."""
    monkeypatch.setenv("UNFOLD_CACHE", str(tmp_path / "cache"))
    calls, solve = [], targets.solutions

    def counted(*arguments):
        calls.append(time.sleep(0.05))  # long enough for parallel runs to meet
        return solve(*arguments)

    monkeypatch.setattr(targets, "solutions", counted)
    return calls


def label(lam=0.1):
    data = unfold.Data(**SMALL)
    problem = data.problem(lam)
    return problem, targets.with_solutions(problem, data.samples(problem, "test"), targets.TRAINING_TOL)


def test_targets_are_converged_and_cached_by_content(solves):
    (problem, first), (_, second) = label(), label()
    assert lasso_gap(problem.operator.matrix, first.b, 0.1, first.solution).max() < 1e-5  # stored as float32
    assert len(solves) == 1 and torch.equal(first.solution, second.solution)
    label(0.2)
    assert len(solves) == 2


@pytest.mark.parametrize(
    "damage", [lambda c: c[:100], lambda c: c[:-4000] + bytes(c[-4000 + i] ^ 1 for i in range(4000))]
)
def test_a_damaged_cache_is_rebuilt(solves, damage):
    _, first = label()
    (path,) = targets.cache_folder().glob("*.safetensors")
    path.write_bytes(damage(path.read_bytes()))
    assert torch.equal(label()[1].solution, first.solution) and len(solves) == 2


def test_parallel_runs_solve_once(solves):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(label, [0.1] * 3))
    assert len(solves) == 1 and all(torch.equal(s.solution, results[0][1].solution) for _, s in results)


def test_a_cache_that_cannot_be_written_is_done_without(solves):
    targets.cache_folder().write_text("a file in the way")
    with pytest.warns(UserWarning, match="not cached"):
        assert label()[1].solution.any()
