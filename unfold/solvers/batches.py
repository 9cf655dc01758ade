"""A user's signals on their way into a solver, and the solution on its way back."""

from dataclasses import replace
from typing import Any

from unfold.errors import InputError
from unfold.problems import Problem
from unfold.problems.losses import InterceptLoss
from unfold.solvers.solution import Solution, Status
from unfold.tensors import Batch, cast


def checked_batch(problem: Problem, b: Any, skip_nan: bool = False) -> Batch:
    if not isinstance(problem, Problem):
        raise InputError(f"the first argument is a {type(problem).__name__}: give a problem, such as Lasso(A, lam).")
    batch = Batch.of(b, problem.signal_shape, skip_nan=skip_nan)
    problem.check(batch.values)
    return batch


def in_users_form(problem: Problem, solution: Solution, batch: Batch) -> Solution:
    """The solution with its intercept, in the kind of array and with the leading axes that the signals came in."""
    if isinstance(problem.loss, InterceptLoss) and problem.loss.intercept:
        z = problem.operator.like(solution.x)(solution.x)
        b = cast(batch.values.to(z.device), z.dtype)
        solution = replace(solution, intercept=problem.loss.best_intercept(z, b))
    fields = {name: value for name, value in vars(solution).items() if value is not None}
    return Solution(**{k: batch.restore(v, Status.SKIPPED if k == "status" else None) for k, v in fields.items()})
