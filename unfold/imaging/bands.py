"""Banding: a sensor adds an offset of its own to each row, or to each column. Filters would keep those as lines."""

import math
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.linalg import solveh_banded
from scipy.ndimage import uniform_filter
from torch import Tensor

from unfold.imaging.clipped_noise import ROUNDING, at_either_end
from unfold.imaging.pixels import STRIP_PIXELS, Pixels, mixed

#: It takes this many pixels along both axes.
LEAST_SIDE = 64
#: Bands are sought in two strips of at most so many rows. They are read in about so many columns.
SOUGHT_ROWS, READ_COLUMNS = 192, 512
#: These quarters of a row are compared. What they share must be AGREEMENT times what they do not.
LEFT, RIGHT, AGREEMENT = [0, 1, 0], [2, 3, 3], 1.3
#: The standard deviation of a Gaussian, over its median size.
OF_MEDIAN = 1.4826
#: Offsets of this many times the usual size of their spectrum are a grating, or a sensor's mosaic.
PERIODIC = 1.7
#: Bands have between these shares of the contrast along the rows. Less cannot be seen, and more is ribs or planks.
FAINT, STRONG = 0.015, 0.25
#: Stronger ones count up to this many times the other noise, if their steps are this many times their level.
OF_NOISE, ROUGH = 1.5, 1.3
#: A step of this many standard deviations is an edge in the scene.
EDGE = 3.0
#: The scene blurs a step's reading. So its variance counts this many times, and this share of the bands' is added.
UNDERRATED, SCENE = 3, 0.02


class Steps(NamedTuple):
    """From each row to the next."""

    means: np.ndarray
    variances: np.ndarray
    #: The noise's level in the plain parts.
    noise: float


def remove_bands(pixels: Pixels) -> None:
    """In place, and counts that among their `repairs`."""
    if pixels.planes.is_complex() or min(pixels.planes.shape[2:]) < LEAST_SIDE:
        return
    images = pixels.planes if pixels.is_mixed else pixels.planes.flatten(0, 1)[:, None]
    for name, turned in (("rows", images), ("columns", images.mT)):
        pixels.repairs.update(name for planes in turned if _even_rows(planes))


def _even_rows(planes: Tensor) -> bool:
    """In place. Whether they had bands. Clipped pixels show no offset, and unknown ones are at 0 too."""
    step = (planes.shape[2] // READ_COLUMNS) | 1  # odd, to meet all sites of a sensor's mosaic
    read = mixed(planes[:, :, ::step], back=True)
    if (found := offsets_in(read.masked_fill(at_either_end(read), math.nan).numpy())) is None:
        return False
    rows = max(1, STRIP_PIXELS // planes.shape[2])
    for strip, offsets in zip(planes.split(rows, 1), planes.new_tensor(found).split(rows, 1), strict=True):
        channels = mixed(strip, back=True)
        evened = (channels - offsets[:, :, None]).clamp_(0, 1)
        strip.copy_(mixed(channels.where(at_either_end(channels), evened)))
    return True


def offsets_in(channels: np.ndarray) -> np.ndarray | None:
    """(channel, row), from pixels that are NaN where they say nothing. One verdict for all leaves no coloured lines."""
    levels, agreements = zip(*map(_shared_along_rows, channels), strict=True)
    if max(agreements) <= AGREEMENT:
        return None
    steps = [_steps(channel) for channel in channels]
    offsets = np.stack([_likeliest(*each) for each in zip(steps, levels, strict=True)])
    contrast = np.ma.masked_invalid(channels).std(2).mean()
    return offsets if _are_bands(offsets, contrast, max(each.noise for each in steps)) else None


def _are_bands(offsets: np.ndarray, contrast: float, noise: float) -> bool:
    size = offsets.std()
    of_spectrum = math.sqrt(np.mean(_size(dct(offsets, norm="ortho")) ** 2))
    is_like_noise = size < OF_NOISE * noise and np.diff(offsets).std() > ROUGH * size
    return FAINT * contrast < size < PERIODIC * of_spectrum and (is_like_noise or size < STRONG * contrast)


def _shared_along_rows(channel: np.ndarray) -> tuple[float, float]:
    """The level, and the least agreement. Unlike a scene's lines, bands are in all rows, and the same all along."""
    strips = [half[max(0, len(half) - SOUGHT_ROWS) // 2 :][:SOUGHT_ROWS] for half in np.array_split(channel, 2)]
    variances, agreements = [], []
    for strip in strips:
        quarters = np.stack([_steps(part).means for part in np.array_split(strip, 4, 1)])
        sums, gaps = quarters[LEFT] + quarters[RIGHT], quarters[LEFT] - quarters[RIGHT]
        variances.append((_size(sums) ** 2 - _size(gaps) ** 2) / 8)  # a step has two offsets, and a sum doubles it
        agreements.append(_size(np.diff(sums)) / _size(np.diff(gaps)).clip(ROUNDING))
    return math.sqrt(max(0, np.median(variances))), np.min(agreements)


def _size(values: np.ndarray) -> np.ndarray:
    """The standard deviation along the last axis, but for outliers."""
    return OF_MEDIAN * np.median(abs(values - np.median(values, -1, keepdims=True)), -1)


def _steps(channel: np.ndarray) -> Steps:
    """Plain parts count most."""
    steps = np.diff(channel, axis=0)
    is_known = ~np.isnan(steps)
    medians = np.nan_to_num(np.take_along_axis(np.sort(steps, 1), is_known.sum(1, keepdims=True) // 2, 1))
    rest = np.where(is_known, steps - medians, 0).astype(float)
    powers = uniform_filter(rest**2, (3, 7)).clip(0) / uniform_filter(1.0 * is_known, (3, 7)).clip(0.01)
    plain = max(np.quantile(powers[is_known], 0.2) if is_known.any() else 0.0, ROUNDING**2)
    weights = is_known / (1 + powers / plain) ** 2 + 1e-30
    weights /= weights.sum(1, keepdims=True)
    variances = np.where(is_known.any(1), (weights**2 * powers).sum(1) + ROUNDING**2, np.inf)
    return Steps(medians[:, 0] + (weights * rest).sum(1), variances, math.sqrt(plain / 2))


def _likeliest(steps: Steps, level: float) -> np.ndarray:
    """Independent offsets of this `level`, given their steps. Broad shading is left to the scene."""
    means = steps.means - np.median(steps.means)
    is_edge = means**2 > EDGE**2 * (2 * level**2 + steps.variances)
    weights = ~is_edge * level**2 / (UNDERRATED * steps.variances + SCENE * level**2)
    before, after = np.pad(weights, (1, 0)), np.pad(weights, (0, 1))
    return solveh_banded([-before, 1 + before + after], -np.diff(np.pad(weights * means, 1)))
