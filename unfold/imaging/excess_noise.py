"""Noise in a blurred picture, as the power that the blur cannot have let through."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

#: Spectra are taken in windows of this side, of which at most about this many.
SIDE, MOST_WINDOWS = 32, 1000
#: The scene's power is read between these cycles a pixel.
LOW, HIGH = 0.06, 0.13
#: Power of more than this many times its bound is noise.
MARGIN = 3
#: The windows' median power, which a few stripes do not raise, is this share of noise's mean.
MEDIAN_SHARE = 0.85


class Bound(NamedTuple):
    """The power of the frequency by which a scene at least falls, and the quantile of the excess that counts."""

    slope: float
    quantile: float


#: Stars and gratings break the first, and keep to the second.
USUAL, SAFE = Bound(1.3, 0.95), Bound(0, 0.9)


def excess_level(picture: Tensor, kernel: Tensor, scene: Bound) -> float:
    """The amplitude of the noise at the frequencies where it stands out most. White noise gives its level."""
    if min(picture.shape) < SIDE:
        return 0.0
    taper = torch.hann_window(SIDE + 2, periodic=False, dtype=torch.float64)[1:-1]
    window = torch.outer(taper, taper) / taper.square().sum()
    stride = max(SIDE // 4, math.ceil(math.sqrt(picture.numel() / MOST_WINDOWS)))
    patches = picture.unfold(0, SIDE, stride).unfold(1, SIDE, stride).flatten(0, 1).cpu().double()
    patches = patches - (patches * window).sum((1, 2), keepdim=True) / window.sum()
    power = _smoothed(torch.fft.fft2(patches * window).abs().square()).median(0).values / MEDIAN_SHARE
    bound = _smoothed(_let_through(kernel.cpu().double(), window, scene.slope)[None])[0]
    frequency = _frequencies(SIDE)
    is_low = (frequency > LOW) & (frequency < HIGH)
    bound *= power[is_low].sum() / bound[is_low].sum()
    excess = (power - bound) * (power > MARGIN * bound) * (frequency > HIGH)
    return excess.quantile(scene.quantile).sqrt().item()


def _let_through(kernel: Tensor, window: Tensor, slope: float) -> Tensor:
    """The spectrum of a blurred scene, as the window smears it."""
    fineness = max(4, 2 * math.ceil(max(kernel.shape) / SIDE))
    shape = (fineness * SIDE,) * 2
    of_kernel, of_window = (torch.fft.fft2(each, shape).abs().square() for each in (kernel, window))
    blurred = of_kernel / _frequencies(shape[0]).clamp(min=LOW / 2) ** slope
    return torch.fft.fft2(torch.fft.ifft2(blurred) * torch.fft.ifft2(of_window)).real[::fineness, ::fineness]


def _frequencies(side: int) -> Tensor:
    along = torch.fft.fftfreq(side)
    return torch.hypot(along[:, None], along)


def _smoothed(spectra: Tensor) -> Tensor:
    return functional.avg_pool2d(functional.pad(spectra, (1, 1, 1, 1), "circular"), 3, 1)
