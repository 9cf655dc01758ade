"""The layers that learn a prior, against their equations, and what `auto` picks."""

import itertools
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import unfold
from helpers import nmse_db, perturbed, quick_train
from unfold import Network, imaging
from unfold import problems as p
from unfold.applications import source_from
from unfold.networks import covariances
from unfold.networks.search import Search
from unfold.networks.warm_start import WarmStart
from unfold.priors.context import Context
from unfold.problems.lines import lines_of
from unfold.problems.targets import as_target
from unfold.training.auto import chosen
from unfold.training.callbacks import BestWeights

RNG = np.random.default_rng(0)
WAVELET = np.array([-0.3, -0.4, 0.4, 1, 0.4, -0.4, -0.3])
STEERING = np.exp(1j * np.pi * np.outer(np.arange(6), np.linspace(-1, 1, 16, endpoint=False)))
OPERATORS = {
    "matrix": p.Dense(RNG.normal(size=(8, 14))),
    "complex": p.Dense(STEERING),
    "snapshots": p.Dense(STEERING, snapshots=3),
    "traces": p.Convolution(WAVELET[:, None], (12, 5)),
    "volume": p.Convolution(WAVELET[None, :, None], (3, 8, 2)),
    "real codes, complex signals": p.Fourier(RNG.random((5, 7)) < 0.6, real=True),
}


def signals_for(operator, count=3):
    zeros = unfold.Problem(operator).zeros(torch.zeros(count, *operator.output_shape))
    x = torch.randn_like(zeros) * (torch.rand(zeros.shape) < 0.3)
    return operator.like(x)(x)


@pytest.mark.parametrize("kind", ["Covariances", "Tabled", "Fused"])
def test_the_inverses_and_their_gradient_are_autograds(kind):
    torch.manual_seed(0)
    A, variances, rho = torch.randn(7, 20), torch.rand(19, 20).requires_grad_(), (0.1 + torch.rand(19)).requires_grad_()
    inverses, s = covariances.Inverted.apply(variances, rho, getattr(covariances, kind)(A))
    expected = torch.linalg.inv((A * variances[:, None]) @ A.T + rho[:, None, None] * torch.eye(7))
    expected_s, weights = (A.T @ expected @ A).diagonal(dim1=1, dim2=2), torch.randn(19, 20)
    gradients = [torch.autograd.grad(each, (variances, rho), weights) for each in (s, expected_s)]
    torch.testing.assert_close((inverses, s, gradients[0]), (expected, expected_s, gradients[1]), atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", ["posterior", "variances"])
@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_the_first_layer_is_a_ridge_regression(name, operator, monkeypatch):
    monkeypatch.setattr("unfold.networks.variances.STEPS", 40)
    torch.manual_seed(0)
    b = signals_for(operator)
    b = b.to(torch.complex128 if b.is_complex() else torch.float64)
    scale = lines_of(operator).gain ** 2 * (1 + 2e-4) if name == "posterior" else operator.estimated_squared_norm()
    expected = operator.inverse_by_steps(b, torch.tensor(0.05 * scale), 100)
    assert (
        nmse_db(Network.named(name, unfold.Problem(operator), layers=1, target="truth").double().encode(b), expected)
        < -45
    )


@pytest.mark.parametrize("name", ["posterior", "variances", "learned_prox"])
@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_codes_follow_the_signals_scale_and_phase_and_zero_gives_zero(name, operator):
    torch.manual_seed(0)
    if name == "learned_prox" and operator.joint_axes:
        operator = OPERATORS["complex"]
    network = perturbed(Network.named(name, unfold.Problem(operator), layers=3, target="truth", channels=4))
    network.guarded = False
    b = signals_for(operator)
    b[1] = 0
    x = network(b)
    x.abs().square().sum().backward()
    assert not x[1].any() and all(each.grad.isfinite().all() for each in network.parameters() if each.grad is not None)
    x = network.encode(b)
    for factor in (2.0**-40, 2.0**40, *[1j if x.is_complex() else -1] * (name != "learned_prox")):
        assert nmse_db(network.encode(factor * b) / factor, x) < -60
    assert nmse_db(network.encode(b[2]), x[2]) < -60


@pytest.mark.parametrize("operator", OPERATORS.values(), ids=OPERATORS)
def test_a_warm_start_solves_the_lasso_and_the_layers_go_on_from_it(operator):
    torch.manual_seed(0)
    b = signals_for(operator, 1)
    problem = unfold.Problem(operator, lam=0.1 * operator.like(b).adjoint(b).abs().max().item())
    x = WarmStart(400, 0.1, False).codes(operator.like(b), b)
    if not operator.joint_axes:
        assert problem.objective(x, b) < 1.001 * problem.objective(unfold.solve(problem, b).x, b)
    network = perturbed(Network.named("variances", problem, layers=2, target="truth", channels=4, warm_start=5))
    network.guarded = False
    codes = network(torch.cat([b, 2.0**30 * b, 0 * b]))
    codes[0].abs().square().sum().backward()
    assert nmse_db(codes[1].detach() / 2.0**30, codes[0].detach()) < -60 and not codes[2].any()
    assert network.warm_weight.grad.isfinite().all()


@pytest.mark.parametrize("most_factored", [0, 2**22])
def test_a_blur_that_is_only_a_function_gets_as_good_a_start(monkeypatch, rng, most_factored):
    monkeypatch.setattr("unfold.networks.warm_start.MOST_FACTORED", most_factored)
    kernel = torch.tensor(np.exp(-np.add.outer(*[np.arange(-4, 5) ** 2] * 2) / 3), dtype=torch.float32)[None, None]
    blur = p.Linear(lambda x: torch.conv2d(x[:, None], kernel, padding=4)[:, 0], (16, 16))
    truth = torch.tensor(rng.normal(size=(8, 16, 16)) * (rng.random((8, 16, 16)) < 0.02), dtype=torch.float32)
    b = blur(truth)
    fista = (unfold.solve(unfold.Problem(blur, lam=lam), b, "fista", 0, 150).x for lam in (0.01, 0.03, 0.1))
    assert nmse_db(WarmStart(20, 0.001, False).codes(blur, b), truth) < min(nmse_db(x, truth) for x in fista) - 2


def test_a_warm_start_beats_a_hundred_iterations_of_fista_under_a_blur():
    blur = p.Convolution(np.exp(-np.add.outer(*[np.arange(-4, 5) ** 2] * 2) / 3), (16, 16))
    codes = RNG.normal(size=(200, 16, 16)) * (RNG.random((200, 16, 16)) < 0.02)
    data = unfold.Data(operator=blur, codes=codes, snr_db=30, validation_size=16)
    network = quick_train(data, "variances", 20, layers=2, channels=4, warm_start=20).network
    test = data.samples(network.problem, "test")
    fista = (unfold.solve(network.problem.with_lam(lam), test.b, "fista", 0, 100).x for lam in (0.01, 0.03, 0.1, 0.3))
    assert nmse_db(network.encode(test.b), test.truth) < min(nmse_db(x, test.truth) for x in fista) - 2


@pytest.mark.parametrize("name", ["auto", "variances"])
def test_a_short_training_beats_fista_at_any_lam_also_on_a_longer_trace(name):
    def draw(count, n=32):  # reflectors come in pairs, which a prior can learn
        x = torch.rand(count, n) * (torch.rand(count, n) < 0.06)
        x = x + x.roll(1, 1)
        return p.Convolution(WAVELET, (n,)).like(x)(x) + 0.08 * torch.randn(count, n), x

    data = unfold.Data(operator=p.Convolution(WAVELET, (32,)), simulate=draw, validation_size=100)
    options = {"layers": 3, "channels": 8, "training": {"batch_size": 16}, "out": "run", "trainer": {"logger": False}}
    quick_train(data, name, 120, **options)
    network = unfold.load("run")
    assert network.options["nonnegative"] and ("choice" in network.provenance) == (name == "auto")
    torch.manual_seed(1)
    b, x = draw(60, 96)
    longer = unfold.Problem(p.Convolution(WAVELET, (96,)), penalty=p.L1(nonnegative=True))
    fista = (
        unfold.solve(longer.with_lam(lam), b, "fista", 0, k).x for lam in np.geomspace(0.02, 0.5, 8) for k in (20, 300)
    )
    assert nmse_db(network.on(longer).encode(b), x) < min(nmse_db(codes, x) for codes in fista) - 1


@pytest.mark.parametrize("operator", [p.Dense(RNG.normal(size=(3, 5))), p.Dense(STEERING[:3, :5], snapshots=2)])
def test_a_search_that_sees_every_support_gives_the_posterior_mean(operator):
    torch.manual_seed(0)
    b = signals_for(operator, 1)
    lines = lines_of(operator).like(b)
    b = lines.of_signals(1.5 * b / b.abs().square().mean().sqrt())
    A, y, rho, slab, odds = (lines.left @ lines.matrix).numpy(), b[0, 0].numpy().T, 2.0, 3.0, 0.4
    weights, means = [], []
    for is_on in map(np.array, itertools.product([0, 1], repeat=5)):
        C = (A * slab * is_on) @ A.conj().T + rho * np.eye(3)
        u = np.linalg.solve(C, y)
        misfit = np.vdot(y, u).real + y.shape[1] * np.linalg.slogdet(C)[1]
        weights.append(odds ** is_on.sum() * np.exp(-misfit / (1 if b.is_complex() else 2)))
        means.append((slab * is_on[:, None] * (A.conj().T @ u)).T)
    search = Search(0, 0, np.log(rho), 0, np.log(slab), np.log(odds), 1)
    x = search.codes(lines, b, 0.05 * torch.randn(1, 1, y.shape[1], 5, dtype=b.dtype))
    assert nmse_db(x[0, 0], np.average(means, 0, weights)) < -50


def test_a_search_of_a_whole_code_takes_the_count_from_its_prior_and_the_scale_from_the_signal():
    lines = lines_of(p.Dense(np.eye(6)))
    b = torch.tensor([[[[9.0, 5.0, 0.3, 0, 0, 0]]]], dtype=torch.float64)

    def codes(slab, counts):
        return Search(0, 0, np.log(0.05), 0, np.log(slab), -1, 1, counts).codes(lines.like(b), b, b)[0, 0, 0]

    three, any_count = (*[-50] * 3, 0, *[-50] * 3), (0,) * 7
    assert codes(50, three)[2] > 0.1 > 0.03 > codes(50, any_count)[2]
    # A slab that is far too wide makes each nonzero dear, unless it is integrated out.
    assert codes(500, any_count)[2] == pytest.approx(codes(20, any_count)[2], rel=0.5)
    assert codes(500, ())[2] < 0.3 * codes(20, ())[2]


@pytest.mark.parametrize("length", [24, 160])
def test_training_ends_with_a_search_that_gains_and_is_stored(length, monkeypatch):
    monkeypatch.setattr("unfold.training.examples.LEAST_SEARCHED_STEPS", 0)
    monkeypatch.setattr("unfold.training.examples.LEAST_SEARCHED", 150)
    data = source_from({"kind": "spikes", "length": length, "interval": 0.004, "density": 0.06, "validation_size": 9})
    plain = quick_train(data, "posterior", 0, search=False).network
    quick_train(data, "posterior", 0, out="run", trainer={"logger": False})
    network = unfold.load("run")
    test = data.samples(network.problem, "test")[:150]
    x = network.encode(test.b)
    assert nmse_db(x, test.truth) < nmse_db(plain.encode(test.b), test.truth) - 0.3
    assert nmse_db(network.encode(-1000 * test.b[:9]) / -1000, x[:9]) < -60
    assert not network.encode(0 * test.b[0]).any()
    assert isinstance(quick_train(data, None, 0, checkpoint=network, search=True).network.options["search"], list)


@pytest.mark.parametrize("name", ["learned_prox", "ista_net", "fista_net"])
def test_networks_for_images_learn(name):
    data = source_from({"kind": "ct", "size": 16, "angles": 6, "validation_size": 16})
    options = {"layers": 2, "channels": 6, "training": {"batch_size": 4, "layer_learning_rate": 0.02}}
    before, after = (quick_train(data, name, steps, **options).network for steps in (0, 160))
    assert after.provenance["validation_nmse_db"] < before.provenance["validation_nmse_db"] - 1


def test_auto_picks_by_the_problem_and_the_codes():
    def picked(data, target="truth"):
        data = source_from(data) if isinstance(data, dict) else data
        return chosen(data, data.suited(data.problem(1), True), as_target(target), 300, {})

    matrices = RNG.normal(size=(60, 16, 2)) @ RNG.normal(size=(60, 2, 20))
    assert "low rank" in str(picked(unfold.Data(operator=p.Mask(RNG.random((16, 20)) < 0.5), codes=matrices)))
    assert picked({"kind": "directions"}).model == picked({"kind": "scattering"}).model == "posterior"
    assert picked({"kind": "thin_beds"}).options["entries"] == 300 and not picked({"kind": "spikes"}).options["entries"]
    assert "variances with 8 layers of 32 channels, for non-negative" in str(picked({"kind": "emitters"}))
    assert picked({"kind": "ct", "size": 32}).model == picked({"kind": "mri", "size": 16}).model == "learned_prox"
    assert (
        picked(unfold.Data()).model == "lfista_adaptive" and picked(unfold.Data(m=9, n=12), "solution").model == "ladmm"
    )


def test_the_command_says_what_auto_picked_and_more_time_does_not_change_it(cli):
    keys = "data.sensors=4 data.directions=8 data.validation_size=20 data.test_size=20 evaluation.budget=20"
    result = cli(f"train experiment=directions {keys} trainer.max_steps=2 trainer.logger=false out=run")
    assert result.code == 0 and result.out.count("auto picked posterior with 8 layers") == 2
    page = Path("run/report.html").read_text()
    assert "auto picked" in page and page.index("FISTA") < page.index("auto picked")
    assert cli("train resume=run trainer.max_time=1 evaluation.enabled=false").code == 0
    assert unfold.load("run").layers == 8
    assert (
        cli("train checkpoint=run trainer.max_steps=1 evaluation.enabled=false trainer.logger=false out=more").code == 0
    )


def test_a_report_opens_with_a_loss_and_shows_fista_off_the_training_data():
    data = source_from({"kind": "spikes", "length": 32, "density": 0.1, "validation_size": 30, "test_size": 30})
    report = quick_train(data, "variances", 0, layers=1, evaluation={"budget": 100}).report
    assert str(report).startswith("The network loses to FISTA")
    for case in ("density_factor", "noise_factor"):
        errors = report["robustness"][case]["nmse_db"]
        assert errors.keys() == {"variances", "fista"} and errors["fista"][0] < errors["fista"][-1]


def test_a_poor_network_does_not_cut_short_the_fista_that_it_is_judged_by():
    data = source_from({"kind": "spikes", "length": 64, "snr_db": 40, "validation_size": 64, "test_size": 64})
    settings = {"robustness": False, "budget": 300}
    report = quick_train(data, "lfista", 0, target="truth", layers=8, evaluation=settings).report
    test = data.samples(problem := data.problem(1), "test")
    long = unfold.solve(problem.with_lam(0.05), test.b, "fista", tol=0, max_iter=300).x
    assert report["networks"]["lfista"]["best_fista"]["best_db"] < nmse_db(long, test.truth) + 0.2
    assert "raise evaluation.budget" in str(report)


@pytest.mark.parametrize(("kind", "snr_db"), [("directions", 20), ("spikes", 20), ("thin_beds", 10), ("section", 20)])
def test_the_presets_have_their_noise(rng, kind, snr_db):
    np.savez("s.npz", **{split: rng.normal(size=(140, 40)) for split in ("train", "validation", "test")})
    data = source_from({"kind": kind, "test_size": 100} | ({"section": "s.npz"} if kind == "section" else {}))
    test = data.samples(problem := data.problem(1), "test")
    assert nmse_db(test.b, problem.operator.like(test.b)(test.truth)) == pytest.approx(-snr_db, abs=0.4)


@pytest.mark.parametrize("prefers_last, kept", [(False, -10), (True, -9.5)])
def test_later_weights_win_a_near_tie_where_nothing_can_be_overfitted(prefers_last, kept):
    network = unfold.Network.named("lfista", unfold.Lasso(np.eye(2), 0.1), layers=1)
    best = BestWeights(SimpleNamespace(network=network), None, [], 0, prefers_last)
    for error in (-10, -9.5, -8.8):
        best.consider(None, {"nmse_db": error})
    assert best.best_db == kept


def test_reconstruct_takes_any_trained_network_on_its_own_operator_or_another():
    network = perturbed(Network.named("learned_prox", unfold.Problem(p.Radon(8, [0, 60])), layers=2, channels=4))
    finer = unfold.Problem(p.Radon(8, [0, 45, 90]))
    b, more = signals_for(network.problem.operator), signals_for(finer.operator)
    assert imaging.reconstruct(b, checkpoint=network).equal(network.encode(b))
    assert imaging.reconstruct(more, finer.operator, checkpoint=network).equal(network.on(finer).encode(more))
    with pytest.raises(unfold.InputError, match="leave out noise"):
        imaging.reconstruct(b, noise=0.1, checkpoint=network)
    with pytest.raises(unfold.InputError, match="give operator="):
        imaging.reconstruct(b)


@pytest.mark.parametrize("grid", [(17, 45), (300,), (6, 8, 8)])
@pytest.mark.parametrize("channels", [20, 24, 32])
def test_the_gradient_in_half_precision_is_that_in_single(monkeypatch, grid, channels):
    context = perturbed(Context(2, len(grid), 3, channels, 1))
    features = torch.randn(3, 2, *grid, generator=torch.Generator().manual_seed(0)).unbind()

    def gradient(is_halved):
        monkeypatch.setattr("unfold.priors.precision.has_bfloat16", lambda: is_halved)
        (output,), _ = context(1, features, None)
        return torch.autograd.grad((output * features[0]).sum(), context.layers[1].mixing.weight)[0]

    assert (gradient(True) - gradient(False)).norm() < 0.2 * gradient(False).norm()
