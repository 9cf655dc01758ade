"""Penalties that λ does not matter to: none at all, and the constraints."""

import math
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, check_positive
from unfold.problems.penalties import Penalty, check_broadcast
from unfold.tensors import norm, per_signal, total


class NoPenalty(Penalty):
    """h = 0, with which FISTA is Nesterov's method. It takes no arguments.

    Examples:
        >>> unfold.solve(unfold.Problem(2 * np.eye(2), penalty=problems.NoPenalty()), [2.0, -4.0]).x
        array([ 1., -2.])
    """

    uses_lam = False
    separable = True

    def value(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(len(x))

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v

    def free(self, shape: tuple[int, ...]) -> Tensor:
        return torch.ones(shape, dtype=torch.bool)

    def support(self, v: Tensor) -> Tensor:
        """The largest ⟨v, x⟩ over the allowed x, for a v that has no part along the free directions."""
        return v.real.new_zeros(len(v))

    def dual(self, v: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        conjugate = self.support(v)
        return torch.ones_like(conjugate), conjugate


class Box(NoPenalty):
    """The constraint lower ≤ x ≤ upper. `Box(0)` makes non-negative least squares.

    Args:
        lower: A number, an array that broadcasts to a code, or None for no bound.
        upper: The same.

    Raises:
        InputError: The box is empty.

    Examples:
        >>> unfold.solve(unfold.Problem(np.eye(2), penalty=problems.Box(0)), [3.0, -3.0]).x
        array([3., 0.])
    """

    takes_complex = False

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.low = _bound(lower, -math.inf)
        self.high = _bound(upper, math.inf)
        if not (self.low <= self.high).all():
            raise InputError("the box is empty, or a bound is NaN: give lower bounds that are at most the upper ones.")

    def check(self, shape: tuple[int, ...]) -> None:
        check_broadcast("the lower bounds", self.low, shape)
        check_broadcast("the upper bounds", self.high, shape)

    def value(self, x: Tensor) -> Tensor:
        slack = 4 * torch.finfo(torch.float32).eps * x.abs()
        outside = (x + slack < self.low) | (x - slack > self.high)
        return super().value(x).masked_fill(outside.flatten(1).any(1), math.inf)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return torch.clamp(v, self.low, self.high)

    def free(self, shape: tuple[int, ...]) -> Tensor:
        return (self.low.isinf() | self.high.isinf()).expand(shape)

    def open_sides(self, x: Tensor) -> Tensor:
        slack = 4 * torch.finfo(torch.float32).eps * x.abs()
        return (x - slack <= self.low).to(x.dtype) - (x + slack >= self.high).to(x.dtype)

    def support(self, v: Tensor) -> Tensor:
        corner = torch.where(v > 0, self.high, self.low)
        return total(v * corner.nan_to_num(posinf=0.0, neginf=0.0))


def _bound(values: Any, default: float) -> Tensor:
    return torch.as_tensor(default if values is None else values, dtype=torch.float64).cpu().clone()


class _Bounded(NoPenalty):
    """A constraint that couples the entries, and leaves no direction free."""

    separable = False

    def free(self, shape: tuple[int, ...]) -> Tensor:
        return torch.zeros(shape, dtype=torch.bool)


class Ball(_Bounded):
    """The constraint ‖x‖₂ ≤ radius.

    Args:
        radius: A number above 0.

    Examples:
        >>> unfold.solve(unfold.Problem(np.eye(2), penalty=problems.Ball(1)), [3.0, 4.0]).x.round(6)
        array([0.6, 0.8])
    """

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = check_positive("radius", radius)

    def value(self, x: Tensor) -> Tensor:
        return super().value(x).masked_fill(norm(x) > self.radius * (1 + 1e-5), math.inf)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v * per_signal(self.radius / norm(v).clamp(min=self.radius), v)

    def support(self, v: Tensor) -> Tensor:
        return self.radius * norm(v)


class Simplex(_Bounded):
    """The constraint that x is non-negative and sums to one, as abundances do. It takes no arguments.

    Examples:
        >>> unfold.solve(unfold.Problem(np.eye(3), penalty=problems.Simplex()), [0.9, 0.5, -1.0]).x.round(6)
        array([0.7, 0.3, 0. ])
    """

    takes_complex = False

    def value(self, x: Tensor) -> Tensor:
        outside = (x < 0).flatten(1).any(1) | ((total(x) - 1).abs() > 1e-4)
        return super().value(x).masked_fill(outside, math.inf)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        rows = v.flatten(1)
        rows = rows - rows.amax(1, keepdim=True)  # so that the 1 below is not lost in large sums
        counts = torch.arange(1, rows.shape[1] + 1, device=v.device)
        levels = (rows.sort(1, descending=True).values.cumsum(1) - 1) / counts
        return torch.relu(rows - levels.amax(1, keepdim=True)).reshape(v.shape)

    def support(self, v: Tensor) -> Tensor:
        return v.flatten(1).amax(1)
