"""Interpolates what an operator does not see of a smooth Gaussian field."""

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from unfold.networks.consistency import Consistency
from unfold.problems import Operator
from unfold.problems.krylov import conjugate_gradients

#: The field's covariance is a Gaussian of this width, as that of a camera's noise is, and this share of white noise.
WIDTH, NUGGET = 1.13, 0.02
#: Directions in which AᴴA is under this share of its norm count as unseen.
UNSEEN = 1e-4
STEPS = 20


def kriged(field: Tensor, operator: Operator) -> Tensor:
    """The likeliest field that gives the same signal as this one: CAᴴ(ACAᴴ)⁻¹A·field."""
    operator = operator.like(field)
    signal = operator(field[None])
    norm = Consistency.of(operator, field[None]).squared_norm ** 0.5

    def spread(weights: Tensor) -> Tensor:
        seen = operator.adjoint(weights).resolve_conj() / norm
        return torch.from_numpy(gaussian_filter(seen.numpy(), WIDTH, axes=(1, 2))).add_(seen, alpha=NUGGET)

    weights = conjugate_gradients(lambda v: operator(spread(v)) / norm + UNSEEN * v, signal / norm, STEPS)
    return spread(weights)[0]
