"""Hands a network's scalars to the fused kernels."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from unfold.networks.network import Kernel, Network
from unfold.problems.problem import dictionary, is_nonnegative, l1_weights
from unfold.solvers.fused import gram_of

if TYPE_CHECKING:
    from unfold.kernels.spectral import Factors

#: A move shorter than this share of ‖x‖² is mostly rounding, and tells little of the curvature.
RESOLUTION = 1e-10
#: The Onsager term is a feedback loop, which must stay contractive.
MOST_ONSAGER = 0.9


def as_array(network: Network, values: Tensor) -> np.ndarray:
    """A contiguous array in the network's precision."""
    return values.detach().to(network.first_weights.dtype).contiguous().numpy()


def threaded(network: Network, kernel: Callable[..., None], *arguments: Any) -> Kernel:
    """Calls kernel(b, codes, penalty, *arguments) in as many threads as PyTorch may use."""
    from unfold.kernels.guard import Penalty
    from unfold.kernels.products import pack
    from unfold.kernels.threads import in_slices

    problem = network.unit_problem
    penalty = Penalty(
        lam=problem.lam,
        weights=as_array(network, l1_weights(problem).expand(problem.code_shape)),
        nonnegative=is_nonnegative(problem),
        atoms=pack(as_array(network, dictionary(problem).matrix.T)),
        guard_lam=problem.lam if network.goal.is_solved else 0.0,
    )
    return lambda b, codes: in_slices(kernel, (b, codes), (penalty, *arguments), torch.get_num_threads())


def packed_svd(network: Network) -> "Factors":
    from unfold.kernels.products import pack
    from unfold.kernels.spectral import Factors

    svd = dictionary(network.unit_problem).svd()
    return Factors(
        left=pack(as_array(network, svd.left)),
        values=as_array(network, svd.values),
        to_spectrum=pack(as_array(network, svd.right.T)),
        from_spectrum=pack(as_array(network, svd.right)),
    )


def layers_kernel(network: Network, analyses: Sequence[Tensor] = (), /, **fields: Any) -> Kernel:
    """The kernel for layers that step along Wᵀr, with a W for each stage, or else W = A.

    `kernels.layers.LAYER` names the fields. Each is given for all layers, and the others are off.
    """
    from unfold.kernels.gram import Gram
    from unfold.kernels.layers import LAYER, run_layers

    schedule = np.zeros(network.layers, LAYER)
    for name, values in fields.items():
        schedule[name] = values.detach().numpy() if isinstance(values, Tensor) else values
    operator = dictionary(network.unit_problem)
    grams = [Gram.of(operator.matrix, W.detach().double()) for W in analyses]
    dtype = as_array(network, torch.zeros(())).dtype
    stages = [gram.packed(dtype) for gram in grams or [gram_of(operator)]]
    stages += stages[:1] * (2 - len(stages))  # always two, so that one compiled kernel serves every network
    return threaded(network, run_layers, *zip(*stages, strict=True), schedule, RESOLUTION, MOST_ONSAGER)
