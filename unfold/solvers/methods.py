"""ISTA, FISTA and their variants, as one endless iterator of states."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from unfold.errors import InputError, check_choice, choose
from unfold.problems import Problem
from unfold.solvers.momentum import Nesterov, StronglyConvex, next_t
from unfold.solvers.state import State
from unfold.solvers.steps import backtracked_step, fixed_size, generous_size, proximal_step
from unfold.tensors import dot, per_signal


@dataclass(frozen=True, kw_only=True)
class Method:
    """x₊ = prox(y − step·∇g(y)), then y = x₊ + β(x₊ − x). The options combine freely.

    momentum: `Nesterov()`, `Nesterov(damping)`, `StronglyConvex(mu)`, or None for ISTA.
    restart: drop the momentum when it points uphill ("gradient") or the objective rises ("objective").
    monotone: keep the better of x₊ and x (Beck and Teboulle's MFISTA).
    step: a number, "backtracking", or None for 1/L where L is known and backtracking where it is not.
    """

    momentum: Nesterov | StronglyConvex | None = field(default_factory=Nesterov)
    restart: str | None = None
    monotone: bool = False
    step: float | str | None = None

    def __post_init__(self) -> None:
        if self.restart is not None:
            check_choice("restart", self.restart, "gradient", "objective")


METHODS = {
    "ista": Method(momentum=None),
    "fista": Method(),
    "fista_restart": Method(restart="gradient"),
    "fista_restart_objective": Method(restart="objective"),
    "fista_monotone": Method(monotone=True),
    "fista_damped": Method(momentum=Nesterov(damping=0.95)),
}


def as_method(method: str | Method) -> Method:
    return method if isinstance(method, Method) else choose("solver", method, METHODS)


def step_size(problem: Problem, method: Method) -> float | None:
    """The method's fixed step on this problem, or None where it backtracks."""
    lipschitz = problem.lipschitz
    if isinstance(method.momentum, StronglyConvex) and lipschitz and method.momentum.mu > lipschitz * (1 + 1e-6):
        raise InputError(f"mu is {method.momentum.mu:.6g}, above L = {lipschitz:.6g}: give the least curvature.")
    return fixed_size(problem, method.step, accelerated=method.momentum is not None)


def start(problem: Problem, method: Method, b: Tensor, x: Tensor | None = None) -> State:
    problem = problem.like(b)
    x = problem.zeros(b) if x is None else x
    z, ones, size = problem.operator(x), b.real.new_ones(len(b)), step_size(problem, method)
    step = generous_size(problem, z, b) if size is None else ones * size
    objective = problem.objective(x, b, z) if method.monotone or method.restart == "objective" else None
    return State(b, x, x, z, z, step, ones, torch.zeros_like(x), torch.zeros_like(x), objective)


def iterate(problem: Problem, method: Method, state: State) -> Iterator[State]:
    """The states after `state`, without end."""
    problem, backtrack = problem.like(state.b), step_size(problem, method) is None
    while True:
        state = _advance(problem, method, state, backtrack)
        yield state


def states(problem: Problem, solver: str, b: Tensor) -> Iterator[State]:
    """A named method's states from zero on, without end."""
    return iterate(problem, METHODS[solver], start(problem, METHODS[solver], b))


def _advance(problem: Problem, method: Method, state: State, backtrack: bool) -> State:
    gradient = problem.gradient(state.z_at_y, state.b)
    if backtrack:
        x, z, step, memory = backtracked_step(problem, state, gradient)
    else:
        x, z, step, memory = proximal_step(problem, state.y, gradient, state.step, state.memory)
    residual, change, objective = x - state.y, x - state.x, None
    rose = restart = torch.zeros_like(step, dtype=torch.bool)
    if state.objective is not None:
        objective = problem.objective(x, state.b, z)
        rose = objective > state.objective + 4 * torch.finfo(step.dtype).eps * state.objective.abs()
    if method.restart:
        restart = dot(residual, change) < 0 if method.restart == "gradient" else rose

    t, y, z_at_y = torch.where(restart, 1, state.t), x, z
    if method.momentum is not None:
        beta = torch.where(restart, 0, method.momentum(t, step))
        if method.monotone:  # a rejected step still draws y towards itself, by tₖ / tₖ₊₁ from the old x
            beta = torch.where(rose, torch.where(restart, -1, t / next_t(t) - 1), beta)
        y, z_at_y = x + per_signal(beta, x) * change, z + per_signal(beta, z) * (z - state.z)
    if method.monotone:
        assert objective is not None and state.objective is not None
        x, z = torch.where(per_signal(rose, x), state.x, x), torch.where(per_signal(rose, z), state.z, z)
        objective = torch.where(rose, state.objective, objective)
    return State(state.b, x, y, z, z_at_y, step, next_t(t), residual, change, objective, memory)
