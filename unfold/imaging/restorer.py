"""Restores measurements whose noise is given, or is found behind their operator."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from unfold.errors import check_positive
from unfold.imaging.noise_behind import with_found_noise
from unfold.imaging.noise_model import Noise, note
from unfold.imaging.prior_solver import through
from unfold.networks.conv_lfista import ITERATIONS, ConvLFISTA
from unfold.problems import Operator


def given_level(noise: float | None, unit: float) -> float | None:
    return None if noise is None else check_positive("noise", noise, or_zero=True) / unit


@dataclass
class Restorer:
    """Restores the measurements of one call, and notes the noise that it found in them."""

    prior: ConvLFISTA
    noise: float | None
    blindly: Callable[[ConvLFISTA, Operator, Tensor], tuple[Tensor, Noise]] = with_found_noise
    found: list[Noise] = field(default_factory=list)

    def __call__(self, operator: Operator, b: Tensor, unit: float) -> Tensor:
        """`b` is the user's over `unit`."""
        if (level := given_level(self.noise, unit)) is not None:
            return through(self.prior, operator, b, level)
        image, found = self.blindly(self.prior, operator, b)
        self.found.append(found.scaled(unit))
        return image

    def passes(self, kind: str) -> int:
        """The most that the prior makes over an image. Finding the noise takes a reconstruction of its own."""
        return ITERATIONS[kind] * (2 if self.noise is None else 1)

    def note(self) -> None:
        """The median of all planes, tiles and signals."""
        if self.found:
            note([sorted(self.found, key=lambda noise: noise.levels)[len(self.found) // 2]])
