"""Pixels that are stuck at an end of the range: hot and dead ones, or salt and pepper. Filters would keep them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation, label

#: A pixel is judged by the others of its 5×5 square, of which these four are next to it, and these eight touch it.
OFFSETS = np.delete(np.indices((5, 5)).reshape(2, -1) - 2, 12, 1)
NEXT, TOUCHING = abs(OFFSETS).sum(0) == 1, abs(OFFSETS).max(0) == 1
SQUARE = np.ones((3, 3), bool)
#: It stands out if it is this many interquartile ranges from their median. Clipped noise seldom is.
FAR = 3.3
#: It takes this many that do, and most of those that are alone at the end.
LEAST_COUNT = 3
#: A lens spreads more than this share of a star or a glint to the next pixels.
SPREAD = 0.03
#: Noise and points have all strengths. So those at the end must outnumber by this factor those within NEAR of it.
PILED, NEAR = 2, 0.4
#: Dots on a ground that varies in less than this share of it are drawn, or are single photons.
VARIED = 0.3
#: With these shares of the pixels at an end, chance makes clumps of up to these sizes. Larger ones are of the scene.
SHARES, CLUMPS = (0, 0.05, 0.15, 0.3), (3, 14, 50, 400)
#: With this many times the lone pixels that the evidence has, most are clipped noise, and only outliers go.
UNEXPLAINED = 12
#: So many pixels are judged at a time.
BATCH = 20_000


@dataclass
class Surroundings:
    """Of some pixels, as distances from an end, in shares of the range. Unknown pixels are NaN."""

    own: np.ndarray
    others: np.ndarray
    #: How many pixels each one stands for.
    weight: int = 1

    def where(self, is_chosen: np.ndarray) -> "Surroundings":
        return Surroundings(self.own[is_chosen], self.others[is_chosen], self.weight)

    @cached_property
    def _inside(self) -> np.ndarray:
        return np.where((self.others > 0) & (self.others < 1), self.others, np.nan)

    @cached_property
    def ground(self) -> np.ndarray:
        return _quantile(self._inside, 0.5)

    @cached_property
    def variation(self) -> np.ndarray:
        return _quantile(self._inside, 0.75) - _quantile(self._inside, 0.25)

    @property
    def is_enclosed(self) -> np.ndarray:
        """Whether any line through it would show in a known pixel that touches it."""
        is_known = ~np.isnan(self.others[:, TOUCHING])
        return (is_known | is_known[:, ::-1]).all(1)

    @property
    def stand_out(self) -> np.ndarray:
        return (self.ground - self.own > FAR * self.variation) & (self.own < NEAR * self.ground)

    @property
    def outliers(self) -> int:
        return int(self.stand_out.sum())

    @property
    def spread(self) -> float:
        """The usual share of a pixel's step that the next ones have."""
        return float(np.median(1 - np.nanmean(self.others[:, NEXT], 1) / self.ground))


def stuck_in(channel: np.ndarray, known: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Their numbers, counted row by row, and values for them: the medians of the nearest sound pixels."""
    values = channel.astype(np.result_type(channel, np.float32))
    if known is not None:
        values[~known] = np.nan
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    numbers = np.zeros(0, int)
    if min(values.shape) >= 5 and -np.inf < low < high < np.inf:
        numbers = np.concatenate([_stuck_at(abs(values - end) / (high - low)) for end in (low, high)])
    values.flat[numbers] = np.nan
    medians = np.concatenate([_medians(_around(values, part).others) for part in _batches(numbers)])
    return numbers[~np.isnan(medians)], medians[~np.isnan(medians)]


def _stuck_at(distances: np.ndarray) -> np.ndarray:
    if (shown := _evidence(distances)) is None:
        return np.zeros(0, int)
    is_at_end = distances == 0
    # A line may go on under the unknown pixels.
    clumps, _ = label(binary_dilation(is_at_end, SQUARE, mask=np.isnan(distances)), SQUARE)
    numbers = np.flatnonzero(is_at_end)
    members = clumps.flat[numbers]
    share = np.mean(shown.others[:, ~TOUCHING] == 0)
    numbers = numbers[np.bincount(members)[members] <= np.interp(share, SHARES, CLUMPS)]
    lone = len(numbers) * (1 - share) ** TOUCHING.sum()
    if lone <= UNEXPLAINED * shown.weight * len(shown.own):
        return numbers
    return np.concatenate([part[_around(distances, part).stand_out] for part in _batches(numbers)])


def _evidence(distances: np.ndarray) -> Surroundings | None:
    """The lone pixels at this end in the half of the scene that is furthest from it, if they can only be stuck."""
    is_at_end = distances == 0
    is_clear = ~_touches(is_at_end)
    lone = _sample(distances, is_at_end & is_clear)
    if lone.outliers < LEAST_COUNT:
        return None
    scene = _sample(distances, ~np.isnan(distances))
    if np.mean(scene.variation > 0) < VARIED:
        return None
    near = _sample(distances, is_clear & ~is_at_end & (distances < NEAR))
    middle = np.nanmedian(scene.ground)
    lone, near = (each.where(each.is_enclosed & (each.ground >= middle)) for each in (lone, near))
    is_piled = lone.weight * lone.outliers > PILED * near.weight * near.outliers
    return lone if is_piled and lone.outliers >= max(LEAST_COUNT, len(lone.own) / 2) and lone.spread < SPREAD else None


def _touches(is_marked: np.ndarray) -> np.ndarray:
    padded = np.pad(is_marked, 1)
    in_three = padded[:, :-2] | padded[:, 1:-1] | padded[:, 2:]
    return in_three[:-2] | in_three[2:] | padded[1:-1, :-2] | padded[1:-1, 2:]


def _sample(distances: np.ndarray, is_candidate: np.ndarray) -> Surroundings:
    numbers = np.flatnonzero(is_candidate)
    step = len(numbers) // BATCH + 1
    return _around(distances, numbers[::step], step)


def _batches(numbers: np.ndarray) -> list[np.ndarray]:
    return np.array_split(numbers, len(numbers) // BATCH + 1)


def _around(values: np.ndarray, numbers: np.ndarray, weight: int = 1) -> Surroundings:
    places = np.array(np.unravel_index(numbers, values.shape))
    lasts = np.array(values.shape)[:, None, None] - 1
    mirrored = lasts - abs(lasts - abs(places[:, :, None] + OFFSETS[:, None]))
    return Surroundings(values[tuple(places)], values[tuple(mirrored)], weight)


def _medians(others: np.ndarray) -> np.ndarray:
    result = np.full(len(others), np.nan)
    for ring in (NEXT, TOUCHING, ~TOUCHING):
        upper, lower = _quantile(others[:, ring], 0.5), -_quantile(-others[:, ring], 0.5)
        result = np.where(np.isnan(result), (upper + lower) / 2, result)
    return result


def _quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Of each, without its NaNs. NumPy's own goes through the rows in Python."""
    ranks = (share * (~np.isnan(rows)).sum(1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(rows, 1), ranks, 1)[:, 0]
