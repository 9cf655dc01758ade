"""The layers' equations, the fused kernels, and that every network learns."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfold
from helpers import SMALL, lasso_objective, nmse_db, perturbed, quick_train, sparse_problem, textbook_iterates
from unfold import Network
from unfold import problems as p
from unfold.kernels import threads

FUSED = ["lfista", "step_lista", "alista", "ladmm", "lfista_adaptive"]
ALL = [*FUSED, "lista", "lista_cp", "lista_cpss", "lamp"]


@pytest.mark.parametrize(
    ("name", "options", "momentum"),
    [
        ("lista", {}, False),
        ("lista", {"tied": False}, False),
        ("lista_cp", {}, False),
        ("step_lista", {}, False),
        ("lfista", {}, True),
        ("lfista", {"matrices": True}, True),
    ],
)
def test_from_the_classical_start_layers_are_iterations(rng, name, options, momentum):
    A, b = sparse_problem(rng)
    layers = Network.named(name, unfold.Lasso(A, 0.1), layers=12, **options).iterates(torch.tensor(b))
    for x, expected in zip(layers, textbook_iterates(A, b, 0.1, 12, momentum), strict=True):
        np.testing.assert_allclose(x.detach(), expected, atol=1e-5)


@pytest.mark.parametrize(("name", "method"), [("lfista", "fista"), ("step_lista", "ista")])
@pytest.mark.parametrize("penalty", [p.GroupLasso(4), p.TotalVariation(), p.NuclearNorm(), p.Box(0, 1), p.L1()])
@pytest.mark.parametrize("loss", [p.LeastSquares(), p.Logistic(intercept=True)])
def test_any_problem_unfolds_into_its_own_iterations(rng, name, method, penalty, loss):
    problem, b = (
        unfold.Problem(p.Convolution(rng.normal(size=(3, 3)), (4, 6)), loss, penalty, 0.1),
        rng.random((3, 4, 6)),
    )
    x = Network.named(name, problem, layers=6).double().encode(b)
    np.testing.assert_allclose(x, unfold.solve(problem, b, method, tol=0, max_iter=6).x, atol=1e-6)


def test_deep_untrained_admm_solves_the_lasso(rng):
    A, b = sparse_problem(rng)
    problem = unfold.Lasso(A, 0.1)
    assert nmse_db(Network.named("ladmm", problem, layers=200).encode(b), unfold.solve(problem, b, tol=1e-10).x) < -80


@pytest.mark.parametrize("name", FUSED)
@settings(max_examples=8)
@given(st.integers(3, 70), st.integers(3, 150), st.integers(1, 70), st.booleans(), st.booleans())
def test_kernel_matches_forward_at_odd_sizes(name, m, n, count, unit_columns, double):
    rng = np.random.default_rng(m * n)
    A, b = sparse_problem(rng, m, n, count)
    problem = unfold.Lasso(A if unit_columns else A * rng.uniform(0.5, 2, n), 0.1)
    network = perturbed(Network.named(name, problem, layers=5)).to(torch.float64 if double else torch.float32)
    b = b.astype(np.float64 if double else np.float32)
    expected = network(torch.tensor(b)).detach().numpy()
    assert network.kernel() is not None
    np.testing.assert_allclose(network.encode(b), expected, atol=(1e-6 if double else 1e-3) * abs(expected).max())


def test_kernel_matches_forward_when_trained_and_far_from_the_training_data(lasso_run, rng):
    b = torch.tensor(rng.normal(size=(200, 32)) * np.geomspace(0.01, 100, 200)[:, None])
    network = copy.deepcopy(lasso_run.network).double()
    torch.testing.assert_close(network.encode(b), network(b).detach())


def test_kernel_follows_the_parameters(rng):
    A, b = sparse_problem(rng)
    network = Network.named("lfista", unfold.Lasso(A, 0.1))
    before = network.encode(b)
    network.log_threshold.data += 1
    assert nmse_db(network.encode(b), network(torch.tensor(b)).detach()) < -90 < nmse_db(network.encode(b), before)


@pytest.mark.parametrize("allowed", [1, 2])
def test_kernels_keep_to_the_thread_setting(allowed):
    import threading

    seen, meeting = set(), threading.Barrier(allowed)

    def kernel(rows):
        if threading.get_ident() not in seen:
            seen.add(threading.get_ident())
            meeting.wait(30)
        rows += 1

    rows = np.zeros(1001)
    threads.in_slices(kernel, [rows], [], allowed)
    assert len(seen) == allowed and (rows == 1).all()


@pytest.mark.parametrize("name", ALL)
def test_every_network_treats_signals_alone_and_stays_finite_at_zero(rng, name):
    A, b = sparse_problem(rng)
    network, b = perturbed(Network.named(name, unfold.Lasso(A, 0.1), layers=6)), torch.tensor(b).float()
    b[1] = 0
    x = network(b)
    x.square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())
    assert not x[1].any() and not network.encode(b)[1].any()
    torch.testing.assert_close(network.encode(b[0]), x[0].detach(), atol=1e-4, rtol=0)
    assert network.encode(b.numpy()[:0]).shape == (0, 40)


@pytest.mark.parametrize("name", ALL)
def test_thresholds_cannot_go_negative_and_no_code_is_worse_than_zero(rng, name):
    A, b = sparse_problem(rng, count=50)
    network = perturbed(Network.named(name, unfold.Lasso(A, 0.1)), size=-5)
    assert (network.learned().get("threshold", torch.ones(1)) >= 0).all()
    perturbed(network, size=8)
    for x in (network.encode(b), network(torch.tensor(b)).detach().numpy()):
        assert (lasso_objective(A, b, 0.1, x) <= lasso_objective(A, b, 0.1, 0 * x) * (1 + 1e-5)).all()


@pytest.mark.parametrize("name", ALL)
def test_nothing_assumes_the_cpu(rng, name):
    A, _ = sparse_problem(rng)
    network = Network.named(name, unfold.Lasso(2 * A, 0.1), layers=2).to("meta")  # refuses to mix with CPU tensors
    assert network(torch.ones(3, 20, device="meta")).is_meta


def test_untied_layers_have_storage_of_their_own(rng):
    network = Network.named("lista", unfold.Lasso(sparse_problem(rng)[0], 0.1), tied=False)
    network.on_code.data[0] = 0
    assert network.on_code[1].any()


def test_adaptive_network_has_no_preferred_scale(truth_run, rng):
    b = rng.normal(size=(5, 32))
    assert nmse_db(truth_run.network.encode(b * 2.0**20) / 2.0**20, truth_run.network.encode(b)) < -100


def gain_from_training(data, name, **options):
    """By how many dB training lowers the error on the test split."""
    before, after = (quick_train(data, name, steps, **options).network for steps in (0, 80))
    test = data.samples(after.problem, "test")
    reference = test.truth if after.target == "truth" else unfold.solve(after.problem, test.b, "fista_restart").x
    return nmse_db(before.encode(test.b), reference) - nmse_db(after.encode(test.b), reference)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("lfista", "step_lista", "ladmm", "lista")),
        ("lista", {"tied": False}),
        ("lfista", {"matrices": True}),
        ("lfista", {"training": {"criterion": "objective"}}),
        ("lfista", {"training": {"schedule": "layerwise"}}),
        *((name, {"target": "truth"}) for name in ALL if name not in ("step_lista", "ladmm")),
    ],
    ids=str,
)
def test_every_network_learns(name, options):
    assert gain_from_training(unfold.Data(**SMALL), name, **options) > 1


@pytest.mark.parametrize(
    ("kind", "iterations"), [("group lasso", 32), ("complex", 32), ("logistic", 32), ("poisson", 16)]
)
def test_sixteen_layers_beat_fista_on_other_problems(kind, iterations):
    data = unfold.Data(**SMALL | {"train_size": 500}, complex=kind == "complex")
    A = data.problem(1).operator.matrix
    problem = {
        "group lasso": lambda: unfold.Problem(A, penalty=p.GroupLasso(4), lam=0.1),
        "complex": lambda: unfold.Lasso(A, 0.1),
        "logistic": lambda: unfold.Problem(3 * A, p.Logistic(), lam=0.5),
        "poisson": lambda: unfold.Problem(A, p.Poisson(), lam=0.5),
    }[kind]()
    quick_train(data, steps=100, layers=16, problem=problem, training={"batch_size": 64}, out="run")
    b = data.samples(problem, "test").b
    exact, fista = (
        unfold.solve(problem, b, m, tol, k).x
        for m, tol, k in (("fista_restart", 1e-4, 10**4), ("fista", 0, iterations))
    )
    assert nmse_db(unfold.load("run").encode(b), exact) < nmse_db(fista, exact)


@pytest.mark.parametrize(("target", "name"), [("lasso", "lfista"), ("truth", "lfista_adaptive"), ("truth", "alista")])
def test_unclean_data_trains_as_well_as_clean(rng, target, name):
    A, _ = sparse_problem(rng, 32, 64)
    x = rng.normal(size=(1500, 64)) * (rng.random((1500, 64)) < 0.08)
    b = x @ A.T + 0.005 * rng.normal(size=(1500, 32))

    def error(A, b, x, lam):
        data = unfold.Data(dictionary=A, signals=b[200:], codes=x[200:])
        network = quick_train(data, name, 50, target=target, lam=lam).network
        exact = unfold.solve(network.problem, b[:200], "fista_restart").x if target == "lasso" else x[:200]
        return nmse_db(network.encode(b[:200]), exact)

    clean, lengths = error(A, b, x, 0.1), 100 * rng.uniform(0.7, 1.4, 65)
    for scale in (1e-6, 1e6):
        assert error(A, b * scale, x * scale, 0.1 * scale) < clean + 1.5
    assert error(np.pad(A, [(0, 0), (0, 1)]) * lengths, b, np.pad(x, [(0, 0), (0, 1)]) / lengths, 10) < clean + 3
    if target == "lasso":  # true codes on duplicate columns cannot be told apart
        assert error(np.column_stack([A, A[:, :3]]), b, np.pad(x, [(0, 0), (0, 3)]), 0.1) < clean + 3


def test_networks_refuse_tasks_that_they_cannot_serve():
    with pytest.raises(unfold.InputError, match="fixed λ"):
        Network.named("step_lista", unfold.Lasso(np.eye(4), 1), target="truth")
    with pytest.raises(unfold.InputError, match="use model=lfista"):
        Network.named("alista", unfold.Problem(np.eye(4), p.Logistic()))
    with pytest.raises(unfold.InputError, match="complex"):
        Network.named("lista", unfold.Lasso(np.eye(4), 1)).encode(np.ones(4) * 1j)
    with pytest.warns(UserWarning, match="made for target=truth"):
        quick_train(unfold.Data(**SMALL), "lfista_adaptive", 0)
