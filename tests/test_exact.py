"""The active set, against other solvers and the optimality conditions."""

from types import SimpleNamespace
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls
from sklearn.linear_model import lars_path

import unfold
from helpers import lasso_gap, lasso_objective, sparse_problem
from unfold import problems as p
from unfold.networks import head_start
from unfold.solvers import exact, lockstep, route


def degenerate(rng, m, n, kind):
    A = rng.normal(size=(m, n))
    if kind == "duplicate":
        A[:, n // 2 :] = A[:, : n - n // 2] * rng.choice([1, -1], n - n // 2)
    if kind == "zero":
        A[:, 1::3] = 0
    if kind == "dependent":
        A = A[:, :2] @ rng.normal(size=(2, n))
    if kind == "ties":
        A = rng.integers(-1, 2, (m, n)) + np.eye(m, n) * 3
    if kind == "coherent":
        A = 1 + 1e-3 * A
    if kind == "unscaled":
        A = A * np.geomspace(1e-3, 1e3, n)
    return A


KINDS = st.sampled_from(["plain", "duplicate", "zero", "dependent", "ties", "coherent", "unscaled"])


@given(st.integers(2, 20), st.integers(2, 40), KINDS, st.floats(-3, 0), st.booleans(), st.integers(0, 99))
def test_the_active_set_in_lockstep_is_optimal(m, n, kind, log_share, nonnegative, seed):
    rng = np.random.default_rng(seed)
    A, b = degenerate(rng, m, n, kind), rng.normal(size=(3, m))
    lam = abs(b @ A).max() * 10**log_share
    costs = np.full(n, lam), np.full(n, np.inf if nonnegative else lam)
    x = lockstep.solve_in_lockstep(*map(torch.from_numpy, (A.T @ A, b @ A, *costs)))[0].numpy()
    pull = (b - x @ A.T) @ A / lam
    assert (pull if nonnegative else abs(pull)).max() < 1 + 1e-5 and (x.min() >= 0 or not nonnegative)
    np.testing.assert_allclose(pull[x != 0], np.sign(x[x != 0]), atol=1e-5)


def test_a_short_process_needs_no_kernel_but_for_a_code_that_outgrows_it(rng, monkeypatch):
    A, b = sparse_problem(rng, 60, 80, count=3, density=0.05)
    b[1] = rng.normal(size=60)
    monkeypatch.setattr(lockstep, "sys", SimpleNamespace(modules={}))
    monkeypatch.setattr(exact, "_on_kernel", kernel := Mock(wraps=exact._on_kernel))
    with lockstep.in_short_process():
        x = unfold.solve(unfold.Lasso(A, 0.05), b).x
    assert [len(call.args[2]) for call in kernel.call_args_list] == [1]
    assert lasso_gap(A, b, 0.05, x).max() < 1e-8


@settings(max_examples=150)
@given(st.integers(2, 20), st.integers(2, 40), KINDS, st.floats(-3, 0), st.integers(0, 99))
def test_degenerate_lassos_close_their_gap(m, n, kind, log_share, seed):
    rng = np.random.default_rng(seed)
    A = degenerate(rng, m, n, kind)
    b = np.round(rng.normal(size=(3, m)) * 3) + 0.5 * (kind != "ties")
    lam = 10**log_share * (abs(b @ A).max() or 1)
    solution = unfold.solve(unfold.Lasso(A, lam), b, tol=1e-9)
    assert solution.certified.all()
    assert lasso_gap(A, b, lam, solution.x).max() <= 2e-9


@settings(max_examples=80)
@given(st.integers(2, 20), st.integers(2, 30), KINDS, st.integers(0, 99))
def test_nonnegative_least_squares_is_scipys(m, n, kind, seed):
    rng = np.random.default_rng(seed)
    A = degenerate(rng, m, n, kind)
    b = rng.normal(size=m)
    x = unfold.solve(unfold.Problem(A, penalty=p.Box(0, np.inf)), b).x
    theirs = A @ nnls(A, b, maxiter=10_000)[0] - b
    assert x.min() >= 0
    assert np.sum((A @ x - b) ** 2) <= theirs @ theirs * (1 + 1e-9) + 1e-12 * b @ b


WEIGHTS = np.tile([0, 1, 3, 0.5], 6)
PENALTIES = {
    "non-negative": (p.L1(nonnegative=True), lambda x: (cp.sum(x), [x >= 0])),
    "zero weights": (p.L1(WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "elastic net": (p.ElasticNet(0.3), lambda x: (0.3 * cp.norm1(x) + 0.35 * cp.sum_squares(x), [])),
    "abundances": (p.Simplex(), lambda x: (cp.Constant(0), [x >= 0, cp.sum(x) == 1])),
    "total variation": (p.TotalVariation(), lambda x: (cp.tv(x), [])),
}


@pytest.mark.parametrize("kind", ["plain", "duplicate", "zero", "coherent"])
@pytest.mark.parametrize("name", PENALTIES)
def test_objectives_are_cvxpys(rng, name, kind):
    A = degenerate(rng, 12, 24, kind)
    b = rng.normal(size=12) + 1
    penalty, stated = PENALTIES[name]
    x = cp.Variable(24)
    value, constraints = stated(x)
    theirs = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.2 * value), constraints)
    least = theirs.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    solution = unfold.solve(unfold.Problem(A, penalty=penalty, lam=0.2), b, "active_set")
    x.value = solution.x
    assert solution.certified
    assert all(constraint.violation().max() < 1e-12 for constraint in constraints)
    assert theirs.objective.value <= least * (1 + 1e-9)


@pytest.mark.parametrize("start", ["zero", "solution", "dense", "wrong signs"])
def test_any_start_ends_at_lars_solution(rng, start):
    A, (b,) = sparse_problem(rng, count=1)
    lars = lars_path(A, b, alpha_min=0.05 / len(A), method="lasso")[2][:, -1]
    x0 = {"zero": 0 * lars, "solution": lars, "dense": lars + 1e-3, "wrong signs": -lars}[start]
    solution = unfold.solve(unfold.Lasso(A, 0.05), b, "active_set", x0=x0)
    np.testing.assert_allclose(solution.x, lars, atol=1e-10)
    assert (solution.iterations == 0) == (start == "solution") or start == "dense"


@pytest.mark.parametrize("count", [2, 20])
def test_large_supports_go_on_with_fista(rng, monkeypatch, count):
    monkeypatch.setattr(route, "CROSSING", 4)
    A, b = sparse_problem(rng, count=count, density=0.4)
    solution = unfold.solve(unfold.Lasso(A, 0.02), b, tol=1e-8)
    assert lasso_gap(A, b, 0.02, solution.x).max() <= 1.01e-8
    assert solution.iterations.min() > 40


def test_the_pretrained_start_saves_scans_and_changes_no_result(rng, monkeypatch):
    A, b = sparse_problem(rng, 60, 120, 64)
    cold = unfold.solve(unfold.Lasso(A, 0.02), b, "active_set")
    monkeypatch.setattr(head_start, "network_pays", lambda *_: True)
    warm = unfold.solve(unfold.Lasso(A, 0.02), b)
    np.testing.assert_allclose(lasso_objective(A, b, 0.02, warm.x), lasso_objective(A, b, 0.02, cold.x), rtol=1e-12)
    assert warm.iterations.mean() < cold.iterations.mean() / 2


def test_a_cube_gives_maps(cli, rng):
    A = abs(rng.normal(size=(10, 3)))
    abundances = rng.dirichlet(np.ones(3), (4, 5))
    np.save("A.npy", A)
    for name, cube in {"last": abundances @ A.T, "first": np.moveaxis(abundances @ A.T, 2, 0)}.items():
        np.save(name, cube)
        assert cli(f"solve data.dictionary=A.npy input={name}.npy output=x.npy penalty=simplex").code == 0
        np.testing.assert_allclose(np.load("x.npy"), abundances, atol=1e-9)
    assert cli("solve data.dictionary=A.npy input=last.npy output=x.npy penalty.nonnegative=true lam=1e-6").code == 0
    np.testing.assert_allclose(np.load("x.npy"), abundances, atol=1e-4)


def test_the_active_set_refuses_what_it_cannot_solve():
    with pytest.raises(unfold.InputError, match="name no method"):
        unfold.solve(unfold.Problem(np.eye(4), penalty=p.GroupLasso(2)), np.ones(4), "active_set")


def test_codes_with_far_too_many_nonzeros_are_not_started_from(rng):
    A, b = sparse_problem(rng, 30, 60, 200, 0.05)
    problem = unfold.Lasso(A, 0.05)
    cold = unfold.solve(problem, b, "active_set", 1e-9)
    dense = unfold.Network.named("lfista", problem, layers=1).solve(b, 1e-9)
    close = unfold.load("any_lasso").on(problem).solve(b, 1e-9)
    assert (dense.iterations == cold.iterations).all() and close.iterations.sum() < cold.iterations.sum() / 10
    np.testing.assert_allclose(dense.x, cold.x, atol=1e-9)
