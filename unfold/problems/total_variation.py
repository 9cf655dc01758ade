"""Total variation, with its prox by fast gradient projection on the dual (Beck and Teboulle 2009)."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfold.errors import InputError, check_count
from unfold.problems.penalties import Penalty
from unfold.tensors import cast, dot, energy, per_signal, tiny, total


def _padding(x: Tensor, axis: int, before: int, after: int) -> list[int]:
    return [0, 0] * (x.dim() - 1 - axis) + [before, after]


def _differences(x: Tensor) -> Tensor:
    """Forward differences along each axis, stacked on axis 1, with zeros at the far edge."""
    return torch.stack([pad(x.diff(dim=axis), _padding(x, axis, 0, 1)) for axis in range(1, x.dim())], 1)


def _divergence(field: Tensor) -> Tensor:
    """Minus the adjoint of `_differences`, for fields that are zero at the far edge."""
    first, *others = (part - part.roll(1, axis) for axis, part in enumerate(field.unbind(1), 1))
    return sum(others, first)


def _field_with_divergence(values: Tensor) -> Tensor:
    """The shortest field with this divergence, but for its mean. The DCT diagonalises that Poisson equation."""
    from scipy import fft

    axes = tuple(range(1, values.dim()))
    by_axis = [4 * np.sin(np.pi * np.arange(side) / (2 * side)) ** 2 for side in values.shape[1:]]
    eigenvalues = -np.sum(np.meshgrid(*by_axis, indexing="ij"), axis=0)
    eigenvalues.flat[0] = np.inf
    potential = fft.idctn(fft.dctn(values.numpy(), axes=axes) / eigenvalues, axes=axes)
    return _differences(torch.from_numpy(potential))


def _exact_prox(v: Tensor, t: Tensor) -> Tensor:
    """For real 1-D codes."""
    from unfold.kernels.threads import in_slices
    from unfold.kernels.total_variation import denoise_rows

    rows = np.ascontiguousarray(cast(v.cpu(), torch.float64).numpy())
    levels = np.full(len(rows), t.cpu().numpy().reshape(-1), float)
    x = np.empty_like(rows)
    in_slices(denoise_rows, [rows, levels, x], [], torch.get_num_threads())
    return torch.from_numpy(x).to(v.dtype).to(v.device)


def _has_exact_prox(v: Tensor, t: Tensor) -> bool:
    return v.dim() == 2 and not (v.is_complex() or v.requires_grad or t.requires_grad)


class TotalVariation(Penalty):
    """Σ‖∇x‖ for 1-D or 2-D codes, which makes them piecewise constant.

    Networks and named methods take `inner_iterations` steps on the prox's dual in each iteration, and carry that dual
    along. With no method named, `solve` is exact in one dimension. `prox` itself runs to convergence.

    Args:
        isotropic: Take each gradient's Euclidean length, and not its ℓ1 norm.
        inner_iterations: Steps on the dual in each iteration.

    Examples:
        >>> problem = unfold.Problem(np.eye(4), penalty=problems.TotalVariation(), lam=1)
        >>> unfold.solve(problem, [0.2, -0.2, 4.1, 3.9]).x.round(6)
        array([0.5, 0.5, 3.5, 3.5])
    """

    provable_gap = 5e-4

    def __init__(self, isotropic: bool = True, inner_iterations: int = 20) -> None:
        self.isotropic = isotropic
        self.inner_iterations = check_count("inner_iterations", inner_iterations)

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
        rate = 1 / (4 * (v.dim() - 1))
        radius = t.reshape(-1, *[1] * v.dim())
        ahead = dual
        for step in range(steps):
            moved = torch.add(ahead, _differences(v + _divergence(ahead)), alpha=rate)
            previous = dual
            dual = moved * (radius / torch.maximum(self._lengths(moved), radius))
            ahead = torch.add(dual, dual - previous, alpha=step / (step + 3))
        return dual

    def warm_prox(self, v: Tensor, t: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        radius = t.reshape(-1, *[1] * v.dim()).clamp(min=tiny(v) ** 0.5)
        start = torch.zeros_like(_differences(v)) if memory is None else memory * radius
        dual = self._ascend(v, radius, start, self.inner_iterations)
        return v + _divergence(dual), dual / radius

    def prox(self, v: Tensor, t: Tensor) -> Tensor:
        if _has_exact_prox(v, t):
            return _exact_prox(v, t)
        baseline = per_signal(v.flatten(1).mean(1), v)  # it would hide the gap below
        v = v - baseline
        t = t.reshape(-1)
        dual = torch.zeros_like(_differences(v))
        for _ in range(200):
            x = v + _divergence(dual)
            gap = t * self.value(x) - dot(_differences(x), dual)
            done = gap <= 16 * torch.finfo(v.dtype).eps * energy(v)
            if done.all():
                break
            dual = torch.where(per_signal(done, dual), dual, self._ascend(v, t, dual, 200))
        return baseline + v + _divergence(dual)

    def free(self, shape: tuple[int, ...]) -> Tensor:
        first = torch.zeros(shape, dtype=torch.bool)
        first.view(-1)[0] = True
        return first

    def directions(self, coefficients: Tensor) -> Tensor:
        return torch.ones_like(coefficients)  # the one free direction is the constant

    def dual_near(self, v: Tensor, lam: float, memory: Tensor | None) -> tuple[Tensor, Tensor]:
        """v is feasible if it is minus the divergence of a field that is nowhere longer than λ."""
        field = torch.zeros_like(_differences(v)) if memory is None else lam * memory
        field = field - _field_with_divergence(v + _divergence(field))
        scale = lam / self._lengths(field).flatten(1).amax(1).clamp(min=lam)
        return scale, torch.zeros_like(scale)


class ExactTotalVariation(TotalVariation):
    """The same penalty for a solver that is free to choose: its iterations take the exact prox where there is one."""

    provable_gap = Penalty.provable_gap

    def warm_prox(self, v: Tensor, t: Tensor, memory: Tensor | None) -> tuple[Tensor, Tensor | None]:
        return (_exact_prox(v, t), None) if _has_exact_prox(v, t) else super().warm_prox(v, t, memory)
