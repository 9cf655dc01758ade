"""Momentum rules. Each gives βₖ in y = x₊ + βₖ(x₊ − x) from the sequence t₁ = 1, tₖ₊₁ = (1 + √(1 + 4tₖ²)) / 2."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.errors import InputError, check_positive


def next_t(t: Tensor) -> Tensor:
    return (1 + (1 + 4 * t * t).sqrt()) / 2


def fista_momenta(iterations: int) -> Tensor:
    """The β with which each of FISTA's first iterations extrapolates before its step."""
    t = torch.ones((), dtype=torch.float64)
    momenta = torch.zeros(iterations, dtype=torch.float64)
    for k in range(1, iterations):
        momenta[k] = Nesterov()(t, t)
        t = next_t(t)
    return momenta


@dataclass(frozen=True)
class Nesterov:
    """Beck and Teboulle's momentum β = (tₖ − 1) / tₖ₊₁.

    Args:
        damping: A factor on β, above 0 and at most 1.

    Examples:
        >>> unfold.solvers.Method(momentum=unfold.solvers.Nesterov(damping=0.9)).momentum
        Nesterov(damping=0.9)
    """

    damping: float = 1.0

    def __post_init__(self) -> None:
        if check_positive("damping", self.damping) > 1:
            raise InputError(f"damping is {self.damping}, with which FISTA can diverge: give at most 1.")

    def __call__(self, t: Tensor, step: Tensor) -> Tensor:
        return self.damping * (t - 1) / next_t(t)


@dataclass(frozen=True)
class StronglyConvex:
    """The constant momentum β = (1 − √(μ/L)) / (1 + √(μ/L)).

    Args:
        mu: The least curvature of the loss as a function of x, above 0.

    Examples:
        >>> method = unfold.solvers.Method(momentum=unfold.solvers.StronglyConvex(mu=1))
        >>> unfold.solve(unfold.Lasso(np.diag([1, 2]), 1), [3.0, 0.0], method).x.round(2)
        array([2., 0.])
    """

    mu: float

    def __post_init__(self) -> None:
        check_positive("mu", self.mu)

    def __call__(self, t: Tensor, step: Tensor) -> Tensor:
        root = (self.mu * step).clamp(max=1).sqrt()
        return (1 - root) / (1 + root)
