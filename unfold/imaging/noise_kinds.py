"""Finds the kind and the level of an image's noise, blind."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unfold.imaging.clipped_noise import read_channels
from unfold.imaging.colour_noise import is_over_colours, noise_by_colours, shared_noise
from unfold.imaging.complex_parts import noise_in_parts
from unfold.imaging.dark_field import line_over_dark_field
from unfold.imaging.even_areas import is_drawn, without_frame
from unfold.imaging.flat_patches import (
    FLAT_TILT,
    SMEARED_TILT,
    STEEP_TILT,
    SURE_RATIO,
    TEXTURED_RATIO,
    WHITE_RATIO,
    WHITE_TILT,
)
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_model import CORRELATED, WHITE, Noise
from unfold.imaging.pixels import mixed
from unfold.imaging.removed_noise import SURE_PLAINNESS, equivalent_levels, equivalent_line, plainness_of, trust_in
from unfold.imaging.variance_lines import Lines, falling_lines, variance_lines
from unfold.imaging.white_reading import WhiteReading
from unfold.networks.blind_denoiser import BlindDenoiser

#: A less sure white spectrum is that of fine texture, such as sand, unless the plainness is above this.
TEXTURE_PLAINNESS = 0.06
#: A line that foretells more noise than the colours have needs this much.
OVER_COLOURS_PLAINNESS = 0.3
#: A noisy image has at least this plainness. With less, what is removed is partly texture.
LEAST_PLAINNESS = 0.15
#: Dimmed, it needs this many times as much.
DIMMED_FACTOR = 3
#: Correlated noise under this share of white is a camera's, whose tone curve has no hard ends to undo.
STRONG = 0.12
#: A floor of white noise counts from these shares of the correlated level, and of the flattest patches' own.
OF_CORRELATED, OF_FLATTEST = 0.7, 0.3
#: Steady noise is left to the blind denoiser from this plainness.
SEEN_PLAINNESS = 0.7
#: The colours have at least this share of it. Grit shades them all alike, and so has less there.
IN_COLOURS = 0.7
#: A smaller image has too few patches to tell one kind from another.
LEAST_SIDE = 48
#: From the first of these sides, it is read among its mirror images, which make up the second.
LEAST_MIRRORED, MIRRORED_SIDE = 16, 64


@torch.no_grad()
def noise_of(
    planes: Tensor,
    black: float,
    darkest: float = 1,
    blind: BlindDenoiser | None = None,
    least_plainness: float = LEAST_PLAINNESS,
    is_sharp: bool = False,
) -> Noise:
    """The channels run from `black`, which is at most 0, to 1, which is at least the share `darkest` of white.

    An image `is_sharp` if it is neither blurred nor restored. Its own detail can then hide faint white noise.
    """
    if planes.is_complex():
        find = partial(noise_of, darkest=darkest, blind=blind, least_plainness=least_plainness, is_sharp=is_sharp)
        return noise_in_parts(planes, find)
    planes = without_frame(planes, LEAST_SIDE)
    if LEAST_MIRRORED <= min(planes.shape[1:]) < LEAST_SIDE:
        noise = noise_of(_among_mirror_images(planes), black, darkest, blind, least_plainness, is_sharp)
        if noise.kind == CORRELATED:  # patches across a mirror seem flat, so white noise would read too low
            return replace(noise, lines=())
    reading = WhiteReading(planes, black, blind)
    if min(planes.shape[1:]) < LEAST_SIDE:
        return Noise(WHITE, [noise_in_image(plane, clipped=reading.clipped) for plane in planes])
    noise = _of_any_kind(reading, darkest, least_plainness)
    noise = _as_floor(reading, noise) or noise
    if is_sharp and noise.kind == CORRELATED and len(planes) == 1:
        noise = _floor_under_texture(reading, noise) or noise
    if noise.kind == CORRELATED and noise.levels[0] * (darkest or 1) < STRONG * (1 - black):
        return noise
    return noise.clipped_in(read_channels(reading.planes))


def _among_mirror_images(planes: Tensor) -> Tensor:
    margins = [(0, 0)] + [(max(0, MIRRORED_SIDE + 1 - side) // 2,) * 2 for side in planes.shape[1:]]
    return torch.from_numpy(np.pad(planes.numpy(), margins, "symmetric"))


def _of_any_kind(reading: WhiteReading, darkest: float, least_plainness: float) -> Noise:
    planes = reading.planes
    lines = variance_lines(mixed(reading.middle, back=True))
    if not _is_only_edges(reading) and (noise := _as_nearly_white(reading, lines)):
        return noise
    if len(planes) == 1 and (line := line_over_dark_field(functional.avg_pool2d(reading.middle, 2)[0])):
        # A scanner smooths the noise along its lines. That of the 2×2 means is white, with a quarter of the variance.
        return reading.of_lines(CORRELATED, ((4 * line[0], 4 * line[1]),))
    noise = _as_removed(reading, darkest, least_plainness)
    # Clean texture can have the spectrum of smeared noise, so only the blind denoiser tells them apart.
    is_smeared = reading.ratio() <= TEXTURED_RATIO and reading.flat()[0].tilt < SMEARED_TILT
    if is_smeared and noise.plainness >= SURE_PLAINNESS:
        return reading.photon(lines) if lines else reading.white(reading.levels)
    return noise


def _as_floor(reading: WhiteReading, found: Noise) -> Noise | None:
    """Steady noise of a spectrum that the reading has `found` too little of."""
    if found.kind == CORRELATED and found.plainness >= SEEN_PLAINNESS:
        return None
    if not ((floor := reading.floor(0)) and floor.is_noise):
        return None
    if found.kind != CORRELATED and not floor.has_gap:
        return None
    floors = [reading.floor(plane) for plane in range(len(reading.planes))]
    levels = [each.level if each else level for each, level in zip(floors, reading.levels, strict=True)]
    return Noise(WHITE, levels, smear=floor.smear) if min(levels) >= IN_COLOURS * floor.level else None


def _floor_under_texture(reading: WhiteReading, correlated: Noise) -> Noise | None:
    """Faint white noise on a busy scene has that scene's spectrum, and the blind denoiser is unsure of it."""
    (floor,) = reading.without_texture()
    is_found = floor > max(OF_CORRELATED * correlated.levels[0], OF_FLATTEST * reading.levels[0])
    return Noise(WHITE, [floor]) if is_found else None


def _is_only_edges(reading: WhiteReading) -> bool:
    """In patches, those of a drawing pass for white or photon noise. Small noisy beads on black look drawn too."""
    if not is_drawn(reading.removals.sample) or line_over_dark_field(reading.middle[0]):
        return False
    return reading.removal.plainness < LEAST_PLAINNESS


def _as_nearly_white(reading: WhiteReading, lines: Lines) -> Noise | None:
    """White or photon noise, where the flattest patches show it."""
    by_colours = cache(partial(noise_by_colours, reading))
    if lines and is_over_colours(reading, lines) and (noise := by_colours()):
        return noise
    if lines and _shows_photons(reading, lines):
        return reading.photon(lines)
    brightness = reading.flat()[0]
    looks_white = _looks_white(reading.ratio(), brightness.tilt)
    falling = falling_lines(mixed(reading.middle, back=True)) if looks_white else ()
    if falling and _is_photon_noise(reading, falling, is_white=True):
        return reading.photon(falling)
    if (noise := shared_noise(reading) or by_colours()) or not looks_white:
        return noise
    if _plainness_if_doubted(reading) <= TEXTURE_PLAINNESS:
        return None
    return reading.white(reading.without_texture() if _is_doubted(reading) else reading.levels)


def _shows_photons(reading: WhiteReading, lines: Lines) -> bool:
    is_white = reading.ratio() <= WHITE_RATIO
    return _is_photon_noise(reading, lines, is_white) or bool(line_over_dark_field(reading.middle[0]))


def _plainness_if_doubted(reading: WhiteReading) -> float:
    """1 where the flattest patches leave no doubt."""
    return reading.removal.plainness if _is_doubted(reading) else 1.0


def _is_doubted(reading: WhiteReading) -> bool:
    return bool(reading.flat()[0].grit) or reading.ratio() >= SURE_RATIO


def _as_removed(reading: WhiteReading, darkest: float, least_plainness: float) -> Noise:
    """Correlated noise, from what the blind denoiser removes."""
    planes, sample = reading.planes, reading.removals.sample
    sure = DIMMED_FACTOR * least_plainness
    removed, plainness, exposure = reading.removals.best(min(darkest, reading.known_exposure), sure, reading.fullest)
    # Most texture is in the brightness, and leaves the colours' noise in plain sight.
    of_colours = [max(plainness, plainness_of(sample[1:], removed[1:]))] * 2 if len(planes) == 3 else []
    trusts = tuple(trust_in(each, least_plainness) for each in (plainness, *of_colours))
    noise = planes.new_tensor(trusts)[:, None, None] * removed
    lines = equivalent_line(noise, sample - removed) if len(planes) == 1 else ()
    return Noise(CORRELATED, equivalent_levels(sample, noise), lines, plainness, trusts, exposure)


def _looks_white(ratio: float, steepness: float) -> bool:
    """Faint noise on texture has a high ratio, but still flattens the highest frequencies."""
    if ratio < SURE_RATIO:  # stripes and fringes tilt the spectrum, but leave most frequencies to the noise
        return True
    if ratio <= WHITE_RATIO:
        return not steepness > WHITE_TILT  # an even image has none
    return ratio <= TEXTURED_RATIO and steepness < WHITE_TILT


def _is_photon_noise(reading: WhiteReading, lines: Lines, is_white: bool) -> bool:
    """Dense texture, as of fibres, shows in the 2×2 means, but leaves the highest frequencies flat."""
    steepest = max(flat.tilt for flat in reading.flat(lines))
    is_flat = steepest < FLAT_TILT or (steepest < STEEP_TILT and (is_white or reading.ratio(lines) <= WHITE_RATIO))
    # The contrast of grit changes with the light too.
    least = OVER_COLOURS_PLAINNESS if is_over_colours(reading, lines) else TEXTURE_PLAINNESS
    return is_flat and _plainness_if_doubted(reading) > least
