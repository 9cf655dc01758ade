"""Sparse linear models.

They minimise mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·½‖w‖²), which is scikit-learn's scaling.
"""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.sparse import issparse
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn import exceptions
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, column_or_1d, validate_data

from unfold.errors import ConvergenceWarning, InputError, check_count, check_positive, choose, is_number
from unfold.problems import LeastSquares, Logistic, Poisson
from unfold.problems.losses import InterceptLoss
from unfold.shield import shielded
from unfold.sklearn.features import fit_each, linear_model
from unfold.solvers.families import FAMILIES
from unfold.solvers.solution import Status
from unfold.solvers.working_set import LinearModel

_SPARSE_FORMATS = ["csr", "csc"]


class Table(NamedTuple):
    X: Any
    #: A row for each output or class.
    responses: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    def counted(self, rows: np.ndarray | None = None) -> "Table":
        """Of these rows, or of all, those that have a weight."""
        if rows is None and self.weights.all():
            return self
        rows = np.flatnonzero(self.weights) if rows is None else rows[self.weights[rows] > 0]
        return Table(self.X[rows], self.responses[:, rows], self.weights[rows], self.offset[rows])


class FitWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches it."""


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

    def _validated(self, X: Any, y: Any, **options: Any) -> tuple[Any, np.ndarray]:
        """scikit-learn's checks take a tenth of a small fit, so a sparse table that plainly passes them skips them."""
        is_plain = issparse(X) and X.format in _SPARSE_FORMATS and X.ndim == 2 and X.nnz and type(y) is np.ndarray
        if is_plain and y.shape == X.shape[:1] and all(map(_is_real_and_finite, (X.data, y))):
            self.__dict__.pop("feature_names_in_", None)
            self.n_features_in_ = X.shape[1]
            return X.astype(float, copy=False), y
        return validate_data(self, X, y, accept_sparse=_SPARSE_FORMATS, dtype=float, **options)

    def _model(self, table: Table) -> LinearModel:
        X, responses, weights, offset = table
        loss = self._loss()
        if loss is Poisson or (loss is Logistic and self.fit_intercept):
            loss(self.fit_intercept).check(torch.from_numpy(responses))
        if not is_number(self.l1_ratio) or not 0 <= self.l1_ratio <= 1:
            raise InputError(f"l1_ratio is {self.l1_ratio!r}: give a number from 0 to 1.")
        settings = {"family": FAMILIES[loss], "nonnegative": bool(self.positive), "offset": offset}
        return linear_model(X, weights / weights.sum(), self.l1_ratio, self.standardize, self.fit_intercept, **settings)

    def _loss(self) -> type[InterceptLoss]:
        raise NotImplementedError

    def _stop(self) -> tuple[float, int]:
        return check_positive("tol", self.tol, or_zero=True), check_count("max_iter", self.max_iter, least=0) or 1

    def _alpha(self, model: LinearModel, whole: Table) -> float:
        return check_positive("alpha", self.alpha, or_zero=True)

    @shielded
    def _solve(
        self, X: Any, responses: np.ndarray, weights: np.ndarray, offset: Any = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept for each row of `responses`."""
        whole = Table(X, responses.astype(float, order="C"), weights, _offset(offset, X))
        table = whole.counted()
        model = self._model(table)
        fits = fit_each(model, table.responses, self._alpha(model, whole), *self._stop())
        if self.tol and fits.statuses.any():
            fix = "max_iter, tol or alpha" if (fits.statuses == Status.MAX_ITER).any() else "tol or alpha"
            warnings.warn(f"the fit did not converge: raise {fix}.", FitWarning, stacklevel=4)
        self.n_iter_ = max(1, int(fits.rounds.max()))
        self.dual_gap_ = float(fits.gaps.max())
        return fits.x, fits.intercepts

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _is_real_and_finite(values: np.ndarray) -> bool:
    return values.dtype.kind in "biu" or (values.dtype.kind == "f" and bool(np.isfinite(values).all()))


def _offset(offset: Any, X: Any) -> np.ndarray:
    values = np.zeros(X.shape[0]) if offset is None else np.asarray(offset, float)
    if values.shape not in ((), X.shape[:1]) or not np.isfinite(values).all():
        raise InputError(f"offset has shape {values.shape}, or is not finite: give a number for each of {X.shape[0]}.")
    return np.broadcast_to(values, X.shape[:1])


def _weights(sample_weight: Any, X: Any) -> np.ndarray:
    if sample_weight is None:
        return np.ones(X.shape[0])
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
        tol: The duality gap, relative to the objective. `dual_gap_` is the one that was reached.
        max_iter: The most rounds of the working set.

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

    def _loss(self) -> type[InterceptLoss]:
        return choose("loss", self.loss, {"squared_error": LeastSquares, "poisson": Poisson})

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Find `coef_` and `intercept_`, with a row and an entry for each column of a 2-D `y`.

        `offset` is a known term of each sample's linear prediction, such as the logarithm of a count's exposure.
        """
        X, y = self._validated(X, y, y_numeric=True, multi_output=True)
        self._has_log_link = self._loss() is Poisson
        if self._has_log_link and y.shape[1:] == (1,):
            y = column_or_1d(y, warn=True)
        responses = (y.toarray() if hasattr(y, "toarray") else y).reshape(y.shape[0], -1).T
        self.coef_, self.intercept_ = self._solve(X, responses, _weights(sample_weight, X), offset)
        if len(responses) == 1:  # also for one column, as scikit-learn's Lasso has it
            self.coef_ = self.coef_[0]
            self.intercept_ = self.intercept_[0]
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected response of each sample, with an `offset` as in `fit`."""
        linear = self._linear(X)
        linear = linear if offset is None else (linear.T + _offset(offset, linear)).T
        return np.exp(linear) if getattr(self, "_has_log_link", self.loss == "poisson") else linear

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
        tol: The duality gap, relative to the objective. `dual_gap_` is the one that was reached.
        max_iter: The most rounds of the working set.
        class_weight: A weight for each class, or "balanced".

    Raises:
        InputError: A setting is out of its range, or there is only one class.

    Examples:
        >>> from unfold.sklearn import SparseClassifier
        >>> SparseClassifier().fit([[0], [1], [2], [3]], ["a", "a", "b", "b"]).predict([[2.5]]).tolist()
        ['b']
    """

    class_weight = None  # for an estimator that was pickled without it

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        class_weight: Any = None,
    ) -> None:
        super().__init__(
            alpha, l1_ratio=l1_ratio, fit_intercept=fit_intercept, standardize=standardize, tol=tol, max_iter=max_iter
        )
        self.class_weight = class_weight

    def _loss(self) -> type[InterceptLoss]:
        return Logistic

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Find `coef_` and `intercept_`, with a row and an entry for each class, or one for two classes."""
        X, y = self._validated(X, y)
        if y.dtype.kind not in "biu":  # these are always classes, and the check takes a tenth of a small fit
            check_classification_targets(y)
        weights = _weights(sample_weight, X)
        if self.class_weight is not None:
            classes, places = np.unique(y, return_inverse=True)
            by_class = 1 / np.bincount(places, weights).clip(1e-300)
            if not (isinstance(self.class_weight, str) and self.class_weight == "balanced"):
                by_class = compute_class_weight(self.class_weight, classes=classes, y=y)
            weights = weights * by_class[places]
        self.classes_ = np.unique(y[weights > 0])
        if len(self.classes_) < 2:
            raise InputError("y has only one class: give samples of at least two.")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.coef_, self.intercept_ = self._solve(X, y == positives[:, None], weights)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds of each class against the rest."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class."""
        scores = self.decision_function(X)
        return np.column_stack([expit(-scores), expit(scores)]) if scores.ndim == 1 else softmax(log_expit(scores), 1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Its logarithm, which stays finite where a probability rounds to zero."""
        scores = self.decision_function(X)
        return log_expit(np.column_stack([-scores, scores])) if scores.ndim == 1 else log_softmax(log_expit(scores), 1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest class."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
