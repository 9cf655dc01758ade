"""Products with some columns of a CSC matrix, and coordinate descent on them, where a Gram matrix would not pay."""

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import compiled


@compiled
def sweep(
    values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, x: ndarray, slopes: ndarray, curvatures: ndarray,
    above: ndarray, below: ndarray, ridges: ndarray, has_intercept: bool, share: float, most: int,
) -> int:  # fmt: skip
    """Minimise slopesᵀd + ½·dᵀdiag(curvatures)·d + the penalty, over d = A·(the change of x) + any intercept's.

    x and its costs are for the `working` columns of a CSC matrix. `slopes` follows the changes. It stops once a sweep
    gains under `share` of what the first did, and returns the count of sweeps.
    """
    count = len(working)
    diagonal = np.empty(count)
    means = np.zeros(count)
    mass = curvatures.sum()
    drift = slopes.sum()
    weighted = np.empty(len(values))  # only the working columns' pages are touched
    for k in range(count):
        first = second = 0.0
        for at in range(np.uint64(starts[working[k]]), np.uint64(starts[working[k] + 1])):
            weighted[at] = values[at] * curvatures[np.uint64(rows[at])]
            first += weighted[at]
            second += weighted[at] * values[at]
        means[k] = first / mass if has_intercept else 0.0
        diagonal[k] = max(second - first * means[k], 1e-12 * second)
    order = np.arange(count)
    active = count
    seed = np.uint64(1)
    enough = 0.0
    for done in range(1, most + 1):
        for i in range(active - 1):  # a new order each time breaks the slow cycles of correlated columns
            seed = seed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            other = i + np.int64(((seed >> np.uint64(32)) * np.uint64(active - i)) >> np.uint64(32))
            order[i], order[other] = order[other], order[i]
        gain = 0.0
        is_whole = active == count
        kept = 0
        for i in range(active):
            k = order[i]
            begin = np.uint64(starts[working[k]])
            end = np.uint64(starts[working[k] + 1])
            slope = -means[k] * drift
            for at in range(begin, end):
                slope += values[at] * slopes[np.uint64(rows[at])]
            pull = diagonal[k] * x[k] - slope
            shrunk = max(pull - above[k], 0.0) + min(pull + below[k], 0.0)
            change = (shrunk / (diagonal[k] + ridges[k]) if shrunk else 0.0) - x[k]
            if change:
                x[k] += change
                gain += diagonal[k] * change * change
                drift += change * means[k] * mass
                for at in range(begin, end):
                    slopes[np.uint64(rows[at])] += change * weighted[at]
            if x[k]:  # those at zero sit out until the others have settled
                order[i], order[kept] = order[kept], order[i]
                kept += 1
        enough = share * gain if done == 1 else enough
        if gain <= enough and is_whole:
            return done
        active = count if gain <= enough else kept
    return most


@compiled
def combine(values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, x: ndarray, out: ndarray) -> None:
    """out += the `working` columns times x."""
    for k in range(len(working)):
        if x[k]:
            for at in range(np.uint64(starts[working[k]]), np.uint64(starts[working[k] + 1])):
                out[np.uint64(rows[at])] += x[k] * values[at]


@compiled
def correlate(values: ndarray, rows: ndarray, starts: ndarray, working: ndarray, u: ndarray, out: ndarray) -> None:
    """out[working] = those columns' products with u."""
    for column in working:
        total = 0.0
        for at in range(np.uint64(starts[column]), np.uint64(starts[column + 1])):
            total += values[at] * u[np.uint64(rows[at])]
        out[column] = total
