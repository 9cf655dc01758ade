"""Noise in a blurred picture. Deblurring amplifies it, so unlike that behind other operators it is dealt with first."""

from torch import Tensor

from unfold.imaging.denoising import stabilised_denoised
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_model import CORRELATED, PHOTON, Noise, noise_of
from unfold.networks.conv_lfista import ConvLFISTA

#: A blur leaves little texture to mistake for noise, so this plainness will do.
BLURRED_PLAINNESS = 0.05
#: The blind denoiser takes the strongest noise for texture, so even a bright picture is also shown at this exposure.
DIMMED = 0.5
#: The prior filters in each iteration, so it gets a share of a correlated level: from a busy scene's to a plain one's.
BUSY_SHARE, PLAIN_SHARE = 0.35, 0.95
#: Photon noise is removed beforehand, and this share of its level covers what that leaves.
PHOTON_SHARE = 0.65


def noise_in_blurred(planes: Tensor, black: float, darkest: float) -> Noise:
    return noise_of(planes, black, min(darkest, DIMMED), least_plainness=BLURRED_PLAINNESS)


def made_ready(prior: ConvLFISTA, planes: Tensor, noise: Noise) -> list[float]:
    """The level of white noise to deblur each plane with. Noise that no one level suits is removed, in place."""
    if noise.kind == PHOTON:
        planes.copy_(stabilised_denoised(prior, planes, noise.lines))
        return [PHOTON_SHARE * level for level in noise.levels]
    if noise.kind == CORRELATED:
        share = BUSY_SHARE + (PLAIN_SHARE - BUSY_SHARE) * min(noise.plainness, 1) ** 2
        # White noise on blurred texture passes for this kind, and the blind denoiser may then miss it.
        return [max(share * level, noise_in_image(plane)) for level, plane in zip(noise.levels, planes, strict=True)]
    return noise.levels
