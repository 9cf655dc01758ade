"""The two Krylov routines that operators share: conjugate gradients, and the largest eigenvalue by Lanczos."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfold.tensors import dot, norm, per_signal, tiny

Map = Callable[[Tensor], Tensor]
LANCZOS_STEPS = 32


def conjugate_gradients(apply: Map, residual: Tensor, steps: int, precondition: Map | None = None) -> Tensor:
    """So many steps from zero towards apply⁻¹(residual), for each signal. `apply` is Hermitian and positive."""
    floor = tiny(residual) ** 0.5
    direction = precondition(residual) if precondition else residual
    alignment = dot(residual, direction)
    solution = torch.zeros_like(direction)
    for step in range(1, steps + 1):
        curved = apply(direction)
        length = per_signal(alignment / (dot(direction, curved) + floor), direction)
        solution = solution + length * direction
        if step < steps:
            residual = residual - length * curved
            preconditioned = precondition(residual) if precondition else residual
            alignment_before = alignment
            alignment = dot(residual, preconditioned)
            direction = preconditioned + per_signal(alignment / (alignment_before + floor), direction) * direction
    return solution


def top_eigenvalue(apply: Map, start: Tensor) -> float:
    """Of a Hermitian, non-negative map, from below and to about 0.5%. `start` is a batch of one."""
    vector = start / norm(start)
    before = torch.zeros_like(vector)
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(LANCZOS_STEPS):
        image = apply(vector) - beside[-1] * before
        diagonal.append(dot(vector, image).item())
        image = image - diagonal[-1] * vector
        beside.append(norm(image).item())
        if not beside[-1] > 1e-5 * max(diagonal):  # the space is exhausted
            break
        before = vector
        vector = image / beside[-1]
    lower = torch.diag(torch.tensor(beside[1:-1], dtype=torch.float64, device="cpu"), -1)
    tridiagonal = lower + torch.diag(lower.new_tensor(diagonal))
    return torch.linalg.eigvalsh(tridiagonal)[-1].item()
