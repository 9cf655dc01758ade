"""The ADMM layer that `ladmm` and `any_lasso` share."""

from typing import NamedTuple

from torch import Tensor

from unfold.problems import Problem
from unfold.problems.operators import matmul
from unfold.problems.problem import dictionary


class ADMMScalars(NamedTuple):
    rho: Tensor
    relaxation: Tensor
    momentum: Tensor
    dual_momentum: Tensor
    threshold: Tensor


class Coupling(NamedTuple):
    """What a layer may have beyond ADMM. None of it moves the fixed point, or costs a product."""

    #: Stands for ρ in the linear solve.
    ridge: Tensor
    #: The multiples of the dual's change that the code goes on by, and the reverse.
    dual_to_code: Tensor
    code_to_dual: Tensor


class ADMMState(NamedTuple):
    """The code and the dual, and the points ahead of them from which the next layer starts."""

    x: Tensor
    dual: Tensor
    x_ahead: Tensor
    dual_ahead: Tensor

    @classmethod
    def at(cls, zeros: Tensor) -> "ADMMState":
        return cls(zeros, zeros, zeros, zeros)


def admm_layer(
    problem: Problem, rotated_b: Tensor, state: ADMMState, layer: ADMMScalars, coupling: Coupling | None = None
) -> ADMMState:
    """Over-relaxed ADMM with momentum on the code x and the dual u. `rotated_b` is Uᵀb, for A = USVᵀ.

    w = (AᵀA + ρI)⁻¹(Aᵀb + ρx − u)
    v = αw + (1 − α)x + u/ρ
    x₊ = η(v; θ/ρ),  u₊ = ρ(v − x₊),  and each goes on by a multiple of its change
    """
    _, values, right = dictionary(problem).svd()
    ridge = layer.rho if coupling is None else coupling.ridge
    centre = state.x_ahead - state.dual_ahead * ridge.reciprocal()
    misfit = rotated_b - matmul(centre, right.T) * values
    gains = values / (values**2 + ridge)
    shift = layer.rho.reciprocal() - layer.relaxation / ridge
    v = state.x_ahead + matmul(misfit * (layer.relaxation * gains), right.conj()) + shift * state.dual_ahead
    x = problem.penalty.prox(v, layer.threshold / layer.rho)
    dual = layer.rho * (v - x)
    move = x - state.x
    dual_move = dual - state.dual
    x_ahead = x.addcmul(layer.momentum, move)
    dual_ahead = dual.addcmul(layer.dual_momentum, dual_move)
    if coupling is not None:
        x_ahead = x_ahead.addcmul(coupling.dual_to_code / layer.rho, dual_move)
        dual_ahead = dual_ahead.addcmul(coupling.code_to_dual * layer.rho, move)
    return ADMMState(x, dual, x_ahead, dual_ahead)
