"""The convergence theory of Beck and Teboulle (2009) and Nesterov, on real iterates."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso as SklearnLasso

import unfold
from helpers import lasso_objective, sparse_problem
from unfold.problems import L1, NoPenalty, Poisson
from unfold.solvers import Method, Nesterov, StronglyConvex

K = np.arange(1, 301)


def ill_conditioned(rng, least=0.03):
    left, _, right = np.linalg.svd(rng.normal(size=(40, 20)), full_matrices=False)
    return (left * np.geomspace(1, least, 20)) @ right, rng.normal(size=40)


def objectives(problem, b, method, **options):
    history = unfold.solve(problem, b, method, tol=0, max_iter=len(K), history=True, **options).history
    return np.pad(history, (0, len(K) + 1 - len(history)), "edge")


@pytest.fixture(params=range(3))
def case(request):
    """A Lasso, each method's excess over its optimum, and L‖x₀ − x*‖²."""
    A, b = sparse_problem(np.random.default_rng(request.param), count=1)
    best = SklearnLasso(0.02 / len(A), fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A, b[0]).coef_

    def excess(method, **options):
        return objectives(unfold.Lasso(A, 0.02), b[0], method, **options) - lasso_objective(A, b[0], 0.02, best)

    return excess, np.linalg.norm(A, 2) ** 2 * best @ best


def test_ista_never_rises_and_meets_its_bound(case):
    excess, constant = case
    assert (np.diff(excess("ista")) <= 1e-14).all()
    assert (excess("ista")[1:] <= constant / (2 * K)).all()


def test_fista_meets_its_bound_and_does_rise(case):
    excess, constant = case
    assert (excess("fista")[1:] <= 2 * constant / (K + 1) ** 2).all()
    assert np.diff(excess("fista")).max() > 1e-9


def test_backtracking_meets_the_bound_with_twice_the_constant(case):
    excess, constant = case
    assert (excess("fista", step="backtracking")[1:] <= 4 * constant / (K + 1) ** 2).all()


@pytest.mark.parametrize("method", ["fista_monotone", Method(monotone=True, restart="gradient", step="backtracking")])
def test_monotone_fista_never_rises(case, method):
    excess, constant = case
    assert (np.diff(excess(method)) <= 1e-14).all()
    assert (excess(method)[1:] <= 4 * constant / (K + 1) ** 2).all()


def test_constant_momentum_has_the_linear_rate(rng):
    A, b = ill_conditioned(rng, 0.05)
    best, mu = np.linalg.lstsq(A, b)[0], 0.05**2
    excess = objectives(unfold.Problem(A, penalty=NoPenalty()), b, Method(momentum=StronglyConvex(mu)))
    excess -= lasso_objective(A, b, 0, best)
    assert (excess[1:] <= (1 - np.sqrt(mu)) ** K * (excess[0] + mu * best @ best / 2) + 1e-12).all()


@pytest.mark.parametrize("method", ["fista_restart", "fista_restart_objective"])
def test_restart_halves_the_iterations(rng, method):
    A, b = ill_conditioned(rng)
    plain, restarted = (unfold.solve(unfold.Lasso(A, 0.003), b, m, 1e-7, 10**5).iterations for m in ("fista", method))
    assert restarted <= plain / 2


def test_without_a_penalty_fista_is_nesterovs_method(rng):
    A, b = ill_conditioned(rng)
    x = y = np.zeros(20)
    t = 1
    for _ in range(30):
        x, previous, following = y - A.T @ (A @ y - b), x, (1 + np.sqrt(1 + 4 * t * t)) / 2
        y, t = x + (t - 1) / following * (x - previous), following
    np.testing.assert_allclose(
        unfold.solve(unfold.Problem(A, penalty=NoPenalty()), b, tol=0, max_iter=30).x, x, atol=1e-9
    )


def test_heavily_damped_momentum_is_ista(rng):
    A, b = ill_conditioned(rng)
    damped, ista = (objectives(unfold.Lasso(A, 0.01), b, m) for m in (Method(momentum=Nesterov(1e-12)), "ista"))
    np.testing.assert_allclose(damped, ista)


def test_backtracking_stays_put_after_convergence(rng):
    A, b = sparse_problem(rng)
    solution = unfold.solve(unfold.Lasso(A, 0.1), b.astype("f"), "fista_restart", 0, 1500, step="backtracking")
    assert solution.gap.max() < 1e-3


def test_steps_that_can_diverge_are_refused(rng):
    A, b = ill_conditioned(rng)
    problem = unfold.Lasso(A, 0.05)
    assert unfold.solve(problem, b, "ista", step=1.9).converged and unfold.solve(problem, b, step=1.0).converged
    for method, step, words in (("ista", 2.0, "under 2/L"), ("fista", 1.01, "at most 1/L")):
        with pytest.raises(unfold.InputError, match=words):
            unfold.solve(problem, b, method, step=step)
    with pytest.raises(unfold.InputError, match="no fixed step"):
        unfold.solve(unfold.Problem(A, Poisson(), L1()), np.ones(40), step=1e-3)
    with pytest.raises(unfold.InputError, match="above L"):
        unfold.solve(problem, b, Method(momentum=StronglyConvex(2.0)))
