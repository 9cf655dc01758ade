"""A complex image as two real ones, since only real ones are known to the blind denoiser."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_model import CORRELATED, WHITE, Noise

#: The parts of planes with a peak of 1 run from this.
BLACK = -1.0


def noise_in_parts(planes: Tensor, find: Callable[[Tensor, float], Noise]) -> Noise:
    """Correlated, if find(part, black) says so of the part with more contrast, and otherwise white."""
    part = max(planes.real, planes.imag, key=lambda each: each[0].std()).contiguous()
    if (noise := find(part, BLACK)).kind != CORRELATED:
        return Noise(WHITE, [noise_in_image(plane) for plane in planes])
    return replace(noise, lines=(), ends=(), removable=None).scaled(math.sqrt(2))


def denoised_in_parts(planes: Tensor, noise: Noise, denoise: Callable[[Tensor, Noise, float], Tensor]) -> Tensor:
    """Each goes through denoise(part, its share of the noise, black)."""
    parts = planes.real.contiguous(), planes.imag.contiguous()
    return torch.complex(*(denoise(part, noise.scaled(math.sqrt(0.5)), BLACK) for part in parts))
