"""The exact prox of 1-D total variation, by dynamic programming in linear time (Johnson 2013)."""

from typing import Any

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import compiled


@compiled
def denoise_rows(v: ndarray, levels: ndarray, out: ndarray) -> None:
    """Each row of `out` minimises ½‖x − v‖² + level·Σ|xᵢ₊₁ − xᵢ|.

    Going forward, the best cost of the entries so far, as a function of the latest one, has a piecewise linear
    derivative. It is kept as a run of knots, each with the change of the line's slope and intercept there. The penalty
    clips it to ±level, between a floor and a ceiling. Going back, each entry is its successor, clipped likewise.
    """
    n = v.shape[1]
    knots = np.empty(2 * n + 1)
    slopes = np.empty(2 * n + 1)
    intercepts = np.empty(2 * n + 1)
    floors = np.empty(n)
    ceilings = np.empty(n)
    for row in range(len(v)):
        level = levels[row]
        baseline = v[row].mean()  # a large one would cost the sums their precision
        left = n + 1
        right = n
        for i in range(n):
            value = v[row, i] - baseline
            carried = level if i else 0.0
            bound = level if i < n - 1 else 0.0  # the last entry is where the derivative is zero

            slope: Any = 1.0
            intercept = -value - carried
            while left <= right and slope * knots[left] + intercept < -bound:
                slope += slopes[left]
                intercept += intercepts[left]
                left += 1
            floors[i] = (-bound - intercept) / slope
            left -= 1
            knots[left] = floors[i]
            slopes[left] = slope
            intercepts[left] = intercept + bound

            slope = 1.0
            intercept = -value + carried
            while right > left and slope * knots[right] + intercept > bound:
                slope -= slopes[right]
                intercept -= intercepts[right]
                right -= 1
            ceilings[i] = (bound - intercept) / slope
            right += 1
            knots[right] = ceilings[i]
            slopes[right] = -slope
            intercepts[right] = bound - intercept
        x = floors[n - 1]
        for i in range(n - 1, -1, -1):
            x = min(max(x, floors[i]), ceilings[i])
            out[row, i] = x + baseline
