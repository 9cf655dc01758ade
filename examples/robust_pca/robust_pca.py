"""Robust PCA: a matrix as the sum of a low-rank and a sparse one, with the balance of the two learned."""

import torch

from unfold import problems


class LowRankPlusSparse(problems.Penalty):
    def __init__(self):
        self.balance = torch.nn.Parameter(torch.tensor(0.5))

    def value(self, x):
        return problems.NuclearNorm().value(x[:, 0]) + self.balance * x[:, 1].abs().sum((1, 2))

    def prox(self, v, t):
        t = t.reshape(-1, 1, 1)
        sparse = v[:, 1].sign() * (v[:, 1].abs() - t * self.balance).relu()
        return torch.stack([problems.NuclearNorm().prox(v[:, 0], t), sparse], 1)


def draw(count, side=20, rank=2):
    low_rank = torch.randn(count, side, rank) @ torch.randn(count, rank, side) / rank**0.5
    sparse = 3 * torch.randn(count, side, side) * (torch.rand(count, side, side) < 0.1)
    return low_rank + sparse, torch.stack([low_rank, sparse], 1)
