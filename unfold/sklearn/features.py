"""A table of features, standardised. A large sparse one stays sparse."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from unfold.solvers.exact import MOST_DENSE_ENTRIES


class Features:
    """The columns that can explain anything, each divided by its `spread`. `weights` sum to 1."""

    def __init__(self, X: Any, weights: np.ndarray, has_intercept: bool, standardize: bool) -> None:
        if sparse.issparse(X):
            X = X.toarray() if X.shape[0] * X.shape[1] <= MOST_DENSE_ENTRIES else sparse.csc_array(X)
        mean, variance = _moments(X, weights)
        # As in StandardScaler, a variance that rounding alone could give is none.
        rounding = len(weights) * np.finfo(float).eps
        is_constant = variance <= rounding * variance + (rounding * mean) ** 2
        self.kept = ~is_constant if has_intercept else ~is_constant | (mean != 0)
        self.spread = np.where(is_constant | (not standardize), 1, np.sqrt(variance))[self.kept]
        self.has_intercept = has_intercept
        # Taking the mean out early keeps a large offset from costing digits later.
        self.centre = mean[self.kept] * (has_intercept and not sparse.issparse(X))
        X = X[:, self.kept]
        self.matrix = X @ sparse.diags_array(1 / self.spread) if sparse.issparse(X) else (X - self.centre) / self.spread

    def weighted(self, weights: np.ndarray) -> tuple[Any, np.ndarray]:
        """The operator of weighted least squares, with the intercept taken out, and the means that it took out."""
        means = weights @ self.matrix / weights.sum() * self.has_intercept
        roots = np.sqrt(weights)
        if not sparse.issparse(self.matrix):
            return roots[:, None] * (self.matrix - means), means

        def forward(x: np.ndarray) -> np.ndarray:
            x = x.reshape(len(means), -1)
            return roots[:, None] * (self.matrix @ x - means @ x)

        def adjoint(y: np.ndarray) -> np.ndarray:
            y = roots[:, None] * y.reshape(len(roots), -1)
            return self.matrix.T @ y - np.outer(means, y.sum(0))

        return LinearOperator(self.matrix.shape, forward, adjoint, forward, float, adjoint), means

    def in_own_units(self, coefficients: np.ndarray, intercepts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of coefficients, and one intercept each."""
        whole = np.zeros((len(coefficients), len(self.kept)))
        whole[:, self.kept] = coefficients / self.spread
        return whole, intercepts - whole[:, self.kept] @ self.centre


def _moments(X: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ X
    if not sparse.issparse(X):
        return mean, weights @ (X - mean) ** 2
    X.sum_duplicates()
    columns = np.repeat(np.arange(X.shape[1]), np.diff(X.indptr))
    of_entries = weights[X.indices]
    stored = np.bincount(columns, of_entries * (X.data - mean[columns]) ** 2, X.shape[1])
    absent = np.where(np.diff(X.indptr) == X.shape[0], 0, 1 - np.bincount(columns, of_entries, X.shape[1]))
    return mean, stored + absent.clip(0) * mean**2
