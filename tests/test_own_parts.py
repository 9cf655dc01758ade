"""Training with a user's own operator, examples, prox, network, loss, optimiser, callbacks and loggers."""

from functools import partial
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import unfold
from helpers import SMALL, nmse_db, quick_train, textbook_iterates
from unfold import problems as p
from unfold.datasets.users_examples import rows_of_dataset

A = torch.randn(16, 24, generator=torch.Generator().manual_seed(0)) / 4
SIZES = {"validation_size": 64, "test_size": 64}


def measure(x):
    return x @ A.T


def draw(count):
    x = torch.randn(count, 24) * (torch.rand(count, 24) < 0.1)
    return measure(x) + 0.01 * torch.randn(count, 16), x


class Pairs(torch.utils.data.Dataset):
    def __init__(self, length=10**12):
        self.length, self.read = length, []

    def __len__(self):
        return self.length

    def __getitem__(self, row):
        self.read.append(row)
        return tuple(values[0] for values in draw(1))


class Ricker(nn.Module):
    def __init__(self, frequency):
        super().__init__()
        self.frequency = nn.Parameter(torch.tensor(frequency))

    def forward(self, x):
        phase = (torch.pi * self.frequency * 0.004 * torch.arange(-10, 11)) ** 2
        return nn.functional.conv1d(x[:, None], ((1 - 2 * phase) * (-phase).exp())[None, None], padding=10)[:, 0]


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.threshold, self.dropout = nn.Parameter(torch.tensor(1e-3)), nn.Dropout(0.02)

    def forward(self, z):
        return z - self.dropout(z.clamp(-self.threshold, self.threshold))


class Ordinary(unfold.Network):
    general = True

    def build(self):
        self.log_step, self.turn = self.per_layer(0.0), nn.Parameter(torch.tensor([1 + 0.5j]))
        self.net = nn.Sequential(nn.Conv1d(1, 4, 3, padding=1), nn.BatchNorm1d(4), nn.Dropout(0.1), nn.Conv1d(4, 1, 1))

    def unroll(self, problem, b):
        x = problem.zeros(b)
        for step in self.log_step.exp() / problem.lipschitz:
            v = x - step * problem.gradient(problem.operator(x), b)
            x = problem.penalty.prox((self.turn * v).real + 0.01 * self.net(v[:, None])[:, 0], step * problem.lam)
            yield x


def truth(data, model="lfista", steps=40, **options):
    return quick_train(data, model, steps, layers=4, target="truth", **options)


def simulated(**keys):
    return unfold.Data(operator=p.Linear(measure, 24), simulate=draw, **SIZES, **keys)


def error_of(network):
    torch.manual_seed(9)
    b, x = draw(500)
    return nmse_db(network.encode(b), x)


@pytest.mark.parametrize("kind", ["codes", "pairs", "simulate", "dataset", "split"])
def test_every_kind_of_example_trains(kind):
    torch.manual_seed(0)
    b, x = draw(900)
    examples = {
        "codes": {"codes": x},
        "pairs": {"signals": b, "codes": x},
        "simulate": {"simulate": draw, **SIZES},
        "dataset": {"dataset": Pairs(), **SIZES},
        "split": {"codes": {"train": x[:700], "validation": x[700:800], "test": x[800:]}},
    }
    data = unfold.Data(operator=p.Linear(measure, 24), **examples[kind])
    before, after = (truth(data, steps=steps, training={"batch_size": 32}).network for steps in (0, 40))
    assert error_of(after) < error_of(before) - 1


def test_simulated_signals_get_new_noise_in_each_batch():
    data = unfold.Data(operator=p.Linear(measure, 24), codes=torch.randn(50, 24), snr_db=20)
    pool = data.samples(problem := data.problem(1), "train")
    first, second = (data.renewed(problem, pool, np.random.default_rng(seed)).b for seed in (0, 1))
    assert nmse_db(first, measure(pool.truth)) == pytest.approx(-20, abs=1)
    assert nmse_db(first, second) == pytest.approx(-17, abs=1)


@pytest.mark.parametrize("target", ["truth", "solution"])
def test_a_dataset_is_read_only_as_far_as_it_is_used(target):
    pairs = Pairs()
    data = unfold.Data(operator=A, dataset=pairs, **SIZES)
    quick_train(data, steps=3, layers=2, target=target, training={"batch_size": 8, "candidates": 1})
    assert 64 + 24 <= len(pairs.read) <= 2 * 64 + 48


def test_training_rows_cover_all_but_the_held_out(rng):
    assert sorted(rows_of_dataset(10, np.array([0, 4, 5, 9]), rng, 6)) == [1, 2, 3, 6, 7, 8]


class Stop(lightning.Callback):
    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 52:
            raise ZeroDivisionError


def test_a_run_with_dropout_and_a_random_dataset_resumes_exactly():
    def run(out, **options):
        data = unfold.Data(operator=p.Linear(measure, 24), dataset=Pairs(), **SIZES)
        return truth(data, Ordinary, 60, out=out, training={"batch_size": 4}, **options).network

    with pytest.raises(ZeroDivisionError):
        run("cut", trainer={"callbacks": [Stop()], "logger": False})
    resumed, whole = run("cut", resume=True, trainer={"logger": False}), run(None)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    assert whole.turn.imag != 0 and whole.turn.real != 1 and whole.net[1].running_mean.any()
    assert error_of(unfold.load("cut", operator=p.Linear(measure, 24))) == error_of(whole)


def test_a_wrong_wavelet_is_learned_and_saved():
    torch.manual_seed(0)
    x = torch.randn(1500, 48) * (torch.rand(1500, 48) < 0.06)
    b = Ricker(30.0)(x).detach() + 0.02 * torch.randn(1500, 48)
    wrong, right = Ricker(24.0), Ricker(30.0).requires_grad_(False)
    learned, told = (
        truth(unfold.Data(operator=p.Linear(wavelet, 48), signals=b, codes=x), steps=120, out=out).network
        for wavelet, out in ((wrong, "run"), (right, None))
    )
    assert right.frequency == 30 and abs(wrong.frequency - 30) < 0.3
    assert nmse_db(learned.encode(b), x) < nmse_db(told.encode(b), x) + 0.5
    with pytest.raises(unfold.InputError, match=r"Linear\(Ricker\).*operator="):
        unfold.load("run")
    with pytest.raises(unfold.InputError, match="does not fit the stored weights"):
        unfold.load("run", operator=p.Linear(lambda x: x, 48))
    loaded = unfold.load("run", operator=p.Linear(fresh := Ricker(24.0), 48))
    assert fresh.frequency == wrong.frequency and torch.equal(loaded.encode(b), learned.encode(b))


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_a_penalty_learns_in_its_own_precision(precision):
    class Weighted(p.Penalty):
        def __init__(self):
            self.weights = nn.Parameter(torch.ones(24, dtype=precision))

        def value(self, x):
            return (self.weights * x).abs().sum(1)

        def prox(self, v, t):
            return v.sign() * (v.abs() - t * self.weights.abs()).relu()

    x = torch.randn(800, 24) * (torch.arange(24) < 6)
    penalty = Weighted()
    truth(unfold.Data(signals=measure(x), codes=x), problem=unfold.Problem(A, penalty=penalty), out="run")
    assert penalty.weights.dtype == precision and penalty.weights[:6].max() < 1 < penalty.weights[6:].median()
    assert torch.equal(unfold.load("run").problem.penalty.weights, penalty.weights)


def test_a_prox_learns_and_is_passed_again():
    prox = Shrink()
    network = truth(unfold.Data(dictionary=2 * A, codes=draw(900)[1]), prox=prox, out="run").network
    assert prox.threshold > 0.01
    with pytest.raises(unfold.InputError, match="prox="):
        unfold.load("run")
    b = draw(5)[0]
    assert torch.equal(unfold.load("run", prox=Shrink()).encode(b), network.encode(b))


def test_a_loss_an_optimiser_callbacks_and_a_logger_are_used():
    def away(estimate, reference):
        return (estimate + reference).square().mean()

    made = []
    training = {
        "criterion": away,
        "optimizer": lambda weights: made.append(torch.optim.RMSprop(weights, 0.03)) or made[0],
    }
    trainer = {"callbacks": ModelCheckpoint("kept", every_n_train_steps=20, save_top_k=-1), "logger": CSVLogger("csv")}
    network = truth(simulated(), training=training, trainer=trainer).network
    assert error_of(network) > error_of(truth(simulated(), steps=0).network) + 1
    assert made[0].state and len(list(Path("kept").iterdir())) == 2
    assert "validation/fista_converged_db" in next(Path("csv").rglob("metrics.csv")).read_text()


def test_the_clock_ends_the_run_and_sets_the_rate(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("lightning.pytorch.callbacks.timer.time", type("Clock", (), {"monotonic": lambda: now[0]}))
    rates = []

    class Tick(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            now[0] += 0.25
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    trainer = {"max_time": "00:00:01:00", "callbacks": [Tick()], "enable_progress_bar": False}
    unfold.train(
        unfold.Data(**SMALL), "hyperlista", layers=1, trainer=trainer, evaluation=False
    )  # by default 200 steps
    assert len(rates) == 240 and max(rates) == pytest.approx(0.03, rel=0.01) and rates[-1] < 1e-4


def test_tensorboard_has_the_solvers_on_the_networks_chart(truth_run):
    def chart(run):
        events = EventAccumulator(str(truth_run.folder / "tensorboard" / run)).Reload()
        return {event.step: event.value for event in events.Scalars("validation/nmse_db")}, events.Tags()["images"]

    own, images = chart("")
    ista, fista, converged = (chart(run)[0] for run in ("ista_8_iterations", "fista_8_iterations", "fista_converged"))
    assert own.keys() == ista.keys() == fista.keys() == converged.keys() == {0, 49, 79}
    assert {"validation/error_by_layer", "validation/examples"} <= set(images)
    samples = unfold.Data(**SMALL).samples(truth_run.network.problem, "validation")
    matrix = truth_run.network.problem.operator.matrix.numpy()
    codes = (list(textbook_iterates(matrix, samples.b.numpy(), lam, 8, True))[-1] for lam in np.geomspace(0.01, 1, 20))
    assert fista[0] == pytest.approx(min(nmse_db(x, samples.truth) for x in codes), abs=0.2)
    assert converged[0] < fista[0] < ista[0]


def test_the_guard_spares_good_codes_under_an_unknown_gain():
    b, x = draw(1000)
    with pytest.warns(UserWarning, match="guard"):
        truth(unfold.Data(dictionary=A, signals=0.4 * b, codes=x), steps=100, out="run")
    assert nmse_db(unfold.load("run").encode(0.4 * b), x) < -4


def test_fine_tuning_keeps_the_problem_and_lam_does_not_move_a_network_for_true_codes(cli):
    problem = unfold.Problem(A, penalty=p.L1(nonnegative=True), lam=0.37)
    quick_train(unfold.Data(dictionary=A, train_size=64, **SIZES), steps=1, problem=problem, out="first")
    assert cli("train checkpoint=first trainer.max_steps=1 evaluation.enabled=false out=second").code == 0
    third = quick_train(None, None, 1, checkpoint="first").network
    for tuned in (unfold.load("second").problem, third.problem):
        assert tuned.lam == 0.37 and tuned.penalty.nonnegative and torch.equal(tuned.operator.matrix.float(), A)
    network = truth(unfold.Data(dictionary=A, **SIZES), steps=1).network
    assert error_of(network.on(unfold.Lasso(A, 1e-3))) == error_of(network)


def test_an_image_prior_trains_behind_the_users_operator():
    operator = p.Linear(lambda x: x[:, ::2], (16, 16))
    data = unfold.applications.source_from({"kind": "images", "size": 16, "validation_size": 1, "test_size": 1})
    sizes = {"channels": 4, "context": 4, "layers": 2}
    run = quick_train(data, "conv_lfista", 1, problem=unfold.Problem(operator), evaluation=True, **sizes)
    assert "Linear" in run.report["problems"][0]["problem"]


HIDDEN = nn.Linear(24, 16, bias=False)


class Unused(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, z):
        return z * self.gain.detach()


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ({"dataset": [torch.ones(16)] * 500}, {}, "no pair"),
        ({"dataset": [(torch.ones(24), torch.ones(16))] * 500}, {}, r"shapes \(16,\) and \(24,\)"),
        ({"dataset": torch.utils.data.DataLoader(Pairs(9))}, {}, r"its \.dataset"),
        ({"simulate": lambda count: draw(3)}, {}, "simulate.* gives shapes"),
        ({"simulate": lambda: 1}, {}, "simulate.* fails"),
        ({"simulate": draw, "codes": torch.ones(9, 24)}, {}, "leave one out"),
        ({"simulate": draw, "operator": measure}, {}, r"problems\.Linear"),
        ({"simulate": draw, "operator": p.Linear(lambda x: HIDDEN(x), 24)}, {}, "nn.Parameter"),
        ({"simulate": draw}, {"prox": Unused()}, "prox.gain gets no gradient"),
        ({"simulate": draw}, {"prox": lambda z: z[:, 1:]}, "same shape"),
        ({"simulate": draw}, {"prox": nn.Conv2d(1, 1, 1)}, "fails on the first batch"),
        ({"simulate": draw}, {"training": {"criterion": lambda x, y: torch.ones(())}}, "no gradient"),
        ({"simulate": draw}, {"training": {"optimizer": partial(torch.optim.SGD, rate=1)}}, "optimizer fails"),
        ({"simulate": draw}, {"trainer": {"max_time": "soon"}}, "DD:HH:MM:SS"),
        ({"simulate": draw}, {"trainer": {"callbacks": [print]}}, "Callback"),
    ],
)
def test_bad_parts_are_refused_before_training(data, options, words):
    with pytest.raises(unfold.InputError, match=words):
        truth(unfold.Data(**{"operator": p.Linear(measure, 24), **SIZES, **data}), out="run", **options)
    assert not Path("run/last.ckpt").exists()


def test_what_goes_unused_is_said():
    with pytest.warns(UserWarning, match="data.snr_db unused"):
        truth(simulated(snr_db=3), steps=0)
    with pytest.warns(UserWarning, match="constant copy"):
        truth(unfold.Data(operator=p.Dense(nn.Parameter(A)), **SIZES), steps=0)
    with pytest.raises(unfold.InputError, match="its own order"):
        truth(unfold.Data(dictionary="learned", signals=np.eye(40), codes=np.eye(40)))


FAMILY = ["lista", "lista_cp", "lista_cpss", "alista", "na_alista", "glista", "lamp", "hyperlista", "lfista_adaptive"]


@pytest.mark.parametrize(
    ("name", "options"), [*((name, {}) for name in FAMILY), ("lfista", {"matrices": True})], ids=str
)
def test_the_published_family_learns_complex_codes(name, options):
    data = unfold.Data(**SMALL, complex=True)
    network = quick_train(
        data, name, 30, target="truth", training={"candidates": 1}, out="run", trainer={"logger": False}, **options
    ).network
    test = data.samples(network.problem, "test")
    x = unfold.load("run").encode(test.b)
    assert nmse_db(x, test.truth) < -9
    assert nmse_db(network.encode(1j * test.b), 1j * x) < -60


@pytest.mark.parametrize(("name", "layers"), [("lista", 6), ("lista_cp", 6), ("ladmm", 300)])
def test_complex_layers_start_as_the_classical_solver(rng, name, layers):
    matrix = np.exp(2j * np.pi * rng.random((9, 12))) / 3
    problem, b = unfold.Lasso(matrix, 0.1), rng.normal(size=(3, 9)) + 1j * rng.normal(size=(3, 9))
    expected = unfold.solve(problem, b, tol=1e-10) if name == "ladmm" else unfold.solve(problem, b, "ista", 0, layers)
    assert nmse_db(unfold.Network.named(name, problem, layers=layers).encode(b), expected.x) < -70
