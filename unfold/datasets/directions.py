"""Directions of arrival at a line of sensors."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.simulated import Simulated
from unfold.datasets.synthetic import gaussian
from unfold.errors import check_count
from unfold.problems import Dense, Problem


@dataclass(frozen=True, kw_only=True)
class Directions(Simulated):
    """Sensors half a wavelength apart, directions even in sin θ, and from 1 to `sources` complex Gaussian sources."""

    kind: ClassVar[str] = "directions"
    operator_keys = ("sensors", "directions", "snapshots")

    sensors: int = 16
    directions: int = 64
    sources: int = 5
    snapshots: int | None = None
    snr_db: Any = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        for key in ("sensors", "directions", "sources"):
            check_count(f"data.{key}", getattr(self, key))

    def problem(self, lam: float) -> Problem:
        sines = np.linspace(-1, 1, self.directions, endpoint=False)
        steering = np.exp(1j * np.pi * np.outer(np.arange(self.sensors), sines)) / self.sensors**0.5
        return Problem(Dense(steering, snapshots=self.snapshots), lam=lam)

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        places = rng.permuted(np.tile(np.arange(self.directions), (count, 1)), axis=1)
        support = torch.from_numpy(places < rng.integers(1, self.sources + 1, (count, 1)))
        return gaussian(rng, (count, *problem.code_shape), True) * (support[:, None] if self.snapshots else support)
