"""Shrinkages beyond the penalty's own prox. Masks are floats, since PyTorch's boolean ones are many times slower."""

from torch import Tensor

from unfold.problems import Problem
from unfold.problems.problem import is_nonnegative, l1_weights
from unfold.tensors import rms, tiny


def _above(size: Tensor, level: Tensor) -> Tensor:
    return (size - level.detach()).sign().relu()


def _phase(v: Tensor) -> Tensor:
    """The sign. That of a complex number has a gradient."""
    return v / ((v * v.conj()).real + tiny(v) ** 0.5).sqrt() if v.is_complex() else v.detach().sign()


def divergence(slopes: Tensor, x: Tensor, v: Tensor) -> Tensor:
    """Of a shrinkage from v to x, for each signal. A complex one also has a slope across its radius, |x|/|v|."""
    if v.is_complex():
        slopes = (slopes + x.detach().abs() / (v.detach().abs() + tiny(v))) / 2
    return slopes.sum(1, keepdim=True)


def _allowed(problem: Problem, v: Tensor) -> Tensor:
    return v.relu() if is_nonnegative(problem) else v


def select_support(problem: Problem, v: Tensor, threshold: Tensor, kept: int | Tensor) -> Tensor:
    """The soft threshold, except that the `kept` largest entries pass whole if they are above it.

    `kept` is at least 1: one number, or a column with one for each signal.
    """
    v = _allowed(problem, v)
    threshold = threshold * l1_weights(problem)
    size = v.detach().abs()
    if isinstance(kept, int):
        cut = size.topk(kept, dim=1, sorted=False).values.amin(1, keepdim=True)
    else:
        cut = size.topk(size.shape[1], dim=1).values.gather(1, kept - 1)
    is_shrunk = _above(cut, size)
    return _above(size, threshold) * (v - threshold * (_phase(v) * is_shrunk))


def threshold_by_noise(problem: Problem, z: Tensor, multiple: Tensor) -> Tensor:
    """A multiple of each signal's rms(z), in the proportions of the penalty's weights."""
    weights = l1_weights(problem)
    return multiple * rms(z / weights) * weights if weights.dim() else multiple * rms(z)


def firm_threshold(problem: Problem, v: Tensor, threshold: Tensor, knee: Tensor) -> tuple[Tensor, Tensor]:
    """0 under θ, v itself over knee·θ, and linear between. Also returns the sum of the slopes, for each signal."""
    v = _allowed(problem, v)
    size = v.detach().abs()
    ramp_slope = knee / (knee - 1)
    is_whole = _above(size, knee * threshold)
    is_on_ramp = _above(size, threshold) - is_whole
    slopes = is_whole + ramp_slope * is_on_ramp
    x = slopes * v - (ramp_slope * threshold) * (is_on_ramp * _phase(v))
    return x, divergence(slopes, x, v)
