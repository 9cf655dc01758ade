"""`solve` and `solve_path`: check the input, choose the route, and answer in the caller's kind of array."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from unfold.errors import InputError, as_plain_numbers, check_choice, check_count, check_positive
from unfold.networks.head_start import head_start
from unfold.problems import Problem
from unfold.shield import shielded
from unfold.solvers.batches import checked_batch, in_users_form
from unfold.solvers.exact import solve_exactly
from unfold.solvers.methods import METHODS, Method, as_method, step_size
from unfold.solvers.precision import rounded, run, run_single
from unfold.solvers.route import finish, has_exact_route
from unfold.solvers.solution import Solution, continued, split
from unfold.solvers.stopping import LOOSEST_GAP, Stop
from unfold.solvers.wide import fits_working_set, solve_along, solve_wide
from unfold.tensors import Batch, as_tensor, cast, is_single_precision, widen

ACTIVE_SET = "active_set"
MAX_ITER = 10_000
#: Up to this many signals, each follows its own path. More are solved together at each λ, in threads.
MOST_PATHS = 16


@shielded
def solve(
    problem: Problem,
    b: Any,
    method: str | Method | None = None,
    tol: float | None = None,
    max_iter: int | None = None,
    *,
    x0: Any = None,
    step: float | str | None = None,
    stop: str | None = None,
    history: bool = False,
    skip_nan: bool = False,
) -> Solution:
    """Solve the problem for each signal, by the fastest route or by a method of your choice.

    Args:
        problem: A `Problem` or a `Lasso`.
        b: One signal, or many along any leading axes. The codes get their precision, device and kind of array.
        method: "active_set", "ista", "fista", "fista_restart", another of FISTA's variants, or a `Method`. None takes
            the fastest route, unless `tol=0`, `max_iter`, `step`, `stop` or `history` asks for FISTA's iterations.
        tol: The relative duality gap at which a signal is done: by default 1e-6, or 1e-4 in single precision. With 0,
            `max_iter` iterations run and nothing is warned of.
        max_iter: The most iterations for a signal, by default 10,000.
        x0: A warm start.
        step: A step size, or "backtracking". The default is 1/L.
        stop: What is compared with `tol`: "gap", or the relative change of the "iterate" or of the "objective".
        history: Record the objective at each iteration.
        skip_nan: Leave out signals that hold NaN or are masked. Their codes are NaN, and `skipped` counts them.

    Returns:
        A `Solution`. A `ConvergenceWarning` tells of signals that did not converge.

    Raises:
        InputError: The signals do not fit the problem or are not finite, or the method does not suit it.

    Examples:
        >>> cube = np.ones((4, 5, 3))
        >>> solution = unfold.solve(unfold.Lasso(np.eye(3), lam=0.25), cube)
        >>> solution.x.shape, solution.x[0, 0], bool(solution.converged.all())
        ((4, 5, 3), array([0.75, 0.75, 0.75]), True)
    """
    batch = checked_batch(problem, b, skip_nan)
    b = batch.values
    tol = _tolerance(tol, b)
    start = None if x0 is None else _checked_start(problem, batch, x0)
    wants_iterations = not tol or history or any(option is not None for option in (max_iter, step, stop))
    if method == ACTIVE_SET:
        _check_active_set(problem, b, history or step is not None or stop is not None)
        if has_exact_route(problem, b) or not len(b):
            solution = (
                solve_exactly(problem, b, start, tol)
                if has_exact_route(problem, b)
                else finish(problem, b, start, tol, 0)
            )
        else:
            solution = solve_wide(problem, b, start, tol, MAX_ITER)
        solution = rounded(problem, b, solution, tol)
    elif method is None and not wants_iterations:
        solution = rounded(problem, b, _by_fastest_route(problem, b, start, tol), tol)
    else:
        if isinstance(method, str):
            check_choice("solver", method, ACTIVE_SET, *METHODS)
        rule = as_method(method or "fista")
        rule = rule if step is None else replace(rule, step=step)
        solution = _by_iterating(problem, b, start, rule, _stop(problem, stop, tol, history), max_iter)
    result = in_users_form(problem, solution, batch)
    if tol:
        result.warn()
    return result


@shielded
def solve_path(
    problem: Problem, b: Any, lams: Any = 20, *, ratio: float = 1e-3, **options: Any
) -> list[tuple[float, Solution]]:
    """Solve for falling λ, each from the solution before.

    Args:
        problem: A `Problem`, whose own λ is not used.
        b: The signals, as for `solve`.
        lams: A list, or the number of geometric steps down from the least λ at which all solutions are zero.
        ratio: The last of those steps' λ over the first.
        **options: For `solve`. Those that ask for iterations get restarted FISTA's.

    Returns:
        Pairs of λ and its `Solution`.

    Raises:
        InputError: As for `solve`, and for a count of steps where no λ makes the solution zero.

    Examples:
        >>> path = unfold.solve_path(unfold.Lasso(np.eye(2), 1), [4.0, 1.0], lams=3, ratio=0.25)
        >>> [(lam, solution.x.tolist()) for lam, solution in path]
        [(4.0, [0.0, 0.0]), (2.0, [2.0, 0.0]), (1.0, [3.0, 0.0])]
    """
    batch = checked_batch(problem, b, options.get("skip_nan", False))
    lams = as_plain_numbers(lams)
    if not hasattr(lams, "__iter__"):
        count = check_count("lams", lams)
        top = problem.lam_max(widen(batch.values)).max().item() or problem.lam
        lams = [top * check_positive("ratio", ratio) ** (index / max(count - 1, 1)) for index in range(count)]
    lams = sorted((check_positive("lam", lam, or_zero=not problem.penalty.uses_lam) for lam in lams), reverse=True)
    if options.keys() - {"tol", "x0", "skip_nan"} or options.get("tol") == 0:
        options = {"method": "fista_restart", **options}
    elif (
        lams and "x0" not in options and 0 < len(batch.values) <= MOST_PATHS and fits_working_set(problem, batch.values)
    ):
        return list(zip(lams, _whole_path(problem, batch, lams, options.get("tol")), strict=True))
    path = []
    for lam in lams:
        solution = solve(problem.with_lam(lam), b, **options)
        options["x0"] = solution.x
        path.append((lam, solution))
    return path


def _whole_path(problem: Problem, batch: Batch, lams: list[float], tol: float | None) -> list[Solution]:
    b = batch.values
    tol = _tolerance(tol, b)
    path = solve_along(problem, b, lams, None, tol, MAX_ITER)
    if is_single_precision(b) or getattr(problem.loss, "intercept", False):
        steps = zip(map(problem.with_lam, lams), split(path, 1), strict=True)
        results = [in_users_form(problem, rounded(step, b, solution, tol), batch) for step, solution in steps]
    else:  # all at once, since one by one would take half as long as solving them
        results = split(in_users_form(problem, path, batch), len(batch.leading))
    for result in results if path.status.any() or is_single_precision(b) else ():
        result.warn()
    return results


def _tolerance(tol: float | None, b: Tensor) -> float:
    return (1e-4 if is_single_precision(b) else 1e-6) if tol is None else check_positive("tol", tol, or_zero=True)


def _by_fastest_route(problem: Problem, b: Tensor, start: Tensor | None, tol: float) -> Solution:
    if start is None:
        return finish(problem, b, head_start(problem, b, tol), tol, MAX_ITER)
    if not problem.has_gap or problem.has_user_part:
        return finish(problem, b, start, tol, MAX_ITER)
    # A start that meets the tolerance is the answer.
    no_steps = torch.zeros(len(b), dtype=torch.int64)
    solution = run(problem, METHODS["fista"], widen(b), widen(start), no_steps, Stop("gap", tol))
    left = ~solution.converged
    further = finish(problem, b[left.to(b.device)], start[left.to(b.device)], tol, MAX_ITER)
    return continued(solution, left, further)


def _by_iterating(
    problem: Problem, b: Tensor, start: Tensor | None, method: Method, stop: Stop, max_iter: int | None
) -> Solution:
    step_size(problem, method)  # refuses a step that can diverge
    budgets = torch.full((len(b),), MAX_ITER if max_iter is None else check_count("max_iter", max_iter, least=0))
    runner = run_single if is_single_precision(b) and stop.criterion == "gap" else run
    return runner(problem, method, b, problem.zeros(b) if start is None else start, budgets, stop)


def _stop(problem: Problem, criterion: str | None, tol: float, history: bool) -> Stop:
    if criterion is None:
        return Stop.usual(problem, tol, history)
    check_choice("stop", criterion, "gap", "iterate", "objective")
    if criterion == "gap" and not problem.has_gap:
        raise InputError(f"{problem.loss} with this {problem.penalty} has no duality gap to stop on: leave out stop.")
    return Stop(criterion, tol, history, confirming_gap=max(tol, LOOSEST_GAP) if tol else None)


def _check_active_set(problem: Problem, b: Tensor, has_options_of_fista: bool) -> None:
    if has_options_of_fista:
        raise InputError("the active set has no step, stop or history: leave them out, or name another method.")
    if not (has_exact_route(problem, b) or fits_working_set(problem, b)):
        raise InputError(
            f"the active set needs a real matrix on the CPU and a piecewise linear penalty, not {problem}: "
            "name no method."
        )


def _checked_start(problem: Problem, batch: Batch, x0: Any) -> Tensor:
    zeros = problem.zeros(batch.values)
    given = as_tensor(x0, "x0", may_hold_nan=batch.kept is not None)
    if batch.kept is not None and given.numel() == len(batch.kept) * math.prod(problem.code_shape):
        given = as_tensor(given.reshape(-1, *problem.code_shape)[batch.kept], "x0")
    wanted = (*batch.leading, *problem.code_shape)
    if given.shape not in (wanted, zeros.shape, problem.code_shape) or (given.is_complex() and not zeros.is_complex()):
        raise InputError(f"x0 is {given.dtype} of shape {tuple(given.shape)}: give {zeros.dtype}, {wanted}.")
    return zeros + cast(given, zeros.dtype).to(zeros.device).reshape(-1, *problem.code_shape)
