"""Sparse linear models.

They minimise mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·½‖w‖²), which is scikit-learn's scaling.
"""

import warnings
from typing import Any, Self

import numpy as np
import torch
from scipy.special import expit, log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, column_or_1d, validate_data

from unfold.errors import ConvergenceWarning, InputError, check_count, check_positive, choose
from unfold.forks import fork_safe
from unfold.problems import Box, ElasticNet, LeastSquares, Logistic, NoPenalty, Penalty, Poisson
from unfold.problems.losses import InterceptLoss
from unfold.sklearn.features import Features
from unfold.sklearn.newton import Model

_SPARSE_FORMATS = ["csr", "csc"]


class _SparseGLM(BaseEstimator):
    positive = False

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter

    def _penalty(self) -> Penalty:
        if check_positive("alpha", self.alpha, or_zero=True):
            return ElasticNet(self.l1_ratio, self.positive)
        return Box(0, np.inf) if self.positive else NoPenalty()

    @fork_safe
    def _solve(
        self, X: Any, responses: np.ndarray, weights: np.ndarray, loss: type[InterceptLoss]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept for each row of `responses`."""
        if not weights.all():
            counted = np.flatnonzero(weights)
            return self._solve(X[counted], responses[:, counted], weights[counted], loss)
        responses = responses.astype(float)
        loss(self.fit_intercept).check(torch.from_numpy(responses))
        weights = weights / weights.sum()
        model = Model(
            features=Features(X, weights, self.fit_intercept, self.standardize),
            weights=weights,
            penalty=self._penalty(),
            lam=self.alpha,
            tol=check_positive("tol", self.tol, or_zero=True),
            max_iter=check_count("max_iter", self.max_iter, least=0) or 1,
        )
        fit = model.least_squares(responses, weights) if loss is LeastSquares else model.newton(loss(), responses)
        if self.tol and not fit.converged:
            warnings.warn("the fit did not converge: raise max_iter, tol or alpha.", ConvergenceWarning, stacklevel=4)
        self.n_iter_ = max(1, fit.iterations)
        return model.features.in_own_units(fit.coefficients, fit.intercepts)

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _weights(sample_weight: Any, X: Any) -> np.ndarray:
    weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
    if not weights.any():
        raise InputError("every sample_weight is zero: give at least one sample a weight.")
    return weights


class SparseRegressor(RegressorMixin, _SparseGLM):
    """The Lasso or elastic net, for one output or several, on dense or sparse features.

    Args:
        alpha: The penalty's weight, beside the mean loss.
        loss: "squared_error", or "poisson" for counts, with the log link.
        l1_ratio: The share of ℓ1 in the penalty.
        fit_intercept: Add an unpenalised offset.
        standardize: Penalise the coefficients of features with unit variance. `coef_` is always in their own units.
        positive: Keep the coefficients at 0 or above.
        tol: The objective's excess, relative to it.
        max_iter: The most iterations, where supports are too large for the exact solver.

    Raises:
        InputError: A setting is out of its range, or counts are negative.

    Examples:
        >>> from unfold.sklearn import SparseRegressor
        >>> X = np.random.default_rng(0).normal(size=(50, 3))
        >>> SparseRegressor(alpha=0.01).fit(X, 2 * X[:, 1]).coef_.round(1)
        array([0., 2., 0.])
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        loss: str = "squared_error",
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        super().__init__(
            alpha, l1_ratio=l1_ratio, fit_intercept=fit_intercept, standardize=standardize, tol=tol, max_iter=max_iter
        )
        self.loss = loss
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find `coef_` and `intercept_`, with a row and an entry for each column of a 2-D `y`."""
        X, y = validate_data(self, X, y, accept_sparse=_SPARSE_FORMATS, dtype=float, y_numeric=True, multi_output=True)
        loss = choose("loss", self.loss, {"squared_error": LeastSquares, "poisson": Poisson})
        if loss is Poisson and y.shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        responses = (y.toarray() if hasattr(y, "toarray") else y).reshape(y.shape[0], -1).T
        self.coef_, self.intercept_ = self._solve(X, responses, _weights(sample_weight, X), loss)
        if len(responses) == 1:  # also for one column, as scikit-learn's Lasso has it
            self.coef_ = self.coef_[0]
            self.intercept_ = self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected response of each sample."""
        return np.exp(self._linear(X)) if self.loss == "poisson" else self._linear(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = self.loss != "poisson"  # it works, but is checked on negative counts
        return tags


class SparseClassifier(ClassifierMixin, _SparseGLM):
    """Sparse logistic regression, on dense or sparse features. More than two classes are each fitted against the rest.

    Args:
        alpha: The penalty's weight, beside the mean loss.
        l1_ratio: The share of ℓ1 in the penalty.
        fit_intercept: Add an unpenalised offset.
        standardize: Penalise the coefficients of features with unit variance. `coef_` is always in their own units.
        tol: The objective's excess, relative to it.
        max_iter: The most iterations, where supports are too large for the exact solver.

    Raises:
        InputError: A setting is out of its range, or there is only one class.

    Examples:
        >>> from unfold.sklearn import SparseClassifier
        >>> SparseClassifier().fit([[0], [1], [2], [3]], ["a", "a", "b", "b"]).predict([[2.5]]).tolist()
        ['b']
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find `coef_` and `intercept_`, with a row and an entry for each class, or one for two classes."""
        X, y = validate_data(self, X, y, accept_sparse=_SPARSE_FORMATS, dtype=float)
        check_classification_targets(y)
        weights = _weights(sample_weight, X)
        self.classes_ = np.unique(y[weights > 0])
        if len(self.classes_) < 2:
            raise InputError("y has only one class: give samples of at least two.")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.coef_, self.intercept_ = self._solve(X, y == positives[:, None], weights, Logistic)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of each class against the rest."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class."""
        scores = self.decision_function(X)
        return np.column_stack([expit(-scores), expit(scores)]) if scores.ndim == 1 else softmax(log_expit(scores), 1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
