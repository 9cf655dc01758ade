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
#: One window's spectrum scatters more than the median of many.
LOCAL = Bound(0, 0.75)


def excess_level(picture: Tensor, kernel: Tensor, scene: Bound) -> float:
    """The amplitude of the noise at the frequencies where it stands out most. White noise gives its level."""
    if min(picture.shape) < SIDE:
        return 0.0
    power = _powers(picture).median(0, keepdim=True).values / MEDIAN_SHARE
    return _excess(power, kernel, scene).sqrt().item()


def local_excess_level(picture: Tensor, kernel: Tensor) -> float:
    """That of noise in a small part of the picture. The windows with the most of it count the most."""
    if min(picture.shape) < SIDE:
        return 0.0
    variances = _excess(_powers(picture), kernel, LOCAL)
    return (variances.norm() / variances.sum().clamp(min=1e-30).sqrt()).item()


def _window() -> Tensor:
    taper = torch.hann_window(SIDE + 2, periodic=False, dtype=torch.float64)[1:-1]
    return torch.outer(taper, taper) / taper.square().sum()


def _powers(picture: Tensor) -> Tensor:
    """Each window's spectrum."""
    window = _window()
    stride = max(SIDE // 4, math.ceil(math.sqrt(picture.numel() / MOST_WINDOWS)))
    patches = picture.unfold(0, SIDE, stride).unfold(1, SIDE, stride).flatten(0, 1).cpu().double()
    patches = patches - (patches * window).sum((1, 2), keepdim=True) / window.sum()
    return _smoothed(torch.fft.fft2(patches * window).abs().square())


def _excess(powers: Tensor, kernel: Tensor, scene: Bound) -> Tensor:
    """A variance for each spectrum."""
    shape = _smoothed(_let_through(kernel.cpu().double(), _window(), scene.slope)[None])[0]
    frequency = _frequencies(SIDE)
    is_low = (frequency > LOW) & (frequency < HIGH)
    bounds = shape * (powers[:, is_low].sum(1) / shape[is_low].sum())[:, None, None]
    excess = (powers - bounds) * (powers > MARGIN * bounds) * (frequency > HIGH)
    return excess.flatten(1).quantile(scene.quantile, 1)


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
