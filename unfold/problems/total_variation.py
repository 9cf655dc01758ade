"""Total variation, with its prox by fast gradient projection on the dual (Beck and Teboulle 2009)."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.errors import InputError, check_count
from unfold.problems.penalties import Penalty
from unfold.tensors import dot, energy, per_signal, tiny, total


def _padding(x: Tensor, axis: int, before: int, after: int) -> list[int]:
    return [0, 0] * (x.dim() - 1 - axis) + [before, after]


def _differences(x: Tensor) -> Tensor:
    """Forward differences along each axis, stacked on axis 1, with zeros at the far edge."""
    return torch.stack([pad(x.diff(dim=axis), _padding(x, axis, 0, 1)) for axis in range(1, x.dim())], 1)


def _divergence(field: Tensor) -> Tensor:
    """Minus the adjoint of `_differences`, for fields that are zero at the far edge."""
    first, *others = (part - part.roll(1, axis) for axis, part in enumerate(field.unbind(1), 1))
    return sum(others, first)


class TotalVariation(Penalty):
    """Σ‖∇x‖ for 1-D or 2-D codes: the Euclidean length of each gradient if `isotropic`, else its ℓ1 norm.

    Solvers and networks take `inner_iterations` steps on the dual in each iteration, and carry the dual along.
    `prox` itself runs to convergence.
    """

    def __init__(self, isotropic: bool = True, inner_iterations: int = 20) -> None:
        self.isotropic, self.inner_iterations = isotropic, check_count("inner_iterations", inner_iterations)

    def check(self, shape: tuple[int, ...]) -> None:
        if len(shape) not in (1, 2):
            raise InputError(f"total variation is for 1-D and 2-D codes, not shape {shape}: reshape them.")

    def _lengths(self, field: Tensor) -> Tensor:
        squares = (field.conj() * field).real
        return (squares.sum(1, keepdim=True) if self.isotropic else squares).clamp(min=tiny(field)).sqrt()

    def value(self, x: Tensor) -> Tensor:
        return total(self._lengths(_differences(x)))

    def _ascend(self, v: Tensor, t: Tensor, dual: Tensor, steps: int) -> Tensor:
        """Accelerated steps on a dual whose vectors are at most `t` long."""
        rate, radius, ahead = 1 / (4 * (v.dim() - 1)), t.reshape(-1, *[1] * v.dim()), dual
        for step in range(steps):
            moved = torch.add(ahead, _differences(v + _divergence(ahead)), alpha=rate)
            previous, dual = dual, moved * (radius / torch.maximum(self._lengths(moved), radius))
            ahead = torch.add(dual, dual - previous, alpha=step / (step + 3))
        return dual

    def warm_prox(self, v: Tensor, t: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        radius = t.reshape(-1, *[1] * v.dim()).clamp(min=tiny(v) ** 0.5)
        start = torch.zeros_like(_differences(v)) if memory is None else memory * radius
        dual = self._ascend(v, radius, start, self.inner_iterations)
        return v + _divergence(dual), dual / radius

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        dual, t = torch.zeros_like(_differences(v)), t.reshape(-1)
        for _ in range(200):
            x = v + _divergence(dual)
            gap = t * self.value(x) - dot(_differences(x), dual)
            done = gap <= 16 * torch.finfo(v.dtype).eps * energy(v)
            if done.all():
                break
            dual = torch.where(per_signal(done, dual), dual, self._ascend(v, t, dual, 200))
        return v + _divergence(dual)
