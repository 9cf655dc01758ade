"""Mends a sensor's faults, in a picture or in a measurement that is one: stuck pixels, and then banding."""

import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.bands import remove_bands
from unfold.imaging.pixels import Pixels
from unfold.imaging.stuck_pixels import stuck_in
from unfold.io.images import in_type
from unfold.problems import Operator

#: An operator gives pictures if it keeps a ramp within this share, but for a gain, in most of what it measures.
KEPT = 0.03
MOST = 0.6


def mended_pixels(image: Any, known: np.ndarray | None = None) -> Pixels:
    pixels = Pixels(image, known, _without_stuck)
    remove_bands(pixels)
    return pixels


def _without_stuck(pixels: np.ndarray, known: np.ndarray | None) -> tuple[np.ndarray, Counter[str]]:
    """A copy, if there are any."""
    if pixels.dtype.kind not in "iuf":
        return pixels, Counter()
    mended, count = pixels, 0
    for place in np.ndindex(pixels.shape[:2]):
        numbers, values = stuck_in(pixels[place], None if known is None else known[place])
        if len(numbers):
            mended = mended if count else pixels.copy()
            mended[place].flat[numbers] = in_type(values, pixels.dtype)
            count += len(numbers)
    return mended, +Counter(stuck=count)


def pictured_by(operator: Operator, b: Tensor) -> np.ndarray | None:
    """The pixels that it measures, if its signals are pictures, as those of a mask or a blur are."""
    rows, columns = operator.input_shape
    if b.is_complex() or b.numel() != math.prod(operator.input_shape):
        return None
    ramp = (torch.linspace(1, 1.5, rows)[:, None] + torch.linspace(0, 0.5, columns)).to(b)
    gains = operator.like(b)(ramp[None]).reshape(rows, columns) / ramp
    if not (known := gains != 0).any():
        return None
    is_kept = (gains[known] / gains[known].median() - 1).abs() < KEPT
    return known.numpy() if is_kept.float().mean() > MOST else None


def mended_signal(b: Tensor, known: np.ndarray) -> tuple[Tensor, Counter[str]]:
    """With the repairs. `known` is from `pictured_by`."""
    picture = b.reshape(known.shape)
    pixels = mended_pixels(picture, known)
    if not pixels.repairs:
        return b, pixels.repairs
    return pixels.restored().where(torch.from_numpy(known), picture).reshape(b.shape), pixels.repairs
