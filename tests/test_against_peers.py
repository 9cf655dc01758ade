"""Every loss and penalty against CVXPY, scikit-learn and skglm."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.fft
from sklearn import datasets, linear_model

import unfold
from helpers import lasso_objective
from unfold import problems as p

WEIGHTS = np.linspace(0.5, 2, 16)
GROUPS = [[0, 5, 9], [1, 2], [3, 4, 6, 7, 8], list(range(10, 16))]
WAVELET = np.array([np.concatenate(pywt.wavedec(e, "db2", "periodization", 2)) for e in np.eye(16)]).T


def square(x):
    return cp.reshape(x, (4, 4), order="C")


def gradients(x):
    down, across = cp.diff(square(x), axis=0), cp.diff(square(x), axis=1)
    down, across = cp.vstack([down, np.zeros((1, 4))]), cp.hstack([across, np.zeros((4, 1))])
    return cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])


# name: the penalty, its codes' shape, and its value and constraints in CVXPY
PENALTIES = {
    "none": (p.NoPenalty(), None, lambda x: (0, [])),
    "l1": (p.L1(), None, lambda x: (cp.norm1(x), [])),
    "weighted": (p.L1(WEIGHTS), None, lambda x: (WEIGHTS @ cp.abs(x), [])),
    "free entry": (p.L1(WEIGHTS - 0.5), None, lambda x: ((WEIGHTS - 0.5) @ cp.abs(x), [])),
    "nonnegative": (p.L1(nonnegative=True), None, lambda x: (cp.norm1(x), [x >= 0])),
    "squared": (p.SquaredL2(), None, lambda x: (cp.sum_squares(x) / 2, [])),
    "elastic": (p.ElasticNet(0.7), None, lambda x: (0.7 * cp.norm1(x) + 0.15 * cp.sum_squares(x), [])),
    "groups": (
        p.GroupLasso(GROUPS, [1, 2, 1, 3]),
        None,
        lambda x: (sum(w * cp.norm(x[g]) for g, w in zip(GROUPS, [1, 2, 1, 3], strict=True)), []),
    ),
    "blocks": (p.GroupLasso(4), None, lambda x: (cp.sum(cp.norm(square(x), axis=1)), [])),
    "nuclear": (p.NuclearNorm(), (4, 4), lambda x: (cp.normNuc(square(x)), [])),
    "tv": (p.TotalVariation(), None, lambda x: (cp.norm1(cp.diff(x)), [])),
    "tv isotropic": (p.TotalVariation(), (4, 4), lambda x: (cp.sum(cp.norm(gradients(x), axis=0)), [])),
    "tv anisotropic": (p.TotalVariation(False), (4, 4), lambda x: (cp.sum(cp.abs(gradients(x))), [])),
    "box": (p.Box(-0.1, WEIGHTS / 5), None, lambda x: (0, [x >= -0.1, x <= WEIGHTS / 5])),
    "ball": (p.Ball(0.5), None, lambda x: (0, [cp.norm(x) <= 0.5])),
    "dct": (
        p.TransformL1(p.DCT((16,))),
        None,
        lambda x: (cp.norm1(scipy.fft.dct(np.eye(16), axis=0, norm="ortho") @ x), []),
    ),
    "wavelet": (p.TransformL1(p.Wavelet((16,), "db2", 2)), None, lambda x: (cp.norm1(WAVELET @ x), [])),
}
# name: the loss, a draw of signals for the predictions z, and its value in CVXPY
LOSSES = {
    "squares": (p.LeastSquares, lambda rng, z: rng.normal(z), lambda z, b: cp.sum_squares(z - b) / 2),
    "logistic": (p.Logistic, lambda rng, z: 1.0 * (rng.logistic(z) > 0), lambda z, b: cp.sum(cp.logistic(z)) - b @ z),
    "poisson": (p.Poisson, lambda rng, z: 1.0 * rng.poisson(np.exp(z)), lambda z, b: cp.sum(cp.exp(z)) - b @ z),
}


def check_against_cvxpy(rng, loss_name, penalty_name, intercept):
    (loss, draw, loss_value), (penalty, shape, penalty_value) = LOSSES[loss_name], PENALTIES[penalty_name]
    A = rng.normal(size=(80, 16)) / 3
    b = draw(rng, A @ rng.normal(0, 0.6, 16) + 0.4)
    x, offset = cp.Variable(16), cp.Variable()
    value, constraints = penalty_value(x)
    objective = loss_value(A @ x + offset * intercept, b) + 0.8 * value
    best = cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL")
    solution = unfold.solve(unfold.Problem(p.Dense(A, shape), loss(intercept), penalty, 0.8), b, "fista_restart", 1e-7)
    x.value, offset.value = solution.x.ravel(), solution.intercept or 0.0
    assert solution.converged and all(constraint.violation().max() < 1e-9 for constraint in constraints)
    assert objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_with_each_penalty(rng, loss, penalty):
    check_against_cvxpy(rng, loss, penalty, intercept=False)


@pytest.mark.parametrize("penalty", ["l1", "elastic", "box"])
@pytest.mark.parametrize("loss", LOSSES)
def test_intercepts(rng, loss, penalty):
    check_against_cvxpy(rng, loss, penalty, intercept=True)


@pytest.mark.parametrize("complex_dictionary", [False, True])
def test_complex_lasso(rng, complex_dictionary):
    A = rng.normal(size=(10, 16)) + (1j * rng.normal(size=(10, 16)) if complex_dictionary else 0)
    b, x = rng.normal(size=10) + 1j * rng.normal(size=10), cp.Variable(16, complex=True)
    objective = cp.sum_squares(A @ x - b) / 2 + 0.8 * cp.norm1(x)
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    x.value = unfold.solve(unfold.Lasso(A, 0.8), b, "fista_restart", 1e-8).x
    assert objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(("dictionary_scale", "signal_scale"), [(1, 1), (1, 1e-6), (1, 1e6), (1e-6, 1), (1e6, 1e6)])
@pytest.mark.parametrize("step", [None, "backtracking"])
def test_diabetes_at_any_scale_with_zero_and_duplicate_columns(dictionary_scale, signal_scale, step):
    X, y = datasets.load_diabetes(return_X_y=True)
    X = np.column_stack([X, X[:, 2], np.zeros(len(X))])
    peer = linear_model.Lasso(20 / len(X), tol=1e-13, max_iter=10**6).fit(X, y)
    problem = unfold.Problem(
        X * dictionary_scale, p.LeastSquares(intercept=True), lam=20 * dictionary_scale * signal_scale
    )
    ours = unfold.solve(problem, y * signal_scale, "fista_restart", 1e-7, step=step)
    reached = lasso_objective(X, y - ours.intercept / signal_scale, 20, ours.x * dictionary_scale / signal_scale)
    assert reached == pytest.approx(lasso_objective(X, y - peer.intercept_, 20, peer.coef_), rel=1e-6)


def test_breast_cancer_agrees_with_skglm():
    import skglm

    X, y = datasets.load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    peer = skglm.SparseLogisticRegression(5 / len(X), tol=1e-10).fit(X, y)
    ours = unfold.solve(unfold.Problem(X, p.Logistic(intercept=True), lam=5), y, "fista_restart")

    def objective(w, offset):
        return np.sum(np.logaddexp(0, X @ w + offset) - y * (X @ w + offset)) + 5 * abs(w).sum()

    assert objective(ours.x, ours.intercept) == pytest.approx(objective(peer.coef_[0], peer.intercept_), rel=1e-6)


@pytest.mark.parametrize("penalty", ["l1", "weighted", "nonnegative", "groups", "nuclear", "dct"])
def test_the_solution_is_zero_just_above_lam_max_and_not_below(rng, penalty):
    import torch

    A, b = rng.normal(size=(30, 16)), rng.normal(size=30)
    problem = unfold.Problem(p.Dense(A, PENALTIES[penalty][1]), penalty=PENALTIES[penalty][0])
    top = problem.lam_max(torch.tensor(b[None])).item()
    above = unfold.solve(problem.with_lam(1.001 * top), b)
    assert above.converged and above.iterations == 0 and not above.x.any()
    assert unfold.solve(problem.with_lam(0.98 * top), b).x.any()


def test_a_users_own_loss_and_penalty(rng):
    class Huber(p.Loss):
        def value(self, z, b):
            return ((z - b).clamp(-1, 1) * (z - b - (z - b).clamp(-1, 1) / 2)).sum(1)

        def gradient(self, z, b):
            return (z - b).clamp(-1, 1)

    class Hinge(p.Penalty):
        def value(self, x):
            return x.relu().sum(1)

        def prox(self, v, t):
            return v - v.relu().minimum(t)

    A, b, x = rng.normal(size=(30, 8)), 3 * rng.normal(size=30), cp.Variable(8)
    objective = cp.sum(cp.huber(A @ x - b)) / 2 + 2 * cp.sum(cp.pos(x))
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    x.value = unfold.solve(unfold.Problem(A, Huber(), Hinge(), 2), b).x
    assert objective.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda A: unfold.solve(unfold.Problem(A, p.Poisson()), -np.ones(4)), "negative"),
        (lambda A: unfold.solve(unfold.Problem(A, p.Logistic()), -np.ones(4)), "labels"),
        (lambda A: unfold.solve(unfold.Problem(A, p.Logistic(True)), np.ones(4)), "one class"),
        (lambda A: p.GroupLasso([[0, 1], [1, 2, 3]]), "overlap"),
        (lambda A: unfold.Problem(A, penalty=p.GroupLasso(3)), "cover"),
        (lambda A: unfold.Problem(A, penalty=p.NuclearNorm()), "matrices"),
        (lambda A: unfold.Problem(A, penalty=p.L1(np.ones(3))), "weights"),
        (lambda A: unfold.solve(unfold.Problem(A * 1j, penalty=p.Box(0)), np.ones(4)), "real codes"),
        (lambda A: unfold.solve(unfold.Problem(A, penalty=p.Box(0)), np.ones(4), stop="gap"), "no duality gap"),
        (lambda A: p.Box(1, 0), "empty"),
        (lambda A: p.Wavelet((16,), "bior2.2"), "orthogonal"),
    ],
)
def test_unsuitable_combinations_are_refused(call, words):
    with pytest.raises(unfold.InputError, match=words):
        call(np.eye(4))
