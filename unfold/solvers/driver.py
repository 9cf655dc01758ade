"""Stops the iteration: each signal on its own, after which it leaves the batch."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.problems import Problem
from unfold.solvers.methods import Method, iterate, start
from unfold.solvers.solution import Solution, Status
from unfold.solvers.state import State
from unfold.tensors import norm, per_signal, tiny

#: A signal has stalled when its steps are under NOISE rounding errors and it has set no record for PATIENCE iterations.
NOISE, PATIENCE = 16, 48


@dataclass(frozen=True)
class Stop:
    criterion: str
    tol: float
    history: bool = False
    #: Begin from zero where the start's objective is above that of zero.
    drop_bad_start: bool = False
    #: Iterations between two checks, since a gap costs one more product.
    every: int = 4


def _distance(problem: Problem, criterion: str, state: State) -> Tensor:
    """The scale-free quantity that is compared with the tolerance."""
    if criterion == "gap":
        return problem.gap(state.x, state.b, state.z)
    if criterion == "iterate":
        return torch.maximum(norm(state.change), norm(state.residual)) / norm(state.x).clamp(min=tiny(state.x))
    # FISTA's objective stands still at each turn of its ripples, so the step's promised decrease counts too.
    now, before = problem.objective(state.x, state.b, state.z), problem.objective(state.x - state.change, state.b)
    change = torch.maximum((now - before).abs(), norm(state.residual) ** 2 / state.step)
    return (change / now.abs().clamp(min=tiny(now))).nan_to_num(nan=1.0, posinf=1.0)


def usual_criterion(problem: Problem) -> str:
    return "gap" if problem.has_gap else "iterate"


def drive(problem: Problem, method: Method, b: Tensor, x0: Tensor, budgets: Tensor, stop: Stop) -> Solution:
    """Run in b's precision and on its device, for at most `budgets` iterations a signal."""
    if stop.drop_bad_start:
        x0 = torch.where(per_signal(problem.beats_zero(x0, b), x0), x0, 0)
    state = start(problem, method, b, x0)
    states, running = iterate(problem, method, state), torch.arange(len(b), device=b.device)
    x, status, iterations = x0.clone(), torch.zeros_like(running), torch.zeros_like(running)
    best, best_at, budgets = torch.full_like(state.step, math.inf), torch.zeros_like(running), budgets.to(b.device)
    history, noise = [], NOISE * torch.finfo(b.dtype).eps
    objective, k, deadline = torch.zeros_like(best), 0, min(budgets.tolist(), default=0)
    while len(b):
        if stop.history:
            objective = objective.index_put((running,), problem.objective(state.x, state.b, state.z))
            history.append(objective)
        if k % stop.every == 0 or k >= deadline:
            distance = _distance(problem, stop.criterion, state)
            if k == 0 and stop.criterion != "gap":  # nothing has changed yet
                distance = torch.full_like(distance, math.inf)
            best, best_at = torch.minimum(best, distance), torch.where(distance < best, k, best_at)
            stalled = (norm(state.residual) <= noise * norm(state.x)) & (k - best_at >= max(PATIENCE, k // 8))
            verdict = torch.where(k >= budgets, Status.MAX_ITER, -1)
            verdict[stalled & (stop.tol > 0)] = Status.PRECISION
            verdict[distance <= stop.tol] = Status.CONVERGED
            verdict[~norm(state.x).isfinite()] = Status.DIVERGED
            done, left = verdict >= 0, verdict < 0
            if done.any():
                x[running[done]], status[running[done]], iterations[running[done]] = state.x[done], verdict[done], k
                if not left.any():
                    break
                running, best, best_at, budgets = running[left], best[left], best_at[left], budgets[left]
                states, deadline = iterate(problem, method, state.select(left)), int(budgets.min())
        state, k = next(states), k + 1
    gap = problem.gap(x, b) if problem.has_gap else torch.full_like(objective, math.nan)
    return Solution(
        x=x, status=status, iterations=iterations, gap=gap, history=torch.stack(history, 1) if history else None
    )
