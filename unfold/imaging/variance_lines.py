"""Finds and evens white noise whose variance is a rising line in the pixels' value, as that of photons is."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.clipped_noise import ROUNDING, clipped_variances
from unfold.imaging.dark_field import MOST_CLIPPED, line_over_dark_field
from unfold.imaging.noise import patches_of, spectra_of
from unfold.imaging.pixels import mixed

#: A variance is a line if it rises by this factor and misses by this share, at up to LEVELS values with enough patches.
LEAST_RISE, LINE_ERROR = 1.8, 0.15
LEVELS, LEAST_PATCHES = 12, 16
#: One that rises by this factor need not be a line in the darkest share of the values.
CURVED_RISE, DARK_SHARE = 4, 0.15
#: A negative has at least this many photons in its darkest pixel.
LEAST_PHOTONS = 4
#: A colour without noise counts as having this share of the others' variance. Stabilised, it would else drown them.
LEAST_FACTOR = 0.1
#: A colour that spans this share of another's values holds only the rounding of mixing them.
EMPTY = 1e-5

#: (gain, offset) for each channel.
Lines = tuple[tuple[float, float], ...]


class Readings(NamedTuple):
    """The variance at some values, and the patches that each was read in."""

    values: np.ndarray
    variances: np.ndarray
    counts: np.ndarray


def variance_lines(channels: Tensor) -> Lines:
    """One for each channel, or none. A colour that spans too few values for its own takes the shape of the others'."""
    spans = channels.amax((1, 2), True) - channels.amin((1, 2), True)
    channels = channels.where(spans > EMPTY * spans.max(), channels[:, :1, :1])
    readings = [_readings(channel) for channel in channels]
    if _is_clipped_white(readings, channels.min().item()):
        return ()
    own = [line_over_dark_field(channel) or _line(each) for each, channel in zip(readings, channels, strict=True)]
    shared = next(filter(None, own), None) or _line(Readings(*np.concatenate(readings, 1)))
    if shared is None:
        return ()
    return tuple(own[k] or _scaled_to(shared, readings[k], channel) for k, channel in enumerate(channels))


def falling_lines(channels: Tensor) -> Lines:
    """Those of a negative, whose gains are under 0. Dark specks are not taken for single photons."""
    lines = variance_lines(-channels)
    span = (channels.max() - channels.min()).item()
    is_dense = all(LEAST_PHOTONS * gain < span for gain, _ in lines)
    return tuple((-gain, offset) for gain, offset in lines) if is_dense else ()


def _readings(image: Tensor) -> Readings:
    patches = patches_of(image)
    saturated = (patches > image.max() - ROUNDING).flatten(1).sum(1)
    patches = patches[(saturated <= MOST_CLIPPED) & (patches.flatten(1).std(1) > 0)]
    if len(patches) < LEVELS * LEAST_PATCHES:
        return Readings(*np.zeros((3, 0)))
    means = patches.mean((1, 2))
    roughness, high = spectra_of(patches)
    # Most of a micrograph is dark, so half of the edges are even in the value.
    shares = torch.linspace(0, 1, LEVELS // 2 + 1)
    edges = torch.cat([means.quantile(shares), means.min() + shares * (means.quantile(0.998) - means.min())]).unique()
    bins = torch.bucketize(means, edges[1:-1])
    points = []
    for members in (rows for level in bins.unique() if len(rows := (bins == level).nonzero()[:, 0]) >= LEAST_PATCHES):
        relative = roughness[members] / (means[members] + edges[:2].max() - 2 * edges[0] + 1e-9)
        flat = members[relative.argsort()[: len(members) // 2]]
        points.append((means[flat].mean().item(), high[flat].square().mean().item(), len(flat)))
    return Readings(*np.array(points).T)


def _is_clipped_white(readings: list[Readings], end: float) -> bool:
    """Clipping weakens white noise towards the lowest value too. Unlike a line, its variance then levels off."""
    of_clipping = of_lines = 0.0
    for each in filter(_has_enough, readings):
        curves = clipped_variances(each.values - end, math.sqrt(each.variances.max()))
        of_clipping += min(_misfit(each, curve) for curve in curves)
        of_lines += _misfit(each, np.polyval(_fitted_line(each), each.values))
    return bool(of_clipping < of_lines)


def _misfit(readings: Readings, variances: np.ndarray) -> float:
    return np.average(abs(np.log(variances.clip(1e-12) / readings.variances)), weights=_weights(readings))


def _weights(readings: Readings) -> np.ndarray:
    return np.sqrt(readings.counts.clip(max=200))


def _has_enough(readings: Readings) -> bool:
    return len(readings.values) >= 4 and bool(readings.variances.all())


def _fitted_line(readings: Readings) -> np.ndarray:
    values, variances, _ = readings
    return np.polyfit(values, variances, 1, w=_weights(readings) / (variances + 1e-3 * variances.max()))


def _line(readings: Readings) -> tuple[float, float] | None:
    values, variances, _ = readings
    if not _has_enough(readings):
        return None
    # By ranks, since texture can raise a single reading far.
    rises_throughout = np.corrcoef(values.argsort().argsort(), variances.argsort().argsort())[0, 1] > 0.85
    return (_straight_line(readings) or _line_over_curve(readings)) if rises_throughout else None


def _straight_line(readings: Readings) -> tuple[float, float] | None:
    values, variances, _ = readings
    gain, offset = _fitted_line(readings)
    fitted = gain * values + offset
    rises = gain > 0 and fitted.max() > LEAST_RISE * max(fitted.min(), 0)
    return (float(gain), float(offset)) if rises and np.median(abs(fitted / variances - 1)) < LINE_ERROR else None


def _line_over_curve(readings: Readings) -> tuple[float, float] | None:
    """A display's gamma flattens the rise. The line then follows the bright parts, which hold most of the error."""
    values, variances, _ = readings
    is_bright = values > values.min() + DARK_SHARE * np.ptp(values)
    gain, offset = np.polyfit(values, variances, 1, w=np.where(is_bright, 1, 0.1))
    ratios = (gain * values + offset) / variances
    flattens = variances.max() > CURVED_RISE * variances.min() and ratios[values.argmin()] > 1
    is_close = np.median(abs(ratios[is_bright] - 1)) < LINE_ERROR
    # With less than a photon to a pixel, it could as well be a field of stars.
    return (float(gain), float(offset)) if flattens and is_close and 0 < gain < np.ptp(values) else None


def _scaled_to(line: tuple[float, float], readings: Readings, channel: Tensor) -> tuple[float, float]:
    gain, offset = line
    if not len(readings.values):  # an empty colour
        return LEAST_FACTOR * gain, -LEAST_FACTOR * gain * channel.min().item()
    offset = max(offset, -gain * readings.values.min() / 2)  # the variance stays positive in a darker colour
    expected = (gain * readings.values + offset).clip(1e-12)
    factor = max(LEAST_FACTOR, float(np.median(readings.variances / expected)))
    return factor * gain, factor * float(offset)


def typical_level(planes: Tensor, lines: Lines) -> float:
    """The root of the mean variance."""
    gains, offsets = planes.new_tensor(lines).T
    return (gains * mixed(planes.mean((1, 2)), back=True) + offsets).mean().clamp(min=0).sqrt().item()


def harmful_level(planes: Tensor, lines: Lines) -> float:
    """The one level that suits clean `planes`. The noisiest parts hold most of the error, so they count the most."""
    gains, offsets = planes.new_tensor(lines).T[:, :, None, None]
    variances = mixed(planes, back=True).mul(gains).add_(offsets).clamp_(min=0)
    return (variances.norm() / variances.sum().clamp(min=1e-30).sqrt()).item()


def stabilised(planes: Tensor, lines: Lines) -> Tensor:
    """By Anscombe's transform, after which the noise has a variance of 1."""
    gains, offsets = planes.new_tensor(lines).T[:, :, None, None]
    return mixed(mixed(planes, back=True).div(gains).add_(offsets / gains**2 + 3 / 8).clamp_(min=0).sqrt_().mul_(2))


def unstabilised(values: Tensor, lines: Lines) -> Tensor:
    """Denoised values, which are overwritten, back by the transform's unbiased inverse (Mäkitalo and Foi 2011)."""
    gains, offsets = values.new_tensor(lines).T[:, :, None, None]
    values = mixed(values, back=True)
    root = math.sqrt(1.5)
    for channel in values.clamp_(min=root):
        channel.copy_(channel**2 / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / channel - 11 / 8) / channel) / channel)
    return mixed(values.mul_(gains).sub_(offsets / gains))
