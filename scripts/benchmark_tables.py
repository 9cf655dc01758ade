"""Wide tables, logistic models, paths and boxes, beside scikit-learn, celer, skglm and SciPy. Fills docs/speed.md.

Each peer gets the loosest tolerance that ends within 1e-6 of the least objective. unfold keeps its default, which
also proves that. The tables are simulated.
Usage: python scripts/benchmark_tables.py [WORD ...]   # with words, only those rows, and the page is left alone
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import celer
import numpy as np
import skglm
from docs_pages import fill, markdown, milliseconds, times
from measure import interleaved
from scipy import sparse
from scipy.optimize import lsq_linear
from sklearn import linear_model

import unfold
from unfold.sklearn import SparseClassifier, SparseRegressor, SparseRegressorCV

TOLERANCES = 10.0 ** -np.arange(1, 13)
RNG = np.random.default_rng(0)


def genes(m: int, n: int, factors: int) -> tuple[np.ndarray, np.ndarray]:
    X = RNG.normal(size=(m, factors)) @ RNG.normal(size=(factors, n)) + RNG.normal(size=(m, n))
    X = np.asfortranarray((X - X.mean(0)) / X.std(0))  # the order that the peers want
    y = X[:, :10].sum(1) + RNG.normal(size=m)
    return X, y / y.std()


def words(m: int, n: int, length: int) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Counts under Zipf's law, a fifth of which lean to one class."""
    y = RNG.random(m) < 0.5
    lean = RNG.normal(size=n) * (RNG.random(n) < 0.2)
    rates = np.exp(np.outer([-1, 1], lean / 2)) / (np.arange(n) + 100)
    drawn = [RNG.choice(n, (m, length), p=rate / rate.sum()) for rate in rates]
    places = (np.repeat(np.arange(m), length), np.where(y[:, None], drawn[1], drawn[0]).ravel())
    return sparse.csr_matrix((np.ones(m * length), places), (m, n)), y


def row(name: str, ours: Callable, peers: dict[str, Callable], objective: Callable) -> list[str]:
    least = objective(ours())
    calls = {"unfold": ours}
    for peer, run in peers.items():
        tol = next((tol for tol in TOLERANCES if np.all(objective(run(tol)) <= least * (1 + 1e-6))), None)
        if tol is not None:
            least = np.minimum(least, objective(run(tol)))
            calls[peer] = partial(run, tol)
    assert np.all(objective(ours()) <= least * (1 + 1e-6))
    seconds = {name: time for name, (time, _) in interleaved(calls, rounds=5, patience=1.5).items()}
    own = seconds.pop("unfold")
    fastest = min(seconds, key=seconds.get)
    cells = [name, milliseconds(own), fastest, milliseconds(seconds[fastest]), f"**{times(seconds[fastest] / own)}**"]
    print(cells, {peer: milliseconds(time) for peer, time in seconds.items()}, file=sys.stderr)
    return cells


def lasso(name: str, X: np.ndarray, y: np.ndarray) -> list[str]:
    alpha = abs(y @ X).max() / len(y) / 50
    plain = {"fit_intercept": False}
    peers = {
        "`LassoLars`": lambda tol: linear_model.LassoLars(alpha, fit_path=False, **plain).fit(X, y).coef_.ravel(),
        "`Lasso`": lambda tol: linear_model.Lasso(alpha, tol=tol, max_iter=10**5, **plain).fit(X, y).coef_,
        "celer": lambda tol: celer.Lasso(alpha, tol=tol, **plain).fit(X, y).coef_,
        "skglm": lambda tol: skglm.Lasso(alpha, tol=tol, **plain).fit(X, y).coef_,
    }
    ours = SparseRegressor(alpha, standardize=False, **plain)
    return row(
        name, lambda: ours.fit(X, y).coef_, peers, lambda w: np.mean((X @ w - y) ** 2) / 2 + alpha * abs(w).sum()
    )


def logistic(name: str, X: sparse.csr_matrix, y: np.ndarray) -> list[str]:
    alpha = abs((y - 0.5) @ X).max() / len(y) / 50
    plain = {"fit_intercept": False}
    liblinear = partial(linear_model.LogisticRegression, C=1 / (len(y) * alpha), l1_ratio=1, solver="liblinear")
    peers = {
        "liblinear": lambda tol: liblinear(tol=tol, random_state=0, **plain).fit(X, y).coef_[0],
        "skglm": lambda tol: skglm.SparseLogisticRegression(alpha, tol=tol, **plain).fit(X, y).coef_[0],
    }
    ours = SparseClassifier(alpha, standardize=False, **plain)

    def objective(w: np.ndarray) -> float:
        return np.logaddexp(0, (1 - 2 * y) * (X @ w)).mean() + alpha * abs(w).sum()

    return row(name, lambda: ours.fit(X, y).coef_[0], peers, objective)


def path(name: str, X: np.ndarray, y: np.ndarray) -> list[str]:
    lams = abs(y @ X).max() * np.geomspace(1, 0.01, 100)
    peers = {
        "`lasso_path`": lambda tol: linear_model.lasso_path(X, y, alphas=lams / len(y), tol=tol, max_iter=10**5)[1].T,
        "celer": lambda tol: celer.celer_path(X, y, "lasso", alphas=lams / len(y), tol=tol)[1].T,
    }

    def ours() -> np.ndarray:
        return np.array([solution.x for _, solution in unfold.solve_path(unfold.Lasso(X, 1), y, lams)])

    return row(name, ours, peers, lambda W: ((W @ X.T - y) ** 2).sum(1) / 2 + lams * abs(W).sum(1))


def cross_validation(name: str, X: np.ndarray, y: np.ndarray) -> list[str]:
    """Both with their defaults."""
    peers = {"`LassoCV`": lambda tol: linear_model.LassoCV().fit(X, y)}
    return row(name, lambda: SparseRegressorCV(standardize=False).fit(X, y), peers, lambda _: 1.0)


def box(name: str) -> list[str]:
    bands = np.linspace(0, 1, 200)[:, None]
    bumps = (np.exp(-(((bands - RNG.random(60)) / RNG.uniform(0.05, 0.4, 60)) ** 2)) for _ in range(5))
    A = 0.5 + sum(RNG.uniform(-0.2, 0.2, 60) * bump for bump in bumps)
    b = RNG.dirichlet(np.full(60, 0.05), 50) @ A.T + 1e-4 * RNG.normal(size=(50, 200))
    peers = {"`lsq_linear`": lambda tol: np.array([lsq_linear(A, y, (0, 0.5), "bvls", tol, max_iter=999).x for y in b])}

    def ours() -> np.ndarray:
        return unfold.solve(unfold.Problem(A, penalty=unfold.problems.Box(0, 0.5)), b).x

    return row(name, ours, peers, lambda x: ((x @ A.T - b) ** 2).sum(1))


def memory() -> str:
    """The most that a fit allocates, over its table's bytes, at ten times the entries."""
    shares = []
    for (X, y), kind in ((genes(200, 200_000, 0), SparseRegressor), (words(200_000, 500_000, 100), SparseClassifier)):
        alpha = abs((y - y.mean()) @ X).max() / len(y) / 50
        tracemalloc.start()
        kind(alpha, standardize=False).fit(X, y)
        size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
        shares.append(tracemalloc.get_traced_memory()[1] / size)
        tracemalloc.stop()
    return (
        f"A Lasso on 200×200,000 allocates {shares[0]:.2f} times its table's memory, "
        f"and a logistic model on a sparse 200,000×500,000 {shares[1]:.1f} times."
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    correlated, gaussian, tall = genes(72, 7129, 8), genes(200, 20_000, 0), genes(2000, 500, 0)
    jobs = {
        "Lasso, 72×7,129, correlated": (lasso, *correlated),
        "Lasso, 200×20,000": (lasso, *gaussian),
        "ℓ1 logistic, sparse 2,000×3,300": (logistic, *words(2000, 3300, 25)),
        "ℓ1 logistic, sparse 20,000×50,000": (logistic, *words(20_000, 50_000, 100)),
        "Path of 100 λ, 2,000×500": (path, *tall),
        "Path of 100 λ, 72×7,129": (path, *correlated),
        "Cross-validation, 2,000×500": (cross_validation, *tall),
        "Cross-validation, 72×7,129": (cross_validation, *correlated),
        "Box, 50 signals on 60 coherent spectra": (box,),
    }
    wanted = [name for name in jobs if not sys.argv[1:] or any(word in name for word in sys.argv[1:])]
    rows = [jobs[name][0](name, *jobs[name][1:]) for name in wanted]
    if not sys.argv[1:]:
        table = markdown([["Work", "unfold, ms", "Fastest peer", "Its ms", "Speed-up"], *rows])
        fill("speed.md", "tables", f"{table}\n\n{memory()}")
