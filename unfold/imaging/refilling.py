"""Gives the noise in a restored image back the look that it had in the scene.

The prior fills in what is not measured as a scene would be, and so gives smooth noise edges, which hide it. Here that
part comes from a denoised pilot, and the measured rest is interpolated as noise would be.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unfold.imaging.denoising import white_denoised
from unfold.imaging.kriging import kriged
from unfold.imaging.noise_model import Noise
from unfold.imaging.pixels import mixed
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Operator

#: The floor of an image's detail is this quantile of it.
QUIET = 0.1
#: To read the noise, the pilot is denoised at this many times that floor. With more, texture would pass for noise.
OF_FLOOR = 8
#: To remove the noise, it is denoised at this share of the level that was read.
OF_LEVEL = 0.7


@dataclass(frozen=True)
class Refilling:
    """Of an image's opponent `planes`. Each of its channels was measured by one of the `operators`."""

    prior: ConvLFISTA
    planes: Tensor
    operators: list[Operator]

    def to_read(self) -> Tensor:
        return self._at([OF_FLOOR * _floor(plane) for plane in self.planes])

    def to_denoise(self, noise: Noise) -> Tensor:
        return self._at([OF_LEVEL * level for level in noise.levels])

    def _at(self, levels: list[float]) -> Tensor:
        pilot = torch.stack([white_denoised(self.prior, *each) for each in zip(self.planes, levels, strict=True)])
        rests = mixed(self.planes - pilot, back=True)
        filled = [kriged(rest, operator) for rest, operator in zip(rests, self.operators, strict=True)]
        return pilot + mixed(torch.stack(filled))


def _floor(plane: Tensor) -> float:
    """Of the steps between pixels. It is read in small cells, which find the gaps between stars."""
    powers = plane.diff(dim=0)[:, 1:].abs().square() + plane.diff(dim=1)[1:].abs().square()
    return float(np.quantile(functional.avg_pool2d(powers[None], 2), QUIET)) ** 0.5
