"""The ADMM layer that `ladmm` and `any_lasso` share."""

from typing import NamedTuple

from torch import Tensor

from unfold.problems import Problem
from unfold.problems.problem import dictionary


class ADMMScalars(NamedTuple):
    rho: Tensor
    relaxation: Tensor
    momentum: Tensor
    dual_momentum: Tensor
    threshold: Tensor


class ADMMState(NamedTuple):
    """The code and the dual, and the points ahead of them from which the next layer starts."""

    x: Tensor
    dual: Tensor
    x_ahead: Tensor
    dual_ahead: Tensor

    @classmethod
    def at(cls, zeros: Tensor) -> "ADMMState":
        return cls(zeros, zeros, zeros, zeros)


def admm_layer(problem: Problem, rotated_b: Tensor, state: ADMMState, layer: ADMMScalars) -> ADMMState:
    """Over-relaxed ADMM with momentum on the code x and the dual u. `rotated_b` is Uᵀb, for A = USVᵀ.

    w = (AᵀA + ρI)⁻¹(Aᵀb + ρx − u)
    v = αw + (1 − α)x + u/ρ
    x₊ = η(v; θ/ρ),  u₊ = ρ(v − x₊),  and each goes on by a multiple of its change
    """
    _, values, right = dictionary(problem).svd()
    shift = state.dual_ahead * layer.rho.reciprocal()
    centre = state.x_ahead - shift
    misfit = rotated_b - (centre @ right.T) * values
    gains = values / (values**2 + layer.rho)
    v = state.x_ahead + (misfit * (layer.relaxation * gains)) @ right + (1 - layer.relaxation) * shift
    x = problem.penalty.prox(v, layer.threshold / layer.rho)
    dual = layer.rho * (v - x)
    return ADMMState(
        x=x,
        dual=dual,
        x_ahead=x + layer.momentum * (x - state.x),
        dual_ahead=dual + layer.dual_momentum * (dual - state.dual),
    )
