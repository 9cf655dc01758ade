"""When a signal has converged. A small step is no proof, so it has to be confirmed."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.problems import Problem
from unfold.problems.certificate import is_certifiable, proven_gap
from unfold.solvers.state import State
from unfold.tensors import norm, tiny

#: Whoever picks a stopping rule of their own still gets no signal called converged beyond this gap.
LOOSEST_GAP = 5e-4


@dataclass(frozen=True)
class Stop:
    criterion: str
    tol: float
    history: bool = False
    #: Begin from zero where the start's objective is above that of zero.
    drop_bad_start: bool = False
    #: Iterations between two checks, since a gap costs one more product.
    every: int = 4
    #: The gap that has to confirm another criterion. None trusts that criterion, for a result that is only a start.
    confirming_gap: float | None = None

    @classmethod
    def usual(cls, problem: Problem, tol: float, history: bool = False, drop_bad_start: bool = False) -> "Stop":
        """On the gap where it is cheap, and otherwise on the iterate, confirmed by the gap."""
        criterion = "gap" if problem.has_gap else "iterate"
        confirming_gap = max(tol, problem.penalty.provable_gap) if tol else None
        return cls(criterion, tol, history, drop_bad_start, confirming_gap=confirming_gap)

    def distance(self, problem: Problem, state: State) -> Tensor:
        """The scale-free quantity that is compared with the tolerance."""
        if self.criterion == "gap":
            return problem.gap(state.x, state.b, state.z)
        if self.criterion == "iterate":
            movement = torch.maximum(norm(state.change), norm(state.residual))
            return movement / norm(state.x).clamp(min=tiny(state.x))
        # FISTA's objective stands still at each turn of its ripples, so the step's promised decrease counts too.
        now = problem.objective(state.x, state.b, state.z)
        before = problem.objective(state.x - state.change, state.b)
        change = torch.maximum((now - before).abs(), norm(state.residual) ** 2 / state.step)
        return (change / now.abs().clamp(min=tiny(now))).nan_to_num(nan=1.0, posinf=1.0)


class Confirmation:
    """The second test of signals whose steps have become small. It is costly, so a refusal delays the next one.

    Where the problem has a gap, that decides. Where it has none, the iterations are doubled, and must gain nothing.
    """

    def __init__(self, problem: Problem, stop: Stop, count: int) -> None:
        self.problem = problem
        self.stop = stop
        self.is_certifiable = is_certifiable(problem)
        self.due = torch.zeros(count, dtype=torch.int64)
        self.objectives = torch.full((count,), math.inf, dtype=torch.float64)
        self.gaps = torch.full((count,), math.nan, dtype=torch.float64)

    def passes(self, state: State, signals: Tensor, small: Tensor, ending: Tensor, k: int) -> Tensor:
        """Which of the `small` ones are confirmed. `signals` are their numbers, and `ending` marks a last chance."""
        signals = signals.cpu()
        tested = ending.cpu() | (small.cpu() & (self.due[signals] <= k))
        passed = torch.zeros_like(tested)
        if tested.any():
            test = self._has_small_gap if self.is_certifiable else self._has_stopped_falling
            passed[tested] = test(state.select(tested.to(small.device)), signals[tested], k)
        return passed.to(small.device) & small

    def _has_small_gap(self, state: State, signals: Tensor, k: int) -> Tensor:
        self.gaps[signals] = proven_gap(self.problem, state.x, state.b, state.memory).cpu()
        self.due[signals] = k + max(16, k // 4)
        return self.gaps[signals] <= (self.stop.confirming_gap or 0)

    def _has_stopped_falling(self, state: State, signals: Tensor, k: int) -> Tensor:
        now = self.problem.objective(state.x, state.b, state.z).cpu().double()
        zero = torch.zeros_like(state.z)
        at_zero = self.problem.loss.like(state.x).value(zero, state.b).cpu().double()
        rounding = 4 * torch.finfo(state.x.dtype).eps
        negligible = max(self.stop.tol**2, rounding) * now.abs() + max(rounding**2, 1e-16) * at_zero.abs()
        passed = (self.objectives[signals] - now <= negligible) & (self.due[signals] <= k)
        self.objectives[signals] = now
        self.due[signals] = 2 * k + 32
        return passed
