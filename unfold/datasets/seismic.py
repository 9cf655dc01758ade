"""Seismic deconvolution: reflectivity under a Ricker wavelet."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from unfold.datasets.simulated import Simulated
from unfold.datasets.source import PARTS, check_range
from unfold.datasets.synthetic import draw_codes
from unfold.errors import InputError, check_count, check_positive
from unfold.io.layout import read_tensor
from unfold.problems import Convolution, Problem
from unfold.tensors import rms, to_single

#: Draws of a piece with enough reflectors, before a section is taken to have none.
MOST_TRIES = 1000


@dataclass(frozen=True, kw_only=True)
class Traces(Simulated):
    """`length` samples that are `interval` seconds apart, under a circular wavelet of `frequency` Hz."""

    operator_keys: ClassVar[tuple[str, ...]] = ("length", "interval", "frequency")

    length: int = 256
    interval: float = 0.002
    frequency: float = 30.0
    snr_db: Any = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.length", self.length, least=16)
        check_positive("data.interval", self.interval)
        check_positive("data.frequency", self.frequency)

    def wavelet(self) -> np.ndarray:
        phase = (np.pi * self.frequency * self.interval * (np.arange(self.length) - self.length // 2)) ** 2
        return (1 - 2 * phase) * np.exp(-phase)

    def problem(self, lam: float) -> Problem:
        return Problem(Convolution(self.wavelet(), (self.length,)), lam=lam)


@dataclass(frozen=True, kw_only=True)
class Spikes(Traces):
    """Gaussian spikes at a share `density` of the samples."""

    kind: ClassVar[str] = "spikes"

    density: Any = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("data.density", self.density, 0, 1, "above 0 and at most 1")

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        return draw_codes(rng, problem, count, self.density, is_complex=False)


@dataclass(frozen=True, kw_only=True)
class ThinBeds(Traces):
    """`spikes` reflectors in the middle two thirds, from −1 to 1 in steps of 0.2 (after Mache et al. 2021)."""

    kind: ClassVar[str] = "thin_beds"

    length: int = 300
    interval: float = 0.001
    spikes: int = 10
    snr_db: Any = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("data.spikes", self.spikes)

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        margin = self.length // 6
        places = rng.permuted(np.tile(np.arange(self.length - 2 * margin), (count, 1)), axis=1)
        values = 0.2 * rng.integers(-5, 6, places.shape)
        return to_single(np.pad(values * (places < self.spikes), [(0, 0), (margin, margin)]))


@dataclass(frozen=True, kw_only=True)
class Section(Traces):
    """Pieces of `length`×`traces` with more nonzeros than traces, at unit rms. Training also flips and negates them.

    `section` is a file with the arrays `train`, `validation` and `test`, each of depth × trace.
    """

    kind: ClassVar[str] = "section"
    never_repeats: ClassVar[bool] = False  # its pieces are all from one section
    default_sizes: ClassVar[dict[str, int]] = {"train": 2000, "validation": 32, "test": 100, "stress": 0}
    operator_keys = (*Traces.operator_keys, "traces")

    section: Any = None
    length: int = 128
    traces: int = 32

    def problem(self, lam: float) -> Problem:
        return Problem(
            Convolution(self.wavelet()[:, None], (self.length, check_count("data.traces", self.traces))), lam=lam
        )

    @cached_property
    def _parts(self) -> dict[str, Tensor]:
        if self.section is None:
            raise InputError("data.section is missing: give a file with the arrays train, validation and test.")
        parts = {split: read_tensor(f"{self.section}:{split}", "section") for split in PARTS}
        for split, part in parts.items():
            if part.dim() != 2 or part.shape[0] < self.length or part.shape[1] < self.traces:
                raise InputError(
                    f"{self.section}:{split} has shape {tuple(part.shape)}: give at least {self.length}×{self.traces}."
                )
        return parts

    def _piece(self, split: str, rng: np.random.Generator) -> Tensor:
        part = self._parts[split]
        for _ in range(MOST_TRIES):
            top, left = rng.integers([part.shape[0] - self.length + 1, part.shape[1] - self.traces + 1])
            piece = part[top : top + self.length, left : left + self.traces]
            if piece.count_nonzero() > self.traces:
                flips = [axis for axis in (0, 1) if rng.random() < 0.5]
                return piece.flip(flips) * int(rng.choice([-1, 1])) if split == "train" else piece
        raise InputError(f"{self.section}:{split} has almost no reflectors: give a section that has.")

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        pieces = to_single(torch.stack([self._piece(split, rng) for _ in range(count)]))
        return pieces / rms(pieces)
