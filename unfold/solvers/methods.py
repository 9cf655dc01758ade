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
    """A variant of FISTA: x₊ = prox(y − step·∇g(y)), then y = x₊ + β(x₊ − x). The options combine freely.

    Args:
        momentum: `Nesterov()`, `Nesterov(damping)`, `StronglyConvex(mu)`, or None for ISTA.
        restart: Drop the momentum when it points uphill ("gradient"), or when the objective rises ("objective").
        monotone: Keep the better of x₊ and x, as Beck and Teboulle's MFISTA does.
        step: A number, "backtracking", or None for 1/L where L is known and backtracking where it is not.

    Examples:
        >>> careful = unfold.solvers.Method(restart="gradient", monotone=True, step="backtracking")
        >>> unfold.solve(unfold.Lasso(np.eye(2), 1), [3.0, 0.0], careful).x.round(2)
        array([2., 0.])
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
    z = problem.operator(x)
    ones = b.real.new_ones(len(b))
    fixed_step = step_size(problem, method)
    watches_objective = method.monotone or method.restart == "objective"
    return State(
        b=b,
        x=x,
        y=x,
        z=z,
        z_at_y=z,
        step=generous_size(problem, z, b) if fixed_step is None else ones * fixed_step,
        t=ones,
        residual=torch.zeros_like(x),
        change=torch.zeros_like(x),
        objective=problem.objective(x, b, z) if watches_objective else None,
    )


def iterate(problem: Problem, method: Method, state: State) -> Iterator[State]:
    """The states after `state`, without end."""
    backtrack = step_size(problem, method) is None
    problem = problem.like(state.b)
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
    residual = x - state.y
    change = x - state.x
    objective = None
    rose = restart = torch.zeros_like(step, dtype=torch.bool)
    if state.objective is not None:
        objective = problem.objective(x, state.b, z)
        rose = objective > state.objective + 4 * torch.finfo(step.dtype).eps * state.objective.abs()
    if method.restart:
        restart = dot(residual, change) < 0 if method.restart == "gradient" else rose

    t = torch.where(restart, 1, state.t)
    y = x
    z_at_y = z
    if method.momentum is not None:
        beta = torch.where(restart, 0, method.momentum(t, step))
        if method.monotone:  # a rejected step still draws y towards itself, by tₖ / tₖ₊₁ from the old x
            beta = torch.where(rose, torch.where(restart, -1, t / next_t(t) - 1), beta)
        y = x + per_signal(beta, x) * change
        z_at_y = z + per_signal(beta, z) * (z - state.z)
    if method.monotone:
        assert objective is not None and state.objective is not None
        x = torch.where(per_signal(rose, x), state.x, x)
        z = torch.where(per_signal(rose, z), state.z, z)
        objective = torch.where(rose, state.objective, objective)
    return State(
        b=state.b,
        x=x,
        y=y,
        z=z,
        z_at_y=z_at_y,
        step=step,
        t=next_t(t),
        residual=residual,
        change=change,
        objective=objective,
        memory=memory,
    )
