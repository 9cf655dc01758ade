"""Learned ADMM for the Lasso."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks.fusing import as_array, threaded
from unfold.networks.network import Kernel
from unfold.networks.starts import SVDNetwork
from unfold.problems import Problem
from unfold.tensors import energy, norm


class LADMM(SVDNetwork, name="ladmm"):
    """Over-relaxed ADMM with momentum on the code x and the dual u. Its linear solve goes through one SVD of A.

        w = (AᵀA + ρI)⁻¹(Aᵀb + ρx − u)
        v = αₖw + (1 − αₖ)x + u/ρ
        x₊ = η(v; τₖλ/ρ),  u₊ = ρ(v − x₊),  and each goes on by a learned multiple of its change

    A stronger signal has in effect a smaller λ, and wants a smaller penalty. So ρ = ρₖ·s^eₖ, where s is 1 + ‖b‖/λ
    over its typical value.
    """

    def build(self) -> None:
        self.build_svd()
        self.log_penalty, self.exponent = self.per_layer(math.log(0.3)), self.per_layer(0)
        self.relaxation, self.log_threshold = self.per_layer(1.5), self.per_layer(0)
        self.momentum, self.dual_momentum = self.per_layer(0), self.per_layer(0)
        self.log_typical = torch.nn.Parameter(torch.zeros(1))

    def log_strength(self, b: Tensor) -> Tensor:
        return (1 + norm(b) / self.unit_problem.lam).log()[:, None]

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        # The first threshold, λ/ρ, is about the size of a code's entries. ρ then moves geometrically to 0.3.
        first = (3 * self.unit_problem.lam / self.unit_problem.lam_max(b).mean()).clamp(1e-4, 1)
        self.log_penalty.copy_(torch.linspace(first.log().item(), math.log(0.3), self.layers))
        self.log_typical.copy_(energy(b) @ self.log_strength(b) / energy(b).sum())

    def constrain(self) -> None:
        self.exponent.clamp_(-1, 1)  # a wilder one could look good in the training data's narrow range of strengths

    def learned(self) -> dict[str, Tensor]:
        return {
            "penalty": self.log_penalty.exp(),
            "exponent": self.exponent,
            "relaxation": self.relaxation,
            "momentum": self.momentum,
            "dual_momentum": self.dual_momentum,
            "threshold": self.unit_problem.lam * self.log_threshold.exp(),
        }

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = x_ahead = dual = dual_ahead = problem.zeros(b)
        rotated, strength = b @ self.left, self.log_strength(b) - self.log_typical
        for usual, exponent, relaxation, momentum, dual_momentum, level in zip(*self.learned().values(), strict=True):
            penalty = usual * (exponent * strength).exp()
            shift, gains = dual_ahead * penalty.reciprocal(), self.values / (self.values**2 + penalty)
            misfit = rotated - ((x_ahead - shift) @ self.right.T) * self.values
            v = x_ahead + (misfit * (relaxation * gains)) @ self.right + (1 - relaxation) * shift
            x_before, x = x, problem.penalty.prox(v, level / penalty)
            dual_before, dual = dual, penalty * (v - x)
            x_ahead, dual_ahead = torch.lerp(x, x_before, -momentum), torch.lerp(dual, dual_before, -dual_momentum)
            yield x

    def kernel(self) -> Kernel:
        from unfold.kernels.admm import run_admm
        from unfold.kernels.products import pack

        factors = [pack(as_array(self, factor)) for factor in (self.left, self.right.T, self.right)]
        schedule = as_array(self, torch.stack(list(self.learned().values()), 1))
        strength = self.unit_problem.lam, self.log_typical.item()
        return threaded(self, run_admm, *factors, as_array(self, self.values), schedule, *strength)
