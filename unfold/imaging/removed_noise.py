"""Measures what the blind denoiser removes from a sample of an image."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from unfold.imaging.blind_pass import blindly_denoised
from unfold.imaging.even_areas import live_pixels
from unfold.imaging.pixels import mixed
from unfold.imaging.variance_lines import Lines
from unfold.networks.blind_denoiser import BlindDenoiser

#: The blind denoiser leaves what it is unsure of, so the noise is taken to be this many times what it removes.
UNSEEN = 2
#: It sees nearly all of noise as fine as the pixels. Fine and smooth noise have these ratios of k²·variance, 4 to 1.
UNSEEN_IF_FINE, FINE_AND_SMOOTH = 1.15, (1.6, 2.4)
#: It removes the least from textures. So its work is measured on blocks of this side, and this quantile counts.
BLOCK, PLAINEST = 32, 0.8
#: A block counts if this share of it is clear of even areas.
LEAST_LIVE = 0.25
#: From this plainness, noise is beyond doubt.
SURE_PLAINNESS = 0.45
#: Correlated noise grows with the light if its variance rises by this factor.
LEAST_CORRELATED_RISE = 2.5
#: Under this variance there is none to speak of, and Anscombe's transform would overflow.
LEAST_VARIANCE = 1e-8
#: Stretched to white, a dark picture has stronger noise than the network knows. So it also sees these exposures.
EXPOSURES = (0.5, 0.25, 0.1)
#: One of those is taken only if it leaves at most this share of the detail that the best so far leaves.
BETTER = 0.85
#: A picture whose peak is at least this share of white is not dimmed.
BRIGHT = 0.85
#: One that is under this share of its peak, but for this share of its pixels, is brightened.
DIM, OUTLIERS = 0.15, 0.001
#: That is read in at most this many pixels.
READ_PIXELS = 2**18


class Removal(NamedTuple):
    """What the network takes from a sample, at one exposure."""

    removed: Tensor
    plainness: float
    exposure: float


@dataclass
class Removals:
    """The network's passes over one sample, each of which is made once."""

    sample: Tensor
    black: float = 0.0
    blind: BlindDenoiser | None = None
    _made: dict[float, Removal] = field(default_factory=dict)

    def at(self, exposure: float) -> Removal:
        if exposure not in self._made:
            removed = self.sample - blindly_denoised(self.sample, self.black, self.blind, exposure, is_quick=True)
            self._made[exposure] = Removal(removed, plainness_of(self.sample, removed), exposure)
        return self._made[exposure]

    def best(self, darkest: float, sure: float, fullest: float = 1) -> Removal:
        """At an exposure from `fullest` to `darkest`. Dimmed texture passes for noise, so needs `sure` plainness."""
        best = self.at(fullest)
        if darkest >= BRIGHT * fullest:
            return best
        for exposure in sorted({max(each * fullest, darkest) for each in EXPOSURES}, reverse=True):
            dimmed = self.at(exposure)
            if dimmed.plainness > max(sure, 1 - BETTER * (1 - best.plainness)):
                best = dimmed
        return best


def fullest_exposure(planes: Tensor, black: float) -> float:
    """Above 1 where hot pixels or white lettering dwarf the scene, as they can in 16 bits."""
    step = math.isqrt(planes[0].numel() // READ_PIXELS) + 1
    channels = mixed(planes[:, ::step, ::step], back=True).flatten()
    scene = channels[channels < 1 - 1e-4]
    peak = (scene.quantile(1 - OUTLIERS).item() - black) / (1 - black) if len(scene) else 1.0
    return BRIGHT / peak if 1e-4 < peak < DIM else 1.0


def plainness_of(sample: Tensor, removed: Tensor) -> float:
    live = live_pixels(sample)
    taken, present = (functional.avg_pool2d(live * fine_power(each).sum(0, True), BLOCK) for each in (removed, sample))
    return _in_plainest(taken.flatten(1) / present.flatten(1).clamp(min=1e-12), _block_means(live)).item()


def trust_in(plainness: float, enough: float) -> float:
    """The share of what is removed that is taken for noise."""
    return min(1.0, plainness / enough) ** 2


def _block_means(live: Tensor) -> Tensor:
    return functional.avg_pool2d(live, BLOCK).flatten()


def _in_plainest(values: Tensor, live_shares: Tensor) -> Tensor:
    """For each plane, from values (plane, block)."""
    counted = values[:, live_shares >= LEAST_LIVE]
    return counted.quantile(PLAINEST, 1) if counted.numel() else values.new_zeros(len(values))


def smoothed(plane: Tensor) -> Tensor:
    box = partial(functional.avg_pool2d, kernel_size=3, stride=1, padding=1, count_include_pad=False)
    return box(box(plane[None]))[0]


def fine_power(planes: Tensor) -> Tensor:
    """The square of each plane's fine detail."""
    return torch.stack([smoothed(plane).sub_(plane).square_() for plane in planes])


def _local_variances(noise: Tensor, block: int) -> Tensor:
    """(plane, block): the largest of k²·variance(k×k means), for k = 1, 2 and 4."""
    powers = {side: functional.avg_pool2d(noise, side).mul(side).square() for side in (1, 2, 4)}
    return torch.stack([functional.avg_pool2d(each, block // side).flatten(1) for side, each in powers.items()]).amax(0)


def smoothness(removed: Tensor) -> np.ndarray:
    """For each plane, from 0 for noise as fine as the pixels to 1 for noise as smooth as a camera's."""
    of_pixels, of_means = (each.square().mean((1, 2)) for each in (removed, 4 * functional.avg_pool2d(removed, 4)))
    return np.interp((of_means / of_pixels.clamp(min=1e-30)).tolist(), FINE_AND_SMOOTH, (0, 1))


def equivalent_levels(sample: Tensor, removed: Tensor) -> list[float]:
    live = live_pixels(sample)
    removed, shares = live * removed, _block_means(live)
    factors = UNSEEN_IF_FINE + (UNSEEN - UNSEEN_IF_FINE) * smoothness(removed)
    return (factors * _in_plainest(_local_variances(removed, BLOCK) / shares, shares).sqrt().tolist()).tolist()


def equivalent_line(removed: Tensor, clean: Tensor) -> Lines:
    """Of one plane, if what was removed grows with the light."""
    values = functional.avg_pool2d(clean, BLOCK // 2).flatten().cpu().numpy()
    variances = UNSEEN * _local_variances(removed, BLOCK // 2)[0].cpu().numpy()
    dark, bright = np.quantile(values, [0.05, 0.95])
    if not (bright - dark > 0.01 and variances.max() > LEAST_VARIANCE):
        return ()
    rough = np.polyval(np.polyfit(values, variances, 1), values).clip(0)
    gain, offset = np.polyfit(values, variances, 1, w=1 / (rough + variances.mean() / 10))
    offset = max(offset, -gain * clean.min().item())  # the transform cuts off all that is below the line's zero
    rises = gain * bright + offset > LEAST_CORRELATED_RISE * (gain * dark + offset) > 0
    return ((float(gain), float(offset)),) if rises else ()
