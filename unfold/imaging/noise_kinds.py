"""Finds the kind and the level of an image's noise, blind."""

import torch
from torch import Tensor
from torch.nn import functional

from unfold.imaging.dark_field import line_over_dark_field
from unfold.imaging.noise import grit_in, noise_in_image, tilt
from unfold.imaging.noise_model import CORRELATED, PHOTON, WHITE, Noise
from unfold.imaging.pixels import OPPONENT, mixed
from unfold.imaging.removed_noise import (
    best_removal,
    equivalent_levels,
    equivalent_line,
    fullest_exposure,
    plainness_of,
    removal,
)
from unfold.imaging.variance_lines import Lines, falling_lines, stabilised, typical_level, variance_lines
from unfold.networks.blind_denoiser import BlindDenoiser

#: White noise reads the same in 2×2 means, but for texture, which raises it. Beyond this factor it is not white.
WHITE_RATIO = 1.6
#: Noise whose spectrum has less than the first tilt is white, and with more than the second it is not.
FLAT_TILT, STEEP_TILT = 1.35, 2.0
#: White noise on texture has less tilt than this. Beyond it are texture alone, and slightly smoothed noise.
WHITE_TILT = 1.75
#: Texture raises the ratio of faint white noise up to this.
TEXTURED_RATIO = 2.0
#: Under this ratio what looks white surely is noise.
SURE_RATIO = 1.12
#: Above it, it is texture as fine as the pixels, such as sand, unless the plainness is above this.
TEXTURE_PLAINNESS = 0.06
#: From this plainness, noise is beyond doubt.
SURE_PLAINNESS = 0.45
#: The blind denoiser knows white noise well up to this level.
KNOWN_LEVEL = 0.08
#: A noisy image has at least this plainness. With less, what is removed is partly texture.
LEAST_PLAINNESS = 0.15
#: Dimmed, it needs this many times as much.
DIMMED_FACTOR = 3
#: A smaller image has too few patches to tell one kind from another.
LEAST_SIDE = 48
#: The side of the sample on which correlated noise is measured, and its parts along an axis of a larger image.
MEASURED_SIDE, PARTS = 512, 4


@torch.no_grad()
def noise_of(
    planes: Tensor,
    black: float,
    darkest: float = 1,
    blind: BlindDenoiser | None = None,
    least_plainness: float = LEAST_PLAINNESS,
) -> Noise:
    """The channels run from `black`, which is at most 0, to 1, which is at least the share `darkest` of white."""
    clipped = _clipped(planes) if len(planes) == 3 and not planes.is_complex() else None
    levels = [noise_in_image(plane, clipped=clipped) for plane in planes]
    if planes.is_complex() or min(planes.shape[1:]) < LEAST_SIDE:
        return Noise(WHITE, levels)
    ratio = _ratio(planes)
    middle = _middle(planes, 4 * MEASURED_SIDE)
    lines = variance_lines(mixed(middle, back=True))
    if lines and (_is_photon_noise(stabilised(middle, lines), ratio <= WHITE_RATIO) or line_over_dark_field(middle[0])):
        return _of_lines(PHOTON, planes, lines)
    if _looks_white(ratio, tilt(planes[0])):
        lines = falling_lines(mixed(middle, back=True))
        if lines and _is_photon_noise(stabilised(middle, lines), is_white=True):
            return _of_lines(PHOTON, planes, lines)
        grit = grit_in(planes[0], clipped)
        plainness = _white_plainness(planes, levels, black, blind) if grit or ratio >= SURE_RATIO else 1.0
        if plainness > TEXTURE_PLAINNESS:
            return Noise(WHITE, _without_grit(levels, grit) if plainness < SURE_PLAINNESS else levels)
    if len(planes) == 1 and (line := line_over_dark_field(functional.avg_pool2d(middle, 2)[0])):
        # A scanner smooths the noise along its lines. That of the 2×2 means is white, with a quarter of the variance.
        return _of_lines(CORRELATED, planes, ((4 * line[0], 4 * line[1]),))
    return _as_removed(planes, black, darkest, blind, least_plainness)


def _of_lines(kind: str, planes: Tensor, lines: Lines) -> Noise:
    return Noise(kind, [typical_level(planes, lines)] * len(planes), lines)


def _as_removed(
    planes: Tensor, black: float, darkest: float, blind: BlindDenoiser | None, least_plainness: float
) -> Noise:
    """Correlated noise, from what the blind denoiser removes."""
    sample = _spread_sample(planes)
    fullest = fullest_exposure(planes, black)
    removed, plainness, exposure = best_removal(sample, black, blind, darkest, DIMMED_FACTOR * least_plainness, fullest)
    # Most texture is in the brightness, and leaves the colours' noise in plain sight.
    of_colours = [max(plainness, plainness_of(sample[1:], removed[1:]))] * 2 if len(planes) == 3 else []
    trusts = tuple(min(1.0, each / least_plainness) ** 2 for each in (plainness, *of_colours))
    noise = planes.new_tensor(trusts)[:, None, None] * removed
    lines = equivalent_line(noise, sample - removed) if len(planes) == 1 else ()
    return Noise(CORRELATED, equivalent_levels(noise), lines, plainness, trusts, exposure)


def _clipped(planes: Tensor) -> Tensor:
    """Where any colour is at an end of the range from 0 to 1, but for the rounding of mixing it."""
    clipped = torch.zeros_like(planes[0], dtype=torch.bool)
    for weights in torch.from_numpy(OPPONENT.T).to(planes):
        clipped |= torch.tensordot(weights, planes, 1).sub_(0.5).abs_() > 0.5 - 1e-5
    return clipped


def _ratio(planes: Tensor) -> float:
    """The level in 2×2 means over that of white noise, in the plane where it is largest."""
    pairs = zip(functional.avg_pool2d(planes, 2), planes, strict=True)
    return max(2 * noise_in_image(means) / max(noise_in_image(plane), 1e-30) for means, plane in pairs)


def _looks_white(ratio: float, steepness: float) -> bool:
    """Faint noise on texture has a high ratio, but still flattens the highest frequencies."""
    if ratio <= WHITE_RATIO:
        return not steepness > WHITE_TILT  # an even image has none
    return ratio <= TEXTURED_RATIO and steepness < WHITE_TILT


def _white_plainness(planes: Tensor, levels: list[float], black: float, blind: BlindDenoiser | None) -> float:
    """The blind denoiser is asked, on a sample that is dimmed to a level that it knows."""
    return removal(_spread_sample(planes), black, blind, KNOWN_LEVEL / max(KNOWN_LEVEL, *levels)).plainness


def _without_grit(levels: list[float], grit: float) -> list[float]:
    """Grit shades all colours alike, so their noise is real, and the brightness has no less."""
    brightness, *colours = levels
    return [max((1 - grit) * brightness, min(levels) if colours else 0.0), *colours]


def _is_photon_noise(planes: Tensor, is_white: bool) -> bool:
    """Dense texture, as of fibres, shows in the 2×2 means, but leaves the highest frequencies flat."""
    steepest = max(tilt(plane) for plane in planes)
    return steepest < FLAT_TILT or (steepest < STEEP_TILT and (is_white or _ratio(planes) <= WHITE_RATIO))


def _middle(planes: Tensor, side: int) -> Tensor:
    top, left = (max(0, (length - side) // 32 * 16) for length in planes.shape[1:])
    return planes[:, top : top + side, left : left + side]


def _spread_sample(planes: Tensor) -> Tensor:
    """Parts from all over a large image, side by side, since its middle may be all texture. They keep a JPEG's grid."""
    part = MEASURED_SIDE // PARTS
    for axis in (1, 2):
        if (length := planes.shape[axis]) > MEASURED_SIDE:
            starts = (index * (length - part) // (PARTS - 1) // 16 * 16 for index in range(PARTS))
            planes = torch.cat([planes.narrow(axis, start, part) for start in starts], axis)
    return planes
