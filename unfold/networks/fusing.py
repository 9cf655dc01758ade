"""Hands a network's scalars to the fused kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.networks.network import Kernel, Network
from unfold.problems.problem import dictionary, l1_weights
from unfold.solvers.fused import packed_gram

#: A move shorter than this share of ‖x‖² is mostly rounding, and tells little of the curvature.
RESOLUTION = 1e-10
#: The Onsager term is a feedback loop, which must stay contractive.
MOST_ONSAGER = 0.9


def as_array(network: Network, values: Tensor) -> np.ndarray:
    """A contiguous array in the network's precision."""
    return values.detach().to(next(network.parameters()).dtype).contiguous().numpy()


def threaded(network: Network, kernel: Callable[..., None], *arguments: Any) -> Kernel:
    """Calls kernel(b, codes, *arguments, ℓ1 weights, Aᵀ, the guard's λ) in as many threads as PyTorch may use."""
    from unfold.kernels.products import pack
    from unfold.kernels.threads import in_slices

    problem = network.unit_problem
    weights = as_array(network, l1_weights(problem).expand(problem.code_shape))
    atoms = pack(as_array(network, dictionary(problem).matrix.T))
    shared = (*arguments, weights, atoms, problem.lam if network.target == "lasso" else 0.0)
    return lambda b, codes: in_slices(kernel, (b, codes), shared, torch.get_num_threads())


def layers_kernel(network: Network, analyses: Sequence[Tensor] = (), /, **columns: Tensor | float) -> Kernel:
    """The kernel for layers that step along Wᵀr, with a W for each stage, or else W = A.

    `kernels.layers` defines the columns.
    """
    from unfold.kernels.gram import Gram
    from unfold.kernels.layers import COLUMNS, run_layers

    table = torch.zeros(network.layers, len(COLUMNS), dtype=torch.float64)
    for name, values in columns.items():
        table[:, COLUMNS.index(name)] = values
    schedule, operator, threads = as_array(network, table), dictionary(network.unit_problem), torch.get_num_threads()
    stages = [
        Gram.of(operator.matrix.numpy(), W.detach().double().numpy(), threads).packed(schedule.dtype) for W in analyses
    ] or [packed_gram(operator, schedule.dtype)]
    stages += stages[:1] * (2 - len(stages))  # always two, so that one compiled kernel serves every network
    return threaded(network, run_layers, *zip(*stages, strict=True), schedule, RESOLUTION, MOST_ONSAGER)
