"""Complex and group Lassos on a matrix, by Newton steps on the groups' variances.

With ‖x_g‖ = min over γ ≥ 0 of ½(‖x_g‖²/γ + γ), the problem becomes a smooth convex one in γ ≥ 0 (Bach et al. 2012).
The active set minimises each quadratic model of that, on the support and the groups that are nearest to entering it.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unfold.problems import L1, Dense, GroupLasso, LeastSquares, Problem
from unfold.solvers.exact import solve_on_gram
from unfold.solvers.solution import Solution, Status
from unfold.tensors import widen

MOST_STEPS, HALVINGS = 100, 40
#: A round adds at most so many groups, or as many as the support has.
LEAST_ADDED = 32
#: A start with more nonzero columns than this would make each step slower than FISTA's many.
MOST_COLUMNS = 1000


class Grouped(NamedTuple):
    """½‖Ax − b‖² + Σ costs_g·‖x_g‖, where x is n×snapshots and `labels` has each row's group."""

    matrix: ndarray
    labels: ndarray
    costs: ndarray

    def squares(self, rows: ndarray) -> ndarray:
        return np.bincount(self.labels, (rows * rows.conj()).real.sum(1), len(self.costs))


def grouped(problem: Problem) -> Grouped | None:
    problem = problem.original
    operator = problem.operator
    penalty = problem.penalty
    is_plain = type(operator) is Dense and type(problem.loss) is LeastSquares and not problem.loss.intercept
    if not (is_plain and problem.has_gap and isinstance(operator, Dense)):
        return None
    n = operator.matrix.shape[1]
    if type(penalty) is GroupLasso:
        count = penalty.sizes(torch.zeros(1, *problem.code_shape)).shape[1]
        labels = penalty.spread(torch.arange(count)[None]).numpy().reshape(-1, n)
        weights = np.broadcast_to(penalty.weights.numpy(), count)
    elif type(penalty) is L1 and not penalty.nonnegative:
        labels = np.arange(math.prod(problem.code_shape)).reshape(-1, n)
        weights = np.broadcast_to(penalty.weights.numpy(), problem.code_shape).ravel()
    else:
        return None
    return Grouped(operator.matrix.numpy(), labels[0], problem.lam * weights) if (labels == labels[0]).all() else None


def _ridge_fit(form: Grouped, b: ndarray, gamma: ndarray) -> tuple[ndarray, float]:
    """The best x for these variances, and the smooth objective there."""
    places = np.flatnonzero(gamma[form.labels])
    roots = np.sqrt((gamma / form.costs)[form.labels[places]])
    scaled = form.matrix[:, places] * roots
    y = np.linalg.solve(scaled.conj().T @ scaled + np.eye(len(places)), scaled.conj().T @ b)
    x = np.zeros((len(form.labels), b.shape[1]), y.dtype)
    x[places] = roots[:, None] * y
    return x, (np.linalg.norm(b - scaled @ y) ** 2 + np.linalg.norm(y) ** 2 + form.costs @ gamma) / 2


def _newton_target(form: Grouped, gamma: ndarray, q: ndarray, strengths: ndarray) -> ndarray:
    """`q` is Aᴴ times the residual, and `strengths` each group's length of that over its cost."""
    outside = np.flatnonzero((gamma == 0) & (strengths > 1))
    added = outside[np.argsort(-strengths[outside])[: max(LEAST_ADDED, np.count_nonzero(gamma))]]
    working = np.union1d(np.flatnonzero(gamma), added)
    places = np.flatnonzero(np.isin(form.labels, working))
    labels = form.labels[places]
    gram = form.matrix[:, places].conj().T @ form.matrix[:, places]
    whitened = np.linalg.solve(np.eye(len(places)) + gram * (gamma / form.costs)[labels], gram)  # AᴴC⁻¹A
    pulls = q[places] / form.costs[labels, None]
    members = (labels == working[:, None]).astype(float)
    hessian = members @ (whitened * (pulls.conj() @ pulls.T)).real @ members.T
    hessian = (hessian + hessian.T) / 2
    c = hessian @ gamma[working] + form.costs[working] * (strengths[working] ** 2 - 1) / 2
    sides = np.zeros(len(working)), np.full(len(working), np.inf)
    target = np.zeros_like(gamma)
    target[working] = solve_on_gram(hessian, c, abs(c @ gamma[working]), *sides, gamma[working], np.ones(1))[0][0]
    return target


def _solve(form: Grouped, b: ndarray, start: ndarray, tol: float) -> tuple[ndarray, float, int]:
    gamma = np.sqrt(form.squares(start))
    x, value = _ridge_fit(form, b, gamma)
    for steps in range(MOST_STEPS):
        residual = b - form.matrix @ x
        q = form.matrix.conj().T @ residual
        strengths = np.sqrt(form.squares(q)) / form.costs
        scale = 1 / max(strengths.max(), 1)
        misfit = np.linalg.norm(residual) ** 2 / 2
        penalty = form.costs @ np.sqrt(form.squares(x))
        gap = max((1 - scale) ** 2 * misfit + penalty - scale * np.vdot(q, x).real, 0) / max(misfit + penalty, 1e-300)
        if gap <= tol or steps == MOST_STEPS - 1:
            break
        target = _newton_target(form, gamma, q, strengths)
        for trial in (target + (1 - 0.5**halvings) * (gamma - target) for halvings in range(HALVINGS)):
            reached = _ridge_fit(form, b, trial)
            if reached[1] <= value * (1 + 1e-14):
                gamma = trial
                x, value = reached
                break
        else:
            break
    return x, gap, steps


def solve_groups(form: Grouped, b: Tensor, x0: Tensor, tol: float) -> Solution:
    """From starts with at most MOST_COLUMNS nonzero columns, in double precision."""
    m, n = form.matrix.shape
    pairs = zip(widen(b).numpy().reshape(len(b), -1, m), x0.numpy().reshape(len(b), -1, n), strict=True)
    codes, gaps, steps = zip(*(_solve(form, signal.T, start.T, tol) for signal, start in pairs), strict=True)
    gap = torch.tensor(gaps, dtype=torch.float64)
    x = torch.from_numpy(np.stack([code.T for code in codes])).reshape(x0.shape).to(x0.dtype)
    status = torch.where(gap <= tol, Status.CONVERGED, Status.PRECISION)
    return Solution(x=x, status=status, iterations=torch.tensor(steps), gap=gap)
