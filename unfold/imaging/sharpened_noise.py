"""Smooth noise behind blocks or Fourier samples, to which the prior has given the edges of a scene."""

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor
from torch.nn import functional

from unfold.imaging.noise_model import CORRELATED, Noise
from unfold.imaging.removed_noise import (
    SURE_PLAINNESS,
    Removals,
    equivalent_levels,
    equivalent_line,
    fullest_exposure,
    spread_sample,
    trust_in,
)

#: The blind denoiser knows it again in a copy that is blurred by one of these widths, and enlarged by this factor.
SOFTENINGS, ZOOM = (0.3, 0.7), 2
#: Enlarged noise is smoother, and so would do more harm. This share of its level counts.
ENLARGED_SHARE = 0.7


def sharpened_noise(planes: Tensor, found: Noise, black: float, darkest: float) -> Noise:
    """Of one plane, in which `noise_of` has `found` correlated noise, or too little of it."""
    copies = [_enlarged(planes, softening) for softening in SOFTENINGS]
    fullest = fullest_exposure(planes, black)
    readings = [(copy, Removals(copy, black).best(darkest, SURE_PLAINNESS, fullest)) for copy in copies]
    copy, (removed, plainness, _) = max(readings, key=lambda reading: reading[1].plainness)
    # Noise that is missed in some parts seems to grow with the light, but seldom in both readings.
    if found.lines and found.plainness >= SURE_PLAINNESS and equivalent_line(removed, copy - removed):
        return found
    trust = trust_in(plainness, SURE_PLAINNESS)
    return Noise(CORRELATED, [max(found.levels[0], trust * ENLARGED_SHARE * equivalent_levels(copy, removed)[0])])


def _enlarged(planes: Tensor, softening: float) -> Tensor:
    softened = gaussian_filter(spread_sample(planes).cpu().numpy(), softening, axes=(1, 2))
    enlarged = functional.interpolate(torch.from_numpy(softened)[None], scale_factor=ZOOM, mode="bicubic")
    return spread_sample(enlarged[0]).to(planes)
