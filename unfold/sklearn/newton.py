"""Weighted, penalised linear models. Least squares is one exact solve, and other losses are a few (proximal Newton)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from unfold.problems import Loss, Penalty, Problem
from unfold.sklearn.features import Features
from unfold.solvers.route import finish

MOST_NEWTON_STEPS = 200
HALVINGS = 40
#: A sample's curvature counts as at least this, which keeps its working response finite.
LEAST_CURVATURE = 1e-10


class Fit(NamedTuple):
    """With a row, or an entry, for each response."""

    coefficients: np.ndarray
    intercepts: np.ndarray
    iterations: int
    converged: bool


@dataclass(frozen=True, kw_only=True)
class Model:
    """Minimise Σ weightᵢ·loss(featuresᵢ·x + intercept, yᵢ) + lam·penalty(x)."""

    features: Features
    weights: np.ndarray
    penalty: Penalty
    lam: float
    tol: float
    max_iter: int

    def least_squares(self, responses: np.ndarray, weights: np.ndarray, start: np.ndarray | None = None) -> Fit:
        operator, means = self.features.weighted(weights)
        levels = responses @ weights / weights.sum() * self.features.has_intercept
        if not len(means):
            return Fit(np.zeros((len(responses), 0)), levels, 1, True)
        b = torch.from_numpy(np.sqrt(weights) * (responses - levels[:, None]))
        problem = Problem(operator, penalty=self.penalty, lam=self.lam)
        solution = finish(problem, b, None if start is None else torch.tensor(start), self.tol, self.max_iter)
        x = solution.x.numpy()
        return Fit(x, levels - x @ means, int(solution.iterations.max()), bool(solution.converged.all()))

    def newton(self, loss: Loss, responses: np.ndarray) -> Fit:
        fits = [self._newton(loss, torch.tensor(y, dtype=torch.float64)[:, None]) for y in responses]
        return Fit(
            coefficients=np.concatenate([fit.coefficients for fit in fits]),
            intercepts=np.concatenate([fit.intercepts for fit in fits]),
            iterations=max(fit.iterations for fit in fits),
            converged=all(fit.converged for fit in fits),
        )

    def _newton(self, loss: Loss, y: torch.Tensor) -> Fit:
        """Each sample is a signal of one entry to the loss, which then gives each its own value."""

        def prediction(x: np.ndarray, intercept: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(self.features.matrix @ x.T + intercept)

        def objective(x: np.ndarray, intercept: np.ndarray) -> float:
            penalty = self.lam * self.penalty.value(torch.from_numpy(x)).item()
            return self.weights @ loss.value(prediction(x, intercept), y).numpy() + penalty

        x = np.zeros((1, len(self.features.spread)))
        intercept = np.zeros(1)
        if self.features.has_intercept:
            mean = torch.tensor([[self.weights @ y.numpy()[:, 0]]])
            intercept = loss.best_intercept(0 * mean, mean).numpy()  # type: ignore[attr-defined]
        value = objective(x, intercept)
        for steps in range(1, min(MOST_NEWTON_STEPS, self.max_iter) + 1):
            z = prediction(x, intercept)
            curvature = loss.second_derivative(z, y).clamp(min=LEAST_CURVATURE)
            working = (z - loss.gradient(z, y) / curvature).numpy().T
            weights = self.weights * curvature.numpy()[:, 0]
            target = self.least_squares(working, weights, x)
            # The quadratic model's fall is at least half of this, and near the minimum it is the true excess.
            decrement = weights @ (prediction(target.coefficients, target.intercepts) - z).numpy()[:, 0] ** 2
            before = value
            for length in 0.5 ** np.arange(HALVINGS):
                trial = (x + length * (target.coefficients - x), intercept + length * (target.intercepts - intercept))
                if (reached := objective(*trial)) <= before + 1e-14 * abs(before):
                    x, intercept = trial
                    value = reached
                    break
            if max(decrement, before - value) <= 1e-3 * self.tol * abs(value):
                return Fit(x, intercept, steps, target.converged)
        return Fit(x, intercept, steps, False)
