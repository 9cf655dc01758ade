"""Noise in a blurred picture. Deblurring amplifies it, so unlike that behind other operators it is dealt with first."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.clipped_noise import declip, read_channels
from unfold.imaging.complex_parts import noise_in_parts
from unfold.imaging.denoising import denoised, passes, stabilised_denoised, white_denoised
from unfold.imaging.excess_noise import SAFE, USUAL, excess_level, local_excess_level
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_kinds import LEAST_PLAINNESS, noise_of
from unfold.imaging.noise_model import CORRELATED, PHOTON, Noise
from unfold.imaging.variance_lines import harmful_level
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.priors.tiles import expect_more

#: A blur leaves little texture to mistake for noise, so this plainness will do.
BLURRED_PLAINNESS = 0.05
#: The blind denoiser takes the strongest noise for texture, so even a bright picture is also shown at this exposure.
DIMMED = 0.5
#: The prior filters in each iteration, so it gets a share of a correlated level: from a busy scene's to a plain one's.
BUSY_SHARE, PLAIN_SHARE = 0.45, 0.95
#: Photon noise is removed beforehand, and this share of its harmful level covers what that leaves.
#: Keeping some of it would spare detail if it were white, but a real microscope's is then amplified.
PHOTON_SHARE = 0.5
#: Correlated noise is removed first. The level to deblur with falls to LEFT_SHARE as these shares of it are removed.
REMOVED, LEFT_SHARE = (0.5, 1.0), 0.35
#: Noise is smooth if its excess is this many times the white level. Each unit beyond that then counts this much.
SMOOTH, SMOOTH_HARM = 1.25, 3.3
#: Noise in one part counts if it is this many times that of the flattest parts, and then by this factor.
LOCAL_HARM = 1.5


def noise_in_blurred(planes: Tensor, black: float, darkest: float, kernel: Tensor) -> Noise:
    """The levels of correlated noise are those of the white noise to deblur with."""
    if planes.is_complex():
        return noise_in_parts(planes, partial(noise_in_blurred, darkest=darkest, kernel=kernel))
    noise = noise_of(planes, black, min(darkest, DIMMED), least_plainness=BLURRED_PLAINNESS)
    if noise.kind == PHOTON:
        return noise
    is_correlated = noise.kind == CORRELATED
    scene = USUAL if is_correlated and noise.plainness > LEAST_PLAINNESS else SAFE
    of_brightness = BUSY_SHARE + (PLAIN_SHARE - BUSY_SHARE) * min(noise.plainness, 1) ** 2
    shares = [of_brightness, PLAIN_SHARE, PLAIN_SHARE][: len(planes)]  # a busy scene's colours are plain too
    levels = []
    for level, share, plane in zip(noise.levels, shares, planes, strict=True):
        # White noise on blurred texture passes for correlated, and the blind denoiser may then miss it.
        white = noise_in_image(plane) if is_correlated else level
        smooth = max(0, excess_level(plane, kernel, scene) - SMOOTH * white)
        levels.append(_safe(max(share * level, white + SMOOTH_HARM * smooth), plane, kernel))
    if not is_correlated and levels == noise.levels:
        return noise
    is_removable = is_correlated and noise_in_image(planes[0]) < REMOVED[0] * levels[0] < noise.levels[0]
    return Noise(CORRELATED, levels, ends=noise.ends, removable=noise if is_removable else None)


def made_ready(
    prior: ConvLFISTA, planes: Tensor, noise: Noise, kernel: Tensor, black: float, is_chosen: bool
) -> list[float]:
    """The level of white noise to deblur each plane with. Noise that no one level suits is removed, in place.

    If the prior `is_chosen` by the user, no other network filters.
    """
    if noise.removable and not is_chosen:
        expect_more(passes(planes, noise.removable, None) * planes[0].numel())
        whites = [noise_in_image(plane) for plane in planes]
        planes.copy_(denoised(planes, noise.removable, black, prior, None))
        levels = map(_level_left, noise.levels, noise.removable.levels, whites)
        return [_safe(level, plane, kernel) for level, plane in zip(levels, planes, strict=True)]
    if noise.kind != PHOTON:
        if noise.ends:
            _unbias(prior, planes, noise)
        return noise.levels
    expect_more(planes.numel())
    noisy = read_channels(planes)
    planes.copy_(stabilised_denoised(prior, planes, noise.lines))
    declip(planes, noisy, noise.ends)
    level = PHOTON_SHARE * harmful_level(planes, noise.lines)
    return [_safe(level, plane, kernel) for plane in planes]


def _level_left(level: float, removed: float, white: float) -> float:
    return max(white, level * float(np.interp(removed / (level or 1), REMOVED, (1, LEFT_SHARE))))


def _unbias(prior: ConvLFISTA, planes: Tensor, noise: Noise) -> None:
    """In place. Clipped noise stays, but gets a mean of zero."""
    expect_more(planes.numel())
    noisy = read_channels(planes)
    means = torch.stack([white_denoised(prior, *each) for each in zip(planes, noise.levels, strict=True)])
    planes -= means
    declip(means, noisy, noise.ends)
    planes += means


def _safe(level: float, plane: Tensor, kernel: Tensor) -> float:
    """Too low a level blows up the noisiest part, however small it is: a cell, or a hot pixel."""
    local = local_excess_level(plane, kernel)
    return max(level, LOCAL_HARM * local) if local > LOCAL_HARM * noise_in_image(plane) else level
