"""Noise that is cut off at an end of the range, 0 or 1. Near that end it is weaker, and its mean is not zero.

So a denoiser that averages it away leaves black grey, and white too (Foi 2009).
"""

import math

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from unfold.imaging.pixels import OPPONENT, STRIP_PIXELS, mixed

#: Values without noise, in standard deviations from the end. The rest tells what clipped Gaussian noise makes of each.
VALUES = np.linspace(-3, 5, 161)
CLIPPED = ndtr(-VALUES)
MEANS = VALUES * ndtr(VALUES) + np.exp(-(VALUES**2) / 2) / math.sqrt(2 * math.pi)
VARIANCES = VALUES * MEANS + ndtr(VALUES) - MEANS**2
#: A scene that is within the range has a mean of at least 0.4 standard deviations, and an estimate of it about this.
LEAST_MEAN = 0.3
#: A value is at an end but for this rounding, from mixing the colours.
ROUNDING = 1e-5
#: An end counts if this share of a channel's pixels is there.
LEAST_SHARE = 0.002
#: If the level foretells this many times the noise that there is near black, that has been through a gamma.
GAMMA = 1.18
#: At most about this many pixels are read.
READ_PIXELS = 2**18


def clipped_variances(means: np.ndarray, about: float) -> np.ndarray:
    """(level, mean): for levels of `about` that size, as far as they can give these `means`, counted from the end."""
    levels = (about * np.geomspace(0.5, 2, 60)).clip(max=max(means.min(), ROUNDING) / LEAST_MEAN)[:, None]
    return levels**2 * np.interp(means / levels, MEANS, VARIANCES)


def read_channels(planes: Tensor, known: np.ndarray | None = None) -> np.ndarray:
    """(channel, pixel): a copy of some from all over the image. Those that are not `known` are NaN."""
    step = (math.isqrt(planes[0].numel() // READ_PIXELS) + 1) | 1  # odd, to meet all sites of a sensor's mosaic
    channels = mixed(planes[:, ::step, ::step], back=True).flatten(1).cpu().numpy().copy()
    return channels if known is None else np.where(known[::step, ::step].ravel(), channels, np.nan)


def at_either_end(channels: Tensor) -> Tensor:
    return (channels - 0.5).abs_() > 0.5 - ROUNDING


def clipped_colours(planes: Tensor) -> Tensor:
    """Where any of the three channels that the `planes` are mixed from is at an end."""
    clipped = torch.zeros_like(planes[0], dtype=torch.bool)
    for weights in torch.from_numpy(OPPONENT.T).to(planes):
        channel = torch.tensordot(weights, planes, 1)
        if channel.max() > ROUNDING:  # an empty one would leave no pixel
            clipped |= at_either_end(channel)
    return clipped


def is_piled_at(end: float, channel: np.ndarray) -> bool:
    return bool(np.mean(abs(channel - end) < ROUNDING) >= LEAST_SHARE)


def declip(denoised: Tensor, noisy: np.ndarray, ends: tuple[float, ...]) -> None:
    """In place, from the means of clipped pixels to the values behind them. `noisy` is from `read_channels`."""
    pairs = zip(noisy, read_channels(denoised), strict=True)
    levels = [[_level_at(end, *pair) for end in ends] for pair in pairs]
    if not np.any(levels):
        return
    for strip in denoised.split(max(1, STRIP_PIXELS // denoised.shape[2]), 1):
        channels = mixed(strip, back=True)
        for channel, at_ends in zip(channels, levels, strict=True):
            means = channel.cpu().numpy()
            bias = sum(_bias(means, end, level) for end, level in zip(ends, at_ends, strict=True) if level)
            channel.sub_(channel.new_tensor(bias)).clamp_(0, 1)
        strip.copy_(mixed(channels))


def _bias(means: np.ndarray, end: float, level: float) -> np.ndarray:
    inwards = 1 - 2 * end
    return inwards * level * np.interp(inwards * (means - end) / level, MEANS, MEANS - VALUES)


def _level_at(end: float, noisy: np.ndarray, means: np.ndarray) -> float:
    """The standard deviation before clipping that puts as many pixels at the `end` as are there, or 0 if none does."""
    if not is_piled_at(end, noisy):
        return 0.0
    noisy, means = np.compress(~np.isnan(noisy), [noisy, means], 1)
    usual = float(np.std(noisy - means))
    distances = abs(means.clip(0, 1) - end)
    is_counted = distances > LEAST_MEAN * usual  # a frame or a background is at the end without any noise
    count = np.sum(abs(noisy[is_counted] - end) < ROUNDING)

    def surplus(level: float) -> float:
        return np.interp(distances[is_counted] / level, MEANS, CLIPPED).sum() - count

    least, most = usual / 4, usual * 4
    if not (usual and surplus(least) < 0 < surplus(most)):
        return 0.0
    from scipy.optimize import brentq  # slow to import, and seldom needed

    level = brentq(surplus, least, most, rtol=1e-3)
    nearness = np.interp(distances / level, MEANS, CLIPPED) * is_counted
    foretold = level**2 * nearness @ np.interp(distances / level, MEANS, VARIANCES)
    return level if end == 1 or foretold < GAMMA**2 * nearness @ (noisy - means) ** 2 else 0.0
