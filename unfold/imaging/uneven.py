"""White noise whose level changes across a picture, as where a camera has brightened the corners."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor
from torch.nn import functional

from unfold.imaging.flat_patches import FlatPatches
from unfold.imaging.noise_model import Noise
from unfold.imaging.removed_noise import fine_power, smoothed
from unfold.imaging.sampling import spread_sample

#: Local levels are read in cells of this side, and averaged over some of them.
CELL = 4
#: What 2×2 means have beyond the pixels' power is texture, and this share of it is in the pixels' power too.
TEXTURE_SHARE = 0.25
#: A level that is too low costs more than one that is too high.
MARGIN = 1.04
#: Noise is not uneven unless all patches together read this many times the level of the flattest.
PERHAPS_UNEVEN = 1.06
#: Plain parts are those whose fine detail the blind denoiser removes by this share. It takes some of a lawn's too.
PLAIN = 0.8
#: The noisiest parts are those at this quantile.
NOISIEST = 0.95
#: A local level is at least this, since the image is divided by it.
FAINTEST = 1e-6


def level_maps(planes: Tensor, noise: Noise) -> Iterator[Tensor]:
    """For each plane, the noise's standard deviation around each pixel. All are read before the first is given."""
    maps = [noise.smear * _cell_levels(plane) for plane in planes]
    if noise.follows_colours:
        of_colours = maps[1].hypot(maps[2]) * (noise.levels[0] / max(math.hypot(*noise.levels[1:]), FAINTEST))
        maps[0] = maps[0].minimum(of_colours)
    for cells, least in zip(maps, noise.levels, strict=True):
        levels = functional.interpolate(cells[None, None], planes.shape[1:], mode="bilinear")[0, 0]
        yield levels.clamp_(min=max(least, FAINTEST))


def _cell_levels(plane: Tensor) -> Tensor:
    cells = cells_of(plane)
    of_pixels = around(finest(plane).square_(), cells)
    of_means = around(finest(2 * functional.avg_pool2d(plane[None], 2)[0]).square_(), cells)
    variances = of_pixels - TEXTURE_SHARE * (of_means - of_pixels).clamp(min=0)
    return MARGIN * variances.clamp(min=0).sqrt()


def rise_of(flat: FlatPatches, level: float, removed: Callable[[], Tensor]) -> float:
    """The level in the noisiest plain parts, over that of the flattest patches, which have the least noise.

    `removed` gives what the blind denoiser takes from the plane's spread sample, since only that tells noise from grit.
    """
    if not level or flat.overall < PERHAPS_UNEVEN * level:
        return 1.0
    sample, noise = spread_sample(flat.plane[None])[0], removed()
    taken, present = (around(fine_power(each[None])[0], cells_of(sample)) for each in (noise, sample))
    variances = around(noise.square(), cells_of(sample)) * (taken > PLAIN * present)
    return variances.quantile(NOISIEST).sqrt().item() / level


def cells_of(plane: Tensor) -> tuple[int, int]:
    return plane.shape[0] // CELL, plane.shape[1] // CELL


def finest(plane: Tensor) -> Tensor:
    """The second difference along both axes, scaled so that white noise keeps its level."""
    return plane.diff(2, 0).diff(2, 1).div_(6)


def around(powers: Tensor, cells: tuple[int, int]) -> Tensor:
    return smoothed(smoothed(functional.adaptive_avg_pool2d(powers[None], cells)[0]))
