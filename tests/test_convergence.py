"""No signal is called converged while another solver does clearly better."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.sparse.linalg import LinearOperator

import unfold
from unfold import problems as p

M, N = 24, 8
WEIGHTS = np.array([0, 1, 1, 2, 0, 1, 1, 1.0])
PENALTIES = {
    "none": (p.NoPenalty(), lambda x: (0, [])),
    "l1": (p.L1(), lambda x: (cp.norm1(x), [])),
    "zero weights": (p.L1(WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "elastic net": (p.ElasticNet(0.5), lambda x: (cp.norm1(x) / 2 + cp.sum_squares(x) / 4, [])),
    "groups": (p.GroupLasso(4, 1.0), lambda x: (cp.norm2(x[:4]) + cp.norm2(x[4:]), [])),
    "total variation": (p.TotalVariation(), lambda x: (cp.tv(x), [])),
    "non-negative": (p.Box(0, np.inf), lambda x: (0, [x >= 0])),
    "box": (p.Box(-1, 2), lambda x: (0, [x >= -1, x <= 2])),
    "ball": (p.Ball(2), lambda x: (0, [cp.norm2(x) <= 2])),
    "simplex": (p.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
}
LOSSES = {
    "squares": (p.LeastSquares(), lambda z, b: cp.sum_squares(z - b) / 2),
    "logistic": (p.Logistic(), lambda z, b: cp.sum(cp.logistic(z)) - b @ z),
    "poisson": (p.Poisson(), lambda z, b: cp.sum(cp.exp(z)) - b @ z + b @ (np.log(b) - 1)),
}


def hard_matrix(rng, kind):
    A = rng.normal(size=(M, N)) / 2
    if kind == "plain":
        return A
    if kind == "ill-conditioned":
        left, _, right = np.linalg.svd(A, full_matrices=False)
        return 3 * left * np.geomspace(1, 1e-4, N) @ right
    return A * np.geomspace(1e-4, 3, N) if kind == "unscaled" else A / 300 + 1


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_converged_means_within_a_thousandth(rng, loss, penalty):
    for kind, dtype in [
        ("plain", "d"),
        ("ill-conditioned", "d"),
        ("unscaled", "d"),
        ("offset", "d"),
        ("unscaled", "f"),
    ]:
        A = hard_matrix(rng, kind)
        b = {"squares": rng.normal(size=M) + 5, "logistic": rng.uniform(0.1, 0.9, M), "poisson": rng.integers(1, 9, M)}
        b = b[loss].astype(dtype)
        problem = unfold.Problem(A, LOSSES[loss][0], PENALTIES[penalty][0], 0.05)
        x = cp.Variable(N)
        value, constraints = PENALTIES[penalty][1](x)
        objective = cp.Minimize(LOSSES[loss][1](A @ x, b.astype(float)) + 0.05 * value)
        least = cp.Problem(objective, constraints).solve(cp.CLARABEL)  # OSQP gains by breaking the constraints
        solutions = [unfold.solve(problem, b, "fista_restart", max_iter=5000 if kind == "plain" else 400)]
        solutions += (
            [unfold.solve(problem, b)] if loss == "squares" and penalty not in ("ball", "groups", "box") else []
        )
        for solution in solutions:
            x.value = solution.x.astype(float)
            reached = (LOSSES[loss][1](A @ x, b.astype(float)) + 0.05 * value).value
            assert not solution.converged or reached <= least + 1e-3 * abs(least), kind
            assert solution.converged or kind != "plain"


@pytest.mark.parametrize("dtype", ["f", "d"])
def test_total_variation_on_a_large_baseline_is_exact(rng, dtype):
    steps = np.repeat(rng.normal(size=5), 20) + 0.1 * rng.normal(size=100)
    b = (1e3 + steps).astype(dtype)
    x = cp.Variable(100)
    cp.Problem(cp.Minimize(cp.sum_squares(x - (b.astype(float) - 1e3)) / 2 + 0.5 * cp.tv(x))).solve()
    solution = unfold.solve(unfold.Problem(p.Mask(np.ones(100)), penalty=p.TotalVariation(), lam=0.5), b)
    np.testing.assert_allclose(solution.x - 1e3, x.value, atol=1e-3)


def test_a_result_without_a_gap_says_so():
    class PositivePart(p.Penalty):
        def value(self, x):
            return x.relu().sum(1)

        def prox(self, v, t):
            return v - v.relu().minimum(t)

    solution = unfold.solve(unfold.Problem(np.eye(2), penalty=PositivePart()), [3.0, -3.0])
    assert solution.converged and not solution.certified and "not certified" in solution.message


def test_a_wrong_adjoint_is_refused_with_its_factor(rng):
    A = rng.normal(size=(6, 9))
    operator = LinearOperator(A.shape, lambda x: A @ x, lambda y: A.T @ y / 4, dtype=float)
    with pytest.raises(unfold.InputError, match="multiply it by 4"):
        unfold.solve(unfold.Lasso(operator, 0.1), np.ones(6))


def test_an_overflow_is_reported_as_diverged_and_spares_the_others():
    class Understated(p.Operator):
        input_shape = output_shape = (2,)

        def __call__(self, x):
            return x * torch.tensor([1.0, 30.0])

        adjoint = __call__

        def squared_norm(self):
            return 1.0

    with pytest.warns(unfold.ConvergenceWarning, match="1 turned non-finite"):
        solution = unfold.solve(unfold.Lasso(Understated(), 0.5), [[2.0, 0.0], [2.0, 2.0]], "fista")
    assert solution.status.tolist() == [unfold.solvers.Status.CONVERGED, unfold.solvers.Status.DIVERGED]
    np.testing.assert_allclose(solution.x[0], [1.5, 0])
