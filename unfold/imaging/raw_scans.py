"""A raw MRI scan, slice by slice in one standard form."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from unfold.errors import InputError, check_choice
from unfold.imaging.kspace import NO_COILS, Axes, find_axes, find_convention
from unfold.imaging.pixels import as_array
from unfold.storage import check_fits
from unfold.tensors import as_tensor, to_single


class Slice(NamedTuple):
    #: (coils, rows, columns) over `unit`, with frequency zero at index 0, and zeros off the mask.
    kspace: Tensor
    unit: float
    mask: np.ndarray
    coils: Tensor | None


class Scan:
    """`kspace` is (*slices, coils, rows, columns), as the user has it. `findings` says what was not given."""

    def __init__(
        self,
        kspace: Any,
        mask: Any = None,
        coils: Any = None,
        centred: bool | None = None,
        coil_axis: int | str | Axes | None = None,
        real: bool = False,
    ) -> None:
        if centred is not None:
            check_choice("centred", centred, True, False)  # type: ignore[arg-type]
        self.given = as_array(kspace, "the scan")
        if not np.iscomplexobj(self.given) and self.given.shape[-1:] == (2,):  # fastMRI's tensors
            self.given = self.given[..., 0] + 1j * self.given[..., 1]
        if not np.iscomplexobj(self.given):
            raise InputError(
                f"the scan is {self.given.dtype}, but k-space is complex: give the raw data, not an image."
            )
        self.axes = coil_axis if isinstance(coil_axis, Axes) else find_axes(self.given, coil_axis)
        self.kspace = self.axes.arranged(self.given)
        self.leading = self.kspace.shape[:-3]
        check_fits("one slice of the scan", self.kspace.shape[-3:], 64)
        self.mask = None if mask is None else self._fitted_mask(as_tensor(mask, "the mask").cpu().numpy() != 0)
        self.coils = None if coils is None else self._fitted_coils(as_tensor(coils, "the coils").cpu().numpy())
        middle = self._measured(tuple(side // 2 for side in self.leading))
        self.convention = find_convention(middle / (abs(middle).max() or 1), centred, coils is None and not real)
        self.findings = self._findings(middle, centred is None, coil_axis is None)

    def _fitted_mask(self, mask: np.ndarray) -> np.ndarray:
        shape = self.kspace.shape[-2:]
        if mask.shape == self.given.shape:
            return self.axes.arranged(mask)[..., 0, :, :]
        for candidate in (mask, mask.squeeze()):
            if 1 <= candidate.ndim <= 2 and all(
                has in (1, side) for has, side in zip(candidate.shape[::-1], shape[::-1], strict=False)
            ):
                return np.broadcast_to(candidate, (*self.leading, *shape))
        raise InputError(f"the mask has shape {mask.shape}: give the scan's {shape}, or one entry for each column.")

    def _fitted_coils(self, coils: np.ndarray) -> np.ndarray:
        arranged = self.axes.arranged(coils) if coils.shape == self.given.shape else coils.squeeze()
        for candidate in (arranged, np.moveaxis(arranged, -1, 0), arranged[None]):
            if candidate.shape in (self.kspace.shape, self.kspace.shape[-3:]):
                return np.broadcast_to(candidate, self.kspace.shape)
        raise InputError(f"the coil maps have shape {coils.shape}: give the scan's {self.kspace.shape[-3:]}.")

    def _measured(self, place: tuple[int, ...]) -> np.ndarray:
        kspace = self.kspace[place] if self.mask is None else np.where(self.mask[place], self.kspace[place], 0)
        if not np.isfinite(kspace).all():
            raise InputError(
                "the scan has NaN or infinite samples: set those that were not measured to 0, or give mask=."
            )
        return kspace.astype(complex)

    def _findings(self, middle: np.ndarray, found_centre: bool, found_axis: bool) -> list[str]:
        findings = []
        if found_axis and self.axes.coils is not None:
            findings.append(f"{len(middle)} coils along axis {self.axes.coils} (coil_axis=, or '{NO_COILS}')")
        if self.mask is None:
            findings.append(f"the {middle.any(0).mean():.0%} of the samples that are not zero (mask=)")
        if found_centre:
            is_usual = self.convention.origin_in_middle == (self.convention.centred,) * 2
            place = "in the middle" if self.convention.centred else "at index 0"
            findings.append(f"frequency zero {place}{'' if is_usual else ', and the image recentred'} (centred=)")
        return findings

    def note(self, *more: str) -> None:
        if findings := [*self.findings, *more]:
            warnings.warn(f"for this scan, unfold took {'; '.join(findings)}.", stacklevel=4)

    def slices(self) -> Iterator[Slice]:
        for place in np.ndindex(self.leading):
            kspace = self._measured(place)
            unit = float(abs(kspace).max()) or 1.0
            mask = np.asarray(kspace.any(0)) if self.mask is None else self.mask[place]
            coils = None if self.coils is None else to_single(self.coils[place].astype(complex))
            yield Slice(
                to_single(self.convention.standard(kspace / unit)), unit, self.convention.uncentred(mask), coils
            )
