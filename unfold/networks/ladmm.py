"""Learned ADMM for the Lasso."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from unfold.networks.admm import ADMMScalars, ADMMState, admm_layer
from unfold.networks.fusing import packed_svd, threaded
from unfold.networks.network import Kernel, Network
from unfold.problems.operators import matmul
from unfold.problems.problem import Problem, dictionary
from unfold.tensors import energy, norm


class LADMM(Network, name="ladmm"):
    """`admm_layer`, with learned scalars for each layer, and a threshold of τₖλ.

    A stronger signal has in effect a smaller λ, and wants a smaller ρ. So ρ = ρₖ·s^eₖ, where s is 1 + ‖b‖/λ over its
    typical value.
    """

    takes_complex = True

    def build(self) -> None:
        self.log_penalty = self.per_layer(math.log(0.3))  # log ρₖ, under the name that model files have for it
        self.exponent = self.per_layer(0)
        self.relaxation = self.per_layer(1.5)
        self.log_threshold = self.per_layer(0)
        self.momentum = self.per_layer(0)
        self.dual_momentum = self.per_layer(0)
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

    def schedule(self) -> ADMMScalars:
        """All layers' scalars, for a signal of the typical strength."""
        return ADMMScalars(
            rho=self.log_penalty.exp(),
            relaxation=self.relaxation,
            momentum=self.momentum,
            dual_momentum=self.dual_momentum,
            threshold=self.unit_problem.lam * self.log_threshold.exp(),
        )

    def learned(self) -> dict[str, Tensor]:
        scalars = self.schedule()._asdict()
        return {"penalty": scalars.pop("rho"), "exponent": self.exponent, **scalars}  # as reports name them

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        rotated_b = matmul(b, dictionary(problem).svd().left.conj())
        strength = self.log_strength(b) - self.log_typical
        state = ADMMState.at(problem.zeros(b))
        layers = map(ADMMScalars._make, zip(*self.schedule(), strict=True))
        for layer, exponent in zip(layers, self.exponent, strict=True):
            rho = layer.rho * (exponent * strength).exp()
            state = admm_layer(problem, rotated_b, state, layer._replace(rho=rho))
            yield state.x

    def kernel(self) -> Kernel:
        from unfold.kernels.admm import LAYER, run_admm

        schedule = np.zeros(self.layers, LAYER)
        for name, values in {**self.schedule()._asdict(), "exponent": self.exponent}.items():
            schedule[name] = values.detach().numpy()
        return threaded(self, run_admm, packed_svd(self), schedule, self.log_typical.item())
