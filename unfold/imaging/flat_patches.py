"""What the flattest patches of a plane tell of its noise: its level, and how far it is from white."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor
from torch.nn import functional

from unfold.imaging.noise import (
    HIGHEST_FREQUENCIES,
    SIDE,
    flattest_spectra,
    high_frequencies,
    noise_in_image,
    patches_of,
    spectra_of,
)

#: White noise reads the same in 2×2 means, but for texture, which raises it. Beyond this factor it is not white.
WHITE_RATIO = 1.6
#: Noise whose spectrum has less than the first tilt is white, and with more than the second it is not.
FLAT_TILT, STEEP_TILT = 1.35, 2.0
#: White noise on texture has less tilt than this. Beyond it are texture alone, and slightly smoothed noise.
WHITE_TILT = 1.75
#: Noise that is smeared into its neighbours still counts as white up to this tilt, and is given a higher level.
SMEARED_TILT = 2.6
#: Texture raises the ratio of faint white noise up to this.
TEXTURED_RATIO = 2.0
#: Under this ratio the spectrum is surely that of white noise.
SURE_RATIO = 1.12
#: Noise is a floor: the logarithm of the high power of all but this share of the patches is within 0.55 of the median.
WEAKEST = 0.02
#: It is within these from the first sign of grit to grit alone.
GRITTY = (0.56, 1.1)
#: Photon noise is uneven too. So lines in the light with these offsets are divided out, of which the last is level.
DARK_VARIANCES = (0.005, 0.025, 0.05, 0.1, 0.2, 0.5, 1, 1e6)
#: Grit is not sought where a larger share of the pixels is clipped.
MOST_CLIPPED = 0.005


@dataclass
class FlatPatches:
    """Of one real plane. `clipped` is true where a colour that it is mixed from is at the end of its range."""

    plane: Tensor
    clipped: Tensor | None = None

    @cached_property
    def _flattest(self) -> tuple[Tensor, Tensor]:
        return flattest_spectra(self.plane, clipped=self.clipped)

    @cached_property
    def _patch_powers(self) -> Tensor:
        return self._flattest[0].square()

    @property
    def powers(self) -> Tensor:
        """At each high frequency."""
        return self._patch_powers.mean(0)

    @property
    def level(self) -> float:
        return self.powers.median().sqrt().item()

    @cached_property
    def overall(self) -> float:
        """The level in all patches together, with their texture."""
        return noise_in_image(self.plane, 1.0, self.clipped)

    @cached_property
    def ratio(self) -> float:
        """The level in 2×2 means, over what white noise would have there."""
        means = functional.avg_pool2d(self.plane[None], 2)[0]
        return 2 * noise_in_image(means) / max(self.level, 1e-30)

    @cached_property
    def tilt(self) -> float:
        """The power of the flatter half's high frequencies over that of their highest. White noise has 1."""
        patches = patches_of(self.plane)
        roughness, high = spectra_of(patches[patches.flatten(1).std(1) > 0])
        power = high[roughness <= roughness.median()].square().mean(0)
        frequency = high_frequencies()
        return (power[frequency <= SIDE].mean() / power[frequency >= HIGHEST_FREQUENCIES].mean()).item()

    @cached_property
    def grit(self) -> float:
        """The share of the level that is texture, which is stronger in some patches than in others."""
        plane = self.plane
        is_at_end = (plane == plane.min()) | (plane == plane.max()) if self.clipped is None else self.clipped
        if is_at_end.count_nonzero() > MOST_CLIPPED * plane.numel():  # that makes noise uneven too
            return 0.0
        powers = self._patch_powers.clamp(min=1e-30)
        of_patches = (powers / powers.mean(0)).mean(1)  # so that stripes, at one frequency, do not outweigh the rest
        light = (self._flattest[1] - plane.min()) / (plane.max() - plane.min()).clamp(min=1e-30)
        evened = of_patches / (light + light.new_tensor(DARK_VARIANCES)[:, None])
        spread = (evened.median(1).values / evened.quantile(WEAKEST, 1)).log().min()
        return float(np.interp(spread.item(), GRITTY, (0, 1)))
