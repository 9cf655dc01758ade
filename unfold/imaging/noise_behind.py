"""Restores a measurement whose noise is not given, and finds that noise behind its operator."""

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.block_noise import LEAST_MEASUREMENTS, noise_in_blocks
from unfold.imaging.blurred_noise import made_ready, noise_in_blurred
from unfold.imaging.clipped_noise import at_either_end
from unfold.imaging.held_out import LEAST_TO_VALIDATE, held_out, validated_noise
from unfold.imaging.masks import picks_pixels
from unfold.imaging.measured_pictures import kernel_of
from unfold.imaging.noise import noise_in_weak_directions
from unfold.imaging.noise_model import CORRELATED, PHOTON, WHITE, Noise
from unfold.imaging.pixel_noise import LEAST_PIXELS, noise_in_pixels
from unfold.imaging.pixels import exposure_of
from unfold.imaging.prior_solver import consistency_of, through, trial
from unfold.imaging.removed_noise import smoothed
from unfold.imaging.shown_noise import GRAIN, counted_share, noise_shown_in
from unfold.imaging.spectrum_noise import noise_in_spectrum
from unfold.imaging.variance_lines import harmful_level, stabilised, unstabilised
from unfold.networks.consistency import kind_of
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Fourier, Mask, Operator
from unfold.problems.restoration import BlockSensing

#: A floor is not noise if measurements that are held out are predicted within this share of it.
PREDICTED = 0.45
#: One under this many times the noise that is known to be there is that noise, and texture.
KNOWN = 1.5
#: The prior gets a share of a level that was read in pixels: from a busy scene's to a plain one's.
BUSY_SHARE, PLAIN_SHARE = 0.9, 1.45
#: Behind a blur it gets this share, since too little costs far more than too much.
BLURRED_SHARE = 1.2
#: Clipped noise reads low, and has a long tail. Its level is raised by this times the share of clipped pixels.
CLIPPED_HARM = 2.5


def restored_behind(prior: ConvLFISTA, operator: Operator, b: Tensor) -> tuple[Tensor, Noise]:
    """For any operator. Noise is sought first where that gives no signal."""
    return with_found_noise(prior, operator, b, _weak_level(operator, b))


def restored_behind_blur(
    prior: ConvLFISTA, operator: Operator, b: Tensor, known: np.ndarray, unit: float, is_chosen: bool
) -> tuple[Tensor, Noise]:
    """For one whose signals are pictures, with the pixels `known`. `b` is the user's over its peak, `unit`."""
    picture = b.reshape(known.shape)[None].clone()
    kernel = kernel_of(operator, b, known)
    if (weak := _weak_level(operator, b)) is None:
        floor = noise_in_pixels(picture[0], torch.from_numpy(known), blur=kernel)
        read = _counted(floor, picture[0][known]) * floor.levels[0]
        white = BLURRED_SHARE * read
        least = max(white, GRAIN * b.std().item())  # so slight a blur lets the scene's own grain through
    else:
        least = white = read = weak
    if not known.all():
        return through(prior, operator, b, white), Noise(WHITE, [read])
    # Smooth noise, as a camera's, has next to nothing in the weak directions of a blur.
    black = min(0.0, b.min().item())
    found = noise_in_blurred(picture, black, exposure_of(unit), kernel)
    is_clipped = not black and bool(found.ends)
    if not (found.kind == PHOTON or is_clipped or (found.kind == CORRELATED and found.levels[0] > least)):
        return through(prior, operator, b, white), Noise(WHITE, [read])
    (level,) = made_ready(prior, picture, found, kernel, black, is_chosen)
    if found.kind != PHOTON:
        level = max(level, white * (1 + CLIPPED_HARM * is_clipped * at_either_end(b).float().mean().item()))
    return through(prior, operator, picture.reshape(b.shape), level), found


def _weak_level(operator: Operator, b: Tensor) -> float | None:
    data = consistency_of(operator, b)
    # Where a few directions dwarf the rest, those only seem weak.
    return None if data.is_lopsided else noise_in_weak_directions(operator, b, data.squared_norm, data.coverage)


def with_found_noise(
    prior: ConvLFISTA, operator: Operator, b: Tensor, known: float | None = None, clipped: Tensor | None = None
) -> tuple[Tensor, Noise]:
    """`through`, with the noise in the measurements' own floor, or else the `known`, or else in a reconstruction."""
    floor = None
    if type(operator) is Fourier:
        # A real image's spectrum is symmetric, so its weak directions show only what noise was added to the samples.
        floor = noise_in_spectrum(operator, b)
    elif known is None and type(operator) is BlockSensing and b.shape[-1] >= LEAST_MEASUREMENTS:
        floor, known = noise_in_blocks(operator, b), 0.0
    if floor and floor.levels[0] > KNOWN * (known or 0):
        x, error = held_out(prior, operator, b)
        if error > PREDICTED * floor.levels[0]:
            light = x.abs() if x.is_complex() else x
            level = harmful_level(light[None], floor.lines) if floor.lines else floor.levels[0]
            return through(prior, operator, b, level), floor
        known = known or 0.0
    if known is not None:
        return through(prior, operator, b, known), Noise(WHITE, [known])
    if picks_pixels(operator) and b.numel() >= LEAST_PIXELS:
        return _inpainted(prior, operator, b, clipped)
    if kind_of(operator) == "general" and b.count_nonzero() >= LEAST_TO_VALIDATE:
        found = validated_noise(prior, operator, b)
        return through(prior, operator, b, found.levels[0]), found
    x = trial(prior, operator, b)
    found = noise_shown_in(x, operator, b)
    return through(prior, operator, b, found.levels[0]) if found.levels[0] else x, found


def _inpainted(prior: ConvLFISTA, mask: Mask, b: Tensor, clipped: Tensor | None) -> tuple[Tensor, Noise]:
    """Under photon noise, through Anscombe's transform."""
    known = mask.mask.cpu() != 0
    found = noise_in_pixels(b, known, clipped)
    if not (share := _prior_share(found, b[known])):
        return through(prior, mask, b, 0.0), Noise(WHITE, [0.0], is_smooth=found.is_smooth)
    if not found.lines:
        return through(prior, mask, b, share * found.levels[0]), found
    light = smoothed(consistency_of(mask, b).start(b[None], b[None])[0])
    ((gain, offset),) = found.lines
    # Stabilising cuts off all below the line's zero, where a difference of two colours can have real detail.
    if light.min().item() < -offset / gain - found.levels[0]:
        return through(prior, mask, b, share * harmful_level(light[None], found.lines)), found
    values = mask.like(b)(stabilised(b[None], found.lines))[0]
    return unstabilised(through(prior, mask, values, share)[None], found.lines)[0], found


def _prior_share(found: Noise, values: Tensor) -> float:
    """Of the level that was read in pixels with these `values`."""
    return _counted(found, values) * (BUSY_SHARE + (PLAIN_SHARE - BUSY_SHARE) * found.plainness**2)


def _counted(found: Noise, values: Tensor) -> float:
    return counted_share(found.levels[0], values.std().item()) if found.levels[0] else 0.0
