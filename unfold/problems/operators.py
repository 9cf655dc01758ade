"""Linear operators: the interface, explicit matrices, masks and composition."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.part import Part
from unfold.tensors import constant

ROUNDING_MARGIN = 1 + 1e-12


class Operator(Part):
    """A linear map on batches, from (batch, *input_shape) to (batch, *output_shape)."""

    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    #: Whether it gives complex output for real input.
    is_complex: bool = False

    def __call__(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def squared_norm(self) -> float | None:
        """An upper bound on ‖A‖₂², or None if there is none, in which case solvers backtrack."""
        return None

    def __matmul__(self, inner: "Operator") -> "Composition":
        return Composition(self, inner)


def matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix, where either may be complex."""
    if rows.is_complex() == matrix.is_complex():
        return rows @ matrix
    if rows.is_complex():
        return torch.complex(rows.real @ matrix, rows.imag @ matrix)
    return rows.to(matrix.dtype) @ matrix


class Dense(Operator):
    """An m×n matrix. With `shape`, the codes have that shape and are flattened before the product."""

    def __init__(self, matrix: Any, shape: tuple[int, ...] | None = None) -> None:
        self.matrix = constant(matrix, "the dictionary")
        if self.matrix.dim() != 2 or 0 in self.matrix.shape:
            raise InputError(f"the dictionary has shape {tuple(self.matrix.shape)}: give an m×n matrix.")
        if not self.matrix.any():
            raise InputError("the dictionary is all zeros: give one with a nonzero column.")
        m, n = self.matrix.shape
        self.input_shape, self.output_shape = tuple(shape or (n,)), (m,)
        if math.prod(self.input_shape) != n:
            raise InputError(f"codes of shape {shape} do not fit {n} columns: give a shape with {n} entries.")
        self.is_complex = self.matrix.is_complex()

    def __call__(self, x: Tensor) -> Tensor:
        return matmul(x.flatten(1), self.matrix.T)

    def adjoint(self, y: Tensor) -> Tensor:
        return matmul(y, self.matrix.conj()).unflatten(1, self.input_shape)

    def squared_norm(self) -> float:
        return self.original._top_eigenvalue * ROUNDING_MARGIN

    @cached_property
    def _top_eigenvalue(self) -> float:
        wide = self.matrix if self.matrix.shape[0] <= self.matrix.shape[1] else self.matrix.mH
        return torch.linalg.eigvalsh(wide @ wide.mH)[-1].item()

    def svd(self) -> tuple[Tensor, Tensor, Tensor]:
        """U, s and Vᵀ in double precision, without the directions that are zero to single precision."""
        left, values, right = torch.linalg.svd(self.original.matrix, full_matrices=False)
        kept = values > 1e-6 * values[0]
        return left[:, kept], values[kept], right[kept]


class Mask(Operator):
    """Keeps the entries where `mask` is 1 and zeroes the others. Other values act as weights."""

    def __init__(self, mask: Any) -> None:
        self.mask = constant(mask, "the mask")
        if self.mask.is_complex() or self.mask.dim() == 0 or not self.mask.any():
            raise InputError("the mask keeps nothing, or is not a real array: give 1 for kept entries and 0 elsewhere.")
        self.input_shape = self.output_shape = tuple(self.mask.shape)

    def __call__(self, x: Tensor) -> Tensor:
        return x * self.mask

    def adjoint(self, y: Tensor) -> Tensor:
        return y * self.mask

    def squared_norm(self) -> float:
        return self.original.mask.abs().max().item() ** 2


class Crop(Operator):
    """Removes `margin` entries from both ends of every axis."""

    def __init__(self, shape: tuple[int, ...], margin: int) -> None:
        self.input_shape, self.margin = tuple(shape), margin
        self.output_shape = tuple(side - 2 * margin for side in shape)
        if margin < 0 or min(self.output_shape) < 1:
            raise InputError(f"a margin of {margin} does not fit the shape {tuple(shape)}: give a smaller one.")

    def __call__(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, [-self.margin] * 2 * len(self.input_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.nn.functional.pad(y, [self.margin] * 2 * len(self.input_shape))

    def squared_norm(self) -> float:
        return 1.0


class Composition(Operator):
    """outer(inner(x)), also written `outer @ inner`."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.input_shape != inner.output_shape:
            raise InputError(
                f"{outer} takes shape {outer.input_shape}, but {inner} gives {inner.output_shape}: make them agree."
            )
        self.outer, self.inner = outer, inner
        self.input_shape, self.output_shape = inner.input_shape, outer.output_shape
        self.is_complex = outer.is_complex or inner.is_complex

    def __call__(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def squared_norm(self) -> float | None:
        outer, inner = self.outer.squared_norm(), self.inner.squared_norm()
        return None if outer is None or inner is None else outer * inner
