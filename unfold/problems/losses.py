"""Smooth losses between a prediction z = Ax and a signal b."""

import math
from typing import Any

import torch
from torch import Tensor, xlogy

from unfold.errors import InputError
from unfold.problems.operators import Operator
from unfold.problems.part import Part
from unfold.tensors import constant, dot, energy, per_signal, tiny, total

LEAST_CURVATURE = 1e-20


def _infinite_outside(conjugate: Tensor, mean: Tensor, u: Tensor, b: Tensor) -> Tensor:
    """Infinity where the mean u + b had to be clipped, by more than rounding, to a valid `mean`."""
    clipped = (u + b - mean).abs() > 8 * torch.finfo(u.dtype).eps * (1 + b)
    return conjugate.masked_fill(clipped.flatten(1).any(1), math.inf)


class Loss(Part):
    """A smooth convex function of z = Ax. A subclass needs `value` and `gradient`; the rest is optional.

    Its constructor's arguments are its own. A model file stores them, so they must be numbers, text or arrays.

    Examples:
        >>> class LogCosh(problems.Loss):
        ...     curvature = 1.0
        ...
        ...     def value(self, z, b):
        ...         return (z - b).cosh().log().sum(1)
        ...
        ...     def gradient(self, z, b):
        ...         return (z - b).tanh()
        >>> unfold.solve(unfold.Problem(np.eye(1), LogCosh(), lam=0.5), [2.0]).x.round(2)
        array([1.45])
    """

    #: A Lipschitz constant of the gradient. Without one, solvers backtrack.
    curvature: float | None = None

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        """One number for each signal."""
        raise NotImplementedError

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        raise NotImplementedError

    def conjugate(self, u: Tensor, b: Tensor) -> Tensor:
        """sup over z of ⟨u, z⟩ − value(z). With it, solvers can stop on the duality gap."""
        raise NotImplementedError

    def second_derivative(self, z: Tensor, b: Tensor) -> Tensor:
        """At each entry, up to a factor. A gap's dual point moves least where this is small."""
        return z.real.new_ones(len(z), 1)

    @property
    def has_conjugate(self) -> bool:
        return type(self).conjugate is not Loss.conjugate

    def check(self, b: Tensor) -> None:
        """Raise InputError for signals that the loss cannot take."""

    def stiffness(self, b: Tensor) -> Tensor | None:
        """Without a `curvature`: how each signal's curvature compares with the others', for a network's steps."""
        return None

    def signal_shape(self, prediction_shape: tuple[int, ...]) -> tuple[int, ...]:
        return prediction_shape

    def sensing(self, operator: Operator) -> Operator:
        """The operator that measures: the problem's, unless the loss holds one of its own."""
        return operator


class InterceptLoss(Loss):
    """A loss with an optional unpenalised intercept.

    The intercept is minimised out at every evaluation. That keeps the loss convex and as smooth, and makes the
    gradient sum to zero, which is what the duality gap needs of it.
    """

    def __init__(self, intercept: bool = False) -> None:
        self.intercept = intercept

    def best_intercept(self, z: Tensor, b: Tensor) -> Tensor:
        raise NotImplementedError

    def shifted(self, z: Tensor, b: Tensor) -> Tensor:
        return z + per_signal(self.best_intercept(z, b), z) if self.intercept else z


class LeastSquares(InterceptLoss):
    """½‖z − b‖², real or complex.

    Args:
        intercept: Add an unpenalised offset to z. A solution then has it as `intercept`.

    Examples:
        >>> problem = unfold.Problem([[1], [-1]], problems.LeastSquares(intercept=True), lam=1)
        >>> float(unfold.solve(problem, [12.0, 8.0]).intercept.round(6))
        10.0
    """

    curvature = 1.0

    def best_intercept(self, z: Tensor, b: Tensor) -> Tensor:
        return (b - z).flatten(1).mean(1)

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return energy(self.gradient(z, b)) / 2

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return self.shifted(z, b) - b

    def conjugate(self, u: Tensor, b: Tensor) -> Tensor:
        centred = b - per_signal(b.flatten(1).mean(1), b) if self.intercept else b
        return energy(u) / 2 + dot(u, centred)


class Logistic(InterceptLoss):
    """Σ log(1 + exp z) − b·z, for labels b between 0 and 1.

    Args:
        intercept: Add an unpenalised offset to z. A solution then has it as `intercept`.

    Examples:
        >>> unfold.solve(unfold.Problem(np.eye(2), problems.Logistic(), lam=0.25), [1, 0]).x.round(2)
        array([ 1.1, -1.1])
    """

    curvature = 0.25

    def check(self, b: Tensor) -> None:
        if b.is_complex() or (b < 0).any() or (b > 1).any():
            raise InputError("the logistic loss takes labels from 0 to 1: map labels of ±1 with (b + 1) / 2.")
        share = b.flatten(1).mean(1)
        if self.intercept and ((share == 0) | (share == 1)).any():
            raise InputError("a signal has only one class, so its intercept is infinite: set intercept=False.")

    def best_intercept(self, z: Tensor, b: Tensor) -> Tensor:
        z = z.flatten(1)
        share = b.flatten(1).mean(1)

        def newton(intercept: Tensor) -> Tensor:
            chance = torch.sigmoid(z + intercept[:, None])
            return (chance.mean(1) - share) / (chance * (1 - chance)).mean(1).clamp(min=1e-12)

        with torch.no_grad():  # Newton's method, kept inside a bracket
            low = share.logit() - z.amax(1)
            high = share.logit() - z.amin(1)
            intercept = share.logit() - z.mean(1)
            for _ in range(60):
                change = newton(intercept)
                done = change.abs() <= torch.finfo(z.dtype).eps ** 0.5
                if done.all():
                    break
                low = torch.where(change < 0, intercept, low)
                high = torch.where(change > 0, intercept, high)
                guess = intercept - change
                intercept = torch.where(done | ((low < guess) & (guess < high)), guess, (low + high) / 2)
        return intercept - newton(intercept).clamp(-1, 1)  # the last step carries the derivative

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        z = self.shifted(z, b)
        log_sigmoid = torch.nn.functional.logsigmoid
        return -total(b * log_sigmoid(z) + (1 - b) * log_sigmoid(-z))

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return torch.sigmoid(self.shifted(z, b)) - b

    def conjugate(self, u: Tensor, b: Tensor) -> Tensor:
        chance = (u + b).clamp(0, 1)
        return _infinite_outside(total(xlogy(chance, chance) + xlogy(1 - chance, 1 - chance)), chance, u, b)

    def second_derivative(self, z: Tensor, b: Tensor) -> Tensor:
        z = self.shifted(z, b)
        return (torch.sigmoid(z) * torch.sigmoid(-z)).clamp(min=LEAST_CURVATURE)


class Poisson(InterceptLoss):
    """Σ exp z − b·z + b·log b − b, for counts b: the log link, shifted so that a perfect fit costs 0.

    Args:
        intercept: Add an unpenalised offset to z. A solution then has it as `intercept`.
        offset: A known term that is added to z, such as the logarithm of each count's exposure.

    Examples:
        >>> np.exp(unfold.solve(unfold.Problem(np.eye(2), problems.Poisson(), lam=1), [5, 9]).x).round(2)
        array([4., 8.])
    """

    offset: Tensor | None = None

    def __init__(self, intercept: bool = False, offset: Any = None) -> None:
        super().__init__(intercept)
        self.offset = None if offset is None else constant(offset, "the offset")
        if self.offset is not None and self.offset.is_complex():
            raise InputError("the offset is complex: give a real one, such as the logarithm of the exposure.")

    def with_offset(self, z: Tensor) -> Tensor:
        offset = self.like(z).offset
        return z if offset is None else z + offset

    def shifted(self, z: Tensor, b: Tensor) -> Tensor:
        return self.with_offset(super().shifted(z, b))

    def check(self, b: Tensor) -> None:
        if b.is_complex() or (b < 0).any():
            raise InputError("the Poisson loss takes counts, and some are negative: use least squares for such data.")
        if self.intercept and (total(b) == 0).any():
            raise InputError("a signal has no counts, so its intercept is infinite: set intercept=False.")

    def stiffness(self, b: Tensor) -> Tensor:
        return b.flatten(1).amax(1).clamp(min=1)  # the curvature is the rate, which ends near the count

    def best_intercept(self, z: Tensor, b: Tensor) -> Tensor:
        return total(b).log() - self.with_offset(z).flatten(1).logsumexp(1)

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        z = self.shifted(z, b)
        excess = z - b.clamp(min=tiny(b)).log()  # in this form, large counts do not cancel
        return total(torch.where(b > 0, b * (torch.where(b > 0, excess, 0).expm1() - excess), z.exp()))

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return self.shifted(z, b).exp() - b

    def conjugate(self, u: Tensor, b: Tensor) -> Tensor:
        rate = (u + b).clamp(min=0)
        return _infinite_outside(
            total(xlogy(rate, rate) - xlogy(b, b) - u * self.with_offset(torch.ones_like(u))), rate, u, b
        )

    def second_derivative(self, z: Tensor, b: Tensor) -> Tensor:
        return self.shifted(z, b).exp().clamp(min=LEAST_CURVATURE)
