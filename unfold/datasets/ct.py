"""Sparse-view CT of random ellipses (after Adler and Öktem 2018)."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.simulated import Simulated
from unfold.datasets.source import check_range
from unfold.datasets.synthetic import gaussian, per_draw
from unfold.errors import check_positive
from unfold.problems import Problem, Radon, TotalVariation
from unfold.tensors import per_signal, to_single

ELLIPSES = 50


def ellipses(size: int, values: np.ndarray, centres: np.ndarray, half_axes: np.ndarray, turns: np.ndarray) -> Tensor:
    """Their sum on [−1, 1]², with y upwards. `centres` and `half_axes` are (count, 2), and `turns` in radians."""
    along, across = np.stack([np.cos(turns), np.sin(turns)], 1), np.stack([-np.sin(turns), np.cos(turns)], 1)
    places = (torch.arange(size) + 0.5) * 2 / size - 1
    distances = torch.zeros(())
    for direction, half_axis in ((along, half_axes[:, :1]), (across, half_axes[:, 1:])):
        x, y = to_single(direction / half_axis).T[:, :, None, None]
        offset = to_single((direction * centres / half_axis).sum(1))[:, None, None]
        distances = ((x * places - offset) - y * places[:, None]).square_().add_(distances)
    return torch.tensordot(to_single(values), distances.le_(1), 1)


@dataclass(frozen=True, kw_only=True)
class Tomography(Simulated):
    """About 50 ellipses, scaled to [0, 1]. The noise's standard deviation is `noise` times the sinogram's mean.

    `noise` may be a range, and `angles` is a count or a list in degrees. `shells` is the share of the images that are
    broader than that: a few faint ellipses inside a bright shell, as in a head or a tooth.
    """

    kind: ClassVar[str] = "ct"
    default_sizes: ClassVar[dict[str, int]] = {"train": 1000, "validation": 12, "test": 100, "stress": 0}
    operator_keys = ("size", "angles")

    size: int = 128
    angles: Any = 30
    noise: Any = 0.05
    shells: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise != 0:
            check_range("data.noise", self.noise, 0, 100, "or 0 for no noise")
        check_positive("data.shells", self.shells, or_zero=True)

    def problem(self, lam: float) -> Problem:
        return Problem(Radon(self.size, self.angles), penalty=TotalVariation(inner_iterations=4), lam=lam)

    def _cloud(self, rng: np.random.Generator) -> Tensor:
        count = max(1, rng.poisson(ELLIPSES))
        values = rng.uniform(-0.5, 0.5, count) * rng.exponential(0.4, count)
        half_axes = 0.02 + rng.exponential(0.2, (count, 2))
        image = ellipses(self.size, values, rng.uniform(-0.5, 0.5, (count, 2)), half_axes, rng.uniform(0, np.pi, count))
        return (image - image.min()) * (image != 0)

    def _shell(self, rng: np.random.Generator) -> Tensor:
        outer = rng.uniform(0.4, 0.9, 2)
        place = (rng.uniform(-0.08, 0.08, (2, 2)) * [[1], [0.2]]).cumsum(0)
        half_axes = np.stack([outer, outer - rng.uniform(0.03, 0.2)])
        turn = np.full(2, rng.uniform(0, np.pi))
        whole, inner = (ellipses(self.size, weights, place, half_axes, turn) for weights in np.eye(2))
        count = rng.integers(3, 15)
        centres = rng.uniform(-0.5, 0.5, (count, 2))
        spots = ellipses(
            self.size,
            rng.normal(0, 0.15, count),
            centres,
            0.02 + rng.exponential(0.12, (count, 2)),
            rng.uniform(0, np.pi, count),
        )
        return whole * (1 - inner) + inner * (rng.uniform(0.1, 0.7) + spots).clamp(min=0)

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        images = torch.stack(
            [self._shell(rng) if rng.random() < self.shells else self._cloud(rng) for _ in range(count)]
        )
        return images / per_signal(images.flatten(1).amax(1).clamp(min=1e-6), images)

    def noisy(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        share = per_draw(rng, self.noise, len(clean)) if isinstance(self.noise, list | tuple) else self.noise
        level = share * clean.abs().flatten(1).mean(1)
        return clean + per_signal(level, clean) * gaussian(rng, tuple(clean.shape))
