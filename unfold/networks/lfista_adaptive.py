"""LFISTA for recovering true codes, with ideas from approximate message passing."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from unfold.networks.fusing import MOST_ONSAGER, layers_kernel
from unfold.networks.network import Kernel, Network
from unfold.networks.shrinkage import firm_threshold, threshold_by_noise
from unfold.problems.operators import matmul
from unfold.problems.problem import Problem, dictionary
from unfold.tensors import energy


class Scalars(NamedTuple):
    onsager: Tensor
    momentum: Tensor
    step: Tensor
    threshold: Tensor
    knee: Tensor


class AdaptiveLFISTA(Network, name="lfista_adaptive"):
    """FISTA's skip connection, with AMP's Onsager term and threshold, and OAMP's and VAMP's linear estimate.

        z = c·Aᵀ(AAᵀ + ρI)⁻¹(b − Ax) + oₖ·d·z₋      c makes the mean diagonal of that map times A equal to 1
        v = x + βₖ(x − x₋) + γₖz
        θ = τₖ·rms(z)                               for each signal, so that there is no preferred scale
        x₊ = firm(v; θ, qₖθ),  d = min(Σ firm′(v) / m, 0.9)

    ρ has one value for the first half of the layers, which undo the dictionary's correlations, and one for the second,
    which average out the noise. The kernel then needs only two stored matrices. Training on signals without noise
    keeps the two values equal, and the kernel needs one.
    """

    solves_lasso = False
    takes_complex = True

    def build(self) -> None:
        self.stages = [int(2 * k >= self.layers) for k in range(self.layers)]
        self.noiseless = False
        self.log_ridge = torch.nn.Parameter(torch.full((2,), -4.0))
        self.onsager = self.per_layer(1)
        self.momentum = self.per_layer(0)
        self.log_step = self.per_layer(math.log(0.9))
        self.log_threshold = self.per_layer(math.log(1.8))
        self.log_ramp = self.per_layer(math.log(1.6))

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        operator = dictionary(self.unit_problem).like(b)
        noise_share = 1.0 if codes is None else (energy(b - operator(codes)).sum() / energy(b).sum()).item()
        first = math.log(noise_share + 0.1 * operator.svd().values[-1].item() ** 2)
        self.noiseless = noise_share <= 1e-9
        self.log_ridge.copy_(torch.tensor([first, first if self.noiseless else 1.0]))

    def constrain(self) -> None:
        if self.noiseless:
            self.log_ridge.fill_(self.log_ridge.mean())

    def schedule(self) -> Scalars:
        return Scalars(
            onsager=self.onsager,
            momentum=self.momentum,
            step=self.log_step.exp(),
            threshold=self.log_threshold.exp(),
            knee=1 + self.log_ramp.exp(),
        )

    def learned(self) -> dict[str, Tensor]:
        return {**self.schedule()._asdict(), "ridge": self.log_ridge.exp()[self.stages]}

    def analyses(self) -> Tensor:
        """Each stage's m×n matrix c·(AAᵀ + ρI)⁻¹A."""
        left, values, right = dictionary(self.unit_problem).like(self.log_ridge).svd()
        gains = values / (values**2 + self.log_ridge.exp()[:, None])
        gains = gains * right.shape[1] / (gains * values).sum(1, keepdim=True)
        return ((left * gains[:, None]) @ right).conj()

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        analyses = self.analyses().unbind()
        x = x_before = carried = problem.zeros(b)
        for stage, layer in zip(self.stages, map(Scalars._make, zip(*self.schedule(), strict=True)), strict=True):
            z = matmul(b - problem.operator(x), analyses[stage]) + layer.onsager * carried
            v = x + layer.momentum * (x - x_before) + layer.step * z
            threshold = threshold_by_noise(problem, z, layer.threshold)
            x_before = x
            x, slopes = firm_threshold(problem, v, threshold, layer.knee)
            divergence = (slopes / b.shape[1]).clamp(max=MOST_ONSAGER)
            carried = divergence * z
            yield x

    def kernel(self) -> Kernel:
        scalars = self.schedule()._asdict()
        floor = scalars.pop("threshold")  # the kernel's name for a multiple of rms(z)
        count = len(self.log_ridge.unique())
        stage = torch.tensor(self.stages) % count
        return layers_kernel(
            self, self.analyses().unbind()[:count], stage=stage, firm=True, floor=floor, floor_weight=1, **scalars
        )
