"""What a set of true codes is like: whether they are sparse, non-negative, smooth or of low rank."""

import torch
from torch import Tensor

from unfold.problems import L1, Mask, NuclearNorm, Operator, Penalty, TotalVariation
from unfold.tensors import energy

#: Codes are sparse if their largest entries, of this share, hold this share of their energy.
LARGEST, HELD = 0.25, 0.95
#: Neighbours that are correlated by more than this make a picture, not a sparse code.
SMOOTH = 0.8
#: Matrices are of low rank if this share of their singular values leaves under this share of their variance.
LOW_RANK, LEFT = 0.2, 7e-4


def is_sparse(codes: Tensor) -> bool:
    squares = codes.abs().square().flatten(1)
    largest = squares.topk(max(1, round(LARGEST * squares.shape[1])), 1).values
    return bool(largest.sum() >= HELD * squares.sum())


def is_smooth(codes: Tensor) -> bool:
    """Along every axis."""
    changes = [energy(codes.diff(dim=axis)).sum() for axis in range(1, codes.dim()) if codes.shape[axis] > 4]
    return bool(changes) and bool(max(changes) < 2 * (1 - SMOOTH) * energy(codes).sum())


def is_picture(codes: Tensor) -> bool:
    """Whether they are made of regions, and not of spikes. Those may lie on an empty background."""
    return is_smooth(codes) and not (is_sparse(codes) and (codes != 0).float().mean() < 0.05)


def is_low_rank(codes: Tensor) -> bool:
    if codes.dim() != 3 or min(codes.shape[1:]) < 8 or is_sparse(codes):
        return False
    tail = torch.linalg.svdvals(codes)[:, round(LOW_RANK * min(codes.shape[1:])) :]
    return bool(tail.square().sum() < LEFT * energy(codes - codes.mean()).sum())


def are_nonnegative(codes: Tensor) -> bool:
    return not codes.is_complex() and bool((codes >= 0).all())


def penalty_for(codes: Tensor, operator: Operator) -> Penalty:
    """The classical penalty that suits them best."""
    if isinstance(operator, Mask) and is_low_rank(codes):
        return NuclearNorm()
    if codes.dim() <= 3 and is_picture(codes):
        return TotalVariation(inner_iterations=4)
    return L1(nonnegative=are_nonnegative(codes))
