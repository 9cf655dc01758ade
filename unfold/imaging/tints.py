"""Finds one channel that is stored as three: as grey, or in a colour, as a micrograph's stain often is."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

#: A channel may be off its line by this many steps of rounding, if that is under this share of its span.
STEPS, OF_SPAN = 1.25, 1 / 8
#: Values that were not rounded may be off by this share of their span.
PRECISION = 1e-6
#: The line is fitted to one pixel in this many, and to the extremes.
EVERY = 101


class Tint(NamedTuple):
    """Each channel is its slope times the `main` one, plus its offset. Both are columns of three."""

    main: int
    slopes: np.ndarray
    offsets: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """(..., 1, rows, columns) as three channels."""
        return values * self.slopes[:, None] + self.offsets[:, None]


@np.errstate(all="ignore")  # NaN and infinite pixels fit no line, and are refused later
def tint_of(parts: Callable[[], Iterable[np.ndarray]]) -> Tint | None:
    """If all colours lie on one line. `parts` gives them as arrays of (3, pixels)."""
    sample = np.concatenate([_sample(part) for part in parts() if part.size], 1)
    means = sample.mean(1, keepdims=True)
    spans = abs(sample - sample[:, :1]).max(1, keepdims=True)
    main = int(spans.argmax())
    departures = (sample - means) / (spans[main] or 1)
    products = (departures * departures[main].conj()).sum(1, keepdims=True)
    slopes = products / products[main] if spans[main] else np.ones_like(means)
    offsets = means - slopes * means[main]
    tolerances = np.minimum(STEPS * _step(sample), OF_SPAN * spans) + PRECISION * spans + 1e-12 * abs(means)
    is_on_line = all((abs(slopes * part[main] + offsets - part) <= tolerances).all() for part in parts())
    return Tint(main, slopes, offsets) if is_on_line else None


def _sample(colours: np.ndarray) -> np.ndarray:
    places = [*range(0, colours.shape[1], EVERY), *colours.argmin(1), *colours.argmax(1)]
    return colours[:, places].astype(np.result_type(colours, float))


def _step(values: np.ndarray) -> float:
    """That of whole numbers, or of bytes as shares of white, or 0."""
    return next((step for step in (1, 1 / 255) if abs(values / step - np.rint(values / step)).max() < 1e-4), 0.0)
