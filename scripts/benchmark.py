"""unfold against SPAMS, scikit-learn and PyLops. Needs the `bench` extra and an idle machine; writes docs/speed.md."""

import os
import tempfile
import time
import warnings
from functools import partial

import numpy as np
import peers
import torch
from benchmark_limits import hardware_table, scaling_table
from docs_pages import decibels, fill, markdown, milliseconds, times
from measure import interleaved, run_command, timed
from patch_data import photo_patches
from public_data import jasper_ridge, parse_arguments, run_parts
from threadpoolctl import threadpool_limits

import unfold
from unfold.io.layout import read_dictionary
from unfold.problems import L1
from unfold.solvers import exact, route

LAM, TOL = 0.1, 1e-8
SIZES = {"64×256": {"m": 64, "n": 256, "density": 0.04}, "250×500": {}, "1000×2000": {"m": 1000, "n": 2000}}


def synthetic(count: int, split: str = "test", **settings: object) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The dictionary, the signals and the true codes, in double precision."""
    data = unfold.Data(**settings, test_size=count, validation_size=count)
    problem = data.problem(LAM)
    samples = data.samples(problem, split)
    return problem.operator.matrix.numpy(), samples.b.double().numpy(), samples.truth.double().numpy()


def lassos(arguments) -> dict[str, tuple[np.ndarray, np.ndarray, float, bool]]:
    cases = {}
    if arguments.jasper:
        library, pixels = jasper_ridge(arguments.jasper)
        b = pixels[np.random.default_rng(0).choice(len(pixels), 1000, replace=False)]
        for lam in (0.01, 0.001):
            cases[f"Jasper Ridge, λ = {lam}"] = (library, b, lam, False)
            cases[f"Jasper Ridge, λ = {lam}, x ≥ 0"] = (library, b, lam, True)
    if arguments.patch_dictionary:
        atoms = read_dictionary(arguments.patch_dictionary).double().numpy()
        cases["photo patches"] = (atoms, photo_patches("test", 1000).astype(float), LAM, False)
    return cases | {size: (*synthetic(1000, **SIZES[size])[:2], LAM, False) for size in ("64×256", "250×500")}


def exact_solutions(arguments) -> None:
    rows = [["Problem", "Call", "SPAMS, ms", "unfold, ms", "Speed-up", "One signal", "Largest gap: SPAMS / ours"]]
    rows[0] += ["SPAMS in float32: ms / gap"]
    for name, (A, b, lam, nonnegative) in lassos(arguments).items():
        problem = unfold.Problem(A, penalty=L1(nonnegative=nonnegative), lam=lam)
        ours = {"`solve`": lambda b, problem=problem: unfold.solve(problem, b, tol=TOL).x}
        if name == "250×500":
            ours["`lfista` with `tol`"] = partial(unfold.load("lfista").encode, tol=TOL)
        encoders = {"double": peers.spams_lasso(A, lam, nonnegative), **ours}
        for encode in ours.values():
            encode(b[:2])  # compiling counts for nobody
        in_single = partial(peers.spams_lasso(A.astype("f"), lam, nonnegative), b.astype("f"))
        batch = interleaved({key: partial(encode, b) for key, encode in encoders.items()} | {"single": in_single}, 7)
        # Signals differ much in their cost, so a turn is 40 of them, one by one.
        singly = {
            key: lambda encode=encode, b=b: [encode(row[None]) for row in b[:40]] for key, encode in encoders.items()
        }
        one = interleaved(singly, 5)
        gaps = {
            key: f"{problem.gap(torch.tensor(peers.dense(x)), torch.tensor(b)).max():.0e}"
            for key, (_, x) in batch.items()
        }
        rows += [
            [
                name,
                key,
                milliseconds(batch["double"][0]),
                milliseconds(batch[key][0]),
                f"**{times(batch['double'][0] / batch[key][0])}**",
                times(one["double"][0] / one[key][0]),
                f"{gaps['double']} / {gaps[key]}",
                f"{milliseconds(batch['single'][0])} / {gaps['single']}",
            ]
            for key in ours
        ]
    fill("speed.md", "exact", markdown(rows))


def without_training(_) -> None:
    """Every call begins with the bare matrix."""
    rows = [["Size", "Task", "Signals", "SPAMS, ms", "unfold, ms", "Speed-up", "NMSE: SPAMS / ours, dB"]]
    for size, count in (("64×256", 10_000), ("250×500", 10_000), ("1000×2000", 500)):
        A, b, _ = synthetic(count, **SIZES[size])
        races = {
            "`solve` and `lasso`": (
                lambda A=A, b=b: peers.spams_lasso(A, LAM)(b),
                lambda A=A, b=b: unfold.solve(unfold.Lasso(A, LAM), b, tol=TOL).x,
                None,
            )
        }
        for snr_db in (None, 40):
            A, b, truth = (array.astype("f") for array in synthetic(count, **SIZES[size], snr_db=snr_db))
            _, *few = (array.astype("f") for array in synthetic(100, "validation", **SIZES[size], snr_db=snr_db))
            omp = peers.spams_omp(A, peers.best_residual(A, *few, snr_db))
            task = f"`recover` and `omp`, {f'SNR {snr_db}' if snr_db else 'no noise'}"
            races[task] = (partial(omp, b), partial(unfold.recover, A, b), truth)
        for task, (peer, own, truth) in races.items():
            own()  # imports and compiling count for nobody
            (theirs, their_x), (ours, x) = interleaved({"peer": peer, "own": own}, 5).values()
            errors = (
                "exact" if truth is None else " / ".join(decibels(peers.dense(each), truth) for each in (their_x, x))
            )
            speed_up = f"**{times(theirs / ours)}**"
            rows.append([size, task, f"{count:,}", milliseconds(theirs), milliseconds(ours), speed_up, errors])
    fill("speed.md", "untrained", markdown(rows))


def networks(_) -> None:
    A, b, truth = (array.astype("f") for array in synthetic(1000))
    _, *few = (array.astype("f") for array in synthetic(100, "validation"))
    problem = unfold.Lasso(A, LAM)
    lfista = unfold.load("lfista")
    lasso = {
        "SPAMS `lasso`": peers.spams_lasso(A, LAM),
        "scikit-learn `lasso_cd`": peers.sklearn_lasso(A, LAM),
        "PyLops FISTA, 100 iterations": peers.pylops_fista(A, LAM),
        "`solve`, restarted FISTA to a gap of 1e-4": lambda b: unfold.solve(problem, b, "fista_restart", 1e-4).x,
        "`lfista`": lfista.encode,
        "`lfista`, eager `forward`": torch.no_grad()(lambda b: torch.cat([*map(lfista, torch.tensor(b).split(250))])),
        "`ladmm`": unfold.load("ladmm").encode,
        "`any_lasso`": unfold.load("any_lasso").on(problem).encode,
    }
    recovery = {
        "SPAMS `omp`": peers.spams_omp(A, peers.best_residual(A, *few, 40)),
        "`lfista_adaptive`": unfold.load("lfista_adaptive").encode,
        "`any_recovery`": unfold.load("any_recovery").on(problem).encode,
    }
    rows = [["Task", "Method", "NMSE, dB", "One signal, ms", "1,000 signals, ms"]]
    for task, encoders, wanted in (
        ("Lasso", lasso, unfold.solve(problem, b.astype(float)).x),
        ("truth", recovery, truth),
    ):
        for encode in encoders.values():
            encode(b[:2])  # compiling counts for nobody
        batch = interleaved({name: partial(encode, b) for name, encode in encoders.items()}, 7, 2)
        one = interleaved({name: partial(encode, b[:1]) for name, encode in encoders.items()}, 3, burst=21)
        rows += [
            [task, name, decibels(peers.dense(x), wanted), milliseconds(one[name][0]), milliseconds(seconds)]
            for name, (seconds, x) in batch.items()
        ]
    fill("speed.md", "networks", markdown(rows))


def crossing(_) -> None:
    """The routes that `solve` chooses between, for ever larger supports."""
    rows = [["Size", "Nonzeros", "Active set, ms", "`any_lasso`, then the active set, ms", "FISTA, ms"]]
    sizes = {(250, 500): (0.05, 0.1, 0.2), (1000, 2000): (0.05, 0.1, 0.15, 0.2), (4000, 1000): (0.4, 0.7, 1)}
    for (m, n), densities in sizes.items():
        for density in densities:
            A, b, _ = synthetic(256 if m < 1000 else 32, m=m, n=n, density=density)
            problem = unfold.Lasso(A, LAM)
            b = torch.tensor(b)
            network = unfold.load("any_lasso").on(problem)
            route.by_fista(problem, b[:1], network.encode(b[:1]), TOL, 10_000)  # the set-up is left out
            calls = {
                "cold": partial(exact.solve_exactly, problem, b, None, TOL),
                "warm": lambda n=network, b=b: exact.solve_exactly(n.problem, b, n.encode(b), TOL),
                "fista": partial(route.by_fista, problem, b, None, TOL, 10_000),
            }
            results = interleaved(calls, 2, 0.4)
            nonzeros = (results["cold"][1].x != 0).sum().item() / len(b)
            rows.append([f"{m}×{n}", f"{nonzeros:.0f}", *(milliseconds(t / len(b)) for t, _ in results.values())])
    print(markdown(rows), end="\n\n")


#: What a user of SPAMS would write for the same job.
SPAMS_SCRIPT = """import numpy as np, spams
A, b = np.load("{0}/A.npy"), np.load("{0}/b.npy")
np.save("{0}/x.npy", spams.lasso(np.asfortranarray(b.T), D=np.asfortranarray(A), lambda1=0.01, pos=True).T.toarray())"""


def start_up(arguments) -> None:
    """Whole commands, on the 10,000 pixels of Jasper Ridge and every fifth spectrum."""
    library, pixels = jasper_ridge(arguments.jasper)
    with tempfile.TemporaryDirectory() as folder:
        np.save(f"{folder}/A.npy", library[:, ::5])
        np.save(f"{folder}/b.npy", pixels)
        keys = [f"data.dictionary={folder}/A.npy", f"input={folder}/b.npy", f"output={folder}/x.npy", "lam=0.01"]
        solve = ["-m", "unfold", "solve", *keys, "penalty.nonnegative=true"]
        os.environ["NUMBA_CACHE_DIR"] = folder
        first, _ = run_command(*solve)
        others = (solve, ["-c", "import torch"], ["-c", SPAMS_SCRIPT.format(folder)])
        later = [min(run_command(*command)[0] for _ in range(3)) for command in others]
        del os.environ["NUMBA_CACHE_DIR"]
    header = ["Seconds, 10,000 pixels", "`unfold solve`, first", "later", "`import torch`", "a SPAMS script"]
    fill("speed.md", "start", markdown([header, ["whole command", *(f"{each:.1f}" for each in (first, *later))]]))


def after_pause(arguments) -> None:
    """1,000 pixels on every fifth spectrum, in a loop and after half a second of sleep."""
    library, pixels = jasper_ridge(arguments.jasper)
    A, b = np.ascontiguousarray(library[:, ::5]), np.ascontiguousarray(pixels[:1000])
    problem = unfold.Problem(A, penalty=L1(nonnegative=True), lam=0.01)
    rows = [["ms, 1,000 pixels", "in a loop", "after a pause: median", "worst of 20"]]
    for name, encode in {"`solve`": partial(unfold.solve, problem), "SPAMS": peers.spams_lasso(A, 0.01, True)}.items():
        looped = [timed(partial(encode, b))[0] for _ in range(200)]
        paused = [time.sleep(0.5) or timed(partial(encode, b))[0] for _ in range(20)]
        rows.append([name, *map(milliseconds, (np.median(looped), np.median(paused), max(paused)))])
    fill("speed.md", "pause", markdown(rows))


def limits(_) -> None:
    print(hardware_table("lfista"), end="\n\n")
    fill("speed.md", "scaling", scaling_table("lfista"))


if __name__ == "__main__":
    parts = [exact_solutions, without_training, networks, crossing, after_pause, start_up, limits]
    warnings.simplefilter("ignore")
    with threadpool_limits(torch.get_num_threads()):
        run_parts(parts, parse_arguments(__doc__, parts, "jasper", "patch_dictionary"))
