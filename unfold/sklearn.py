"""scikit-learn estimators. They need the `sklearn` extra."""

from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, softmax
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

import unfold
from unfold.errors import InputError, check_positive, choose
from unfold.problems import Box, ElasticNet, LeastSquares, Logistic, Loss, NoPenalty, Poisson, Problem
from unfold.problems.problem import dictionary

__all__ = ["LearnedSparseCoder", "SparseClassifier", "SparseRegressor"]


class _SparseGLM(BaseEstimator):
    """Minimises mean loss + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·½‖w‖²), which is scikit-learn's scaling.

    With `standardize`, the penalty is on the coefficients of features with unit variance. `coef_` is always in the
    features' own units.
    """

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
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.standardize, self.tol, self.max_iter = standardize, tol, max_iter

    def _solve(self, X: np.ndarray, responses: np.ndarray, loss: Loss) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and the intercept for each row of `responses`."""
        constant = np.ptp(X, axis=0) == 0
        centre = np.where(constant, X[0], X.mean(0)) * self.fit_intercept
        spread = np.where(constant | (not self.standardize), 1, X.std(0))
        features = (X - centre) / spread
        penalty = ElasticNet(self.l1_ratio) if check_positive("alpha", self.alpha, or_zero=True) else NoPenalty()
        if not features.any():  # nothing to explain with: a constant column stands in, and its coefficient stays zero
            features, penalty = np.ones_like(X), Box(0, 0)
        problem = Problem(features, loss, penalty, self.alpha * len(X))
        solution = unfold.solve(problem, responses.astype(float), "fista_restart", self.tol, self.max_iter)
        coefficients = solution.x / spread
        self.n_iter_ = max(1, int(solution.iterations.max()))
        return coefficients, (solution.intercept if self.fit_intercept else 0) - coefficients @ centre

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_.T + self.intercept_


class SparseRegressor(RegressorMixin, _SparseGLM):
    """The Lasso or elastic net, for `loss="squared_error"`, or for counts with `loss="poisson"` and the log link."""

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        loss: str = "squared_error",
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        standardize: bool = True,
        tol: float = 1e-6,
        max_iter: int = 10_000,
    ) -> None:
        super().__init__(
            alpha, l1_ratio=l1_ratio, fit_intercept=fit_intercept, standardize=standardize, tol=tol, max_iter=max_iter
        )
        self.loss = loss

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        loss = choose("loss", self.loss, {"squared_error": LeastSquares, "poisson": Poisson})
        (self.coef_,), (self.intercept_,) = self._solve(X, y[None], loss(self.fit_intercept))
        return self

    def predict(self, X: Any) -> np.ndarray:
        return np.exp(self._linear(X)) if self.loss == "poisson" else self._linear(X)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags


class SparseClassifier(ClassifierMixin, _SparseGLM):
    """Sparse logistic regression. More than two classes are each fitted against the rest, as one batch."""

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        if len(self.classes_) < 2:
            raise InputError("y has only one class: give samples of at least two.")
        positives = self.classes_[1:] if len(self.classes_) == 2 else self.classes_
        self.coef_, self.intercept_ = self._solve(X, y == positives[:, None], Logistic(self.fit_intercept))
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return np.column_stack([expit(-scores), expit(scores)]) if scores.ndim == 1 else softmax(log_expit(scores), 1)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]


class LearnedSparseCoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Stands in for `SparseCoder` with a Lasso algorithm. `fit` trains a network on the samples.

    As there, `dictionary` has atoms in rows, and a code c minimises ½‖x − c·dictionary‖² + transform_alpha·‖c‖₁.
    Without a dictionary, the DCT basis is used. With `tol`, each code is finished to that relative duality gap.
    """

    def __init__(
        self,
        dictionary: Any = None,
        *,
        transform_alpha: float = 1.0,
        model: str = "lfista",
        layers: int = 16,
        max_steps: int = 1000,
        tol: float | None = None,
        random_state: int | None = 0,
    ) -> None:
        self.dictionary, self.transform_alpha, self.model, self.layers = dictionary, transform_alpha, model, layers
        self.max_steps, self.tol, self.random_state = max_steps, tol, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        from scipy.fft import dct
        from sklearn.utils import check_random_state

        X = validate_data(self, X, dtype=[np.float64, np.float32], ensure_min_samples=3)
        atoms = (
            dct(np.eye(X.shape[1]), axis=0, norm="ortho") if self.dictionary is None else np.asarray(self.dictionary)
        )
        if atoms.shape[1:] != X.shape[1:]:
            raise InputError(f"the dictionary has shape {atoms.shape}: give (n_components, {X.shape[1]}).")
        problem, self._n_features_out = unfold.Lasso(atoms.T, self.transform_alpha), len(atoms)
        # Samples whose code is zero teach nothing, and any network already gets them right.
        useful = np.unique(X[abs(X @ atoms.T).max(1) > self.transform_alpha], axis=0)
        if len(useful) < 3:
            self.network_ = unfold.Network.named(self.model, problem, layers=self.layers)
            return self
        self.network_ = unfold.train(
            unfold.Data(signals=useful, layout="rows"),
            self.model,
            problem=problem,
            layers=self.layers,
            seed=check_random_state(self.random_state).randint(2**31),
            trainer={"max_steps": self.max_steps, "enable_progress_bar": False},
            evaluation=False,
        ).network
        return self

    def transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.network_.encode(validate_data(self, X, dtype=[np.float64, np.float32], reset=False), self.tol)

    def inverse_transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(X) @ dictionary(self.network_.problem).matrix.numpy().T
