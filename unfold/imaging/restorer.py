"""Restores measurements whose noise is given, or is found behind their operator."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Tensor

from unfold.errors import check_positive
from unfold.imaging.clipped_noise import declip, read_channels
from unfold.imaging.faults import mended_signal
from unfold.imaging.left_noise import without_left_noise
from unfold.imaging.masks import as_mask, picks_pixels
from unfold.imaging.measured_pictures import pictured_by
from unfold.imaging.noise_behind import restored_behind, restored_behind_blur, with_found_noise
from unfold.imaging.noise_kinds import LEAST_MIRRORED
from unfold.imaging.noise_model import Noise, note
from unfold.imaging.pixels import Pixels, mixed
from unfold.imaging.prior_solver import through
from unfold.imaging.refilling import Refilling
from unfold.networks.conv_lfista import ITERATIONS, ConvLFISTA
from unfold.problems import Operator

#: A pilot and the blind denoiser, once to read the noise and once to remove it.
CLEANING_PASSES = 4


def given_level(noise: float | None, unit: float) -> float | None:
    return None if noise is None else check_positive("noise", noise, or_zero=True) / unit


@dataclass
class Restorer:
    """Restores the measurements of one call, and notes the noise that it found in them.

    White noise is found behind the operator. The iterations fit any other kind as if it were the scene's, so that is
    found in the restored image, and removed there.
    """

    prior: ConvLFISTA
    noise: float | None
    #: Whether the prior is the user's own, and so the only network that filters.
    is_chosen: bool
    #: Whether the operator may be of any kind.
    is_general: bool = False
    found: list[Noise] = field(default_factory=list)
    left: list[Noise] = field(default_factory=list)
    repairs: Counter[str] = field(default_factory=Counter)

    def __call__(self, operator: Operator, b: Tensor, unit: float, clipped: Tensor | None = None) -> Tensor:
        """`b` is the user's over `unit`. `clipped` is true at pixels that show too little noise."""
        if (level := given_level(self.noise, unit)) is not None:
            return through(self.prior, operator, b, level)
        if self.is_general:
            image, found = self._behind_any(operator, b, unit)
        else:
            image, found = with_found_noise(self.prior, operator, b, clipped=clipped)
        self.found.append(found.scaled(unit))
        return image

    def _behind_any(self, operator: Operator, b: Tensor, unit: float) -> tuple[Tensor, Noise]:
        """A measurement that is a picture has the faults of one, and is clipped as one."""
        if not self.is_chosen:  # the user's own prior may have been tuned with the operator as it is
            operator, b = as_mask(operator, b)
        if (known := pictured_by(operator, b)) is None:
            return restored_behind(self.prior, operator, b)
        b, repairs = mended_signal(b, known)
        self.repairs += repairs
        if not picks_pixels(operator):
            return restored_behind_blur(self.prior, operator, b, known, unit, self.is_chosen)
        image, found = restored_behind(self.prior, operator, b)
        if b.min() >= 0 and any(found.levels):
            found = found.clipped_in(noisy := read_channels(b[None], known))
            declip(image[None], noisy, found.ends)
        return image, found

    def clean(self, pixels: Pixels, operators: Iterable[list[Operator]]) -> None:
        """Removes the noise that is left in restored images. Each has an operator for each of its channels."""
        if not self._cleans(pixels.planes):
            return
        is_smooth = _median(self.found).is_smooth
        for planes, each in zip(pixels.planes, operators, strict=True):
            image = Refilling(self.prior, planes if pixels.is_mixed else mixed(planes), each)
            if result := without_left_noise(image, is_smooth, pixels.black, pixels.exposure, self.is_chosen):
                cleaned, left = result
                planes.copy_(cleaned if pixels.is_mixed else mixed(cleaned, back=True))
                self.left.append(left.scaled(pixels.unit))

    def declip(self, planes: Tensor, noisy: np.ndarray) -> None:
        """In place, if the noise that was found is clipped in `noisy`, which is from `read_channels`."""
        if self.found and any((noise := _median(self.found)).levels) and (ends := noise.clipped_in(noisy).ends):
            declip(planes, noisy, ends)
            self.found = [replace(each, ends=ends) for each in self.found]

    def cleaned(self, image: Tensor, operator: Operator) -> Tensor:
        """One grey image, in the user's units."""
        if not self._cleans(image):
            return image
        count = len(self.left)
        self.clean(pixels := Pixels(image), [[operator]])
        return pixels.restored() if len(self.left) > count else image

    def _cleans(self, images: Tensor) -> bool:
        return self.noise is None and min(images.shape[-2:]) >= LEAST_MIRRORED

    def passes(self, kind: str) -> int:
        """Those of the networks over an image, unless finding the noise takes a reconstruction of its own."""
        return ITERATIONS[kind] + CLEANING_PASSES * (self.noise is None)

    def note(self) -> None:
        """The medians of all planes, tiles and signals."""
        clauses = [f"in the restored image, {_median(self.left).described()}"] if self.left else []
        if self.found and (any(_median(self.found).levels) or not clauses):
            clauses.insert(0, _median(self.found).described())
        note(clauses, self.repairs)


def _median(found: list[Noise]) -> Noise:
    return sorted(found, key=lambda noise: noise.levels)[len(found) // 2]
