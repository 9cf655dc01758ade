"""Wide tables, paths, boxes and groups, against optimality conditions, scikit-learn and SciPy."""

import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from sklearn import linear_model

import unfold
from helpers import lasso_gap, sparse_problem
from unfold import problems as p
from unfold.kernels import kernel
from unfold.sklearn import SparseClassifier, SparseClassifierCV, SparseRegressor, SparseRegressorCV


def genes(rng, m=30, n=4200):
    X = rng.normal(size=(m, 4)) @ rng.normal(size=(4, n)) + rng.normal(size=(m, n))
    return X, X[:, :5].sum(1) + rng.normal(size=m)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_lasso_beyond_4096_atoms_has_its_certificate(rng, form):
    X, y = genes(rng)
    lam = abs(y @ X).max() / 200
    solution = unfold.solve(unfold.Lasso(form(X), lam), y, tol=1e-9)
    assert solution.certified and solution.gap == pytest.approx(lasso_gap(X, y, lam, solution.x), abs=1e-11)
    assert unfold.solve(unfold.Lasso(form(X), lam), y, "active_set").certified


@given(st.integers(0, 999), st.sampled_from(["squares", "logistic", "poisson"]), *[st.booleans()] * 4)
def test_the_working_set_proves_the_gap_that_the_problem_defines(seed, loss, intercept, is_sparse, positive, is_net):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(25, 1100)) * (rng.random((25, 1100)) < 0.3) * rng.uniform(0.2, 3, 1100)
    y = {"squares": rng.normal(3, 1, 25), "logistic": np.arange(25) % 2, "poisson": rng.poisson(3, 25)}[loss]
    losses = {"squares": p.LeastSquares, "logistic": p.Logistic, "poisson": lambda i: p.Poisson(i, rng.normal(size=25))}
    penalty = p.ElasticNet(0.7, positive) if is_net else p.L1(rng.uniform(0.5, 2, 1100), positive)
    problem = unfold.Problem(sparse.csr_array(X) if is_sparse else X, losses[loss](intercept), penalty, 0.5)
    solution = unfold.solve(problem, y.astype(float), tol=1e-8)
    assert solution.certified and solution.iterations < 100
    assert problem.gap(torch.tensor(solution.x)[None], torch.tensor(y).double()[None]) < 1e-7


def test_a_large_sparse_table_stays_sparse_and_is_liblinears(rng):
    X = sparse.random_array((3000, 40_000), density=1e-3, rng=rng, format="csr")
    y = X @ (rng.normal(size=40_000) * (rng.random(40_000) < 0.2)) > 0
    ours = SparseClassifier(2e-4, standardize=False, fit_intercept=False, tol=1e-9).fit(X, y)
    tracemalloc.start()
    ours.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    peer = linear_model.LogisticRegression(C=1 / 0.6, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-9)
    np.testing.assert_allclose(ours.decision_function(X), peer.fit(X, y).decision_function(X), atol=1e-4)
    assert ours.coef_.any() and peak < X.shape[0] * X.shape[1] / 10


@pytest.mark.parametrize("shape", [(80, 30), (20, 400)])
@pytest.mark.parametrize("ratio", [1, 0.6])
def test_a_path_is_scikit_learns(rng, shape, ratio):
    X, y = genes(rng, *shape)
    path = unfold.solve_path(unfold.Problem(X, penalty=p.ElasticNet(ratio)), y, 12, ratio=0.01, tol=1e-10)
    lams = np.array([lam for lam, _ in path])
    assert lams[0] == pytest.approx(abs(y @ X).max() / ratio) and all(solution.certified for _, solution in path)
    peer = linear_model.enet_path(X, y, l1_ratio=ratio, alphas=lams / len(y), tol=1e-13, max_iter=10**6)[1].T
    np.testing.assert_allclose([solution.x for _, solution in path], peer, atol=1e-5)


def test_a_penalty_without_a_zero_has_no_default_path():
    with pytest.raises(unfold.InputError, match="give the values"):
        unfold.solve_path(unfold.Problem(np.eye(2), penalty=p.SquaredL2()), np.ones(2))


@given(st.integers(0, 999), st.sampled_from([(40, 15), (10, 25)]), st.sampled_from([(0, 0.3), (-0.2, 0.1), (1, 1.5)]))
def test_least_squares_in_a_box_is_scipys(seed, shape, box):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1])) + 0.02 * rng.normal(size=shape)
    b = rng.uniform(box[0] - 0.3, box[1] + 0.3, (3, shape[1])) @ A.T + 0.05 * rng.normal(size=(3, shape[0]))
    solution = unfold.solve(unfold.Problem(A, penalty=p.Box(*box)), b)
    peer = np.array([optimize.lsq_linear(A, y, box, "bvls", 1e-14, max_iter=999).x for y in b])
    assert solution.certified.all() and box[0] <= solution.x.min() <= solution.x.max() <= box[1]
    np.testing.assert_allclose(solution.x @ A.T, peer @ A.T, atol=1e-6)


@pytest.mark.parametrize("kind", ["complex", "snapshots", "groups"])
def test_groups_on_a_steering_matrix_reach_a_tight_gap(rng, kind):
    A = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.radians(np.linspace(-90, 90, 360))))) / 4
    b = rng.normal(size=(4, 3)) @ A[:, [100, 108, 250]].T + 0.01 * rng.normal(size=(4, 16))
    parts = {"complex": (A,), "snapshots": (p.Dense(A, snapshots=2),), "groups": (A, None, p.GroupLasso(2))}
    problem, b = unfold.Problem(*parts[kind], lam=0.02), b.reshape(2, 2, 16) if kind == "snapshots" else b
    solution = unfold.solve(problem, b, tol=1e-8)
    assert solution.certified.all() and problem.gap(torch.tensor(solution.x), torch.tensor(b)).max() < 1.01e-8


def test_an_offset_is_an_exposure(rng):
    X, exposure = rng.normal(size=(200, 3)), rng.uniform(1, 9, 200)
    y = rng.poisson(exposure * np.exp(X @ [0.5, 0, -0.3] + 0.2))
    ours = SparseRegressor(0, loss="poisson", tol=1e-12).fit(X, y, offset=np.log(exposure))
    peer = linear_model.PoissonRegressor(alpha=0, tol=1e-12).fit(X, y / exposure, sample_weight=exposure)
    np.testing.assert_allclose(ours.predict(X, offset=np.log(exposure)), exposure * peer.predict(X), rtol=1e-6)
    problem = unfold.Problem(X, p.Poisson(True, np.log(exposure)), lam=1e-3)
    for method in (None, "fista_restart"):
        solution = unfold.solve(problem, y, method, tol=1e-7)
        np.testing.assert_allclose([*solution.x, solution.intercept], [*peer.coef_, peer.intercept_], atol=1e-4)


def test_cross_validation_is_scikit_learns(rng):
    X, y = genes(rng, 60, 20)
    ours = SparseRegressorCV(20, standardize=False).fit(X, y)
    peer = linear_model.LassoCV(alphas=20, tol=1e-10, max_iter=10**5).fit(X, y)
    np.testing.assert_allclose(2 * ours.loss_path_, peer.mse_path_, rtol=1e-4)
    np.testing.assert_allclose([ours.alpha_, *ours.coef_], [peer.alpha_, *peer.coef_], atol=1e-5)
    classifier = SparseClassifierCV(8).fit(X, y > 0)
    assert classifier.alphas_[-1] < classifier.alpha_ < classifier.alphas_[0]
    np.testing.assert_allclose(classifier.coef_, SparseClassifier(classifier.alpha_).fit(X, y > 0).coef_)


def test_many_outputs_are_each_their_own_fit(rng):
    X, Y = rng.normal(5, 2, size=(40, 9)), rng.normal(size=(40, 20))
    together, alone = SparseRegressor(0.1).fit(X, Y), SparseRegressor(0.1).fit(X, Y[:, 3])
    np.testing.assert_allclose(together.predict(X)[:, 3], alone.predict(X), atol=1e-6)


def test_signals_with_nan_are_skipped_only_on_request(rng, cli, refused):
    A, b = sparse_problem(rng)
    problem, expected = unfold.Lasso(A, 0.1), unfold.solve(unfold.Lasso(A, 0.1), b).x
    b[[1, 4], 3] = expected[[1, 4]] = np.nan
    solution = unfold.solve(problem, b.reshape(2, 3, 20), skip_nan=True)
    assert solution.skipped == 2 and "2 more held NaN" in solution.message
    np.testing.assert_allclose(solution.x.reshape(6, 40), expected)
    with pytest.warns(UserWarning, match="2 signals held NaN"):
        assert np.isnan(unfold.load("any_lasso").on(problem).encode(b, skip_nan=True)).all(1).sum() == 2
    np.save("A.npy", A)
    np.save("b.npy", b)
    refused(line := "solve data.dictionary=A.npy input=b.npy output=x.npy details=d.csv", "signal 2", "skip_nan=true")
    assert "2 signals held NaN" in cli(line, "skip_nan=true").out
    np.testing.assert_allclose(np.load("x.npy"), expected)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 60), st.sampled_from([1, 3, 12]))
def test_the_strongest_columns_are_taken_also_among_ties(seed, count, digits):
    rng = np.random.default_rng(seed)
    strengths = rng.lognormal(0, rng.choice([1e-9, 1, 30]), 100).round(digits)
    x = 1.0 * (rng.random(100) < 0.1)
    taken = np.isin(np.arange(100), kernel("ranking").choose(x, strengths, 0.5, count))
    others = (x == 0) & (strengths > 0.5)
    assert taken[x != 0].all() and not taken[(x == 0) & ~others].any()
    assert min(count, others.sum()) * 15 // 16 <= (taken & others).sum() <= count
    assert strengths[others & ~taken].max(initial=0) <= strengths[others & taken].min(initial=np.inf) * (1 + 1e-12)


def test_a_sparse_table_is_checked_as_a_dense_one_is(rng):
    X, y = sparse.csr_array(rng.poisson(0.5, (40, 9))), rng.random(40) < 0.5
    fitted = SparseClassifier().fit(X, y)
    np.testing.assert_allclose(fitted.coef_, SparseClassifier().fit(X.toarray(), y).coef_, atol=1e-4)
    assert fitted.n_features_in_ == 9 and X.dtype.kind == "i"
    for table, labels, cause in [(X * np.nan, y, "NaN"), (X, y[1:], "inconsistent"), (X, y + np.inf, "inf")]:
        with pytest.raises(ValueError, match=cause):
            SparseClassifier().fit(table, labels)


@given(st.integers(0, 999), st.booleans(), st.sampled_from([0.0, 0.5]))
def test_sweeps_and_conjugate_gradients_end_at_the_models_minimum(seed, has_intercept, ridge):
    rng = np.random.default_rng(seed)
    A = sparse.csc_array(rng.poisson(0.4, (120, 40)).astype(float))
    curvatures, pull, costs = rng.uniform(0.1, 1, 120), rng.normal(0, 3, 40), rng.uniform(0.5, 2, 40)
    start = rng.normal(size=40) * (rng.random(40) < 0.5)
    x = start.copy()
    model = (pull, curvatures, costs, costs, np.full(40, ridge), has_intercept)
    passes = kernel("sweeps").sweep(A.data, A.indices, A.indptr, np.arange(40), x, *model, 1e-20, 300)
    centred = A.toarray() - has_intercept * (curvatures @ A) / curvatures.sum()
    left = pull - (curvatures * (centred @ (x - start))) @ centred - ridge * x
    np.testing.assert_allclose(left[x != 0], (costs * np.sign(x))[x != 0], atol=1e-6)
    assert passes < 300 and (abs(left) <= costs + 1e-6).all()


def test_a_table_by_columns_is_copied_and_solved_as_one_by_rows(rng):
    X, y = genes(rng, 30, 50)
    by_columns = np.asfortranarray(X)
    problem = unfold.Lasso(by_columns, 2.0)
    by_columns[1, 7] = np.nan
    assert lasso_gap(X, y, 2.0, unfold.solve(problem, y).x) < 1e-9
    with pytest.raises(unfold.InputError, match=r"index \(1, 7\)"):
        unfold.Lasso(by_columns, 2.0)
