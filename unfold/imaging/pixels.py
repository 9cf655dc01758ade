"""A user's image as grey planes of about size 1, and back in its own layout, type and scale."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfold.errors import InputError
from unfold.imaging.tints import tint_of
from unfold.io.images import in_type
from unfold.storage import check_fits
from unfold.tensors import refuse_masked

#: Brightness and two colour differences. The rows are orthonormal, so white noise stays white.
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)
#: Pixels that are converted at a time, so that no copy of a large image is made on the way.
STRIP_PIXELS = 2**19
#: The usual values of white. Noise that is not clipped may exceed them by this factor.
WHITES, OVERSHOOT = (1, 255, 65535), 1.5

Mend = Callable[[np.ndarray, np.ndarray | None], tuple[np.ndarray, Counter[str]]]


def mixed(channels: Tensor, back: bool = False) -> Tensor:
    """Three channels as brightness and two differences, or the reverse. One stays as it is."""
    matrix = torch.from_numpy(OPPONENT.T if back else OPPONENT).to(channels)
    return torch.tensordot(matrix, channels, 1) if len(channels) == 3 else channels


def exposure_of(peak: float) -> float:
    """The brightest pixel as a share of white, or 0 if the scale is none of the usual ones."""
    return next((min(1.0, peak / white) for white in WHITES if peak <= OVERSHOOT * white), 0.0)


def as_array(values: Any, name: str) -> np.ndarray:
    """In its own type, without a copy."""
    refuse_masked(values, name)
    if isinstance(values, Tensor):
        values = values.detach().cpu().resolve_conj()
        values = values.float() if values.dtype == torch.bfloat16 else values
    array = np.asarray(values)
    if array.dtype.kind not in "biufc" or not array.size:
        raise InputError(f"{name} is {array.dtype} of shape {array.shape}: give an array of numbers.")
    return array


def in_kind_of(given: Any, result: np.ndarray) -> Any:
    """A tensor on the same device for a tensor."""
    return torch.from_numpy(np.ascontiguousarray(result)).to(given.device) if isinstance(given, Tensor) else result


def channels_first(array: np.ndarray) -> np.ndarray:
    """A view as (..., channels, rows, columns). Those are up to 4 along the last axis, or 3 before the rows."""
    if array.ndim < 2:
        raise InputError(f"the image has shape {array.shape}: give (rows, columns), or (rows, columns, 3) for colour.")
    if array.ndim > 2 and array.shape[-1] <= 4:
        return np.moveaxis(array, -1, -3)
    return array if array.ndim > 2 and array.shape[-3] == 3 else array[..., None, :, :]


class Pixels:
    """`planes` is (images, channels, rows, columns), as (pixels − level) / unit. Alpha is left out, and comes back.

    `known` is a mask for the image or its rows and columns. The other pixels may hold anything.
    `mend` takes the pixels in the planes' shape and their mask, and gives those to use and its repairs.
    """

    def __init__(self, image: Any, known: np.ndarray | None = None, mend: Mend | None = None) -> None:
        self.given = image
        self.array = as_array(image, "the image")
        check_fits("the image", self.array.shape, 4)
        view = channels_first(self.array)
        self.colours = 3 if view.shape[-3] >= 3 else 1
        view = view[..., : self.colours, :, :]
        self.known = None if known is None else self._fitted(known, view.shape)
        # Where colours have masks of their own, as on a sensor, they cannot be mixed.
        self.is_mixed = self.colours == 3 and (self.known is None or (self.known == self.known[:, :1]).all())
        view = view.reshape(-1, *view.shape[-3:])
        view, repairs = mend(view, self.known) if mend else (view, Counter())
        #: The counts of the "stuck" values, of the images with banding in their "rows" or "columns", and of a "mosaic".
        self.repairs = repairs
        #: The channels that are written back.
        self._channels = self.colours
        self._tint = tint_of(partial(self._known_colours, view)) if self.is_mixed else None
        if self._tint:  # all three then have the same noise, and not each its own
            self.colours, self.is_mixed = 1, False
            view, self.known = view[:, self._tint.main, None], None if self.known is None else self.known[:, :1]
        self.level, self.unit = self._scale(view)
        planes = np.empty(view.shape, np.complex64 if np.iscomplexobj(view) else np.float32)
        for rows in self._strips():
            strip = (view[:, :, rows].astype(np.result_type(view, float)) - self.level) / self.unit
            strip = strip if self.known is None else np.where(self.known[:, :, rows], strip, 0)
            planes[:, :, rows] = np.einsum("dc,icrw->idrw", OPPONENT, strip) if self.is_mixed else strip
        self.planes = torch.from_numpy(planes)

    @property
    def black(self) -> float:
        """The planes' value for no light. An image that is far from it, or below it, is taken to begin there."""
        return -self.level / self.unit if 0 < self.level < 10 * self.unit else 0.0

    @property
    def exposure(self) -> float:
        return exposure_of(self.unit * (1 - self.black))

    def real_parts(self) -> Iterator[tuple[Tensor, np.ndarray]]:
        """Views of the planes that share a mask, with that mask. Complex pixels have none."""
        if self.known is not None and not self.planes.is_complex():
            size = 3 if self.is_mixed else 1
            for planes, known in zip(self.planes, self.known, strict=True):
                yield from zip(planes.split(size), known[::size], strict=True)

    def _fitted(self, known: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        if known.shape == self.array.shape:
            known = channels_first(known)[..., : self.colours, :, :]
        elif known.shape != shape[-2:]:
            raise InputError(
                f"the mask has shape {known.shape}: give the image's {shape[-2:]}, with 1 where it is known."
            )
        known = np.broadcast_to(known, shape).reshape(-1, *shape[-3:])
        if not known.any((2, 3)).all():
            raise InputError("the mask keeps nothing: give 1 for the known pixels, and 0 for those to fill.")
        return known

    def _known_colours(self, view: np.ndarray) -> Iterator[np.ndarray]:
        """In parts of (3, pixels)."""
        for rows in self._strips():
            strip = view[:, :, rows].swapaxes(0, 1)
            yield strip.reshape(3, -1) if self.known is None else strip[:, self.known[:, 0, rows]]

    def _scale(self, view: np.ndarray) -> tuple[float, float]:
        values = view if self.known is None else view[self.known]
        low, high = (
            (0.0, float(abs(values).max())) if np.iscomplexobj(view) else (float(values.min()), float(values.max()))
        )
        if not math.isfinite(high - low):
            raise InputError("the image has NaN or infinite pixels: fill them by inpainting, with a mask of 0 there.")
        return low, high - low or 1.0

    def _strips(self) -> Iterator[slice]:
        rows = channels_first(self.array).shape[-2]
        step = max(1, STRIP_PIXELS * rows // self.array.size)
        return (slice(first, first + step) for first in range(0, rows, step))

    def restored(self, gain: float = 1.0) -> Any:
        """The planes as they now are, times `gain`, in the form of the given image."""
        result = self.array.astype(float if self.array.dtype == bool else self.array.dtype)
        view = channels_first(result)[..., : self._channels, :, :]
        for rows in self._strips():
            strip = self.planes.numpy()[:, :, rows]
            strip = np.einsum("dc,idrw->icrw", OPPONENT, strip) if self.is_mixed else strip
            strip = strip.astype(np.result_type(strip, float)) * self.unit + self.level
            strip = gain * (self._tint.of(strip) if self._tint else strip)
            view[..., rows, :] = in_type(strip, result.dtype).reshape(*view.shape[:-3], *strip.shape[1:])
        return in_kind_of(self.given, result)
