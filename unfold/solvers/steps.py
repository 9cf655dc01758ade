"""Step rules: fixed, or found by backtracking for each signal."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.errors import InputError, check_positive
from unfold.problems import Problem
from unfold.solvers.state import State
from unfold.tensors import dot, energy, per_signal

BACKTRACKING = "backtracking"


class Step(NamedTuple):
    x: Tensor
    z: Tensor
    size: Tensor
    memory: Tensor | None


def fixed_size(problem: Problem, step: float | str | None, accelerated: bool) -> float | None:
    """The step to use throughout, or None to backtrack. A step that can diverge is refused."""
    if step == BACKTRACKING:
        return None
    lipschitz = problem.lipschitz
    if step is None:
        return None if lipschitz is None else 1 / lipschitz
    size = check_positive("step", step)
    if lipschitz is None:
        raise InputError(f"{problem.loss} on {problem.operator} has no known L, so no fixed step is safe: omit step.")
    if size * lipschitz > 1 + 1e-6 if accelerated else size * lipschitz >= 2 - 1e-9:
        limit = f"at most 1/L = {1 / lipschitz:.6g}" if accelerated else f"under 2/L = {2 / lipschitz:.6g}"
        raise InputError(
            f"step is {size:.6g}, with which {'FISTA' if accelerated else 'ISTA'} can diverge: give {limit}."
        )
    return size


def generous_size(problem: Problem, z: Tensor, b: Tensor) -> Tensor:
    """A first step for backtracking: far too long, but in the operator's scale."""
    direction = problem.gradient(z, b)
    direction = direction / per_signal(direction.abs().flatten(1).amax(1), direction)
    size = 1024 * energy(direction) / energy(problem.operator(direction))
    return torch.where(size.isfinite(), size, 1)


def proximal_step(problem: Problem, y: Tensor, gradient: Tensor, size: Tensor, memory: Tensor | None) -> Step:
    length = per_signal(size, y)
    x, memory = problem.penalty.warm_prox(y - length * gradient, length * problem.lam, memory)
    return Step(x, problem.operator(x), size, memory)


def backtracked_step(problem: Problem, state: State, gradient: Tensor) -> Step:
    """Halve each signal's step until the loss lies under its quadratic model."""
    value = problem.loss.value(state.z_at_y, state.b)
    eps = torch.finfo(state.step.dtype).eps
    # Without slack for rounding, in the value and in the prediction, the step collapses after convergence.
    sensitivity = dot(problem.loss.gradient(state.z_at_y, state.b).abs(), state.z_at_y.abs())
    slack = 16 * eps * (value.abs() + sensitivity)
    negligible = (16 * eps) ** 2 * energy(state.y)
    size = state.step
    for _ in range(200):
        step = proximal_step(problem, state.y, gradient, size, state.memory)
        move = step.x - state.y
        model = value + dot(gradient, move) + energy(move) / (2 * size)
        accepted = (problem.loss.value(step.z, state.b) <= model + slack) | (energy(move) <= negligible)
        if accepted.all():
            break
        size = torch.where(accepted, size, size / 2)
    return step
