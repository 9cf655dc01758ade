"""Learned approximate message passing (Borgerding, Schniter and Rangan 2017)."""

from collections.abc import Iterator

import torch
from torch import Tensor

from unfold.networks import starts
from unfold.networks.fusing import MOST_ONSAGER
from unfold.networks.network import Network
from unfold.networks.shrinkage import divergence
from unfold.problems import Problem
from unfold.tensors import rms


class LAMP(Network, name="lamp"):
    """v = b − Ax + βₖ₋₁(‖x‖₀/m)·v₋, then x₊ = βₖ·η(x + Bv; αₖ‖v‖/√m), with one B for all layers.

    `init=classical` starts as AMP, which diverges on a coherent dictionary, so the default start is the analytic one
    for either target. Unlike in the paper, the Onsager factor is capped at 0.9.
    """

    solves_lasso = False
    takes_complex = True

    def build(self, init: str = "analytic") -> None:
        weights = starts.start(self, init).weights
        self.weights = starts.matrices(weights, 1)
        self.log_gain = self.per_layer(0)
        self.log_threshold = self.per_layer(0.3)

    def calibrate(self, b: Tensor, codes: Tensor | None) -> None:
        self.log_threshold.add_((rms(starts.times(b, self.weights[0])).mean() / rms(b).mean()).log())

    def learned(self) -> dict[str, Tensor]:
        return {"gain": self.log_gain.exp(), "threshold": self.log_threshold.exp()}

    def unroll(self, problem: Problem, b: Tensor) -> Iterator[Tensor]:
        x = problem.zeros(b)
        onsager_term = torch.zeros_like(b)
        for gain, threshold in zip(self.log_gain.exp(), self.log_threshold.exp(), strict=True):
            v = b - problem.operator(x) + onsager_term
            z = x + starts.times(v, self.weights[0])
            shrunk = problem.penalty.prox(z, threshold * rms(v))
            x = gain * shrunk
            nonzeros = divergence((x != 0).to(gain.dtype), shrunk, z)
            onsager_term = (gain * nonzeros / b.shape[1]).clamp(max=MOST_ONSAGER) * v
            yield x
