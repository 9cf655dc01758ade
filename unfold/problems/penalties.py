"""Penalties h(x) with a closed-form prox. A problem multiplies them by its λ."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, check_count, is_number
from unfold.problems.part import Part
from unfold.problems.transforms import OrthogonalTransform
from unfold.tensors import constant, energy, tiny, total


class Penalty(Part):
    """A convex function with a cheap prox. A subclass needs `value` and `prox`; the rest is optional.

    Its constructor's arguments are its own. A model file stores them, so they must be numbers, text or arrays.

    Examples:
        >>> class PositivePart(problems.Penalty):
        ...     def value(self, x):
        ...         return x.relu().sum(1)
        ...
        ...     def prox(self, v, t):
        ...         return v - v.relu().minimum(t)
        >>> unfold.solve(unfold.Problem(np.eye(2), penalty=PositivePart(), lam=1), [3.0, -3.0]).x.round(6)
        array([ 2., -3.])
    """

    #: Whether λ matters. It does not for constraints.
    uses_lam = True
    #: Whether `dual` alone gives a duality gap, which it cannot where the penalty leaves directions `free`.
    has_dual = False
    #: Whether it is a sum over the entries, so that each may take a step of its own length.
    separable = False
    #: A gap that solvers can be expected to prove in about the time that their iterates take to settle.
    provable_gap = 1e-6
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

    def dual_near(self, v: Tensor, lam: float, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """`dual`, with the help of the memory that `warm_prox` has left."""
        return self.dual(v, lam)

    def free(self, shape: tuple[int, ...]) -> Tensor:
        """The coefficients that can grow without bound at no cost. `dual` takes v to have no part along them."""
        return torch.zeros(shape, dtype=torch.bool)

    def directions(self, coefficients: Tensor) -> Tensor:
        """The codes that such coefficients stand for."""
        return coefficients

    def open_sides(self, x: Tensor) -> Tensor:
        """±1 for a free coefficient that is at a bound and can move only that way, and 0 for the others."""
        return torch.zeros_like(x.real)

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


def check_broadcast(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    sides = zip(reversed(values.shape), reversed(shape), strict=False)
    if values.dim() > len(shape) or any(side not in (1, wanted) for side, wanted in sides):
        raise InputError(f"{name} have shape {tuple(values.shape)}, but codes have {shape}: make them agree.")


def _weights(values: Any) -> Tensor:
    weights = constant(values, "the weights")
    if weights.is_complex() or (weights < 0).any():
        raise InputError("a weight is negative or complex: give weights of 0 or more.")
    return weights


def _per_weight(sizes: Tensor, weights: Tensor) -> Tensor:
    """The largest size over its weight, among those that have one."""
    return torch.where(weights > 0, sizes / weights, 0).flatten(1).amax(1)


class L1(Norm):
    """Σ wᵢ|xᵢ|, real or complex.

    Args:
        weights: A number, or an array that broadcasts to a code. An entry of weight 0 is not penalised.
        nonnegative: Also require x ≥ 0.

    Raises:
        InputError: A weight is negative.

    Examples:
        >>> penalty = problems.L1([1, 0, 1], nonnegative=True)
        >>> unfold.solve(unfold.Problem(np.eye(3), penalty=penalty, lam=1), [3.0, 3.0, -3.0]).x
        array([2., 3., 0.])
    """

    separable = True

    def __init__(self, weights: Any = 1.0, nonnegative: bool = False) -> None:
        self.weights = _weights(weights)
        self.nonnegative = nonnegative
        self.has_dual = bool((self.weights > 0).all())
        self.takes_complex = not nonnegative

    def check(self, shape: tuple[int, ...]) -> None:
        check_broadcast("the weights", self.weights, shape)

    def value(self, x: Tensor) -> Tensor:
        size = total(x.abs() * self.weights)
        return size.masked_fill((x < 0).flatten(1).any(1), math.inf) if self.nonnegative else size

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return torch.relu(v - t * self.weights) if self.nonnegative else soft_threshold(v, t * self.weights)

    def dual_norm(self, v: Tensor) -> Tensor:
        return _per_weight(v.relu() if self.nonnegative else v.abs(), self.weights)

    def free(self, shape: tuple[int, ...]) -> Tensor:
        return (self.weights == 0).expand(shape)

    def open_sides(self, x: Tensor) -> Tensor:
        return (x == 0).to(x.dtype) if self.nonnegative else super().open_sides(x)


class TransformL1(L1):
    """Σ wᵢ|(Tx)ᵢ| for an orthogonal transform T.

    Args:
        transform: A `DCT` or a `Wavelet`, of the codes' shape.
        weights: A number, or an array that broadcasts to the coefficients.

    Raises:
        InputError: The transform is not orthogonal, or a weight is negative.

    Examples:
        >>> penalty = problems.TransformL1(problems.DCT((4,)))
        >>> unfold.solve(unfold.Problem(np.eye(4), penalty=penalty, lam=1), [2.1, 1.9, 2.1, 1.9]).x.round(3)
        array([1.5, 1.5, 1.5, 1.5])
    """

    separable = False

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

    def directions(self, coefficients: Tensor) -> Tensor:
        return self.transform.adjoint(coefficients)


class ElasticNet(Penalty):
    """l1_ratio·‖x‖₁ + (1 − l1_ratio)·½‖x‖².

    Args:
        l1_ratio: From 0 to 1.
        nonnegative: Also require x ≥ 0.

    Examples:
        >>> unfold.solve(unfold.Problem(np.eye(2), penalty=problems.ElasticNet(0.5), lam=2), [3.0, 0.5]).x.round(6)
        array([1., 0.])
    """

    has_dual = True
    separable = True

    def __init__(self, l1_ratio: float = 0.5, nonnegative: bool = False) -> None:
        if not is_number(l1_ratio) or not 0 <= l1_ratio <= 1:
            raise InputError(f"l1_ratio is {l1_ratio!r}: give a number from 0 to 1.")
        self.l1_ratio = l1_ratio
        self.l1 = L1(nonnegative=nonnegative)
        self.takes_complex = not nonnegative

    def value(self, x: Tensor) -> Tensor:
        l1 = self.l1.like(x).value(x)
        return torch.where(l1.isinf(), l1, self.l1_ratio * l1) + (1 - self.l1_ratio) * energy(x) / 2

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return self.l1.like(v).prox(v, t * self.l1_ratio) / (1 + t * (1 - self.l1_ratio))

    def dual(self, v: Tensor, lam: float) -> tuple[Tensor, Tensor]:
        if self.l1_ratio == 1:
            return self.l1.like(v).dual(v, lam)
        size = v if self.l1.nonnegative else v.abs()
        value = energy(torch.relu(size - lam * self.l1_ratio)) / (2 * lam * (1 - self.l1_ratio))
        return torch.ones_like(value), value


class SquaredL2(ElasticNet):
    """½‖x‖², which makes ridge regression. It takes no arguments.

    Examples:
        >>> unfold.solve(unfold.Problem(np.eye(2), penalty=problems.SquaredL2(), lam=1), [2.0, 4.0]).x.round(6)
        array([1., 2.])
    """

    def __init__(self) -> None:
        super().__init__(0.0)


def _index_lists(groups: Any) -> list[list[int]]:
    """Each group's indices, from those lists themselves or from one label for each entry."""
    items = groups.tolist() if hasattr(groups, "tolist") else groups
    if isinstance(items, Sequence) and items and not isinstance(items, str):
        if all(is_number(item) and item == int(item) for item in items):
            by_label: dict[int, list[int]] = {int(label): [] for label in sorted(items)}
            for index, label in enumerate(items):
                by_label[int(label)].append(index)
            return list(by_label.values())
        if all(hasattr(item, "__len__") and len(item) and not isinstance(item, str) for item in items):
            return list(items)
    raise InputError("groups must be a size, a whole-number label for each entry, or lists such as [[0, 1], [2, 3]].")


class GroupLasso(Norm):
    """Σ w_g‖x_g‖₂, which makes whole groups of entries zero.

    Args:
        groups: The size of consecutive groups, a label for each entry, or lists of indices that cover the code once.
        weights: A number, or one for each group, in the order of the lists or of the sorted labels.

    Raises:
        InputError: The groups overlap, or leave an entry out.

    Examples:
        >>> problem = unfold.Problem(np.eye(4), penalty=problems.GroupLasso([7, 7, 9, 9]), lam=2.5)
        >>> unfold.solve(problem, [3.0, 4.0, 1.0, 1.0]).x.round(3)
        array([1.5, 2. , 0. , 0. ])
    """

    def __init__(self, groups: Any, weights: Any = 1.0) -> None:
        self.weights = _weights(weights)
        self.has_dual = bool((self.weights > 0).all())
        self.size = 0
        self.labels = None
        if is_number(groups):
            self.size = check_count("the group size", groups)
            return
        groups = _index_lists(groups)
        members = sorted((int(index), label) for label, group in enumerate(groups) for index in group)
        indices = [index for index, _ in members]
        if len(set(indices)) < len(indices):
            raise InputError("the groups overlap, so the prox has no closed form: put each index in one group.")
        if indices != list(range(len(indices))):
            raise InputError("the groups leave out some indices: put each in a group, with weight 0 to leave it free.")
        self.labels = torch.tensor([label for _, label in members])
        self.count = len(groups)

    def check(self, shape: tuple[int, ...]) -> None:
        n = math.prod(shape)
        if n % self.size if self.labels is None else n != len(self.labels):
            raise InputError(f"the groups do not cover the {n} entries of a code exactly: change the groups.")
        check_broadcast("the weights", self.weights, (n // self.size if self.labels is None else self.count,))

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
        return _per_weight(self.sizes(v), self.weights)

    def free(self, shape: tuple[int, ...]) -> Tensor:
        count = math.prod(shape) // self.size if self.labels is None else self.count
        return self.spread((self.weights == 0).expand(1, count)).reshape(shape)
