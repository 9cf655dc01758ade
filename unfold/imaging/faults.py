"""Mends a sensor's faults, in a picture or in a measurement that is one: stuck pixels, and then banding."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.bands import remove_bands
from unfold.imaging.pixels import Pixels
from unfold.imaging.stuck_pixels import stuck_in
from unfold.io.images import in_type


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


def mended_signal(b: Tensor, known: np.ndarray) -> tuple[Tensor, Counter[str]]:
    """With the repairs. `known` is from `pictured_by`."""
    picture = b.reshape(known.shape)
    pixels = mended_pixels(picture, known)
    if not pixels.repairs:
        return b, pixels.repairs
    return pixels.restored().where(torch.from_numpy(known), picture).reshape(b.shape), pixels.repairs
