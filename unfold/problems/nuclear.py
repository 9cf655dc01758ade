"""The nuclear norm, and a singular value threshold whose gradient is finite everywhere."""

from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.problems.penalties import Norm


class _SingularValueThreshold(torch.autograd.Function):
    """Differentiates the whole map by divided differences. The SVD's own gradient is infinite at repeated values."""

    @staticmethod
    def forward(ctx: Any, v: Tensor, t: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(v.nan_to_num(), full_matrices=False)
        shrunk = torch.relu(values - t[:, None])
        ctx.save_for_backward(left, values, right, shrunk)
        return (left * shrunk[:, None]) @ right + 0 * v  # the last term passes a diverged input's NaN on

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        left, values, right, shrunk = ctx.saved_tensors
        gradient = gradients[0]
        kept = shrunk > 0

        def ratio(top: Tensor, bottom: Tensor) -> Tensor:
            return torch.where(bottom != 0, top / bottom, 0)

        rows = (slice(None), slice(None), None)
        columns = (slice(None), None)
        symmetric = ratio(shrunk[rows] - shrunk[columns], values[rows] - values[columns])
        symmetric = symmetric.masked_fill(kept[rows] & kept[columns], 1)
        skew = ratio(shrunk[rows] + shrunk[columns], values[rows] + values[columns])
        factor = ratio(shrunk, values)
        on_left = left.mH @ gradient
        on_right = gradient @ right.mH
        core = on_left @ right.mH
        inside = left @ (symmetric * (core + core.mH) / 2 + skew * (core - core.mH) / 2) @ right
        outside = ((on_right - left @ core) * factor[columns]) @ right + (left * factor[columns]) @ (
            on_left - core @ right
        )
        return inside + outside, -(core.diagonal(dim1=1, dim2=2).real * kept).sum(1)


class NuclearNorm(Norm):
    """The sum of the singular values of a code that is a matrix, which makes it low in rank. It takes no arguments.

    Examples:
        >>> problem = unfold.Problem(problems.Mask(np.ones((2, 2))), penalty=problems.NuclearNorm(), lam=1)
        >>> int(np.linalg.matrix_rank(unfold.solve(problem, np.diag([3.0, 0.5])).x))
        1
    """

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2:
            raise InputError(f"the nuclear norm needs matrices, but codes have shape {shape}: use a 2-D operator.")

    def value(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(x.nan_to_num()).sum(1)

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        return _SingularValueThreshold.apply(v, t.reshape(-1).expand(len(v)))

    def dual_norm(self, v: Tensor) -> Tensor:
        return torch.linalg.svdvals(v.nan_to_num())[:, 0]
