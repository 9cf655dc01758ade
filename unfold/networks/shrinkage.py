"""Shrinkages beyond the penalty's own prox."""

import torch
from torch import Tensor

from unfold.problems.penalties import soft_threshold


def select_support(v: Tensor, threshold: Tensor, kept: int) -> Tensor:
    """The soft threshold, except that the `kept` largest entries pass whole if they are above it."""
    size = v.detach().abs()
    cut = size.topk(kept, dim=1).values[:, -1:]
    return torch.where((size >= cut) & (size > threshold), v, soft_threshold(v, threshold))


def firm_threshold(v: Tensor, threshold: Tensor, knee: Tensor) -> tuple[Tensor, Tensor]:
    """0 under θ, v itself over knee·θ, and linear between. Also returns the sum of the slopes, for each signal."""
    size, slope = v.abs(), knee / (knee - 1)
    passed = size > knee * threshold
    x = torch.where(passed, v, v.detach().sign() * slope * torch.relu(size - threshold))
    whole = passed.sum(1, keepdim=True)
    return x, whole + slope * ((size > threshold).sum(1, keepdim=True) - whole)
