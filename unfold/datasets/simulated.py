"""Presets that simulate their examples without end."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from unfold.datasets.source import Samples, Source, check_range
from unfold.datasets.synthetic import gaussian, per_draw
from unfold.problems import Problem
from unfold.tensors import per_signal, rms


@dataclass(frozen=True, kw_only=True)
class Simulated(Source):
    """A subclass gives `problem` and `codes`. The noise is white, at any `snr_db` field below each signal's rms."""

    default_sizes: ClassVar[dict[str, int]] = {"train": 20_000, "validation": 500, "test": 1000, "stress": 1000}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self._snr_db is not None:
            check_range("data.snr_db", self._snr_db, -200, 1000, "in dB, or null for no noise")

    @property
    def _snr_db(self) -> Any:
        return getattr(self, "snr_db", None)

    @property
    def synthetic(self) -> bool:
        return True

    def codes(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Tensor:
        raise NotImplementedError

    def noisy(self, clean: Tensor, rng: np.random.Generator) -> Tensor:
        if self._snr_db is None:
            return clean
        level = rms(clean) * per_signal(10 ** (-per_draw(rng, self._snr_db, len(clean)) / 20), clean)
        return clean + level * gaussian(rng, tuple(clean.shape), clean.is_complex())

    def _drawn(self, problem: Problem, split: str, rng: np.random.Generator, count: int) -> Samples:
        x = self.codes(problem, split, rng, count)
        readout = self.readout(problem)
        return Samples(self.noisy(problem.operator.like(x)(x), rng), x if readout is None else readout.like(x)(x))

    def fresh(self, problem: Problem, rng: np.random.Generator, count: int) -> Samples:
        return self._drawn(problem, "train", rng, count)

    def samples(self, problem: Problem, split: str) -> Samples:
        return self._drawn(problem, split, self.rng(split), self.count(split))
