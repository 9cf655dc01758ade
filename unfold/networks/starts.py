"""Where the networks on a dense dictionary start from."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.errors import check_choice
from unfold.networks.network import Network
from unfold.problems.operators import matmul
from unfold.problems.problem import Problem, dictionary
from unfold.storage import check_fits
from unfold.tensors import cast, to_single

#: Added to AAᵀ, so that nearly dependent rows do not amplify noise without bound.
RIDGE = 1e-3


def analytic_weights(problem: Problem) -> Tensor:
    """The conjugate of ALISTA's m×n matrix W = (AAᴴ)⁺A, scaled so that diag(WᴴA) = 1 (Liu et al. 2019)."""
    left, values, right = dictionary(problem).svd()
    weights = ((left * (values / (values**2 + RIDGE))) @ right).conj()
    diagonal = (weights * dictionary(problem).matrix).sum(0).real
    return torch.where(diagonal > 1e-9, weights / diagonal, 0)


def stable_step(problem: Problem, weights: Tensor) -> float:
    """1, or less where a dense iterate would grow under x + γWᵀ(b − Ax)."""
    top = torch.linalg.eigvalsh(dictionary(problem).matrix @ weights.T)[-1].item()
    return min(1.0, 2 / top)


class Start(NamedTuple):
    """The layer x + step·Wᴴ(b − Ax), thresholded at `thresholds`. `weights` is the conjugate of W, for rows."""

    weights: Tensor
    step: float
    thresholds: Tensor
    is_classical: bool = False


def start(network: Network, init: str) -> Start:
    """`classical` is ISTA. `analytic` is ALISTA's W, with falling thresholds. `auto` takes that for true codes."""
    check_choice("model.init", init, "auto", "classical", "analytic")
    problem = network.unit_problem
    if init == "classical" or (init == "auto" and network.goal.is_solved):
        step = 1 / dictionary(problem).squared_norm()
        weights = dictionary(problem).matrix.conj().resolve_conj()
        return Start(weights, step, torch.full((network.layers,), step * problem.lam), is_classical=True)
    weights = analytic_weights(problem)
    step = stable_step(problem, weights)
    last = 0 if network.goal.is_solved else -3
    return Start(weights, step, step * problem.lam * torch.logspace(2, last, network.layers, base=2))


def matrices(matrix: Tensor, count: int) -> torch.nn.Parameter:
    """`count` learnable copies of a matrix, each with storage of its own."""
    check_fits("the network's learned matrices", (count, *matrix.shape), 16)  # with gradient and Adam's moments
    return torch.nn.Parameter(to_single(matrix).expand(count, -1, -1).clone(memory_format=torch.contiguous_format))


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix in the rows' precision, where either may be complex."""
    return matmul(rows, cast(matrix, rows.dtype))


def by_layer(stack: Tensor, layers: int) -> list[Tensor]:
    """One matrix for each layer, from a stack of that many or of one."""
    return list(stack.unbind()) * (layers // len(stack))
