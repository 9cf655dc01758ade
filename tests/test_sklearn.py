import numpy as np
import pytest
from sklearn import datasets, linear_model
from sklearn.decomposition import SparseCoder
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from helpers import nmse_db, sparse_problem
from unfold.sklearn import LearnedSparseCoder, SparseClassifier, SparseRegressor


@pytest.mark.parametrize(
    "estimator",
    [SparseRegressor(), SparseRegressor(loss="poisson"), SparseClassifier(), LearnedSparseCoder(layers=2, max_steps=2)],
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
