"""One model of an image's noise for all tasks: white, growing with the light, or correlated."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from unfold.imaging.clipped_noise import is_piled_at
from unfold.imaging.variance_lines import Lines

WHITE, PHOTON, CORRELATED = "white", "photon", "correlated"
#: The note names a smear from the first factor, and calls it slight up to the second.
NOTED_SMEAR, SLIGHT_SMEAR = 1.1, 1.6
#: Noise is uneven if it rises by this factor.
UNEVEN = 1.16


@dataclass(frozen=True)
class Noise:
    """Of planes (1 or 3, rows, columns), which for 3 are opponent colours."""

    kind: str
    #: For each plane, the standard deviation of the white noise that would do as much harm.
    levels: list[float]
    #: Where it grows with the light, each channel's variance as (gain, offset) of its value.
    lines: Lines = ()
    #: The share of the plainest blocks' fine detail that the blind denoiser removes.
    plainness: float = 1.0
    #: For each plane or for all, the share of what it removes that is taken for noise.
    trusts: tuple[float, ...] = (1.0,)
    #: How bright the image's peak is made for it.
    exposure: float = 1.0
    #: The factor by which the levels were raised, since nearly white noise is slightly correlated.
    smear: float = 1.0
    #: Where white noise is uneven, the levels are its least, and it rises to about this many times them.
    rise: float = 1.0
    #: Whether it was read in the colours, and changes across the brightness as it does across them.
    follows_colours: bool = False
    #: The ends of the range, of 0 and 1, at which it may be clipped.
    ends: tuple[float, ...] = ()
    #: Whether there are signs of smooth noise too, which is left for the restored image.
    is_smooth: bool = False
    #: Where the levels are those to deblur with, the correlated noise as it can be removed from the blurred picture.
    removable: "Noise | None" = None
    #: Whether the user gave it, so that it is Gaussian and of just this level.
    is_given: bool = False

    @property
    def is_negative(self) -> bool:
        return any(gain < 0 for gain, _ in self.lines)

    @property
    def is_uneven(self) -> bool:
        return self.rise > UNEVEN

    def clipped_in(self, channels: np.ndarray) -> "Noise":
        """With the ends at which the `channels`, from `read_channels`, pile up. No photons at all are no clipping."""
        ends = (0.0,) if self.is_negative else (1.0,) if self.lines else (0.0, 1.0)
        return replace(self, ends=tuple(end for end in ends if any(is_piled_at(end, each) for each in channels)))

    def scaled(self, unit: float) -> "Noise":
        """That of the image times `unit`."""
        lines = tuple((gain * unit, offset * unit * unit) for gain, offset in self.lines)  # a power would overflow
        return replace(self, levels=[level * unit for level in self.levels], lines=lines)

    def described(self) -> str:
        if not any(self.levels):
            return "no noise was found"
        ends = " and ".join("white" if end else "black" for end in self.ends)
        return self._kind_and_levels() + f", and is clipped at {ends}" * bool(ends)

    def _kind_and_levels(self) -> str:
        levels = ", ".join(f"{level:.3g}" for level in self.levels)
        levels += " in brightness and two colour differences" * (len(self.levels) == 3)
        is_smeared = self.smear >= NOTED_SMEAR
        if self.kind == PHOTON:
            gains = ", ".join(f"{abs(gain):.3g}" for gain, _ in self.lines)
            light = "the dark, as in a negative" if self.is_negative else "the light"
            growth = f"grows with {light}, its variance by {gains} a level"
            return f"the noise {growth}, {'is slightly correlated, ' * is_smeared}and is estimated at {levels}"
        if self.lines:
            return f"the noise is correlated and grows with the light, and is estimated at {levels}"
        if self.kind == CORRELATED:
            return f"the noise is correlated or faint, and its white equivalent is estimated at {levels}"
        if self.is_uneven:
            return f"the noise is uneven, and is estimated at {levels}, and in places at {self.rise:.2g} times that"
        if is_smeared:
            degree = "slightly " * (self.smear <= SLIGHT_SMEAR)
            return f"the noise is {degree}correlated, and its white equivalent is estimated at {levels}"
        return f"the noise is white, and is estimated at {levels}"


def of_line(gain: float, offset: float, mean: float) -> Noise:
    """Noise whose variance is a line in the light, of one plane with this `mean`."""
    level = max(gain * mean + offset, 0) ** 0.5
    return Noise(PHOTON, [level], ((gain, offset),)) if gain else Noise(WHITE, [level])


def usual_of(found: list[Noise]) -> str:
    """The description of one image's noise, or of a stack's."""
    kinds = [noise.kind for noise in found]
    usual = max(kinds, key=kinds.count)
    share = f"in {kinds.count(usual)} of {len(found)} images, as in the first of them, " * (len(found) > 1)
    return share + found[kinds.index(usual)].described()


def note(clauses: list[str], repairs: Counter[str]) -> None:
    """One line for a call. The `repairs` are as `Pixels` counts them."""
    if banded := " and ".join(name for name in ("rows", "columns") if repairs[name]):
        clauses = [f"banding in the {banded} was removed", *clauses]
    if repairs["stuck"]:
        clauses = [f"{repairs['stuck']:,} stuck values were replaced", *clauses]
    if repairs["mosaic"]:
        clauses = ["this is a sensor's mosaic, so its four sites were taken as four images", *clauses]
    if clauses:
        logging.getLogger("unfold").info("unfold: note: %s.", "; ".join(clauses))
