"""The driver's twin for a dense Lasso on the CPU, on the fused kernel."""

from collections.abc import Callable
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfold.problems import Dense, Problem
from unfold.problems.problem import dictionary, is_nonnegative, l1_weights
from unfold.solvers.driver import NOISE, PATIENCE
from unfold.solvers.methods import Method, step_size
from unfold.solvers.momentum import Nesterov
from unfold.solvers.solution import Solution, Status
from unfold.solvers.stopping import Stop

if TYPE_CHECKING:
    from unfold.kernels.gram import Gram

#: The kernels store an n×n matrix. Beyond this n it costs more than it saves.
MAX_ATOMS = 4096

_grams: WeakKeyDictionary[Dense, "Gram"] = WeakKeyDictionary()


def fits_kernels(problem: Problem, b: Tensor) -> bool:
    return problem.is_dense_lasso and b.is_cpu and not b.is_complex() and problem.code_shape[0] <= MAX_ATOMS


def can_fuse(problem: Problem, method: Method, b: Tensor, stop: Stop) -> bool:
    plain = method.momentum in (None, Nesterov()) and method.restart != "objective" and not method.monotone
    fixed_step = step_size(problem, method) is not None
    return plain and fixed_step and stop.criterion == "gap" and not stop.history and fits_kernels(problem, b)


def gram_of(operator: Dense) -> "Gram":
    """A and AᵀA for the kernels. Solvers and networks share them, and so find them in the CPU's cache."""
    from unfold.kernels.gram import Gram

    if operator not in _grams:
        _grams[operator] = Gram.of(operator.matrix, operator.matrix)
    return _grams[operator]


def sparse_product(operator: Dense) -> Callable[[Tensor], Tensor]:
    """The operator for codes of its own precision, at a cost in proportion to their nonzeros."""
    from unfold.kernels.products import multiply, pack
    from unfold.kernels.threads import in_slices

    atoms = pack(operator.matrix.T.numpy())

    def product(x: Tensor) -> Tensor:
        z = x.new_empty(len(x), *operator.output_shape)
        in_slices(multiply, [x.contiguous().numpy(), z.numpy()], [atoms], torch.get_num_threads())
        return z

    return product


def drive_fused(problem: Problem, method: Method, b: Tensor, x0: Tensor, budgets: Tensor, stop: Stop) -> Solution:
    from unfold.kernels.lasso import Ending, Rule, solve_lasso
    from unfold.kernels.threads import in_slices

    signals = np.ascontiguousarray(b.numpy())
    x = np.maximum(x0.numpy(), 0) if is_nonnegative(problem) else x0.numpy().copy()
    limits = budgets.numpy()
    iterations = np.zeros(len(x), np.int64)
    gaps = np.zeros(len(x))
    lam = np.full(problem.code_shape, problem.lam * l1_weights(problem.original).numpy(), x.dtype)
    rule = Rule(
        step=float(step_size(problem, method) or 0),
        accelerate=method.momentum is not None,
        restart=method.restart is not None,
        nonnegative=is_nonnegative(problem),
        drop_bad_start=stop.drop_bad_start,
    )
    ending = Ending(
        tol=float(stop.tol),
        check_every=stop.every,
        noise=NOISE * float(np.finfo(x.dtype).eps),
        patience=PATIENCE if stop.tol else 2**62,  # at tol = 0 the caller wants a count of iterations, stalled or not
    )
    analysis, gram = gram_of(dictionary(problem.original)).packed(x.dtype)
    batches = [signals, x, iterations, gaps, limits]
    in_slices(solve_lasso, batches, [analysis, gram, lam, rule, ending], torch.get_num_threads())
    status = np.full(len(x), Status.PRECISION.value)
    status[iterations >= limits] = Status.MAX_ITER.value
    status[~np.isfinite(gaps)] = Status.DIVERGED.value
    status[gaps <= stop.tol] = Status.CONVERGED.value
    wrap = torch.from_numpy
    return Solution(x=wrap(x), status=wrap(status), iterations=wrap(iterations), gap=wrap(gaps))
