"""Reads nearly white noise in the two colour differences, which have far less texture to hide it than the brightness.

Where the channels' noise is independent, its variance in the brightness is the mean of those two.
"""

import math
from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional

from unfold.imaging.flat_patches import FLAT_TILT, SMEARED_TILT, TEXTURED_RATIO, WHITE_RATIO, WHITE_TILT, FlatPatches
from unfold.imaging.noise_model import WHITE, Noise
from unfold.imaging.removed_noise import SURE_PLAINNESS, UNSEEN_IF_FINE, equivalent_levels, plainness_of
from unfold.imaging.uneven import finest
from unfold.imaging.variance_lines import Lines, typical_level
from unfold.imaging.white_reading import WhiteReading

#: A colour is a tint of the brightness from this correlation of their finest detail, or this if its spectrum is flat.
TINTED, TINTED_IF_FLAT = 0.25, 0.5
#: Where the blind denoiser finds this many times the colours' noise in the brightness, the channels share theirs.
SHARED = 2.0
#: Where the flattest patches show this many times, the brightness is judged alone.
PERHAPS_SHARED = 1.3
#: The planes of a picture of one material vary by less than these shares of white.
ONE_MATERIAL = (0.18, 0.035, 0.035)
#: Noise that they share has at most this much grit in it.
MOST_GRIT = 0.45
#: A line is too high from this many times the colours' noise.
TOO_HIGH = 1.2


def noise_by_colours(reading: WhiteReading) -> Noise | None:
    """None for grey, and unless a colour has white noise of its own."""
    brightness, *colours = reading.flat()
    sample = reading.removals.sample
    showing = [k for k, flat in enumerate(colours, 1) if _shows_noise(flat, sample[k], sample[0])]
    if not showing:
        return None
    removed = reading.removal.removed
    # Clean texture can have the spectrum of smeared noise.
    is_tilted = min(colours[k - 1].tilt for k in showing) > WHITE_TILT
    if is_tilted and plainness_of(sample[1:], removed[1:]) < SURE_PLAINNESS:
        return None
    smear = max(reading.smear(k) for k in showing)
    shared = equivalent_levels(sample, removed)[0] / UNSEEN_IF_FINE / max(smear * _overall(colours), 1e-30)
    if shared > SHARED:
        return None
    # On a busy picture, what the denoiser finds beyond the colours' noise is texture.
    excess = max(1.0, (1 - brightness.grit) * shared) if reading.removal.plainness >= SURE_PLAINNESS else 1.0
    of_brightness = min(brightness.level, excess * _rms(flat.level for flat in colours))
    of_brightness += reading.likeness * (brightness.level - of_brightness)
    levels = [smear * level for level in (of_brightness, *reading.levels[1:])]
    # A busy picture has no plain parts for `reading.rise`, but its texture seldom raises both colours.
    in_both = min(flat.overall / max(flat.level, 1e-30) for flat in colours)
    rise = max(in_both, reading.rise(1) / smear, reading.rise(2) / smear)
    return Noise(WHITE, levels, smear=smear, rise=rise, follows_colours=True)


def shared_noise(reading: WhiteReading) -> Noise | None:
    """White noise that is the same in all channels, as a film's grain is. In colour, the network takes it for grit."""
    brightness, *colours = reading.flat()
    if not colours or brightness.level <= PERHAPS_SHARED * _rms(reading.levels[1:]):
        return None
    if not (brightness.ratio <= WHITE_RATIO and brightness.tilt < FLAT_TILT) or brightness.grit > MOST_GRIT:
        return None
    sample = reading.removals.sample
    spreads = functional.avg_pool2d(sample, 4).std((1, 2)) / (1 - reading.black)
    if (spreads < spreads.new_tensor(ONE_MATERIAL)).all():  # which may be gritty
        return None
    # A JPEG leaves the colours no noise in their highest frequencies, but all of it in the others.
    in_colours = _rms(equivalent_levels(sample, reading.removal.removed)[1:])
    if in_colours > max(brightness.level / SHARED, PERHAPS_SHARED * _rms(reading.levels[1:])):
        return None
    grey = WhiteReading(sample[:1] / math.sqrt(3), reading.black, reading.blind)
    if grey.removal.plainness < SURE_PLAINNESS:
        return None
    smear = grey.smear(0)
    return Noise(WHITE, [smear * level for level in reading.levels], smear=smear, rise=grey.rise(0) / smear)


def is_over_colours(reading: WhiteReading, lines: Lines) -> bool:
    """Whether they foretell more noise than the colours have, as lines do that were read in texture."""
    colours = reading.flat()[1:]
    return bool(colours) and typical_level(reading.planes, lines) > TOO_HIGH * _overall(colours)


def _shows_noise(flat: FlatPatches, colour: Tensor, brightness: Tensor) -> bool:
    if not (flat.tilt < SMEARED_TILT and flat.ratio <= TEXTURED_RATIO):
        return False
    correlation = torch.cosine_similarity(finest(colour).flatten(), finest(brightness).flatten(), 0).abs().item()
    return correlation < (TINTED_IF_FLAT if flat.tilt < FLAT_TILT else TINTED)


def _overall(colours: list[FlatPatches]) -> float:
    return _rms(flat.overall for flat in colours)


def _rms(levels: Iterable[float]) -> float:
    return math.hypot(*levels) / math.sqrt(2)
