"""Reads an image's noise as white, or as white once it is stabilised. Which it is, `noise_kinds` decides."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from unfold.imaging.clipped_noise import at_either_end, clipped_colours
from unfold.imaging.even_areas import background, filled
from unfold.imaging.flat_patches import FlatPatches
from unfold.imaging.gaussian_floor import GaussianFloor, gaussian_floor
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_model import PHOTON, SLIGHT_SMEAR, UNEVEN, WHITE, Noise
from unfold.imaging.removed_noise import Removal, Removals, fullest_exposure
from unfold.imaging.sampling import spread_sample
from unfold.imaging.smear import smear_of
from unfold.imaging.uneven import rise_of
from unfold.imaging.variance_lines import Lines, stabilised, typical_level
from unfold.networks.blind_denoiser import BlindDenoiser

#: The blind denoiser knows white noise well up to this level.
KNOWN_LEVEL = 0.08
#: Correlated noise whose 2×2 means are over the first level is dimmed to the second.
STRONG_IN_MEANS, KNOWN_IN_MEANS = 0.09, 0.05
#: Of the level, it removes the first share from texture alone, and at least the second from noise alone.
SEEN = (0.03, 0.5)
#: Between these plainnesses it rules grit out: what varies from patch to patch is then the noise's own level.
PLAIN = (0.35, 0.5)
#: Between these distances of their log ratios and tilts, two spectra cease to be alike.
ALIKE = (0.08, 0.16)
#: Between these multiples of the colours' noise, grit in the brightness becomes likelier than shared noise.
MOST_SHARED = (3.0, 3.8)
#: Lines are read in a square of at most this side.
MIDDLE_SIDE = 2048


@dataclass
class WhiteReading:
    """Of an image (1 or 3, rows, columns), whose channels run from `black` to 1."""

    image: Tensor
    black: float
    blind: BlindDenoiser | None
    _flat: dict[Lines, list[FlatPatches]] = field(default_factory=dict)
    _floors: dict[int, GaussianFloor | None] = field(default_factory=dict)

    @cached_property
    def planes(self) -> Tensor:
        """A cut-out's background would pass for clipped pixels, or for a dark field."""
        return filled(self.image, background(self.image))

    @cached_property
    def clipped(self) -> Tensor | None:
        return None if len(self.planes) == 1 else clipped_colours(self.planes)

    def flat(self, lines: Lines = ()) -> list[FlatPatches]:
        """Those of each plane, or of each that `lines` have stabilised."""
        if lines not in self._flat:
            planes, clipped = (stabilised(self.middle, lines), None) if lines else (self.planes, self.clipped)
            self._flat[lines] = [FlatPatches(plane, clipped) for plane in planes]
        return self._flat[lines]

    def ratio(self, lines: Lines = ()) -> float:
        """In the plane where it is largest."""
        return max(flat.ratio for flat in self.flat(lines))

    @property
    def levels(self) -> list[float]:
        return [flat.level for flat in self.flat()]

    @property
    def middle(self) -> Tensor:
        top, left = (max(0, (length - MIDDLE_SIDE) // 32 * 16) for length in self.planes.shape[1:])
        return self.planes[:, top : top + MIDDLE_SIDE, left : left + MIDDLE_SIDE]

    @cached_property
    def fullest(self) -> float:
        return fullest_exposure(self.image, self.black)

    @property
    def known_exposure(self) -> float:
        """That which dims correlated noise to a level that the blind denoiser knows. It takes more for texture."""
        brightness = self.flat()[0]
        level = brightness.level * brightness.ratio / (1 - self.black)
        return KNOWN_IN_MEANS / level if level > STRONG_IN_MEANS else self.fullest

    @cached_property
    def removals(self) -> Removals:
        return Removals(spread_sample(self.image), self.black, self.blind)

    def floor(self, plane: int) -> GaussianFloor | None:
        """In the sample."""
        if plane not in self._floors:
            sample = self.removals.sample
            clipped = clipped_colours(sample) if len(sample) == 3 else at_either_end(sample[0])
            self._floors[plane] = gaussian_floor(sample[plane], clipped)
        return self._floors[plane]

    @property
    def removal(self) -> Removal:
        """The blind denoiser's, from a sample that is dimmed to a level that it knows."""
        return self.removals.at(min(self.fullest, KNOWN_LEVEL / max(1e-30, *self.levels)))

    def without_texture(self) -> list[float]:
        """The levels. Grit shades all colours alike, so their noise is real, and the brightness has no less."""
        brightness, *colours = self.levels
        seen = noise_in_image(self.removal.removed[0], 1.0) / max(brightness, 1e-30)
        doubt = np.interp(self.removal.plainness, PLAIN, (1, 0))
        texture = 1 - (1 - self.flat()[0].grit) * np.interp(seen, SEEN, (0, 1))
        return [max(float(1 - doubt * texture) * brightness, min(self.levels) if colours else 0.0), *colours]

    @property
    def likeness(self) -> float:
        """From 0 to 1. Noise that the channels share in part has one spectrum in all planes, and texture seldom has."""
        brightness, *colours = self.flat()
        if not colours:
            return 0.0
        own, *others = np.log(np.array([(flat.ratio, flat.tilt) for flat in self.flat()]).clip(1e-30))
        is_alike = np.interp(np.nan_to_num(np.linalg.norm(own - np.min(others, 0)), nan=1), ALIKE, (1, 0))
        is_plausible = np.interp(brightness.level / max(1e-30, *self.levels[1:]), MOST_SHARED, (1, 0))
        return float(is_alike * is_plausible) * (1 - brightness.grit)

    def smear(self, plane: int, lines: Lines = ()) -> float:
        smear = smear_of(self.flat(lines)[plane], partial(self._removed, plane, lines))
        # A spectrum that ends at an edge, as a CT slice's does, has a slope that foretells far too much.
        if smear > SLIGHT_SMEAR and not lines and (floor := self.floor(plane)):
            return min(smear, max(1.0, floor.level / self.levels[plane]))
        return smear

    def rise(self, plane: int) -> float:
        return rise_of(self.flat()[plane], self.levels[plane], partial(self._removed, plane))

    def white(self, levels: list[float]) -> Noise:
        """`levels` are the reading's own, or those without grit."""
        smears = [self.smear(plane) for plane in range(len(levels))]
        smears[0] = max(smears[0], min(smears[1:], default=1) ** self.likeness)
        rise = max(self.rise(plane) / smear for plane, smear in enumerate(smears))
        levels = [level * smear for level, smear in zip(levels, smears, strict=True)]
        return Noise(WHITE, levels, smear=max(smears), rise=rise)

    def photon(self, lines: Lines) -> Noise:
        """The channels share a scanner and a lens, so the brightness tells for all."""
        smear = self.smear(0, lines)
        # In grey, the blind denoiser makes up for a line that fits badly.
        fits_badly = len(lines) == 3 and self._stabilised_rise(lines) > UNEVEN * smear
        if fits_badly and (uneven := self.white(self.levels)).is_uneven:
            return uneven
        lines = tuple((smear**2 * gain, smear**2 * offset) for gain, offset in lines)
        return replace(self.of_lines(PHOTON, lines), smear=smear)

    def of_lines(self, kind: str, lines: Lines) -> Noise:
        return Noise(kind, [typical_level(self.planes, lines)] * len(self.planes), lines, exposure=self.fullest)

    def _stabilised_rise(self, lines: Lines) -> float:
        flat = FlatPatches(stabilised(self.removals.sample, lines)[0])
        return rise_of(flat, max(1.0, flat.level), partial(self._removed, 0, lines))

    def _removed(self, plane: int, lines: Lines = ()) -> Tensor:
        if not lines:
            return self.removal.removed[plane]
        sample = self.removals.sample
        return (stabilised(sample, lines) - stabilised(sample - self.removal.removed, lines))[plane]
