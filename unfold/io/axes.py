"""Tells an axis, such as wavelengths or times, from the data in a table."""

import enum
import re
from typing import NamedTuple

import numpy as np

_WORDS = (
    r"wave ?(len[a-z]*|numbers?)|wvl|wl|wn|lambda|λ|freq(uency|uencies)?|time(stamp)?s?|raman ?shift|"
    r"energy|m/z|2.?theta|nm|[uμ]m|microns?|angstroms?|cm\^?-1|1/cm|[kmgt]?hz|k?ev|ppm|sec(onds)?|"
    r"axis|wellen\w+|longueur d.onde|longitud de onda|lunghezza d.onda|golflengte|zeit|temps|tiempo|波[长長数]"
)
_AXIS_NAME = re.compile(rf"(?<![a-z])({_WORDS})(?![a-z])|^(t|f|bands?|channels?)\s*($|[(\[])", re.I)
#: Without a name, fewer values than this may be in order by chance.
LEAST_LENGTH = 8
#: An axis stands apart if its values are this many times as large, or as small, as the data's.
APART = 10


class Axis(NamedTuple):
    values: np.ndarray
    #: Whether it is a column, and so each of the other columns is one item.
    is_column: bool


class Verdict(enum.Enum):
    AXIS = enum.auto()
    DATA = enum.auto()
    UNCLEAR = enum.auto()


def names_axis(name: str) -> bool:
    words = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).replace("_", " ")
    return bool(_AXIS_NAME.search(name) or _AXIS_NAME.search(words))


def is_ordered(values: np.ndarray) -> bool:
    """Strictly rising or falling, but for the few steps back where two detectors of an instrument overlap."""
    if np.iscomplexobj(values) or len(values) < 2 or not np.isfinite(values).all():
        return False
    steps = np.diff(values) * np.sign(values[-1] - values[0])
    return bool((steps <= 0).sum() <= len(steps) // 50)


def _is_even(values: np.ndarray) -> bool:
    """Ordered, with most steps about alike."""
    if not is_ordered(values):
        return False
    shortest, longest = np.quantile(abs(np.diff(values)), [0.1, 0.9])
    return bool(longest < 1.3 * shortest)


def judge_unnamed(first: np.ndarray, others: np.ndarray) -> Verdict:
    """Whether a table's first line of numbers is the axis of the `others`, which are in rows."""
    if len(first) < LEAST_LENGTH or not len(others) or not is_ordered(first):
        return Verdict.DATA
    if np.median(abs(first)) > APART * abs(others).max():
        return Verdict.AXIS
    if not _is_even(first) or any(map(_is_even, others[:20])):  # a decay, or one of a family of ramps
        return Verdict.DATA
    return Verdict.AXIS if APART * abs(first).max() < np.median(abs(others)) else Verdict.UNCLEAR


def are_same(first: np.ndarray, second: np.ndarray) -> bool:
    """To a tenth of a step, since files round their axes differently."""
    return first.shape == second.shape and bool(abs(first - second).max() <= np.median(abs(np.diff(first))) / 10)


def describe(values: np.ndarray) -> str:
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g}"
