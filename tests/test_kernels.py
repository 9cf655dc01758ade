"""The fused kernels, against `forward` and NumPy."""

import copy
import os
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import njit

import unfold
from helpers import FUSED, lasso_gap, nmse_db, perturbed, sparse_problem
from unfold import Network
from unfold.kernels import gram, products, rounded, threads


@given(st.integers(1, 200), st.integers(1, 300), st.integers(1, 40), st.floats(0, 1))
def test_product_matches_numpy_at_any_density(depth, width, count, density):
    rng = np.random.default_rng(depth * width)
    rows = rng.normal(size=(count, depth)) * (rng.random((count, depth)) < density)
    matrix, out = rng.normal(size=(depth, width)), np.empty((count, width))
    products.multiply(rows, out, products.pack(matrix))
    np.testing.assert_allclose(out, rows @ matrix, atol=1e-12)


@njit
def rounded_product(x, count, matrix, out):
    rounded.rounded_product(x, count, matrix, out, rounded.rows_like(x))


@given(st.integers(1, 300), st.integers(1, 300), st.integers(1, 12), st.sampled_from(["random", "aligned", "spike"]))
def test_rounded_product_is_close_and_never_overflows(depth, width, count, kind):
    rng = np.random.default_rng(depth * width)
    matrix = (rng.normal(size=(depth, width)) * np.geomspace(1e-3, 1e3, width)).astype("f")
    rows = {"random": rng.normal(size=(count, depth)), "aligned": matrix[:, 0], "spike": np.eye(1, depth)}[kind]
    x, out = products.workspace(12, depth, matrix), products.workspace(12, width, matrix)
    x[:count, :depth] = rows
    rounded_product(x, count, rounded.Rounded.of(matrix), out)
    lengths = np.outer(np.linalg.norm(x, axis=1), np.linalg.norm(matrix, axis=0))
    assert (abs(out[:, :width] - x[:, :depth] @ matrix) <= 1e-4 * lengths).all()


def test_product_never_reads_the_padding(rng):
    matrix = rng.normal(size=(33, 5))
    x, out = products.workspace(1, 33, matrix), products.workspace(1, 5, matrix)
    x[0, :33], x[0, 33:] = 1, np.nan
    products.product(x, 0, 1, products.pack(matrix), out, products.index_space(1, 33))
    np.testing.assert_allclose(out[0, :5], matrix.sum(0))


CONTROLLED = {"any_lasso": {"coupled": True, "warm_dual": True}, "any_recovery": {"angles": True}}


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in [*FUSED, *CONTROLLED]), *CONTROLLED.items()], ids=str
)
@settings(max_examples=10)
@given(st.integers(3, 70), st.integers(3, 150), st.integers(1, 70), st.booleans(), st.booleans(), st.booleans())
def test_kernel_matches_forward_at_odd_sizes(name, options, m, n, count, unit_columns, double, nonnegative):
    double = double and not name.startswith("any")  # each precision is a kernel to compile
    rng = np.random.default_rng(m * n)
    A, b = sparse_problem(rng, m, n, count)
    A = A if unit_columns else A * rng.uniform(0.5, 2, n)
    problem = unfold.Problem(A, penalty=unfold.problems.L1(nonnegative=nonnegative), lam=0.1)
    network = perturbed(Network.named(name, problem, layers=5, **options)).to(
        torch.float64 if double else torch.float32
    )
    b = b.astype(np.float64 if double else np.float32)
    expected = network(torch.tensor(b)).detach().numpy()
    with mock.patch.object(Network, "forward", side_effect=AssertionError("encode fell back to forward")):
        codes = network.encode(b)
    np.testing.assert_allclose(codes, expected, atol=(1e-6 if double else 1e-3) * abs(expected).max())


def test_kernel_matches_forward_when_trained_and_far_from_the_training_data(lasso_run, rng):
    b = torch.tensor(rng.normal(size=(200, 32)) * np.geomspace(0.01, 100, 200)[:, None])
    network = copy.deepcopy(lasso_run.network).double()
    assert network.is_fused(b)
    torch.testing.assert_close(network.encode(b), network(b).detach())


@pytest.mark.parametrize("name", CONTROLLED)
def test_kernel_matches_forward_for_the_shipped_controllers(rng, name):
    A, b = sparse_problem(rng, 60, 120, 100, 0.08)
    network = unfold.load(name).on(unfold.Lasso(A, 0.1))
    b = torch.tensor(b * np.geomspace(0.01, 10, 100)[:, None]).float()
    assert network.is_fused(b) and nmse_db(network.encode(b), network(b).detach()) < -80


def test_kernel_follows_the_parameters(rng):
    A, b = sparse_problem(rng)
    network = Network.named("lfista", unfold.Lasso(A, 0.1))
    before = network.encode(b)
    network.log_threshold.data += 1
    assert nmse_db(network.encode(b), network(torch.tensor(b)).detach()) < -90 < nmse_db(network.encode(b), before)


@pytest.mark.parametrize("allowed", [1, 2])
def test_kernels_keep_to_the_thread_setting(monkeypatch, allowed):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", 2)
    seen, meeting = set(), threading.Barrier(allowed)

    def kernel(rows):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            meeting.wait(30)
        rows += 1

    rows = np.zeros(1001)
    threads.in_slices(kernel, [rows], [], allowed)
    assert len(seen) == allowed and (rows == 1).all()


@pytest.mark.parametrize("name", FUSED)
def test_kernel_matches_forward_where_the_matrix_outgrows_the_cache(rng, name):
    A, b = sparse_problem(rng, 40, products.CACHED_ATOMS + 1, 131, 0.01)
    network = perturbed(Network.named(name, unfold.Lasso(A, 0.1), layers=4)).double()
    assert network.is_fused(torch.tensor(b))
    np.testing.assert_allclose(network.encode(b), network(torch.tensor(b)).detach(), atol=1e-6)


def test_kernel_matches_forward_with_narrow_registers():
    """Other CPUs get other panels and vectors. Numba is told of the CPU at import, so this needs a process."""
    test = f"{__file__}::test_kernel_matches_forward_where_the_matrix_outgrows_the_cache[lfista_adaptive]"
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "-avx512f"}
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", test]
    result = subprocess.run(command, env=environment, cwd=Path(__file__).parent, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*FUSED, "solve"])
def test_a_signal_that_overflows_leaves_the_others_alone(rng, name):
    A, b = sparse_problem(rng, 21, 43, 100)
    problem, b = unfold.Lasso(A, 0.1), b.astype(np.float32)
    network = None if name == "solve" else perturbed(Network.named(name, problem))
    encode = network.encode if network else lambda b: unfold.solve(problem, b, max_iter=300).x
    expected = encode(b)
    b[::7] = 3e38
    others = np.arange(len(b)) % 7 > 0
    np.testing.assert_array_equal(encode(b)[others], expected[others])
    assert not np.signbit(expected[expected == 0]).any()


def test_certified_encoding_makes_the_gram_matrix_once(rng, monkeypatch):
    A, b = sparse_problem(rng)
    A, made, make = A * rng.uniform(0.5, 2, 40), [], gram.Gram.of
    monkeypatch.setattr(gram.Gram, "of", lambda *arguments: made.append(1) or make(*arguments))
    network = Network.named("lfista", unfold.Lasso(A, 0.1))
    for signal in b:
        assert lasso_gap(A, signal, 0.1, network.encode(signal, tol=1e-6)) <= 1e-6
    assert len(made) == 1
