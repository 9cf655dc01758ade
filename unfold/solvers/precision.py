"""Single precision for speed, double precision for the certificate."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.problems import Problem
from unfold.solvers.driver import drive
from unfold.solvers.fused import can_fuse, drive_fused
from unfold.solvers.methods import METHODS, Method
from unfold.solvers.solution import Solution, Status
from unfold.solvers.stopping import Stop
from unfold.tensors import cast, is_single_precision, tiny, widen

#: Single precision hands over at this gap, since it cannot resolve much less.
SINGLE_PRECISION_GAP = 1e-5


def run(problem: Problem, method: Method, b: Tensor, x0: Tensor, budgets: Tensor, stop: Stop) -> Solution:
    """Iterate in b's precision, on the kernel where there is one."""
    driver = drive_fused if can_fuse(problem, method, b, stop) else drive
    with torch.no_grad():
        return driver(problem, method, b, x0, budgets, stop)


def measure(problem: Problem, b: Tensor, x: Tensor) -> Tensor:
    """The relative gaps of x, in double precision."""
    no_steps = torch.zeros(len(b), dtype=torch.int64)
    return run(problem, METHODS["fista"], widen(b), widen(x), no_steps, Stop("gap", 0.0)).gap


def run_single(problem: Problem, method: Method, b: Tensor, x0: Tensor, budgets: Tensor, stop: Stop) -> Solution:
    """Solve in single precision, and claim only the gaps that double precision confirms.

    A signal that falls short goes on in double precision and is rounded, which gives the best that float32 holds.
    """
    rough = run(problem, method, b, x0, budgets, replace(stop, tol=stop.tol and max(stop.tol, SINGLE_PRECISION_GAP)))
    gap = measure(problem, b, rough.x)
    x = rough.x
    status = rough.status.to(gap.device)
    iterations = rough.iterations.to(gap.device)
    short = (gap > stop.tol) & ((status == Status.CONVERGED) | (status == Status.PRECISION))
    if short.any():
        signals = widen(b[short])
        left = (budgets - iterations.cpu())[short.cpu()]
        fine = run(problem, method, signals, widen(x[short]), left, Stop("gap", stop.tol / 4))
        x[short] = cast(fine.x, b.dtype).to(b.device)
        gap[short] = measure(problem, signals, x[short])
        status[short] = torch.where(fine.status == Status.CONVERGED, Status.PRECISION, fine.status)
        iterations[short] += fine.iterations
    status[gap <= stop.tol] = Status.CONVERGED
    return replace(rough, x=x, status=status, iterations=iterations, gap=gap.float() if b.is_mps else gap)


def narrowed(problem: Problem, b: Tensor, solution: Solution) -> Solution:
    """A double-precision solution in single precision, with the gaps of the codes as they then are."""
    x = cast(solution.x, torch.float32)
    gap = measure(problem, b, x) if problem.has_gap else _gap_from_old_dual(problem, b, solution, x)
    return replace(solution, x=x, gap=gap)


def _gap_from_old_dual(problem: Problem, b: Tensor, solution: Solution, x: Tensor) -> Tensor:
    """The gap of x to the dual point that proved the solution."""
    before = problem.objective(solution.x, widen(b))
    rise = (problem.objective(widen(x), widen(b)) - before).clamp(min=0)
    # An exact fit has no objective to compare the rounding with.
    prediction = problem.operator.like(solution.x)(solution.x)
    at_zero = problem.loss.like(prediction).value(torch.zeros_like(prediction), widen(b))
    resolution = (4 * torch.finfo(x.dtype).eps) ** 2 * at_zero
    return solution.gap + (rise / before.clamp(min=tiny(before))).masked_fill(before <= resolution, 0)


def rounded(problem: Problem, b: Tensor, solution: Solution, tol: float) -> Solution:
    """The solution in b's precision. A signal whose certificate does not survive that ends as PRECISION."""
    if not is_single_precision(b) or is_single_precision(solution.x):
        return solution
    narrow = narrowed(problem, b, solution)
    gap = narrow.gap
    limit = tol if problem.has_gap else max(tol, problem.penalty.provable_gap)
    lost = solution.converged & (gap > limit)
    if lost.any() and tol >= SINGLE_PRECISION_GAP:  # at a small λ, rounding spoils the dual point, not the objective
        gap = torch.where(lost, _gap_from_old_dual(problem, b, solution, narrow.x), gap)
        lost = solution.converged & (gap > limit)
    status = solution.status.masked_fill(lost, Status.PRECISION)
    status = status.masked_fill(~narrow.x.isfinite().flatten(1).all(1), Status.DIVERGED)
    return replace(narrow, status=status, gap=gap.float() if b.is_mps else gap)
