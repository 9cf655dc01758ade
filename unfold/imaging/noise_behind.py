"""Restores a measurement whose noise is not given, and finds that noise behind its operator."""

import math

from torch import Tensor

from unfold.imaging.block_noise import LEAST_MEASUREMENTS, noise_in_blocks
from unfold.imaging.blurred_noise import kernel_of, made_ready, noise_in_blurred
from unfold.imaging.held_out import held_out
from unfold.imaging.masked_noise import noise_behind_mask
from unfold.imaging.noise import WEAK, noise_in_weak_directions
from unfold.imaging.noise_model import PHOTON, WHITE, Noise
from unfold.imaging.pixels import exposure_of
from unfold.imaging.prior_solver import consistency_of, through
from unfold.imaging.removed_noise import smoothed
from unfold.imaging.shown_noise import counted_share, noise_shown_in, picks_pixels
from unfold.imaging.spectrum_noise import noise_in_spectrum
from unfold.imaging.variance_lines import harmful_level, stabilised, unstabilised
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Fourier, Mask, Operator
from unfold.problems.restoration import BlockSensing

#: A floor is not noise if measurements that are held out are predicted within this share of it.
PREDICTED = 0.45
#: One under this many times the noise that is known to be there is that noise, and texture.
KNOWN = 1.5
#: Behind a mask the prior gets a share of the level: from a busy scene's to a plain one's.
BUSY_SHARE, PLAIN_SHARE = 0.9, 1.45


def restored_behind(
    prior: ConvLFISTA, operator: Operator, b: Tensor, unit: float = 1, may_be_clipped: bool = False
) -> tuple[Tensor, Noise]:
    """For any operator. Noise is sought first where that gives no signal, and in a measurement that is a picture.

    `b` is the user's over its peak, `unit`. It `may_be_clipped` if its zeros were all measured, and are black.
    """
    data = consistency_of(operator, b)
    # Where a few directions dwarf the rest, those only seem weak.
    is_even = data.coverage > 2 * WEAK and not data.is_lopsided
    weak = noise_in_weak_directions(operator, b, data.squared_norm) if is_even else None
    if weak is None or type(operator) is Fourier:
        # A real image's spectrum is symmetric, so its weak directions show only what noise was added to the samples.
        return with_found_noise(prior, operator, b, weak)
    if not (isinstance(operator, Mask) or b.is_complex()) and b.numel() == math.prod(operator.input_shape):
        # Smooth noise, as a camera's, has next to nothing in the weak directions of a blur.
        picture = (b if b.dim() == 2 else b.reshape(operator.input_shape))[None].clone()
        kernel = kernel_of(operator, b)
        found = noise_in_blurred(picture, min(0.0, b.min().item()), exposure_of(unit), kernel)
        is_clipped = may_be_clipped and bool(found.ends)
        if found.kind != WHITE or is_clipped:
            (level,) = made_ready(prior, picture, found, kernel)
            if found.kind == PHOTON or is_clipped or found.levels[0] > weak:
                return through(prior, operator, picture.reshape(b.shape), level), found
    return through(prior, operator, b, weak), Noise(WHITE, [weak])


def with_found_noise(
    prior: ConvLFISTA, operator: Operator, b: Tensor, known: float | None = None, clipped: Tensor | None = None
) -> tuple[Tensor, Noise]:
    """`through`, with the noise in the measurements' own floor, or else the `known`, or else in a reconstruction."""
    floor = None
    if type(operator) is Fourier:
        floor = noise_in_spectrum(operator, b)
    elif type(operator) is BlockSensing and b.shape[-1] >= LEAST_MEASUREMENTS:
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
    if picks_pixels(operator):
        return _inpainted(prior, operator, b, clipped)
    x = through(prior, operator, b, 0.0)
    found = noise_shown_in(x, operator, b)
    return through(prior, operator, b, found.levels[0]) if found.levels[0] else x, found


def _inpainted(prior: ConvLFISTA, mask: Mask, b: Tensor, clipped: Tensor | None) -> tuple[Tensor, Noise]:
    """Under photon noise, through Anscombe's transform."""
    known = mask.mask.cpu() != 0
    found = noise_behind_mask(b, known, clipped)
    share = counted_share(found.levels[0], b[known].std().item() if known.sum() > 1 else 0.0)
    if not share:
        return through(prior, mask, b, 0.0), Noise(WHITE, [0.0])
    share *= BUSY_SHARE + (PLAIN_SHARE - BUSY_SHARE) * found.plainness**2
    if not found.lines:
        return through(prior, mask, b, share * found.levels[0]), found
    light = smoothed(consistency_of(mask, b).start(b[None], b[None])[0])
    ((gain, offset),) = found.lines
    # Stabilising cuts off all below the line's zero, where a difference of two colours can have real detail.
    if light.min().item() < -offset / gain - found.levels[0]:
        return through(prior, mask, b, share * harmful_level(light[None], found.lines)), found
    values = mask.like(b)(stabilised(b[None], found.lines))[0]
    return unstabilised(through(prior, mask, values, share)[None], found.lines)[0], found
