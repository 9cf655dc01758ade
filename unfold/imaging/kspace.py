"""Finds out how a raw scan is laid out: its axes, and where frequency zero and the image's origin are."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from unfold.errors import InputError
from unfold.problems.fourier import middle_over_corners

LEAST_SIDE = 8
#: An object is taken to lie across the image's edges if they are this many times as bright as its middle.
WRAPPED_RATIO = 4
#: `coil_axis` for a scan from one coil, whose further axis counts slices.
NO_COILS = "none"


class Axes(NamedTuple):
    """Places in the user's array. Any others count slices."""

    coils: int | None
    rows: int
    columns: int

    def arranged(self, array: np.ndarray) -> np.ndarray:
        """A view as (*slices, coils, rows, columns), without further axes of length 1."""
        own = [axis for axis in self if axis is not None]
        moved = np.moveaxis(array, own, range(-len(own), 0))
        moved = moved.squeeze(tuple(axis for axis in range(array.ndim - len(own)) if moved.shape[axis] == 1))
        return moved[..., None, :, :] if self.coils is None else moved


def find_axes(kspace: np.ndarray, coil_axis: int | str | None) -> Axes:
    """K-space has its energy in a peak along its own two axes. Of two others, the later one counts the coils."""
    is_given = coil_axis not in (None, NO_COILS)
    if is_given and not (isinstance(coil_axis, int) and -kspace.ndim <= coil_axis < kspace.ndim):
        raise InputError(f"coil_axis is {coil_axis!r}: give an axis of the shape {kspace.shape}, or '{NO_COILS}'.")
    coils = int(coil_axis) % kspace.ndim if is_given else None  # type: ignore[arg-type]
    others = [axis for axis, side in enumerate(kspace.shape) if side > 1 and axis != coils]
    candidates = sorted((axis for axis in others if kspace.shape[axis] >= LEAST_SIDE), key=kspace.shape.__getitem__)
    if len(candidates) < 2:
        raise InputError(f"the scan has shape {kspace.shape}: give k-space as (coils, rows, columns).")
    if len(candidates) > 2 and 2 * kspace.shape[candidates[-3]] > kspace.shape[candidates[-2]]:
        candidates.sort(key=lambda axis: _peakedness(kspace, axis))
    rows, columns = sorted(candidates[-2:])
    others = [axis for axis in others if axis not in (rows, columns)]
    return Axes(others[-1] if coil_axis is None and others else coils, rows, columns)


def _peakedness(kspace: np.ndarray, axis: int) -> float:
    """The share of the energy in an index and its neighbours, over what an even spread would give them."""
    profile = np.array([np.nansum(abs(part.astype(complex)) ** 2) for part in np.moveaxis(kspace, axis, 0)])
    peak = profile.argmax()
    neighbours = profile[[peak - 1, (peak + 1) % len(profile)]]
    return float(np.sqrt(profile[peak] * neighbours.min()) / max(np.median(profile[profile > 0]), 1e-300))


@dataclass(frozen=True)
class Convention:
    """Between the user's k-space, and k-space with frequency zero at index 0 whose inverse FFT is the image."""

    centred: bool
    #: For each axis, whether the image's origin is in its middle.
    origin_in_middle: tuple[bool, ...]

    def _ramp(self, shape: tuple[int, ...]) -> np.ndarray:
        rows, columns = (
            np.exp(-2j * np.pi * np.fft.fftfreq(side) * (side // 2) * is_moved)
            for side, is_moved in zip(shape[-2:], self.origin_in_middle, strict=True)
        )
        return np.outer(rows, columns)

    def uncentred(self, values: np.ndarray) -> np.ndarray:
        return np.fft.ifftshift(values, (-2, -1)) if self.centred else values

    def standard(self, kspace: np.ndarray) -> np.ndarray:
        return self.uncentred(kspace) * self._ramp(kspace.shape)

    def users(self, kspace: np.ndarray) -> np.ndarray:
        kspace = kspace / self._ramp(kspace.shape)
        return np.fft.fftshift(kspace, (-2, -1)) if self.centred else kspace


def find_convention(kspace: np.ndarray, centred: bool | None, may_move_origin: bool) -> Convention:
    """For one slice, (coils, rows, columns). What the user has said is taken as it is."""
    if centred is not None:
        return Convention(centred, (centred, centred))
    centred = middle_over_corners(torch.from_numpy((abs(kspace) ** 2).sum(0))) > 1
    usual = Convention(centred, (centred, centred))
    if not may_move_origin:
        return usual
    frequency = np.hypot(*np.meshgrid(*(np.fft.fftfreq(side, 1 / side) for side in kspace.shape[1:]), indexing="ij"))
    blurred = (abs(np.fft.ifft2(usual.standard(kspace) * np.exp(-((frequency / 10) ** 2)))) ** 2).sum(0)
    ratios = [_edge_over_middle(blurred.sum(1)), _edge_over_middle(blurred.sum(0))]
    # One axis may be filled by the object, and then goes with the other.
    is_wrapped = [max(ratios) > WRAPPED_RATIO and ratio > 1 for ratio in ratios]
    return Convention(centred, tuple(bool(centred != wrapped) for wrapped in is_wrapped))


def _edge_over_middle(profile: np.ndarray) -> float:
    """The darker of the two edges counts, since an object that is wrapped around lights both."""
    width = max(1, len(profile) // 24)
    middle = profile[len(profile) // 2 - width : len(profile) // 2 + width].mean()
    return float(min(profile[:width].mean(), profile[-width:].mean()) / max(middle, 1e-300))
