"""Localisation microscopy: point emitters on a grid that is finer than the camera's."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from unfold.datasets.simulated import Simulated
from unfold.errors import check_count, check_positive
from unfold.problems import L1, Convolution, Dense, Operator, Problem
from unfold.storage import check_fits
from unfold.tensors import to_single


@dataclass(frozen=True, kw_only=True)
class Emitters(Simulated):
    """`density` emitters a pixel, of 500 to 1,500 photons, each a Gaussian spot of σ = `spot` pixels.

    A signal is the flattened frame of Poisson counts, less the known `background`. Codes are scored after a Gaussian
    blur of one fine pixel, so that a near miss counts for something.
    """

    kind: ClassVar[str] = "emitters"
    default_sizes: ClassVar[dict[str, int]] = Simulated.default_sizes | {"validation": 100}
    operator_keys = ("size", "zoom", "spot")

    size: int = 12
    zoom: int = 4
    spot: float = 1.0
    density: float = 0.1
    background: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=4)
        check_count("data.zoom", self.zoom, least=2)
        check_positive("data.spot", self.spot)
        check_positive("data.density", self.density)
        check_positive("data.background", self.background, or_zero=True)

    def problem(self, lam: float) -> Problem:
        side = self.size * self.zoom
        check_fits("the matrix from emitters to pixels", (self.size**2, side**2))
        offsets = np.arange(self.size)[:, None] + 0.5 - (np.arange(side) + 0.5) / self.zoom
        profile = np.exp(-((offsets / self.spot) ** 2) / 2) / (self.spot * np.sqrt(2 * np.pi))
        return Problem(Dense(np.kron(profile, profile), (side, side)), penalty=L1(nonnegative=True), lam=lam)

    def readout(self, problem: Problem) -> Operator:
        profile = np.exp(-(np.arange(-3, 4) ** 2) / 2)
        return Convolution(np.outer(profile, profile) / profile.sum() ** 2, problem.code_shape)

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        shape = (count, *problem.code_shape)
        return to_single((rng.random(shape) < self.density / self.zoom**2) * rng.uniform(500, 1500, shape))

    def noisy(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        return to_single(rng.poisson(clean.numpy() + self.background) - self.background)
