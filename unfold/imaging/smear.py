"""Noise that is nearly white, but that a scanner, a sensor or resampling has smeared into its neighbours."""

import math
from collections.abc import Callable

import numpy as np
from torch import Tensor

from unfold.imaging.flat_patches import FlatPatches
from unfold.imaging.noise import LOW_FREQUENCIES, SIDE, patches_of, spectra_of

#: Texture also tilts the spectrum, but raises 2×2 means by more than the tilt foretells. That excess counts this much.
TEXTURE_WEIGHT = 4.5
#: A correlation of this much is read in white noise too.
CHANCE = 0.02


def smear_of(flat: FlatPatches, removed: Callable[[], Tensor]) -> float:
    """The noise's level where a scene has its detail, over that at the highest frequencies, where it is read.

    It is 1 for white noise. A level that is a tenth too low costs the prior up to 4 dB on a smooth scene.
    `removed` gives what the blind denoiser takes from the image. It is slow, so it only confirms a smear.
    """
    correlation = _in_flat_patches(flat)
    if correlation > CHANCE:
        # The grain of wood or cloth can look like a smear, but is not removed.
        powers = spectra_of(patches_of(removed()))[1].square().mean(0)
        correlation = min(correlation, sum(_correlations(powers)) + CHANCE / 2)
    return math.exp(max(0.0, correlation - CHANCE))


def _in_flat_patches(flat: FlatPatches) -> float:
    """The sum of the correlations along both axes."""
    if not (flat.powers.all() and flat.ratio):
        return 0.0
    down, across = _correlations(flat.powers)
    excess = max(0.0, math.log(flat.ratio) - down - across)
    # Most texture tilts both axes alike, and drops out of their difference.
    return max(abs(down - across), down + across - TEXTURE_WEIGHT * excess)


def _correlations(powers: Tensor) -> tuple[float, float]:
    """With the next pixel along each axis. A small one, ρ, adds 2ρ·cos(frequency) to the logarithm of the power."""
    indices = np.indices((SIDE, SIDE)).reshape(2, -1)
    high = indices[:, indices.sum(0) >= LOW_FREQUENCIES]
    terms = np.column_stack([*2 * np.cos(np.pi * high / SIDE), np.ones(len(powers))])
    down, across, _ = np.linalg.lstsq(terms, powers.clamp(min=1e-30).log().cpu().numpy(), rcond=None)[0]
    return float(down), float(across)
