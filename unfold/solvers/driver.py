"""Stops the iteration: each signal on its own, after which it leaves the batch."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.problems import Problem
from unfold.solvers.methods import Method, iterate, start
from unfold.solvers.solution import Solution, Status
from unfold.solvers.state import State
from unfold.solvers.stopping import Confirmation, Stop
from unfold.tensors import norm, per_signal

#: A signal has stalled when its steps are under NOISE rounding errors and it has set no record for PATIENCE iterations.
NOISE, PATIENCE = 16, 48
RUNNING = -1


@dataclass
class Progress:
    """The signals that are still running: their numbers and budgets, and the best distance of each so far."""

    signals: Tensor
    budgets: Tensor
    best: Tensor
    best_at: Tensor

    def select(self, kept: Tensor) -> "Progress":
        return Progress(self.signals[kept], self.budgets[kept], self.best[kept], self.best_at[kept])

    def has_stalled(self, state: State, distance: Tensor, k: int) -> Tensor:
        self.best_at = torch.where(distance < self.best, k, self.best_at)
        self.best = torch.minimum(self.best, distance)
        is_quiet = norm(state.residual) <= NOISE * torch.finfo(state.x.dtype).eps * norm(state.x)
        return is_quiet & (k - self.best_at >= max(PATIENCE, k // 8))


def _verdicts(
    problem: Problem, stop: Stop, state: State, k: int, progress: Progress, confirmation: Confirmation | None
) -> Tensor:
    """Each running signal's status, or RUNNING."""
    distance = stop.distance(problem, state)
    if k == 0 and stop.criterion != "gap":  # nothing has changed yet
        distance = torch.full_like(distance, math.inf)
    verdicts = torch.where(k >= progress.budgets, Status.MAX_ITER, RUNNING)
    verdicts[progress.has_stalled(state, distance, k) & (stop.tol > 0)] = Status.PRECISION
    has_diverged = ~norm(state.x).isfinite()
    has_converged = distance <= stop.tol
    if confirmation is not None:
        ending = (verdicts != RUNNING) & ~has_diverged
        has_converged = confirmation.passes(state, progress.signals, has_converged, ending, k)
    verdicts[has_converged] = Status.CONVERGED
    verdicts[has_diverged] = Status.DIVERGED
    return verdicts


def drive(problem: Problem, method: Method, b: Tensor, x0: Tensor, budgets: Tensor, stop: Stop) -> Solution:
    """Run in b's precision and on its device, for at most `budgets` iterations a signal."""
    if stop.drop_bad_start:
        x0 = torch.where(per_signal(problem.beats_zero(x0, b), x0), x0, 0)
    state = start(problem, method, b, x0)
    states = iterate(problem, method, state)
    signals = torch.arange(len(b), device=b.device)
    progress = Progress(signals, budgets.to(b.device), torch.full_like(state.step, math.inf), torch.zeros_like(signals))
    needs_confirming = stop.criterion != "gap" and stop.confirming_gap is not None
    confirmation = Confirmation(problem, stop, len(b)) if needs_confirming else None

    x = x0.clone()
    status = torch.zeros_like(signals)
    iterations = torch.zeros_like(signals)
    objective = torch.zeros_like(state.step)
    history = []
    deadline = min(budgets.tolist(), default=0)
    k = 0
    while len(b):
        if stop.history:
            objective = objective.index_put((progress.signals,), problem.objective(state.x, state.b, state.z))
            history.append(objective)
        if k % stop.every == 0 or k >= deadline:
            verdicts = _verdicts(problem, stop, state, k, progress, confirmation)
            done = verdicts != RUNNING
            if done.any():
                finished = progress.signals[done]
                x[finished] = state.x[done]
                status[finished] = verdicts[done]
                iterations[finished] = k
                if done.all():
                    break
                progress = progress.select(~done)
                states = iterate(problem, method, state.select(~done))
                deadline = int(progress.budgets.min())
        state = next(states)
        k += 1

    if confirmation is not None:
        gap = confirmation.gaps.to(objective.dtype).to(b.device)
    else:
        gap = problem.gap(x, b) if problem.has_gap else torch.full_like(objective, math.nan)
    return Solution(
        x=x, status=status, iterations=iterations, gap=gap, history=torch.stack(history, 1) if history else None
    )
