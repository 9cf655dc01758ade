"""Inverse scattering: a radial potential from its amplitudes at few angles, in the first Born approximation."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.applications.application import Application
from unfold.data.layout import read_tensor
from unfold.data.source import single
from unfold.errors import check_count, check_positive
from unfold.problems import DCT, L1, Dense, Operator, Problem


@dataclass(frozen=True, kw_only=True)
class Scattering(Application):
    """f(θ) = −(1/q)∫ r·U(r)·sin(qr) dr, with q = 2k·sin(θ/2) and U = 2mV/ħ², for U at `size` radii out to `radius`.

    `angles` is a count of evenly spaced angles, or a file of angles in degrees. A measurement is f at those angles.
    """

    kind: ClassVar[str] = "scattering"
    gives_images: ClassVar[bool] = False
    naive_name: ClassVar[str] = "least norm"
    default_sizes: ClassVar[dict[str, int]] = {"train": 20_000, "validation": 1000, "test": 1000}
    operator_keys = ("size", "radius", "wavenumber", "angles")

    size: int = 64
    radius: float = 10.0
    wavenumber: float = 1.5
    angles: Any = 12
    snr_db: float | None = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.size", self.size, least=4)
        check_positive("data.radius", self.radius)
        check_positive("data.wavenumber", self.wavenumber)

    def radii(self) -> np.ndarray:
        return (np.arange(self.size) + 0.5) * self.radius / self.size

    def _basis(self) -> Tensor:
        return DCT((self.size,)).adjoint(torch.eye(self.size, dtype=torch.float64)).T

    def problem(self, lam: float) -> Problem:
        if isinstance(self.angles, int | float):
            degrees = np.linspace(5, 175, check_count("data.angles", self.angles))
        else:
            degrees = read_tensor(self.angles, "angles").numpy().ravel()
        transfers, radii = 2 * self.wavenumber * np.sin(np.radians(degrees) / 2), self.radii()
        born = -(radii**2) * np.sinc(np.outer(transfers, radii) / np.pi) * self.radius / self.size
        # Wells are smooth, so the faster cosines are penalised more.
        return Problem(torch.from_numpy(born) @ self._basis(), penalty=L1(1.0 + np.arange(self.size)), lam=lam)

    def readout(self, problem: Problem) -> Operator:
        return Dense(self._basis())

    def sensing(self, problem: Problem) -> Dense:
        assert isinstance(problem.operator, Dense)
        return Dense(problem.operator.matrix @ self._basis().T)

    def naive(self, problem: Problem, b: Tensor) -> Tensor:
        return b @ torch.linalg.pinv(self.sensing(problem).matrix).T.float()

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        """Woods–Saxon wells and Gaussian wells, in equal numbers."""
        depth, reach, skin = rng.uniform([0.5, 0.25, 0.04], [1.5, 0.55, 0.08], (count, 3)).T[:, :, None]
        radii = self.radii() / self.radius
        woods_saxon, bell = 1 / (1 + np.exp((radii - reach) / skin)), np.exp(-((radii / (0.8 * reach)) ** 2))
        return single(-depth * np.where(np.arange(count)[:, None] % 2, bell, woods_saxon))
