"""Sparse-view CT, with a small convolutional network as the prox."""

import torch
from torch import nn


class Prox(nn.Module):
    def __init__(self, channels=16):
        super().__init__()
        self.first = nn.Conv2d(1, channels, 3, padding=1)
        self.middle = nn.Conv2d(channels, channels, 3, padding=1)
        self.last = nn.Conv2d(channels, 1, 3, padding=1, bias=False)
        nn.init.zeros_(self.last.weight)  # so the layers start as FISTA's

    def forward(self, z):
        return z + self.last(self.middle(self.first(z[:, None]).relu()).relu())[:, 0]


def discs(count=2000, size=48):
    """Images of eight overlapping discs each."""
    places = torch.linspace(-1, 1, size)
    x, y, radius, value = torch.rand(4, count, 8, 1, 1)
    distance = torch.hypot(places - (x - 0.5), places[:, None] - (y - 0.5))
    return (value * (distance < 0.1 + 0.3 * radius)).sum(1)
