"""The layers' equations, and that every network learns."""

import numpy as np
import pytest
import torch

import unfold
from helpers import FUSED, SMALL, lasso_objective, nmse_db, perturbed, quick_train, sparse_problem, textbook_iterates
from unfold import Network
from unfold import problems as p

ALL = [*FUSED, "lista", "lista_cp", "lista_cpss", "lamp", "hyperlista", "na_alista", "glista"]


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
def test_with_wild_weights_no_code_is_worse_than_zero(rng, name):
    A, b = sparse_problem(rng, count=50)
    network = perturbed(Network.named(name, unfold.Lasso(A, 0.1)), size=-5)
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


@pytest.mark.parametrize(("snr_db", "ridges"), [(None, 1), (40, 2)])
def test_adaptive_network_learns_one_ridge_without_noise(snr_db, ridges):
    data = unfold.Data(**SMALL, snr_db=snr_db)
    start, network = (quick_train(data, "lfista_adaptive", steps, target="truth").network for steps in (0, 10))
    assert len(network.log_ridge.unique()) == ridges
    assert (network.log_ridge != start.log_ridge).all()
    b = data.samples(network.problem, "test").b.double()
    torch.testing.assert_close(network.double().encode(b), network(b).detach())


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
        *((name, {"target": "truth"}) for name in ALL if name not in ("step_lista", "ladmm", "hyperlista")),
    ],
    ids=str,
)
def test_every_network_learns(name, options):
    assert gain_from_training(unfold.Data(**SMALL), name, **options) > 1


def test_hyperlistas_search_beats_its_start():
    data = unfold.Data(**SMALL)
    found = quick_train(data, "hyperlista", 5, target="truth").network
    start = Network.named("hyperlista", found.problem, layers=found.layers, target="truth")
    test = data.samples(found.problem, "test")
    assert nmse_db(found.encode(test.b), test.truth) < nmse_db(start.encode(test.b), test.truth) - 1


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
    short_run = {"batch_size": 64, "learning_rate": 0.03, "warm_up": 0.15, "side_weight": 0.1}
    quick_train(data, steps=100, layers=16, problem=problem, training=short_run, out="run")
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
        Network.named("any_lasso", unfold.Lasso(np.eye(4), 1)).encode(np.ones(4) * 1j)
    with pytest.warns(UserWarning, match="made for target=truth"):
        quick_train(unfold.Data(**SMALL), "lfista_adaptive", 0)
