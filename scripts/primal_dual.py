"""Learned primal-dual (Adler and Öktem 2018) from deepinv's blocks, as a rival in benchmark_auto.py. Needs deepinv."""

from collections.abc import Iterator

import torch
from deepinv.models.PDNet import PDNet_DualBlock, PDNet_PrimalBlock

import unfold

MEMORY = 5


class PrimalDual(unfold.Network):
    general = True
    solves_lasso = False
    needs_problem = False

    def build(self) -> None:
        self.primal = torch.nn.ModuleList(PDNet_PrimalBlock() for _ in range(self.layers))
        self.dual = torch.nn.ModuleList(PDNet_DualBlock() for _ in range(self.layers))
        self.to(memory_format=torch.channels_last)

    def unroll(self, problem: unfold.Problem, b: torch.Tensor) -> Iterator[torch.Tensor]:
        operator = problem.operator
        norm = operator.squared_norm() ** 0.5
        x = operator.inverse(b, b.new_tensor(0.05 * norm**2))[:, None].repeat(1, MEMORY, 1, 1)
        u = b.new_zeros(len(b), MEMORY, *b.shape[1:])
        for primal, dual in zip(self.primal, self.dual, strict=True):
            u = dual(u, operator(x[:, 1])[:, None] / norm, b[:, None] / norm)
            x = primal(x, operator.adjoint(u[:, 0])[:, None] / norm)
            yield x[:, 0]
