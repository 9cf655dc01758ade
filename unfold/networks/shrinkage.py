"""Shrinkages beyond the penalty's own prox. Masks are floats, since PyTorch's boolean ones are many times slower."""

from torch import Tensor


def _above(size: Tensor, level: Tensor) -> Tensor:
    return (size - level.detach()).sign().relu()


def select_support(v: Tensor, threshold: Tensor, kept: int) -> Tensor:
    """The soft threshold, except that the `kept` largest entries pass whole if they are above it."""
    size = v.detach().abs()
    cut = size.topk(kept, dim=1, sorted=False).values.amin(1, keepdim=True)
    return _above(size, threshold) * (v - threshold * (v.detach().sign() * _above(cut, size)))


def firm_threshold(v: Tensor, threshold: Tensor, knee: Tensor) -> tuple[Tensor, Tensor]:
    """0 under θ, v itself over knee·θ, and linear between. Also returns the sum of the slopes, for each signal."""
    size, slope = v.detach().abs(), knee / (knee - 1)
    whole = _above(size, knee * threshold)
    ramp = _above(size, threshold) - whole
    slopes = whole + slope * ramp
    return slopes * v - (slope * threshold) * (ramp * v.detach().sign()), slopes.sum(1, keepdim=True)
