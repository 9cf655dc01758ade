"""Learned ADMM for the Lasso."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks.fusing import as_array, threaded
from unfold.networks.network import Kernel
from unfold.networks.starts import SVDNetwork
from unfold.problems import Problem


class LADMM(SVDNetwork, name="ladmm"):
    """Over-relaxed ADMM with momentum on the code x and the dual u. Its linear solve goes through one SVD of A.

    w = (AᵀA + ρₖI)⁻¹(Aᵀb + ρₖx − u)
    v = αₖw + (1 − αₖ)x + u/ρₖ
    x₊ = η(v; τₖλ/ρₖ),  u₊ = ρₖ(v − x₊),  and each goes on by βₖ times its change
    """

    def build(self) -> None:
        self.build_svd()
        self.log_penalty, self.relaxation = self.per_layer(math.log(0.3)), self.per_layer(1.5)
        self.momentum, self.log_threshold = self.per_layer(0), self.per_layer(0)

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        # The first threshold, λ/ρ, is about the size of a code's entries. ρ then moves geometrically to 0.3.
        first = (3 * self.unit_problem.lam / self.unit_problem.lam_max(b).mean()).clamp(1e-4, 1)
        self.log_penalty.copy_(torch.linspace(first.log().item(), math.log(0.3), self.layers))

    def learned(self) -> dict[str, Tensor]:
        threshold = self.unit_problem.lam * (self.log_threshold - self.log_penalty).exp()
        penalty = self.log_penalty.exp()
        return {"penalty": penalty, "relaxation": self.relaxation, "momentum": self.momentum, "threshold": threshold}

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = x_ahead = dual = dual_ahead = problem.zeros(b)
        rotated = b @ self.left
        for penalty, relaxation, momentum, threshold in zip(*self.learned().values(), strict=True):
            shift, gains = dual_ahead / penalty, self.values / (self.values**2 + penalty)
            misfit = rotated - ((x_ahead - shift) @ self.right.T) * self.values
            v = x_ahead + (misfit * (relaxation * gains)) @ self.right + (1 - relaxation) * shift
            x_before, x = x, problem.penalty.prox(v, threshold)
            dual_before, dual = dual, penalty * (v - x)
            x_ahead, dual_ahead = torch.lerp(x, x_before, -momentum), torch.lerp(dual, dual_before, -momentum)
            yield x

    def kernel(self) -> Kernel:
        from unfold.kernels.admm import run_admm
        from unfold.kernels.products import pack

        factors = [pack(as_array(self, factor)) for factor in (self.left, self.right.T, self.right)]
        schedule = as_array(self, torch.stack(list(self.learned().values()), 1))
        return threaded(self, run_admm, *factors, as_array(self, self.values), schedule)
