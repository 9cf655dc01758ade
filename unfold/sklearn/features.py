"""A table of features as a `LinearModel`. No standardised copy is made: the penalty takes each column's scale."""

from typing import Any

import numpy as np
import torch

from unfold.problems import ElasticNet, Problem
from unfold.solvers.columns import BLOCK_ENTRIES, Columns
from unfold.solvers.families import Gaussian
from unfold.solvers.fused import MAX_ATOMS
from unfold.solvers.route import finish
from unfold.solvers.working_set import Fits, LinearModel

#: From so many outputs on, a Gram matrix of all columns pays, and they are solved together.
MANY_OUTPUTS = 16


def linear_model(
    X: Any, weights: np.ndarray, l1_ratio: float, standardize: bool, has_intercept: bool, **settings: Any
) -> LinearModel:
    """`weights` sum to 1, and `settings` are the model's other fields."""
    columns = Columns(X)
    spread = np.ones(X.shape[1])
    is_useless = np.zeros(X.shape[1], bool)
    if standardize or has_intercept:
        mean, variance = _moments(columns, weights)
        # As in StandardScaler, a variance that rounding alone could give is none.
        rounding = len(weights) * np.finfo(float).eps
        is_constant = variance <= rounding * variance + (rounding * mean) ** 2
        is_useless = is_constant & has_intercept
        spread = np.where(is_constant | (not standardize), 1, np.sqrt(variance))
        is_far = has_intercept and not columns.is_sparse and (mean**2 > 100 * variance)[~is_constant].any()
        columns.centre = mean if is_far else None
    l1 = np.where(is_useless, np.inf, l1_ratio * spread)
    ridge = (1 - l1_ratio) * spread**2
    return LinearModel(columns=columns, weights=weights, l1=l1, ridge=ridge, has_intercept=has_intercept, **settings)


def _moments(columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    X = columns.matrix
    mean = columns.correlations(weights)
    if columns.is_sparse:
        counts = np.diff(X.indptr)
        values = np.repeat(mean, counts)  # the only array of the table's size
        np.square(np.subtract(values, X.data, out=values), out=values)
        pattern = Columns(type(X)((values, X.indices, X.indptr), X.shape))
        stored = pattern.correlations(weights)
        pattern.matrix.data[:] = 1
        covered = pattern.correlations(weights)
        return mean, stored + np.where(counts == X.shape[0], 0, 1 - covered).clip(0) * mean**2
    is_even = weights.min() == weights.max()
    squares = np.einsum("ij,ij->j", X, X) * weights[0] if is_even else np.einsum("i,ij,ij->j", weights, X, X)
    variance = squares - mean**2
    doubtful = np.flatnonzero(variance < 1e-3 * squares)  # there the difference has lost digits
    for part in np.array_split(doubtful, 1 + len(doubtful) * len(X) // BLOCK_ENTRIES):
        variance[part] = weights @ (X[:, part] - mean[part]) ** 2
    return mean, variance


def fit_each(model: LinearModel, responses: np.ndarray, alpha: float, tol: float, max_iter: int) -> Fits:
    """With a row, or an entry, for each row of `responses`."""
    is_lasso = type(model.family) is Gaussian and alpha and not model.ridge.any() and np.isfinite(model.l1).all()
    if len(responses) >= MANY_OUTPUTS and is_lasso and not model.columns.is_sparse and len(model.l1) <= MAX_ATOMS:
        return _fit_together(model, responses, alpha, tol, max_iter)
    fits = [model.fit(y, np.array([float(alpha)]), tol, max_iter) for y in responses]
    return Fits(*map(np.concatenate, zip(*fits, strict=True)))


def _fit_together(model: LinearModel, responses: np.ndarray, alpha: float, tol: float, max_iter: int) -> Fits:
    X = model.columns.matrix
    roots = np.sqrt(model.weights)
    means, levels = (model.weights @ values * model.has_intercept for values in (X, responses.T))
    problem = Problem(roots[:, None] * (X - means) / model.l1, penalty=ElasticNet(1, model.nonnegative), lam=alpha)
    solution = finish(problem, torch.from_numpy(roots * (responses - levels[:, None])), None, tol, max_iter)
    x = solution.x.numpy() / model.l1
    return Fits(x, levels - x @ means, solution.gap.numpy(), solution.iterations.numpy(), solution.status.numpy())
