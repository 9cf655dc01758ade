"""Inverse scattering: a radial potential from its amplitudes at few angles, in the first Born approximation."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.application import Application
from unfold.errors import InputError, check_count, check_positive, is_number
from unfold.problems import DCT, L1, Dense, Problem
from unfold.tensors import to_single


@dataclass(frozen=True, kw_only=True)
class Scattering(Application):
    """f(θ) = −(1/q)∫ r·U(r)·sin(qr) dr, with q = 2k·sin(θ/2) and U = 2mV/ħ², for U at `size` radii out to `radius`.

    `angles` is a count of evenly spaced angles, or a list in degrees. A measurement is f at those angles.
    """

    kind: ClassVar[str] = "scattering"
    gives_images: ClassVar[bool] = False
    naive_name: ClassVar[str] = "least norm"
    default_sizes: ClassVar[dict[str, int]] = {"train": 20_000, "validation": 1000, "test": 1000}
    operator_keys = ("size", "radius", "wavenumber", "angles", "snr_db")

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
        if not isinstance(self.angles, list | tuple):
            check_count("data.angles", self.angles)
        elif not self.angles or not all(map(is_number, self.angles)):
            raise InputError(f"data.angles is {self.angles!r}: give a count, or a list of angles in degrees.")

    def radii(self) -> np.ndarray:
        return (np.arange(self.size) + 0.5) * self.radius / self.size

    def born(self) -> Tensor:
        """The matrix from U to f."""
        degrees = np.array(self.angles, float) if np.ndim(self.angles) else np.linspace(5, 175, int(self.angles))
        transfers = 2 * self.wavenumber * np.sin(np.radians(degrees) / 2)
        radii = self.radii()
        return torch.from_numpy(-(radii**2) * np.sinc(np.outer(transfers, radii) / np.pi) * self.radius / self.size)

    def whitening(self) -> Tensor:
        """Forward amplitudes dwarf the others, and would set every solver's step. This evens them out, to the noise."""
        values, vectors = torch.linalg.eigh(self.born() @ self.born().T)
        floor = values[-1] * 10 ** (-min(80 if self.snr_db is None else self.snr_db, 80) / 10)
        return (vectors * (values + floor).rsqrt()) @ vectors.T

    def problem(self, lam: float) -> Problem:
        # Wells are smooth, so the faster cosines are penalised more.
        weights = 1 + np.arange(self.size) ** 2 / 16
        return Problem(self.whitening() @ self.born() @ self._cosines(), penalty=L1(weights), lam=lam)

    def _cosines(self) -> Tensor:
        return DCT((self.size,)).adjoint(torch.eye(self.size, dtype=torch.float64)).T

    def readout(self, problem: Problem) -> Dense:
        return Dense(self._cosines())

    def sensing(self, problem: Problem) -> Dense:
        return Dense(self.born())

    def signals(self, measurements: Tensor) -> Tensor:
        return measurements @ self.whitening().float()

    def naive(self, problem: Problem, b: Tensor) -> Tensor:
        return b @ (self.whitening() @ self.born()).float()

    def truths(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        """Woods–Saxon wells and Gaussian wells, in equal numbers."""
        depth, reach, skin = rng.uniform([0.5, 0.25, 0.04], [1.5, 0.55, 0.08], (count, 3)).T[:, :, None]
        radii = self.radii() / self.radius
        woods_saxon = 1 / (1 + np.exp((radii - reach) / skin))
        bell = np.exp(-((radii / (0.8 * reach)) ** 2))
        return to_single(-depth * np.where(np.arange(count)[:, None] % 2, bell, woods_saxon))
