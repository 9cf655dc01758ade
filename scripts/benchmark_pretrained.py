"""any_lasso and any_recovery on dictionaries that they never saw. Writes their part of docs/leaderboard.md."""

import warnings

import numpy as np
import peers
import torch
from docs_pages import decibels, fill, markdown, save_figure
from patch_data import photo_patches
from public_data import parse_arguments, run_parts

import unfold
from unfold.applications import source_from
from unfold.evaluation.plots import panels

#: A signal counts as recovered under this relative squared error.
RECOVERED = 1e-3


def accuracy(arguments) -> None:
    settings = {
        "the benchmark's, 250×500": {"dictionary": arguments.dictionary, "codes": arguments.codes},
        "250×500, κ = 30": {"condition": 30},
        "250×500, κ = 100": {"condition": 100},
        "Gaussian 1000×2000": {"m": 1000, "n": 2000},
    }
    rows = [["Dictionary", "λ = 0.1", "λ = 0.01", "truth, no noise", "SNR 40", "SNR 20"]]
    lasso = unfold.load("any_lasso")
    for name, keys in settings.items():
        problem = unfold.Data(**keys).problem(0.1)

        def samples(snr_db, keys=keys, problem=problem):
            data = unfold.Data(**keys, snr_db=snr_db)
            return data.samples(problem, "test") if data.synthetic else data.given(problem)

        b = samples(40).b
        problems = [problem.with_lam(lam) for lam in (0.1, 0.01)]
        cells = [decibels(lasso.on(each).encode(b), unfold.solve(each, b.double(), tol=1e-10).x) for each in problems]
        for test in map(samples, (None, 40, 20)):
            cells.append(decibels(unfold.recover(problem.operator.matrix, test.b), test.truth))
        rows.append([name, *cells])
    if arguments.patch_dictionary:
        problem = unfold.Data(dictionary=arguments.patch_dictionary).problem(0.1)
        b = photo_patches("test", 2000)
        exact = unfold.solve(problem, b.astype(float), tol=1e-10).x
        rows.append(["photo patches", decibels(lasso.on(problem).encode(b), exact), "", "", "", ""])
    fill("leaderboard.md", "pretrained", markdown(rows))


@torch.no_grad()
def safety(_) -> None:
    """1,000 signals on each of 100 new dictionaries of each network's family."""
    rows = [["Network", "Signals", "Worse than zero, before the guard"]]
    for name in ("any_lasso", "any_recovery"):
        network = unfold.load(name)
        family = source_from(network.provenance["data"])
        worse = 0
        for index in range(100):
            rng = family.rng("stress", index)
            lam = np.exp(rng.uniform(*np.log(network.provenance.get("lam", (1, 1)))))
            case = family.case(family.problem(lam), "test", rng, 1000)
            bound = network.on(case.problem)
            *_, x = bound.iterates(case.samples.b, guarded=False)
            worse += (~network.goal.passes_guard(case.problem, x.double(), case.samples.b.double())).sum().item()
        rows.append([f"`{name}`", "100,000", worse])
    fill("leaderboard.md", "safety", markdown(rows))


def planted(rng, A: np.ndarray, nonzeros: int, count: int) -> np.ndarray:
    return rng.permuted(rng.normal(size=(count, A.shape[1])) * (np.arange(A.shape[1]) < nonzeros), axis=1)


def relative_errors(x: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return ((x - truth) ** 2).sum(1) / (truth**2).sum(1)


def honesty(_) -> None:
    """How often `recover` flags a signal, by its true error."""
    rng = np.random.default_rng(1)
    errors, flags = [], []
    for _ in range(150):
        m = int(rng.integers(50, 300))
        condition = rng.choice([None, 10, 100])
        data = unfold.Data(m=m, n=int(m * rng.uniform(1.2, 4)), condition=condition, seed=int(rng.integers(1000)))
        A = data.problem(1).operator.matrix.numpy()
        truth = planted(rng, A, round(m * rng.uniform(0.05, 0.7)), 100)
        b = truth @ A.T
        b += b.std(1, keepdims=True) * 10 ** (-rng.choice([5, 10, 20, 30, 40, 300]) / 20) * rng.normal(size=b.shape)
        x, failed = unfold.recover(A, b, return_failed=True)
        errors.extend(10 * np.log10(relative_errors(x, truth)))
        flags.extend(failed)
    bands = np.digitize(errors, [-30, -20, -10])
    names = ["under −30", "−30 to −20", "−20 to −10", "over −10"]
    shares = [f"{np.mean(np.array(flags)[bands == band]):.1%} of {np.sum(bands == band):,}" for band in range(4)]
    fill("leaderboard.md", "honesty", markdown([["True error, dB", *names], ["Flagged", *shares]]))


def amp(A: np.ndarray, b: np.ndarray, iterations: int = 300) -> np.ndarray:
    """With the threshold that gives it the phase transition of ℓ1 minimisation (Donoho, Maleki and Montanari 2009)."""
    from scipy.stats import norm

    m, n = A.shape
    z = np.linspace(0.01, 4, 400)
    risk = (1 + z**2) * norm.cdf(-z) - z * norm.pdf(z)
    multiple = z[np.argmax((1 - 2 * n / m * risk) / (1 + z**2 - 2 * risk))]
    x = np.zeros((len(b), n))
    residual = b
    for _ in range(iterations):
        v = x + residual @ A
        x = np.sign(v) * (abs(v) - multiple * residual.std(1, keepdims=True)).clip(0)
        residual = b - x @ A.T + residual * np.count_nonzero(x, 1)[:, None] / m
    return x


def phase_transition(_) -> None:
    n, count = 400, 40
    methods = {
        "recover, 16 layers": unfold.recover,
        "ℓ1 minimisation": lambda A, b: unfold.solve(unfold.Lasso(A, 1e-6), b, "active_set").x,
        "OMP": lambda A, b: peers.dense(peers.spams_omp(A, 1e-12)(b)),
        "AMP, 300 iterations": amp,
    }
    rng = np.random.default_rng(0)
    undersamplings = np.linspace(0.1, 0.9, 9)
    dictionaries = [unfold.Data(m=round(share * n), n=n).problem(1).operator.matrix.numpy() for share in undersamplings]
    # SPAMS takes the columns to be of length 1, and goes astray where they are so only to single precision.
    dictionaries = [A / np.linalg.norm(A, axis=0) for A in dictionaries]
    figure, (axes,) = panels(1, 1, 5.5, 4)
    for name, method in methods.items():
        curve = []
        for A in dictionaries:
            low, high = 0.0, 1.0
            for _ in range(6):
                middle = (low + high) / 2
                truth = planted(rng, A, max(1, round(middle * len(A))), count)
                if np.mean(relative_errors(method(A, truth @ A.T), truth) < RECOVERED) >= 0.5:
                    low = middle
                else:
                    high = middle
            curve.append((low + high) / 2)
        axes.plot(undersamplings, curve, "o-", markersize=3, label=name)
    axes.set(xlabel="measurements / atoms", ylabel="nonzeros / measurements", ylim=(0, 1))
    axes.set_title("Half of the signals are recovered below each line")
    axes.legend(frameon=False)
    save_figure(figure, "phase_transition")


if __name__ == "__main__":
    parts = [accuracy, safety, honesty, phase_transition]
    warnings.simplefilter("ignore")
    run_parts(parts, parse_arguments(__doc__, parts, "dictionary", "codes", "patch_dictionary"))
