"""`solve` and `solve_path`: check the input, run, and answer in the caller's kind of array."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, check_choice, check_count, check_positive
from unfold.problems import Problem
from unfold.problems.losses import InterceptLoss
from unfold.solvers.driver import Stop, usual_criterion
from unfold.solvers.methods import Method, as_method, step_size
from unfold.solvers.precision import run, run_single
from unfold.solvers.solution import Solution
from unfold.tensors import Batch, as_tensor, cast


def solve(
    problem: Problem,
    b: Any,
    method: str | Method = "fista",
    tol: float | None = None,
    max_iter: int = 10_000,
    *,
    x0: Any = None,
    step: float | str | None = None,
    stop: str | None = None,
    history: bool = False,
) -> Solution:
    """Solve the problem for one signal or a batch, in the precision and on the device of `b`.

    Each signal stops when its `stop` measure is at most `tol`: "gap" where the problem has one, otherwise the
    relative change of the "iterate", or on request of the "objective". `tol` defaults to 1e-6, or to 1e-4 in single
    precision. With `tol=0`, `max_iter` iterations run and nothing is warned of. `x0` is a warm start.
    """
    batch = checked_batch(problem, b)
    b, rule = batch.values, as_method(method)
    rule = rule if step is None else replace(rule, step=step)
    step_size(problem, rule)
    single = b.dtype.to_real() == torch.float32
    tol = (1e-4 if single else 1e-6) if tol is None else check_positive("tol", tol, or_zero=True)
    criterion = stop or usual_criterion(problem)
    check_choice("stop", criterion, "gap", "iterate", "objective")
    if criterion == "gap" and not problem.has_gap:
        raise InputError(f"{problem.loss} with this {problem.penalty} has no duality gap: use stop='iterate'.")
    budgets = torch.full((len(b),), check_count("max_iter", max_iter, least=0))
    runner = run_single if single and criterion == "gap" else run
    solution = runner(problem, rule, b, _start(problem, b, x0), budgets, Stop(criterion, tol, history))
    if tol:
        solution.warn()
    return present(problem, solution, batch)


def solve_path(
    problem: Problem, b: Any, lams: Any = 20, *, ratio: float = 1e-3, **options: Any
) -> list[tuple[float, Solution]]:
    """Solve for falling λ, each from the solution before. Returns (λ, solution) pairs; `options` go to `solve`.

    `lams` is a list, or the number of geometric steps from the batch's largest λ_max down to `ratio` times it.
    """
    if isinstance(lams, int):
        top = problem.lam_max(checked_batch(problem, b).values).max().item() or problem.lam
        count, ratio = check_count("lams", lams), check_positive("ratio", ratio)
        lams = [top * ratio ** (index / max(count - 1, 1)) for index in range(count)]
    path, options = [], {"method": "fista_restart", **options}
    for lam in sorted(map(float, lams), reverse=True):
        solution = solve(problem.with_lam(lam), b, **options)
        options["x0"] = solution.x
        path.append((lam, solution))
    return path


def checked_batch(problem: Problem, b: Any) -> Batch:
    if not isinstance(problem, Problem):
        raise InputError(f"the first argument is a {type(problem).__name__}: give a problem, such as Lasso(A, lam).")
    batch = Batch.of(b, problem.signal_shape)
    problem.check(batch.values)
    return batch


def _start(problem: Problem, b: Tensor, x0: Any) -> Tensor:
    zeros = problem.zeros(b)
    if x0 is None:
        return zeros
    given = as_tensor(x0, "x0")
    if given.shape not in (zeros.shape, zeros.shape[1:]) or (given.is_complex() and not zeros.is_complex()):
        raise InputError(
            f"x0 is {given.dtype} of shape {tuple(given.shape)}: give {zeros.dtype}, {tuple(zeros.shape)}."
        )
    return zeros + cast(given, b.dtype).to(b.device)


def present(problem: Problem, solution: Solution, batch: Batch) -> Solution:
    """The solution with its intercept, in the form in which the signals came."""
    if isinstance(problem.loss, InterceptLoss) and problem.loss.intercept:
        z, b = problem.operator.like(solution.x)(solution.x), cast(batch.values, solution.x.dtype)
        solution = replace(solution, intercept=problem.loss.best_intercept(z, b))
    return Solution(**{name: batch.restore(value) for name, value in vars(solution).items() if value is not None})
