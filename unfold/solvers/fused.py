"""The driver's twin for a dense Lasso on the CPU, on the fused kernel."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfold.problems import Dense, Problem
from unfold.problems.problem import dictionary, l1_weights
from unfold.solvers.driver import NOISE, PATIENCE, Stop
from unfold.solvers.methods import Method, step_size
from unfold.solvers.momentum import Nesterov
from unfold.solvers.solution import Solution, Status

#: The kernels store an n×n matrix. Beyond this n it costs more than it saves.
MAX_ATOMS = 4096

_matrices: WeakKeyDictionary[Dense, dict[Any, Any]] = WeakKeyDictionary()


def fits_kernels(problem: Problem, b: Tensor) -> bool:
    return problem.is_dense_lasso and b.is_cpu and not b.is_complex() and problem.code_shape[0] <= MAX_ATOMS


def can_fuse(problem: Problem, method: Method, b: Tensor, stop: Stop) -> bool:
    plain = method.momentum in (None, Nesterov()) and method.restart != "objective" and not method.monotone
    fixed_step = step_size(problem, method) is not None
    return plain and fixed_step and stop.criterion == "gap" and not stop.history and fits_kernels(problem, b)


def packed_gram(operator: Dense, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """A and AᵀA for the kernels. Solvers and networks share them, and so find them in the CPU's cache."""
    from unfold.kernels.gram import Gram

    known, matrix = _matrices.setdefault(operator, {}), operator.matrix.numpy()
    if "gram" not in known:
        known["gram"] = Gram.of(matrix, matrix, torch.get_num_threads())
    if dtype not in known:
        known[dtype] = known["gram"].packed(dtype)
    return known[dtype]


def drive_fused(problem: Problem, method: Method, b: Tensor, x0: Tensor, budgets: Tensor, stop: Stop) -> Solution:
    from unfold.kernels.lasso import solve_lasso
    from unfold.kernels.threads import in_slices

    operator, weights = dictionary(problem.original), l1_weights(problem.original)
    signals, x, limits = np.ascontiguousarray(b.numpy()), x0.numpy().copy(), budgets.numpy()
    iterations, gaps = np.zeros(len(x), np.int64), np.zeros(len(x))
    lam = np.full(problem.code_shape, problem.lam * weights.numpy(), x.dtype)
    rule = step_size(problem, method), method.momentum is not None, method.restart is not None
    # At tol = 0 the caller wants a count of iterations, stalled or not.
    ending = (
        stop.drop_bad_start,
        stop.tol,
        stop.every,
        NOISE * float(np.finfo(x.dtype).eps),
        PATIENCE if stop.tol else 2**62,
    )
    shared = [*packed_gram(operator, x.dtype), lam, *rule, *ending]
    in_slices(solve_lasso, [signals, x, iterations, gaps, limits], shared, torch.get_num_threads())
    status = np.full(len(x), Status.PRECISION.value)
    status[iterations >= limits] = Status.MAX_ITER.value
    status[~np.isfinite(gaps)] = Status.DIVERGED.value
    status[gaps <= stop.tol] = Status.CONVERGED.value
    wrap = torch.from_numpy
    return Solution(x=wrap(x), status=wrap(status), iterations=wrap(iterations), gap=wrap(gaps))
