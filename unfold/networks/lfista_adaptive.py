"""LFISTA for recovering true codes, with ideas from approximate message passing."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks.fusing import MOST_ONSAGER, layers_kernel
from unfold.networks.network import Kernel
from unfold.networks.shrinkage import firm_threshold
from unfold.networks.starts import SVDNetwork
from unfold.problems import Problem
from unfold.problems.problem import l1_weights
from unfold.tensors import energy, rms


class AdaptiveLFISTA(SVDNetwork, name="lfista_adaptive"):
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

    def build(self) -> None:
        self.build_svd()
        self.stages = [int(2 * k >= self.layers) for k in range(self.layers)]
        self.noiseless = False
        self.log_ridge = torch.nn.Parameter(torch.full((2,), -4.0))
        self.onsager, self.momentum, self.log_step = self.per_layer(1), self.per_layer(0), self.per_layer(math.log(0.9))
        self.log_threshold, self.log_ramp = self.per_layer(math.log(1.8)), self.per_layer(math.log(1.6))

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        noise = (
            1.0 if codes is None else (energy(b - self.unit_problem.operator.like(b)(codes)).sum() / b.square().sum())
        )
        first = math.log(float(noise) + 0.1 * self.values[-1].item() ** 2)
        self.noiseless = bool(noise <= 1e-9)
        self.log_ridge.copy_(torch.tensor([first, first if self.noiseless else 1.0]))

    def constrain(self) -> None:
        if self.noiseless:
            self.log_ridge.fill_(self.log_ridge.mean())

    def learned(self) -> dict[str, Tensor]:
        return {
            "onsager": self.onsager,
            "momentum": self.momentum,
            "step": self.log_step.exp(),
            "threshold": self.log_threshold.exp(),
            "knee": 1 + self.log_ramp.exp(),
            "ridge": self.log_ridge.exp()[self.stages],
        }

    def analyses(self) -> Tensor:
        """Each stage's m×n matrix c·(AAᵀ + ρI)⁻¹A."""
        gains = self.values / (self.values**2 + self.log_ridge.exp()[:, None])
        gains = gains * self.right.shape[1] / (gains * self.values).sum(1, keepdim=True)
        return (self.left * gains[:, None]) @ self.right

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = before = carried = problem.zeros(b)
        analyses, weights = self.analyses().unbind(), l1_weights(problem)
        for stage, onsager, momentum, step, level, knee, _ in zip(self.stages, *self.learned().values(), strict=True):
            z = (b - problem.operator(x)) @ analyses[stage] + onsager * carried
            threshold = level * rms(z / weights if weights.dim() else z) * (weights if weights.dim() else 1)
            before, (x, slopes) = x, firm_threshold(torch.lerp(x, before, -momentum) + step * z, threshold, knee)
            carried = (slopes / b.shape[1]).clamp(max=MOST_ONSAGER) * z
            yield x

    def kernel(self) -> Kernel:
        scalars = self.learned()
        shared = {name: scalars[name] for name in ("onsager", "momentum", "step", "knee")}
        count = len(self.log_ridge.unique())
        analyses, stage = self.analyses().unbind()[:count], torch.tensor(self.stages) % count
        return layers_kernel(self, analyses, stage=stage, floor=scalars["threshold"], floor_weight=1, **shared)
