"""unfold against SPAMS, scikit-learn and PyLops. Needs the `bench` extra and an idle machine; writes docs/speed.md.

The first run trains the networks that it times, and keeps them under --out.
"""

import argparse
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import pylops
import spams
import torch
from benchmark_limits import hardware_table, scaling_table
from docs_pages import fill, markdown, save_figure
from measure import interleaved, timed
from patch_data import photo_patches
from sklearn.decomposition import sparse_encode
from threadpoolctl import ThreadpoolController, threadpool_limits

import unfold
from unfold.evaluation.metrics import nmse_db
from unfold.evaluation.plots import panels

LAM, TOL, BATCHES = 0.1, 1e-4, (1, 1000, 10_000)
SIZES = {
    "64×256": {"m": 64, "n": 256, "density": 0.04},
    "250×500": {},
    "1000×2000": {"m": 1000, "n": 2000, "train_size": 4000, "validation_size": 256},
}
TASKS = {"Lasso": ("lasso", 40), "truth, no noise": ("truth", None), "truth, SNR 40": ("truth", 40)}
#: A peer is not run on a batch that would take it longer than this, going by its time on a smaller one.
MOST_SECONDS = 12
Encoder = Callable[[np.ndarray], np.ndarray]


def trained(
    arguments: argparse.Namespace, size: str, task: str, model: str, data: unfold.Data, layers: int = 16
) -> Path:
    path = arguments.out / f"{size}-{task}-{model}-{layers}.safetensors".replace(", ", "-").replace(" ", "_")
    if not path.exists():
        short = (
            {"trainer": {"max_steps": 200}, "training": {"batch_size": 32, "candidates": 1}} if data.n > 1000 else {}
        )
        run = unfold.train(data, model, layers=layers, target=TASKS[task][0], lam=LAM, evaluation=False, **short)
        unfold.save(run.network, path)
    return path


def eager(network: unfold.Network) -> Encoder:
    """In chunks of 250, which is faster than one pass over a large batch."""
    return torch.no_grad()(lambda b: torch.cat([network(chunk) for chunk in torch.from_numpy(b).split(250)]).numpy())


def lasso_peers(A: np.ndarray, threads: int) -> dict[str, Callable[[], Encoder]]:
    blas = ThreadpoolController().select(user_api="blas")

    def with_spams() -> Encoder:
        D = np.asfortranarray(A)
        gram = np.asfortranarray(D.T @ D)  # its Gram interface spares it the set-up at each call

        def encode(b: np.ndarray) -> np.ndarray:
            # After a threaded product, NumPy's threads would spin against those of SPAMS, and cost it far more.
            with blas.limit(limits=1) if len(b) > 1 else nullcontext():
                correlations = b @ D
            return spams.lasso(b.T, Q=gram, q=correlations.T, lambda1=LAM, numThreads=threads).T

        return encode

    def with_sklearn() -> Encoder:
        gram = A.T @ A
        return lambda b: sparse_encode(b, A.T, gram=gram, algorithm="lasso_cd", alpha=LAM)

    def with_pylops() -> Encoder:
        step = float(1 / np.linalg.norm(A, 2) ** 2)

        def encode(b: np.ndarray) -> np.ndarray:
            operator = pylops.MatrixMult(A, otherdims=(len(b),), dtype=A.dtype)
            x, *_ = pylops.optimization.sparsity.fista(operator, b.T.ravel(), niter=100, eps=2 * LAM, alpha=step, tol=0)
            return x.reshape(-1, len(b)).T

        return encode

    return {
        "SPAMS `lasso`": with_spams,
        "scikit-learn `lasso_cd`": with_sklearn,
        "PyLops FISTA, 100 iterations": with_pylops,
    }


def best_residual(A: np.ndarray, data: unfold.Data, threads: int) -> float:
    """The share of a signal's energy at which OMP does best to stop: near the noise's, or float32's resolution."""
    few = data.but(validation_size=100).samples(data.problem(LAM), "validation")
    shares = [1e-6, 6e-7, 4e-7] if data.snr_db is None else [f * 10 ** (-data.snr_db / 10) for f in (1, 0.9, 0.8)]
    return min(
        shares, key=lambda s: np.sum((omp_peer(A, s, threads)(few.b.numpy()).toarray() - few.truth.numpy()) ** 2)
    )


def omp_peer(A: np.ndarray, residual: float, threads: int) -> Encoder:
    D = np.asfortranarray(A)

    def encode(b: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(b, axis=1).clip(1e-30)  # SPAMS takes one noise energy, so the signals get one length
        x = spams.omp((b / lengths[:, None]).T, D, eps=residual, numThreads=threads)
        x.data *= np.repeat(lengths, np.diff(x.indptr))
        return x.T

    return encode


def contestants(
    arguments: argparse.Namespace, size: str, task: str, data: unfold.Data
) -> dict[str, Callable[[], Encoder]]:
    """Each side's set-up, which returns its encoder. The peer to beat comes first."""
    threads, A = torch.get_num_threads(), data.problem(LAM).operator.matrix.float().numpy()
    model = "lfista" if task == "Lasso" else "lfista_adaptive"
    path = trained(arguments, size, task, model, data)
    ours = {
        f"`{model}`": lambda: unfold.load(path).encode,
        f"`{model}`, eager `forward`": lambda: eager(unfold.load(path)),
    }
    if task != "Lasso":
        if size == "250×500":
            shallow = trained(arguments, size, task, model, data, layers=12)
            ours[f"`{model}`, 12 layers"] = lambda: unfold.load(shallow).encode
        residual = best_residual(A, data, threads)
        return {"SPAMS `omp`": lambda: omp_peer(A, residual, threads), **ours}

    def certified() -> Encoder:
        network = unfold.load(path)
        return lambda b: network.encode(b, tol=TOL)

    def classical() -> Encoder:
        problem = unfold.Lasso(A, LAM)
        return lambda b: unfold.solve(problem, b, "fista_restart", TOL).x

    ours |= {"`lfista`, `tol=1e-4`": certified, "`solve`, restarted, `tol=1e-4`": classical}
    if size == "250×500":
        admm = trained(arguments, size, task, "ladmm", data)
        ours["`ladmm`"] = lambda: unfold.load(admm).encode
    return lasso_peers(A, threads) | ours


def race(arguments: argparse.Namespace, size: str, task: str, data: unfold.Data) -> dict[str, dict]:
    """For each contestant: its set-up time, its time for each batch, and its error on 1,000 signals."""
    problem, setups = data.problem(LAM), contestants(arguments, size, task, data)
    test = None if size == "patches" else data.but(test_size=max(BATCHES)).samples(problem, "test")
    b = photo_patches("test", max(BATCHES)) if test is None else test.b.numpy()
    exact = (
        unfold.solve(problem, b[:1000].astype(float), "fista_restart", 1e-8, 10**6).x
        if task == "Lasso"
        else test.truth[:1000].numpy()
    )
    results, encoders = {name: {} for name in setups}, {}
    for name, setup in setups.items():
        setup()(b[:2])  # training, imports and compiling count for nobody
        seconds, encoders[name] = timed(setup)
        first, second = (timed(lambda: encoders[name](b[:1]))[0] for _ in range(2))  # noqa: B023
        results[name]["setup"] = seconds + max(0, first - second)
    of_median_energy = b[np.argsort((b * b).sum(1))[len(b) // 2]]
    for count in BATCHES:
        rows = of_median_energy[None] if count == 1 else b[:count]
        fast_enough = [name for name in setups if count <= 1000 or results[name][1000] * count / 1000 < MOST_SECONDS]
        calls = {name: partial(encoders[name], rows) for name in fast_enough}
        for name, (seconds, x) in interleaved(calls, burst=21 if count == 1 else 1).items():
            results[name][count] = seconds
            if count == 1000:
                x = x.toarray() if hasattr(x, "toarray") else x
                results[name]["error"] = nmse_db(((x - exact) ** 2).sum(1), (exact**2).sum(1))
    return results


def milliseconds(seconds: float | None) -> str:
    return "–" if seconds is None else f"{1e3 * seconds:,.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def publish(races: dict[tuple[str, str], dict[str, dict]]) -> None:
    blocks, losses = [], []
    for (size, task), results in races.items():
        peer_name, peer = next(iter(results.items()))
        rows = [
            [
                f"**{size}, {task}**",
                "NMSE, dB",
                "Set-up, ms",
                *(f"{count:,}: ms" for count in BATCHES),
                "Speed-up at 1,000",
            ]
        ]
        for name, result in results.items():
            times = [milliseconds(result.get(key)) for key in ("setup", *BATCHES)]
            rows.append([name, f"{result['error']:.1f}".replace("-", "−"), *times, f"{peer[1000] / result[1000]:.3g}×"])
            if name.startswith("`") and "eager" not in name:
                slower = [
                    f"{result[n] / peer[n]:.1f}× the time at a batch of {n:,}"
                    for n in BATCHES
                    if result.get(n, 0) > peer.get(n, np.inf)
                ]
                slower += ["a higher error"] * (task != "Lasso" and result["error"] > peer["error"])
                losses += [f"- {size}, {task}: {name} against {peer_name} has {' and '.join(slower)}."] * bool(slower)
        blocks.append(markdown(rows))
    fill("speed.md", "races", "\n\n".join(blocks))
    fill("speed.md", "losses", "\n".join(losses))
    figure, axes = panels(3, 3, 4.8, 3.8)
    for ax, task in zip(axes, TASKS, strict=True):
        results = races["250×500", task]
        labels = [f"{name}\n{r['error']:.1f} dB".replace("`", "").replace("\n-", "\n−") for name, r in results.items()]
        colours = ["#D55E00" if name.startswith("`") else "#999999" for name in results]
        bars = ax.barh(labels, [1e3 * result[1000] for result in results.values()], color=colours, log=True)
        ax.bar_label(bars, [milliseconds(result[1000]) for result in results.values()], padding=3, fontsize=8)
        ax.set(
            title=f"250×500, {task}",
            xlabel="ms for 1,000 signals",
            ylim=(len(results) - 0.4, -0.6),
            xlim=(4, 3 * max(bars.datavalues)),
        )
        ax.tick_params(axis="y", labelsize=8)
    save_figure(figure, "speed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dictionary", help="the 250×500 benchmark dictionary; default: the project's own")
    parser.add_argument("--patch-dictionary", help="a dictionary for 16×16 patches; without it, they are left out")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"))
    parser.add_argument("--train-only", action="store_true", help="stop before the timing, which needs an idle machine")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    SIZES["250×500"]["dictionary"] = arguments.dictionary
    cases = {(size, task): unfold.Data(**SIZES[size], snr_db=TASKS[task][1]) for size in SIZES for task in TASKS}
    if arguments.patch_dictionary:
        cases["patches", "Lasso"] = unfold.Data(
            dictionary=arguments.patch_dictionary, signals=photo_patches("train", 12_000)
        )
    for (size, task), data in cases.items():
        contestants(arguments, size, task, data)
    if not arguments.train_only:
        with threadpool_limits(torch.get_num_threads()):
            publish({case: race(arguments, *case, data) for case, data in cases.items()})
        network = trained(arguments, "250×500", "Lasso", "lfista", cases["250×500", "Lasso"])
        fill("speed.md", "hardware", hardware_table(network))
        fill("speed.md", "scaling", scaling_table(network))
