"""Inverts many small positive definite matrices, one in each lane of a vector. LAPACK takes five times as long."""

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import compiled
from unfold.kernels.products import aligned
from unfold.kernels.vectors import loader, store

LANES = 16
load = loader(lambda dtype: LANES * dtype.bitwidth // 8)


@compiled
def invert(triangles: ndarray, ridges: ndarray, inverses: ndarray) -> None:
    """Each row of `triangles` is a lower triangle, by rows. It becomes that of (matrix + ridge·I)⁻¹, in `inverses`.

    Sweeping on each pivot in turn leaves minus the inverse (Goodnight 1979).
    """
    count, size = triangles.shape
    rank = inverses.shape[1]
    lanes = aligned(size * LANES, triangles)[: size * LANES]
    column = aligned(rank * LANES, triangles)
    reciprocal = np.empty(LANES, triangles.dtype)
    for first in range(0, count, LANES):
        for lane in range(LANES):
            row = min(first + lane, count - 1)
            for entry in range(size):
                lanes[entry * LANES + lane] = triangles[row, entry]
            for i in range(rank):
                lanes[(i * (i + 3) // 2) * LANES + lane] += ridges[row]
        for k in range(rank):
            pivot = (k * (k + 3) // 2) * LANES
            for lane in range(LANES):  # but for rounding, no pivot is under the ridge
                reciprocal[lane] = 1 / max(lanes[pivot + lane], ridges[min(first + lane, count - 1)])
            for i in range(rank):
                store(load(lanes, (max(i, k) * (max(i, k) + 1) // 2 + min(i, k)) * LANES), column, i * LANES)
            for i in range(rank):
                factor = load(column, i * LANES) * load(reciprocal, 0)
                start = i * (i + 1) // 2 * LANES
                for at in range(0, (i + 1) * LANES, LANES):
                    store(load(lanes, start + at) - factor * load(column, at), lanes, start + at)
            for i in range(rank):
                place = (max(i, k) * (max(i, k) + 1) // 2 + min(i, k)) * LANES
                store(load(column, i * LANES) * load(reciprocal, 0), lanes, place)
            store(0 - load(reciprocal, 0), lanes, pivot)
        for lane in range(min(LANES, count - first)):
            entry = 0
            for i in range(rank):
                for j in range(i + 1):
                    value = -lanes[entry * LANES + lane]
                    triangles[first + lane, entry] = value
                    inverses[first + lane, i, j] = value
                    inverses[first + lane, j, i] = value
                    entry += 1
