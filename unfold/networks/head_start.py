"""Starts the active set from the shipped `any_lasso`, where that is the faster. docs/speed.md has the measurement."""

import torch
from torch import Tensor

from unfold.networks.saving import load, shipped
from unfold.problems import Problem
from unfold.solvers.fused import fits_kernels
from unfold.solvers.route import is_too_dense, probes_of, solve_probes
from unfold.solvers.wide import prefers_working_set

#: A start saves work in proportion to nonzeros³. In those units, the layers cost this times m·n for a signal.
LAYERS_COST = 20
#: The SVD costs this times m·n·rank, and loading the network a constant.
SVD_COST, LOADING_COST = 20, 2e8


def network_pays(nonzeros: float, count: int, m: int, n: int) -> bool:
    return count * (nonzeros**3 - LAYERS_COST * m * n) > SVD_COST * m * n * min(m, n) + LOADING_COST


def head_start(problem: Problem, b: Tensor, tol: float) -> Tensor | None:
    """The network's codes, or None where zero is the better start. A few signals are solved first, to tell."""
    if not fits_kernels(problem, b) or prefers_working_set(problem, b):
        return None
    (m,) = problem.signal_shape
    (n,) = problem.code_shape
    if not network_pays(min(m, n), len(b), m, n):
        return None
    probes = solve_probes(problem, b, tol)
    if not network_pays(torch.count_nonzero(probes.x).item() / len(probes.x), len(b), m, n):
        return None
    network = load(shipped()["any_lasso"]).on(problem)
    return None if is_too_dense(network.encode(probes_of(b)), probes) else network.encode(b)
