"""Radio interferometry: a non-negative, sparse sky from the Fourier samples on an array's tracks."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from unfold.datasets.application import Application
from unfold.errors import check_count
from unfold.io.layout import read_tensor
from unfold.problems import L1, Fourier, Problem
from unfold.storage import check_fits
from unfold.tensors import to_single


@dataclass(frozen=True, kw_only=True)
class Interferometry(Application):
    """A measurement is a grid of visibilities, with frequency zero at index 0 and zeros off the `mask`."""

    kind: ClassVar[str] = "interferometry"
    naive_name: ClassVar[str] = "dirty image"
    default_sizes: ClassVar[dict[str, int]] = {"train": 4000, "validation": 64, "test": 128}
    operator_keys = ("size", "antennas", "mask")

    size: int = 48
    antennas: int = 9
    mask: Any = None
    snr_db: float | None = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=8)
        check_count("data.antennas", self.antennas, least=2)

    def problem(self, lam: float) -> Problem:
        mask = self._tracks() if self.mask is None else read_tensor(self.mask, "mask")
        return Problem(Fourier(mask, real=True), penalty=L1(nonnegative=True), lam=lam)

    def _tracks(self) -> np.ndarray:
        """As the Earth turns for eight hours, each pair of antennas draws an arc of an ellipse. Nearest cells count."""
        check_fits("a sky of data.size²", (self.size, self.size), 16)
        places = self.rng("setup").normal(size=(self.antennas, 2)) @ [1, 1j]
        baselines = np.array([first - second for first, second in combinations(places, 2)])
        arcs = np.outer(baselines / abs(baselines).max(), np.exp(1j * np.linspace(0, 2 * np.pi / 3, 4 * self.size)))
        mask = np.zeros((self.size, self.size))
        reach = self.size / 2 - 1
        declination = np.radians(60)
        arcs = np.concatenate([arcs, -arcs])  # the sky is real, so each visibility also gives its mirror's
        mask[np.round(reach * arcs.imag * np.sin(declination)).astype(int), np.round(reach * arcs.real).astype(int)] = 1
        return mask

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        """A thin ring that is brighter on one side, and a few point sources."""
        shape = problem.code_shape
        check_fits("the set of skies", (count, *shape), 32)
        rows, columns = np.indices(shape)
        skies = np.zeros((count, *shape))
        for sky in skies:
            centre = rng.uniform(0.4, 0.6, 2) * shape
            offset = rows - centre[0] + 1j * (columns - centre[1])
            ring = 1 - ((abs(offset) - rng.uniform(0.1, 0.22) * min(shape)) / rng.uniform(1, 1.8)) ** 2
            sky += ring.clip(0) * (0.6 + rng.uniform(0.1, 0.4) * np.cos(np.angle(offset) - rng.uniform(0, 2 * np.pi)))
            sources = rng.integers(2, 9)
            sky[tuple(rng.integers(0, shape, (sources, 2)).T)] += rng.uniform(0.3, 1.2, sources)
        return to_single(skies)
