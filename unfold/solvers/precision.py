"""Single precision for speed, double precision for the certificate."""

from dataclasses import replace

import torch
from torch import Tensor

from unfold.problems import Problem
from unfold.solvers.driver import Stop, drive, usual_criterion
from unfold.solvers.fused import can_fuse, drive_fused
from unfold.solvers.methods import METHODS, Method
from unfold.solvers.solution import Solution, Status
from unfold.tensors import cast, widen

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
    x, status, iterations = rough.x, rough.status.to(gap.device), rough.iterations.to(gap.device)
    short = (gap > stop.tol) & ((status == Status.CONVERGED) | (status == Status.PRECISION))
    if short.any():
        signals, left = widen(b[short]), (budgets - iterations.cpu())[short.cpu()]
        fine = run(problem, method, signals, widen(x[short]), left, Stop("gap", stop.tol / 4))
        x[short] = cast(fine.x, b.dtype).to(b.device)
        gap[short] = measure(problem, signals, x[short])
        status[short] = torch.where(fine.status == Status.CONVERGED, Status.PRECISION, fine.status)
        iterations[short] += fine.iterations
    status[gap <= stop.tol] = Status.CONVERGED
    return replace(rough, x=x, status=status, iterations=iterations, gap=gap.float() if b.is_mps else gap)


def finish(problem: Problem, b: Tensor, x0: Tensor | None, tol: float, max_iter: int) -> Solution:
    """The fastest way to a tolerance: restarted FISTA on unit columns, first in single and then in double precision.

    The codes are in double precision. A start whose objective is above that of zero is dropped.
    """
    unit, lengths = problem.equilibrated(), problem.original.column_lengths
    method, criterion = METHODS["fista_restart"], usual_criterion(problem)
    single, budgets = cast(b, torch.float32), torch.full((len(b),), max_iter)
    if x0 is None:
        x = unit.zeros(single)
    else:
        x = cast(x0, torch.float32)
        x = x if lengths is None else x * lengths.to(x.device, torch.float32)
    rough = run(unit, method, single, x, budgets, Stop(criterion, max(tol, SINGLE_PRECISION_GAP), drop_bad_start=True))
    # Data beyond the range of single precision comes back as garbage, which this start drops in turn.
    left = budgets - rough.iterations.cpu()
    fine = run(unit, method, widen(b), widen(rough.x), left, Stop(criterion, tol, drop_bad_start=True))
    x = fine.x if lengths is None else fine.x / lengths.to(fine.x.device)
    return replace(fine, x=x, iterations=fine.iterations + rough.iterations.to(x.device))


def narrow(problem: Problem, b: Tensor, solution: Solution, tol: float) -> Solution:
    """The solution in single precision, unless rounding would cost a signal its certificate."""
    x, gap = cast(solution.x, torch.float32), solution.gap.clone()
    rounded = (x != solution.x).flatten(1).any(1)
    if rounded.any():
        gap[rounded] = measure(problem, b[rounded.to(b.device)], x[rounded])
    if not (gap <= solution.gap.clamp(min=tol)).all():
        return solution
    return replace(solution, x=x, gap=gap)
