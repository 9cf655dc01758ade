"""Penalties h(x) with a closed-form prox. A problem multiplies them by its λ."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, check_count, check_positive, is_number
from unfold.problems.part import Part
from unfold.problems.transforms import OrthogonalTransform
from unfold.tensors import constant, energy, norm, per_signal, tiny, total


class Penalty(Part):
    """A convex function with a cheap prox. A subclass needs `value` and `prox`; the rest is optional."""

    #: Whether λ matters. It does not for constraints.
    uses_lam = True
    #: Whether `dual` is implemented.
    has_dual = False
    takes_complex = True

    def value(self, x: Tensor) -> Tensor:
        """One number for each signal."""
        raise NotImplementedError

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        """The x that minimises ½‖x − v‖² + t·value(x). `t` is one number, or one for each signal, and broadcasts."""
        raise NotImplementedError

    def warm_prox(self, v: Tensor, t: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The prox inside an iteration, where an inner solver may carry `memory` from one call to the next."""
        return self.prox(v, t), None

    def dual(self, v: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        """A scale s ≤ 1 at which the conjugate of λh is finite at s·v, and its value there."""
        raise NotImplementedError

    def check(self, shape: tuple[int, ...]) -> None:
        """Raise InputError for codes of a shape that the penalty cannot take."""


class Norm(Penalty):
    """A penalty whose conjugate is the indicator of a ball, which gives it a duality gap and a λ_max."""

    has_dual = True

    def dual_norm(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def dual(self, v: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        scale = lam / self.dual_norm(v).clamp(min=lam)
        return scale, torch.zeros_like(scale)


def shrink_factor(size: Tensor, t: Tensor) -> Tensor:
    """max(1 − t / size, 0), with a finite gradient at size 0."""
    return torch.relu(size - t) / size.clamp(min=tiny(size) ** 0.5)


def soft_threshold(v: Tensor, t: Tensor) -> Tensor:
    if v.is_complex():  # through the squared modulus, as that of abs has no gradient at subnormals
        return v * shrink_factor((v * v.conj()).real.clamp(min=tiny(v)).sqrt(), t)
    return v.detach().sign() * torch.relu(v.abs() - t)


def _check_broadcast(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    sides = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.dim() > len(shape) or any(side not in (1, wanted) for side, wanted in sides):
        raise InputError(f"{name} have shape {tuple(values.shape)}, but codes have {shape}: make them agree.")


def _weights(values: Any) -> Tensor:
    weights = constant(values, "the weights")
    if weights.is_complex() or (weights < 0).any():
        raise InputError("a weight is negative or complex: give weights of 0 or more.")
    return weights


class L1(Norm):
    """Σ wᵢ|xᵢ|, real or complex. With `nonnegative`, also the constraint x ≥ 0."""

    def __init__(self, weights: Any = 1.0, nonnegative: bool = False) -> None:
        self.weights, self.nonnegative = _weights(weights), nonnegative
        self.has_dual, self.takes_complex = bool((self.weights > 0).all()), not nonnegative

    def check(self, shape: tuple[int, ...]) -> None:
        _check_broadcast("the weights", self.weights, shape)

    def value(self, x: Tensor) -> Tensor:
        size = total(x.abs() * self.weights)
        return size.masked_fill((x < 0).flatten(1).any(1), math.inf) if self.nonnegative else size

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return torch.relu(v - t * self.weights) if self.nonnegative else soft_threshold(v, t * self.weights)

    def dual_norm(self, v: Tensor) -> Tensor:
        return ((v.relu() if self.nonnegative else v.abs()) / self.weights).flatten(1).amax(1)


class TransformL1(L1):
    """Σ wᵢ|(Tx)ᵢ| for an orthogonal transform T, such as DCT or Wavelet."""

    def __init__(self, transform: OrthogonalTransform, weights: Any = 1.0) -> None:
        if not isinstance(transform, OrthogonalTransform):
            raise InputError(f"{transform} is not orthogonal, so the prox has no closed form: use DCT or Wavelet.")
        super().__init__(weights)
        self.transform = transform

    def check(self, shape: tuple[int, ...]) -> None:
        super().check(shape)
        if shape != self.transform.input_shape:
            raise InputError(f"the transform is for shape {self.transform.input_shape}: make it for {shape}.")

    def value(self, x: Tensor) -> Tensor:
        return super().value(self.transform(x))

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return self.transform.adjoint(super().prox(self.transform(v), t))

    def dual_norm(self, v: Tensor) -> Tensor:
        return super().dual_norm(self.transform(v))


class ElasticNet(Penalty):
    """l1_ratio·‖x‖₁ + (1 − l1_ratio)·½‖x‖²."""

    has_dual = True

    def __init__(self, l1_ratio: float = 0.5) -> None:
        if not is_number(l1_ratio) or not 0 <= l1_ratio <= 1:
            raise InputError(f"l1_ratio is {l1_ratio!r}: give a number from 0 to 1.")
        self.l1_ratio = l1_ratio

    def value(self, x: Tensor) -> Tensor:
        return self.l1_ratio * total(x.abs()) + (1 - self.l1_ratio) * energy(x) / 2

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return soft_threshold(v, t * self.l1_ratio) / (1 + t * (1 - self.l1_ratio))

    def dual(self, v: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        if self.l1_ratio == 1:
            return L1().like(v).dual(v, lam)
        value = energy(torch.relu(v.abs() - lam * self.l1_ratio)) / (2 * lam * (1 - self.l1_ratio))
        return torch.ones_like(value), value


class SquaredL2(ElasticNet):
    """½‖x‖²."""

    def __init__(self) -> None:
        super().__init__(0.0)


class GroupLasso(Norm):
    """Σ w_g‖x_g‖₂. `groups` is the size of consecutive groups, or lists of indices that cover the code once."""

    def __init__(self, groups: int | Sequence[Sequence[int]], weights: Any = 1.0) -> None:
        self.weights = _weights(weights)
        self.has_dual = bool((self.weights > 0).all())
        self.size, self.labels = 0, None
        if is_number(groups):
            self.size = check_count("the group size", groups)
            return
        if not all(hasattr(group, "__len__") and len(group) for group in groups):  # type: ignore[union-attr]
            raise InputError("groups must be a size, or non-empty lists of indices such as [[0, 1], [2, 3]].")
        members = sorted((int(i), label) for label, group in enumerate(groups) for i in group)  # type: ignore[arg-type]
        indices = [index for index, _ in members]
        if len(set(indices)) < len(indices):
            raise InputError("the groups overlap, so the prox has no closed form: put each index in one group.")
        if indices != list(range(len(indices))):
            raise InputError("the groups leave out some indices: put each in a group, with weight 0 to leave it free.")
        self.labels, self.count = torch.tensor([label for _, label in members]), len(groups)  # type: ignore[arg-type]

    def check(self, shape: tuple[int, ...]) -> None:
        n = math.prod(shape)
        if n % self.size if self.labels is None else n != len(self.labels):
            raise InputError(f"the groups do not cover the {n} entries of a code exactly: change the groups.")
        _check_broadcast("the weights", self.weights, (n // self.size if self.labels is None else self.count,))

    def sizes(self, x: Tensor) -> Tensor:
        """The length of each group."""
        squares = (x.conj() * x).real.flatten(1)
        if self.labels is None:
            sums = squares.unflatten(1, (-1, self.size)).sum(2)
        else:
            sums = squares.new_zeros(x.shape[0], self.count).index_add(1, self.labels, squares)
        return torch.where(sums > 0, sums.clamp(min=tiny(x)).sqrt(), 0)

    def spread(self, by_group: Tensor) -> Tensor:
        """Each group's value at each of its entries."""
        return by_group.repeat_interleave(self.size, 1) if self.labels is None else by_group[:, self.labels]

    def value(self, x: Tensor) -> Tensor:
        return total(self.sizes(x) * self.weights)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v * self.spread(shrink_factor(self.sizes(v), t.reshape(-1, 1) * self.weights)).reshape(v.shape)

    def dual_norm(self, v: Tensor) -> Tensor:
        return (self.sizes(v) / self.weights).amax(1)


class NoPenalty(Penalty):
    """h = 0, with which FISTA is Nesterov's method."""

    uses_lam = False

    def value(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(len(x))

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v


class Box(NoPenalty):
    """The constraint lower ≤ x ≤ upper. A bound is a number, an array, or None."""

    takes_complex = False

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self.low, self.high = _bound(lower, -math.inf), _bound(upper, math.inf)
        if not (self.low <= self.high).all():
            raise InputError("the box is empty, or a bound is NaN: give lower bounds that are at most the upper ones.")

    def check(self, shape: tuple[int, ...]) -> None:
        _check_broadcast("the lower bounds", self.low, shape)
        _check_broadcast("the upper bounds", self.high, shape)

    def value(self, x: Tensor) -> Tensor:
        slack = 4 * torch.finfo(torch.float32).eps * x.abs()
        outside = (x + slack < self.low) | (x - slack > self.high)
        return super().value(x).masked_fill(outside.flatten(1).any(1), math.inf)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return torch.clamp(v, self.low, self.high)


def _bound(values: Any, default: float) -> Tensor:
    return torch.as_tensor(default if values is None else values, dtype=torch.float64).cpu().clone()


class Ball(NoPenalty):
    """The constraint ‖x‖₂ ≤ radius."""

    def __init__(self, radius: float = 1.0) -> None:
        self.radius = check_positive("radius", radius)

    def value(self, x: Tensor) -> Tensor:
        return super().value(x).masked_fill(norm(x) > self.radius * (1 + 1e-5), math.inf)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return v * per_signal(self.radius / norm(v).clamp(min=self.radius), v)
