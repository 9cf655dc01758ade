"""`solve` on the Lasso: the interface, the certificate and the fused kernel."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso as SklearnLasso

import unfold
from helpers import lasso_gap, lasso_objective, sparse_problem, textbook_iterates
from unfold.problems import Dense
from unfold.solvers import Status
from unfold.solvers.methods import METHODS


@pytest.mark.parametrize("in_torch", [False, True])
@pytest.mark.parametrize("method", ["ista", "fista"])
def test_iterates_are_beck_and_teboulles(rng, method, in_torch):
    A, b = sparse_problem(rng)
    *_, expected = textbook_iterates(A, b, 0.1, 25, method == "fista")
    x = unfold.solve(unfold.Lasso(A, 0.1), b, method, tol=0, max_iter=25, history=in_torch).x
    np.testing.assert_allclose(x, expected, atol=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_agrees_with_scikit_learn(rng, method):
    A, b = sparse_problem(rng)
    expected = SklearnLasso(0.1 / len(A), fit_intercept=False, tol=1e-13, max_iter=10**5).fit(A, b.T).coef_
    solution = unfold.solve(unfold.Lasso(A, 0.1), b, method, tol=1e-7)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, expected, atol=1e-5)
    np.testing.assert_allclose(solution.gap, lasso_gap(A, b, 0.1, solution.x), atol=1e-12)


@given(st.integers(1, 70), st.integers(1, 140), st.integers(1, 70), st.sampled_from([1e-6, 1, 1e6]), st.booleans())
def test_gap_is_true_at_any_size_scale_and_precision(m, n, count, scale, double):
    A, b = sparse_problem(np.random.default_rng(m * n), m, n, count)
    b = (b * scale).astype(np.float64 if double else np.float32)
    solution = unfold.solve(unfold.Lasso(A, 0.1 * scale), b, "fista_restart", tol=1e-4)
    assert solution.x.dtype == b.dtype and solution.converged.all()
    assert lasso_gap(A, b, 0.1 * scale, solution.x).max() <= 1e-4


def test_kernel_and_pytorch_stop_each_signal_at_the_same_iteration(rng):
    A, b = sparse_problem(rng, count=75)
    fused, eager = (unfold.solve(unfold.Lasso(A, 0.1), b, "fista_restart", history=h) for h in (False, True))
    assert len(set(fused.iterations)) > 5
    np.testing.assert_array_equal(fused.iterations, eager.iterations)
    np.testing.assert_allclose(fused.x, eager.x, atol=1e-11)


@pytest.mark.parametrize("method", ["fista", "fista_monotone"])
def test_a_signal_does_not_depend_on_its_batch(rng, method):
    A, b = sparse_problem(rng, count=40)
    b[1:] *= 3
    together, alone = (unfold.solve(unfold.Lasso(A, 0.1), signals, method, 1e-4) for signals in (b, b[0]))
    assert alone.x.shape == (40,) and alone.iterations == together.iterations[0]
    np.testing.assert_allclose(alone.x, together.x[0], atol=1e-12)


def test_finished_signals_cost_no_more_work(rng):
    class Counting(Dense):
        rows = 0

        def adjoint(self, y):
            Counting.rows += len(y)
            return super().adjoint(y)

    A, b = sparse_problem(rng, count=50)
    b[1:] = 0
    solution = unfold.solve(unfold.Problem(Counting(A), lam=0.1), b, "fista")
    assert solution.iterations[0] > 30 and not solution.iterations[1:].any()
    assert Counting.rows < 2 * solution.iterations[0] + 3 * len(b)


@pytest.mark.parametrize("in_torch", [False, True])
def test_single_precision_reports_a_gap_that_it_cannot_hold(rng, in_torch):
    A, b = sparse_problem(rng)
    with pytest.warns(unfold.ConvergenceWarning, match="float64"):
        solution = unfold.solve(unfold.Lasso(A, 0.1), b.astype("f"), "fista_restart", 1e-11, 10**6, history=in_torch)
    assert (solution.status == Status.PRECISION).all() and solution.iterations.max() < 2000


@pytest.mark.parametrize("in_torch", [False, True])
@pytest.mark.filterwarnings("ignore::unfold.ConvergenceWarning")
def test_an_impossible_tolerance_is_not_looped_on(rng, in_torch):
    A, b = sparse_problem(rng)
    assert (
        unfold.solve(unfold.Lasso(A, 0.1), b, "fista_restart", 1e-30, 10**6, history=in_torch).iterations.max() < 5000
    )


def test_running_out_of_iterations_is_a_status_and_a_warning(rng):
    A, b = sparse_problem(rng)
    with pytest.warns(unfold.ConvergenceWarning, match="6 of 6 signals.*max_iter"):
        solution = unfold.solve(unfold.Lasso(A, 0.1), b, max_iter=3)
    assert not solution.converged.any() and (solution.iterations == 3).all()


def test_tensors_give_tensors_and_odd_arrays_work(rng):
    A, b = sparse_problem(rng)
    problem, counts = unfold.Lasso(torch.tensor(A), 0.1), np.round(3 * b)
    expected = unfold.solve(problem, torch.tensor(counts), "fista_restart", 1e-4)
    assert all(isinstance(v, torch.Tensor) for v in (expected.x, expected.converged, expected.iterations, expected.gap))
    frozen = counts.copy()
    frozen.flags.writeable = False
    for odd in (counts.astype("i2"), counts.astype("f2"), counts.astype(">f8"), np.asfortranarray(counts), frozen):
        np.testing.assert_allclose(unfold.solve(problem, odd, "fista_restart", 1e-4).x, expected.x, atol=0.02)
    assert unfold.solve(problem, b[:0]).x.shape == (0, 40)


def test_warm_start_history_and_path(rng):
    A, b = sparse_problem(rng)
    problem = unfold.Lasso(A, 0.1)
    cold = unfold.solve(problem, b, history=True)
    assert not unfold.solve(problem, b, x0=cold.x).iterations.any()
    np.testing.assert_allclose(cold.history[:, 0], (b**2).sum(1) / 2)
    np.testing.assert_allclose(cold.history[:, -1], lasso_objective(A, b, 0.1, cold.x))
    path = unfold.solve_path(problem, b, 6, ratio=0.01)
    assert path[0][0] == pytest.approx(abs(b @ A).max()) and not path[0][1].x.any() and path[1][1].x.any()
    assert all(lasso_gap(A, b, lam, solution.x).max() <= 1e-6 for lam, solution in path)


@pytest.mark.parametrize("stop", ["iterate", "objective"])
def test_other_stops_are_scale_free(rng, stop):
    A, b = sparse_problem(rng)
    small, large = (unfold.solve(unfold.Lasso(A, 0.1 * s), b * s, tol=1e-8, stop=stop) for s in (2.0**-20, 2.0**20))
    np.testing.assert_array_equal(small.iterations, large.iterations)
    assert small.gap.max() < 1e-2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A, b: unfold.Lasso(A, 0), "lam is 0"),
        (lambda A, b: unfold.Lasso(A * np.nan, 1), "NaN"),
        (lambda A, b: unfold.solve(unfold.Lasso(A, 1), b.T), "Transpose"),
        (lambda A, b: unfold.solve(unfold.Lasso(A, 1), b + np.inf), "infinite"),
        (lambda A, b: unfold.solve(unfold.Lasso(A, 1), b, "fitsa"), "did you mean 'fista'"),
        (lambda A, b: unfold.solve(unfold.Lasso(A, 1), b, x0=np.zeros(3)), "x0"),
        (lambda A, b: unfold.solve(A, b), "give a problem"),
    ],
)
def test_bad_input_is_refused(rng, call, words):
    with pytest.raises(unfold.InputError, match=words):
        call(*sparse_problem(rng))


def test_solving_and_encoding_import_nothing_heavy():
    code = """
import sys, numpy, unfold
unfold.solve(unfold.Lasso(numpy.eye(3), 0.1), numpy.ones(3))
unfold.load("lfista").encode(numpy.ones(250))
print(sorted({"lightning", "hydra", "matplotlib"} & set(sys.modules)))
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
