"""The three built-in losses for one long signal, in NumPy, whose calls cost a tenth of PyTorch's at these sizes."""

import numpy as np
from numpy import ndarray

from unfold.problems import LeastSquares, Logistic, Poisson

#: A sample's curvature counts as at least this, which keeps a Newton step finite.
LEAST_CURVATURE = 1e-10


class Gaussian:
    """Each loss has the slope mean(z) − y, and the curvature variance(mean)."""

    def link(self, mean: float) -> float:
        return mean

    def losses(self, z: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        """Each sample's loss, and its mean."""
        return (z - y) ** 2 / 2, z

    def variances(self, means: ndarray) -> ndarray:
        return np.ones_like(means)

    def divergences(self, dual: ndarray, means: ndarray) -> ndarray:
        """Each sample's share of the duality gap, for the means that a dual point stands for."""
        return (dual - means) ** 2 / 2


def _relative_entropy(first: ndarray, second: ndarray) -> ndarray:
    """Infinite where `first` is negative by more than rounding."""
    inside = np.maximum(first, 1e-300)
    return np.where(first < -1e-14, np.inf, inside * np.log(inside / np.maximum(second, 1e-300)) - inside + second)


class Bernoulli(Gaussian):
    def link(self, mean: float) -> float:
        return np.log(mean / (1 - mean))

    def losses(self, z: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        odds = np.exp(-abs(z))
        is_positive = z > 0
        return np.log1p(odds) + (is_positive - y) * z, np.where(is_positive, 1, odds) / (1 + odds)

    def variances(self, means: ndarray) -> ndarray:
        return np.maximum(means * (1 - means), LEAST_CURVATURE)

    def divergences(self, dual: ndarray, means: ndarray) -> ndarray:
        return _relative_entropy(dual, means) + _relative_entropy(1 - dual, 1 - means)


class Counts(Gaussian):
    def link(self, mean: float) -> float:
        return np.log(mean)

    def losses(self, z: ndarray, y: ndarray) -> tuple[ndarray, ndarray]:
        means = np.exp(z.clip(max=600))
        excess = (z - np.log(y.clip(1e-300))).clip(max=600)  # in this form, large counts do not cancel
        return np.where(y > 0, y * (np.expm1(excess) - excess), means), means

    def variances(self, means: ndarray) -> ndarray:
        return np.maximum(means, LEAST_CURVATURE)

    def divergences(self, dual: ndarray, means: ndarray) -> ndarray:
        return _relative_entropy(dual, means)


FAMILIES: dict[type, Gaussian] = {LeastSquares: Gaussian(), Logistic: Bernoulli(), Poisson: Counts()}
