"""A duality gap for problems where scaling the loss's gradient does not make it feasible.

That is so wherever the penalty leaves a direction free: a zero weight, an open side of a box, the constant under total
variation. A dual point must be orthogonal to the images of those directions, so the gradient is first projected.
"""

import math
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfold.problems.problem import Problem
from unfold.tensors import as_reals, cast, norm, per_signal, tiny, widen

#: The images of the free directions are stored as a matrix of at most this many entries.
MOST_ENTRIES = 2**24
#: Projections, each of which adds the bounds that the one before has violated.
PROJECTIONS = 6
#: Where the minimum is zero, no relative gap can close. An objective under this share of zero's then counts as exact.
EXACT_FIT = 1e-16

_images: WeakKeyDictionary[Problem, dict[bool, np.ndarray]] = WeakKeyDictionary()


def is_certifiable(problem: Problem) -> bool:
    """Whether `proven_gap` has a bound for this problem."""
    if problem.has_gap:
        return True
    if problem.loss.has_user_part or problem.penalty.has_user_part or not problem.loss.has_conjugate:
        return False
    free = int(problem.penalty.original.free(problem.code_shape).sum())
    longest = max(math.prod(problem.code_shape), math.prod(problem.signal_shape))
    return free * longest <= MOST_ENTRIES


def proven_gap(problem: Problem, x: Tensor, b: Tensor, memory: Tensor | None = None) -> Tensor:
    """An upper bound on each objective's excess over its minimum, relative to the objective, in double precision.

    `memory` is that of an iterative prox, whose own dual variable makes the bound tighter.
    """
    if problem.has_gap:
        return problem.gap(widen(x), widen(b))
    rounding = torch.finfo(x.dtype).eps
    x, b = (cast(values.cpu(), torch.float64) for values in (x, b))
    problem = problem.like(x)
    z = problem.operator(x)
    u = _projected_gradient(problem, x, z, b)
    memory = None if memory is None else cast(memory.cpu(), torch.float64)
    scale, conjugate = problem.penalty.dual_near(-problem.operator.adjoint(u), problem.lam, memory)
    primal = problem.objective(x, b, z)
    dual = -problem.loss.conjugate(per_signal(scale, u) * u, b) - conjugate
    dual = dual.nan_to_num(nan=0.0).clamp(min=0)  # no built-in loss or penalty is negative
    gap = ((primal - dual).clamp(min=0) / primal.clamp(min=tiny(x))).nan_to_num(nan=math.inf)
    at_zero = problem.loss.value(torch.zeros_like(z), b)
    is_exact_fit = (primal <= max(EXACT_FIT, (4 * rounding) ** 2) * at_zero) & (dual <= 1e-3 * primal)
    is_rounding = primal <= (1e3 * torch.finfo(torch.float64).eps) ** 2 * norm(b) ** 2
    return gap.masked_fill(is_exact_fit | is_rounding, 0)


def _free_images(problem: Problem, x: Tensor) -> np.ndarray:
    """A row of reals for each free direction, and last for the intercept. Complex ones count twice."""
    known = _images.setdefault(problem.original, {})
    if x.is_complex() not in known:
        places = problem.penalty.free(problem.code_shape).flatten().nonzero()
        units = x.new_zeros(len(places), math.prod(problem.code_shape)).scatter_(1, places, 1)
        images = x.new_zeros(0, *problem.operator.output_shape)
        if len(places):
            directions = problem.penalty.directions(units.unflatten(1, problem.code_shape))
            images = problem.operator(torch.cat([directions, 1j * directions]) if x.is_complex() else directions)
        if getattr(problem.loss, "intercept", False):
            ones = images.new_ones(1, *images.shape[1:])
            images = torch.cat([images, ones, *([1j * ones] if images.is_complex() else [])])
        known[x.is_complex()] = as_reals(images).flatten(1).numpy()
    return known[x.is_complex()]


def _projected_gradient(problem: Problem, x: Tensor, z: Tensor, b: Tensor) -> Tensor:
    """The loss's gradient after a Newton step along the free directions, to first order."""
    gradient = problem.loss.gradient(z, b).clone(memory_format=torch.contiguous_format)
    free = problem.penalty.free(problem.code_shape).flatten()
    if not free.any():
        return gradient
    images = _free_images(problem, x)
    rows = as_reals(gradient).flatten(1).numpy()
    roots = np.broadcast_to(problem.loss.second_derivative(z, b).sqrt().flatten(1).numpy(), rows.shape)
    sides = np.zeros((len(x), len(images)))
    sides[:, : int(free.sum())] = problem.penalty.open_sides(x).flatten(1)[:, free].numpy()
    for row, root, side in zip(rows, roots, sides, strict=True):
        row[:] = _project(row, root, images, side)
    return gradient


def _project(gradient: np.ndarray, root: np.ndarray, images: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """`sides` is 0 for a direction to be orthogonal to, and ±1 for one that can move only that way from its bound."""
    if not (np.isfinite(gradient).all() and np.isfinite(root).all()):
        return np.full_like(gradient, np.nan)
    noise = 1e-14 * np.linalg.norm(images, axis=1) * np.linalg.norm(gradient)
    chosen = sides == 0
    projected = gradient
    for _ in range(PROJECTIONS):
        if chosen.any():
            weighted = images[chosen] * root
            weighted /= np.linalg.norm(weighted, axis=1, keepdims=True).clip(1e-300)
            _, values, basis = np.linalg.svd(weighted, full_matrices=False)
            basis = basis[values > 4e-15 * values[0]]
            scaled = gradient / root
            projected = root * (scaled - (basis @ scaled) @ basis)
        violated = ~chosen & (-sides * (images @ projected) > noise)
        if not violated.any():
            return projected
        chosen |= violated
    return np.full_like(gradient, np.nan)
