"""The linear models with their `alpha` chosen by cross-validation, along a path in each fold."""

from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv

from unfold.errors import InputError, check_count, check_positive
from unfold.sklearn.linear import SparseClassifier, SparseRegressor, Table, _SparseGLM
from unfold.solvers.working_set import LinearModel

#: Held-out losses need no closer solutions than this. The last fit has the estimator's own `tol`.
FOLD_TOL = 1e-4


class _CrossValidated(_SparseGLM):
    alphas: Any
    eps: float
    cv: Any

    def _grid(self, model: LinearModel, responses: np.ndarray) -> np.ndarray:
        if np.ndim(self.alphas):
            return np.array(sorted((check_positive("alpha", alpha) for alpha in self.alphas), reverse=True))
        if not self.l1_ratio:
            raise InputError("with l1_ratio=0, no alpha makes the coefficients zero: give the alphas as a list.")
        top = max(map(model.lam_max, responses)) or 1.0
        return top * np.geomspace(1, check_positive("eps", self.eps), check_count("alphas", self.alphas))

    def _alpha(self, model: LinearModel, whole: Table) -> float:
        responses = whole.responses
        self.alphas_ = self._grid(model, whole.counted().responses)
        if not len(self.alphas_):
            raise InputError("alphas is empty: give a count, or a list of values.")
        labels = responses.argmax(0) if len(responses) > 1 and is_classifier(self) else responses[0]
        folds = check_cv(self.cv, labels, classifier=is_classifier(self)).split(whole.X, labels)
        tables = ([whole.counted(np.arange(len(labels))[rows]) for rows in fold] for fold in folds)
        losses = [self._held_out_losses(train, test) for train, test in tables if len(test.weights)]
        self.loss_path_ = np.column_stack(losses)
        self.alpha_ = float(self.alphas_[self.loss_path_.mean(1).argmin()])
        return self.alpha_

    def _held_out_losses(self, train: Table, test: Table) -> np.ndarray:
        """At each alpha. The features are standardised on the fold's own training samples."""
        model = self._model(train)
        tol, max_iter = self._stop()
        losses = np.zeros(len(self.alphas_))
        for seen, unseen in zip(train.responses, test.responses, strict=True):
            fits = model.fit(seen, self.alphas_, max(tol, FOLD_TOL), max_iter)
            used = np.flatnonzero(fits.x.any(0))
            z = test.X[:, used] @ fits.x[:, used].T + fits.intercepts + test.offset[:, None]
            losses += test.weights @ model.family.losses(z, unseen[:, None])[0] / test.weights.sum()
        return losses


class SparseRegressorCV(_CrossValidated, SparseRegressor):
    """`SparseRegressor` with the `alpha_` that has the least held-out loss. `loss_path_` is (alphas, folds).

    Args:
        alphas: The values to try, or how many, in geometric steps down from the least that makes all coefficients zero.
        eps: The last of those steps over the first.
        cv: A count of folds, or any splitter of scikit-learn's. None is five.
        loss: As for `SparseRegressor`, as are the rest.
        l1_ratio: The share of ℓ1 in the penalty.
        fit_intercept: Add an unpenalised offset.
        standardize: Penalise the coefficients of features with unit variance.
        positive: Keep the coefficients at 0 or above.
        tol: The duality gap, relative to the objective.
        max_iter: The most rounds of the working set.

    Raises:
        InputError: A setting is out of its range, or counts are negative.

    Examples:
        >>> from unfold.sklearn import SparseRegressorCV
        >>> X = np.random.default_rng(0).normal(size=(50, 3))
        >>> SparseRegressorCV().fit(X, 2 * X[:, 1]).coef_.round(1)
        array([0., 2., 0.])
    """

    def __init__(
        self,
        alphas: Any = 100,
        *,
        eps: float = 1e-3,
        cv: Any = None,
        loss: str = "squared_error",
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        positive: bool = False,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.loss = loss
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.positive = positive
        self.tol = tol
        self.max_iter = max_iter


class SparseClassifierCV(_CrossValidated, SparseClassifier):
    """`SparseClassifier` with the `alpha_` that has the least held-out log loss. `loss_path_` is (alphas, folds).

    Args:
        alphas: As for `SparseRegressorCV`.
        eps: The last of its steps over the first.
        cv: A count of stratified folds, or any splitter of scikit-learn's. None is five.
        l1_ratio: As for `SparseClassifier`, as are the rest.
        fit_intercept: Add an unpenalised offset.
        standardize: Penalise the coefficients of features with unit variance.
        tol: The duality gap, relative to the objective.
        max_iter: The most rounds of the working set.
        class_weight: A weight for each class, or "balanced".

    Raises:
        InputError: A setting is out of its range, or there is only one class.

    Examples:
        >>> from unfold.sklearn import SparseClassifierCV
        >>> X = np.random.default_rng(0).normal(size=(60, 3))
        >>> SparseClassifierCV().fit(X, X[:, 0] > 0).predict([[2, 0, 0]]).tolist()
        [True]
    """

    def __init__(
        self,
        alphas: Any = 30,
        *,
        eps: float = 1e-3,
        cv: Any = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        tol: float = 1e-6,
        max_iter: int = 10_000,
        class_weight: Any = None,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
