import numpy as np
import pytest
from scipy import sparse
from sklearn import datasets, linear_model
from sklearn.decomposition import SparseCoder
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from helpers import nmse_db, sparse_problem
from unfold.sklearn import (
    DictionaryLearner,
    LearnedSparseCoder,
    SparseClassifier,
    SparseClassifierCV,
    SparseRegressor,
    SparseRegressorCV,
)


@pytest.mark.parametrize(
    "estimator",
    [
        SparseRegressor(),
        SparseRegressor(loss="poisson"),
        SparseClassifier(),
        SparseRegressorCV(5, cv=2),
        SparseClassifierCV(4, cv=2),
        LearnedSparseCoder(layers=2, max_steps=2),
        DictionaryLearner(3, max_steps=5),
    ],
    ids=str,
)
def test_estimator_checks(estimator):
    results = check_estimator(estimator, on_fail=None, on_skip=None)
    assert len(results) > 30 and not [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"]


@pytest.mark.parametrize("standardize", [False, True])
def test_regressor_is_scikit_learns_elastic_net(standardize):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    peer = make_pipeline(
        StandardScaler(with_std=standardize),
        linear_model.ElasticNet(alpha=0.5, l1_ratio=0.8, tol=1e-12, max_iter=10**5),
    )
    ours = SparseRegressor(0.5, l1_ratio=0.8, standardize=standardize, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), peer.fit(X, y).predict(X), rtol=1e-4)


def test_poisson_regressor_is_scikit_learns():
    X, y = datasets.load_diabetes(return_X_y=True)
    peer = linear_model.PoissonRegressor(alpha=0.1, tol=1e-10, solver="newton-cholesky").fit(X, y)
    ours = SparseRegressor(0.1, l1_ratio=0, loss="poisson", standardize=False, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X), rtol=1e-5)


def test_classifier_is_scikit_learns_logistic_regression():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    peer = make_pipeline(
        StandardScaler(), linear_model.LogisticRegression(C=1 / (0.02 * len(X)), tol=1e-10, solver="newton-cholesky")
    )
    ours = SparseClassifier(0.02, l1_ratio=0, tol=1e-12).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), peer.fit(X, y).predict_proba(X), atol=1e-5)


def test_coder_stands_in_for_sparse_coder(rng):
    A, b = sparse_problem(rng, count=600, density=0.1)
    exact = SparseCoder(A.T, transform_algorithm="lasso_lars", transform_alpha=0.1).transform(b[:50])
    coder = LearnedSparseCoder(A.T, transform_alpha=0.1, max_steps=60).fit(b[50:])
    assert nmse_db(coder.transform(b[:50]), exact) < -25
    assert nmse_db(coder.set_params(tol=1e-8).transform(b[:50]), exact) < -90


@pytest.mark.parametrize("is_sparse", [False, True])
def test_sparse_weighted_positive_outputs_are_scikit_learns(rng, is_sparse):
    X = sparse.csr_array(rng.normal(1, 1, (80, 12)) * (rng.random((80, 12)) < 0.3))
    X = X if is_sparse else X.toarray()
    y, weights = X @ rng.normal(size=(12, 2)) + rng.normal(3, 0.1, (80, 2)), rng.integers(0, 4, 80)
    peer = linear_model.Lasso(0.02, positive=True, tol=1e-12).fit(
        sparse.csr_array(X).toarray(), y, sample_weight=weights
    )
    ours = SparseRegressor(0.02, positive=True, standardize=False, tol=1e-10).fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, peer.intercept_, atol=1e-6)
    labels = y[:, 0] > np.median(y[:, 0])
    rows = np.repeat(np.arange(80), weights)
    repeated = SparseClassifier().fit(sparse.csr_array(X).toarray()[rows], labels[rows])
    np.testing.assert_allclose(SparseClassifier().fit(X, labels, weights).coef_, repeated.coef_, atol=1e-3)


@pytest.mark.parametrize("alpha", [0, 0.01])
def test_a_column_that_is_constant_but_for_rounding_gets_no_coefficient(rng, alpha):
    X = np.column_stack([rng.normal(size=40), rng.choice([0.3, 0.1 + 0.2], 40)])
    assert SparseRegressor(alpha).fit(X, X[:, 0] + rng.normal(size=40)).coef_[1] == 0


def test_coder_transforms_without_a_fit(rng):
    A, b = sparse_problem(rng, 40, 80, density=0.08)
    options = {"transform_alpha": None, "positive_code": True}
    exact = SparseCoder(A.T, transform_algorithm="lasso_cd", **options).transform(10 * b)
    coder = LearnedSparseCoder(A.T, **options)
    assert coder.n_components_ == 80 and nmse_db(coder.transform(10 * b), exact) < -35


def test_the_learner_finds_the_atoms(rng):
    A, b = sparse_problem(rng, 16, 20, 2000, 0.1)
    learner = DictionaryLearner(20).fit(b)
    assert abs(learner.components_ @ A).max(0).min() > 0.99
    assert nmse_db(learner.inverse_transform(learner.transform(b)), b) < -15
