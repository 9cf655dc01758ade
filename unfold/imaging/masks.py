"""Knows the operators that pick pixels, however they are given."""

from typing import TypeGuard

import torch
from torch import Tensor

from unfold.problems import Mask, Operator

#: Single precision is good to this.
ROUNDING = 1e-4


def picks_pixels(operator: Operator) -> TypeGuard[Mask]:
    """Anscombe's transform of its measurements is then that of the image."""
    return type(operator) is Mask and bool(((operator.mask == 0) | (operator.mask == 1)).all())


def as_mask(operator: Operator, b: Tensor) -> tuple[Operator, Tensor]:
    """The same problem with a `Mask`, if AᵀA is one, as for rows of the identity. Others stay as they are."""
    if b.is_complex() or isinstance(operator, Mask):
        return operator, b
    given = operator.like(b)
    probe = 1 + torch.rand(1, *operator.input_shape, dtype=b.dtype, generator=torch.Generator().manual_seed(0))
    gains = (given.adjoint(given(probe)) / probe)[0]
    known = gains.abs() > 0.5
    if not (known.any() and (gains - known.to(gains)).abs().max() < ROUNDING):
        return operator, b
    return Mask(known.numpy()), given.adjoint(b[None])[0] * known
