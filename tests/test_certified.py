"""`encode(b, tol=)`: the certificate holds for any input."""

import numpy as np
import pytest
import torch

import unfold
from helpers import SMALL, lasso_gap, perturbed, sparse_problem
from unfold import problems as p
from unfold.solvers.route import finish


@pytest.fixture
def usual(lasso_run):
    return unfold.Data(**SMALL).samples(lasso_run.network.problem, "test").b.numpy()


def gaps(network, b, x):
    return lasso_gap(network.problem.operator.matrix, b, 0.1, x)


@pytest.mark.parametrize("kind", ["usual", "noise", "large", "small", "zeros", "huge"])
@pytest.mark.parametrize("dtype", ["f", "d"])
def test_gap_holds_for_any_input(lasso_run, usual, rng, kind, dtype):
    scale = {"large": 1000, "small": 1e-6, "zeros": 0, "huge": 3e4}.get(kind, 1)
    b = (rng.normal(size=(20, 32)) if kind == "noise" else usual[:20] * scale).astype(dtype)
    solution = lasso_run.network.solve(b, tol=1e-4)
    assert solution.converged.all() and gaps(lasso_run.network, b, solution.x).max() <= 1e-4
    np.testing.assert_allclose(solution.gap, gaps(lasso_run.network, b, solution.x), atol=1e-8)


def test_the_network_saves_iterations_and_keeps_single_precision(lasso_run, usual):
    warm, cold = (
        lasso_run.network.solve(usual, 1e-4),
        unfold.solve(lasso_run.network.problem, usual, "fista_restart", 1e-4),
    )
    assert warm.iterations.mean() < 0.8 * cold.iterations.mean() and warm.x.dtype == np.float32
    assert torch.equal(lasso_run.network.encode(torch.tensor(usual), tol=1e-4), torch.tensor(warm.x))


def test_a_tolerance_beyond_single_precision_is_met_in_double(lasso_run, usual):
    x = lasso_run.network.encode(usual, tol=1e-10)
    assert x.dtype == np.float64 and gaps(lasso_run.network, usual, x).max() <= 1.01e-10


def test_a_tolerance_beyond_double_precision_is_reported(lasso_run, usual):
    with pytest.warns(unfold.ConvergenceWarning, match="precision"):
        assert lasso_run.network.solve(usual, tol=1e-30).iterations.max() < 10_000


@pytest.mark.parametrize("penalty", [p.L1(), p.GroupLasso(2)])
@pytest.mark.parametrize("bad", [1e6, np.nan, np.inf])
def test_a_start_worse_than_zero_is_dropped(rng, penalty, bad):
    A, b = sparse_problem(rng)
    problem, b = unfold.Problem(A, penalty=penalty, lam=0.1), torch.tensor(b)
    dropped, cold = (finish(problem, b, start, 1e-6, 10_000) for start in (torch.full((6, 40), bad), None))
    assert torch.equal(dropped.iterations, cold.iterations) and torch.equal(dropped.x, cold.x)


def test_columns_of_any_length(rng):
    A, b = sparse_problem(rng)
    A *= np.geomspace(0.05, 20, 40)
    network = perturbed(unfold.Network.named("lista", unfold.Lasso(A, 0.1)))
    assert gaps(network, b, network.encode(b, tol=1e-7)).max() <= 1e-7


def test_a_network_for_true_codes_refuses(truth_run, usual):
    with pytest.raises(unfold.InputError, match="true codes"):
        truth_run.network.encode(usual, tol=1e-4)
