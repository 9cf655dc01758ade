"""White noise whose level changes across a picture, as where a camera has brightened the corners."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

from unfold.imaging.noise import noise_in_image
from unfold.imaging.removed_noise import smoothed, spread_sample

#: Local levels are read in cells of this side, and averaged over some of them.
CELL = 4
#: What 2×2 means have beyond the pixels' power is texture, and this share of it is in the pixels' power too.
TEXTURE_SHARE = 0.25
#: A level that is too low costs more than one that is too high.
MARGIN = 1.04
#: Noise is not uneven unless all patches together read this many times the level of the flattest.
PERHAPS_UNEVEN = 1.06
#: Plain parts are those whose fine detail the blind denoiser removes by this share. It takes some of a lawn's too.
PLAIN = 0.85
#: The noisiest parts are those at this quantile.
NOISIEST = 0.95


def local_levels(plane: Tensor) -> Tensor:
    """The noise's standard deviation around each pixel."""
    cells = _cells(plane)
    of_pixels = _around(_finest(plane).square_(), cells)
    of_means = _around(_finest(2 * functional.avg_pool2d(plane[None], 2)[0]).square_(), cells)
    variances = of_pixels - TEXTURE_SHARE * (of_means - of_pixels).clamp(min=0)
    levels = MARGIN * variances.clamp(min=0).sqrt()
    return functional.interpolate(levels[None, None], plane.shape, mode="bilinear")[0, 0]


def rise_of(plane: Tensor, level: float, removed: Callable[[], Tensor], clipped: Tensor | None = None) -> float:
    """The level in the noisiest plain parts, over that of the flattest patches, which have the least noise.

    `removed` gives what the blind denoiser takes from the plane's spread sample, since only that tells noise from grit.
    """
    if not level or noise_in_image(plane, 1.0, clipped) < PERHAPS_UNEVEN * level:
        return 1.0
    sample, noise = spread_sample(plane[None])[0], removed()
    taken, present = (_around((each - smoothed(each)).square(), _cells(sample)) for each in (noise, sample))
    variances = _around(noise.square(), _cells(sample)) * (taken > PLAIN * present)
    return variances.quantile(NOISIEST).sqrt().item() / level


def _cells(plane: Tensor) -> tuple[int, int]:
    return plane.shape[0] // CELL, plane.shape[1] // CELL


def _finest(plane: Tensor) -> Tensor:
    """The second difference along both axes, scaled so that white noise keeps its level."""
    return plane.diff(2, 0).diff(2, 1).div_(6)


def _around(powers: Tensor, cells: tuple[int, int]) -> Tensor:
    return smoothed(smoothed(functional.adaptive_avg_pool2d(powers[None], cells)[0]))
