"""A dense product in 16-bit integers, which CPUs multiply in pairs, and which take half of the cache.

Its relative error is about 2·10⁻⁴. That is harmless in a step that the next layer's exact residual corrects.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from unfold.kernels.compiling import allocating, in_place
from unfold.kernels.products import pack
from unfold.kernels.vectors import NARROW_BYTES, add_pairs, as_real, lanes_of, load, store, zero_vector

#: Rows and columns are scaled to this length. Then each entry fits 16 bits, and each inner product 32.
LENGTH = 32_000


class Rounded(NamedTuple):
    """A matrix, as packed pairs of rows in one int32, and the unit of each column."""

    panels: ndarray
    units: ndarray

    @classmethod
    def of(cls, matrix: ndarray) -> "Rounded":
        rows, columns = matrix.shape
        units = np.linalg.norm(matrix, axis=0) / LENGTH
        whole = np.zeros((columns, rows + rows % 2), np.int16)
        whole[:, :rows] = np.rint(matrix / np.where(units > 0, units, 1)).T
        # A strip as wide as a tile is contiguous, and so stays in the L1 cache.
        panels = pack(whole.view(np.int32).T, strip_bytes=NARROW_BYTES)
        return cls(panels, pack(units[None], np.dtype(np.float32)).ravel())


class Rows(NamedTuple):
    """Room for rounded rows: as 16-bit integers, the same memory as pairs, and the unit of each row."""

    whole: ndarray
    pairs: ndarray
    units: ndarray


@allocating
def rows_like(x: ndarray) -> Rows:
    whole = np.zeros(x.shape, np.int16)
    return Rows(whole, whole.view(np.int32), np.zeros(len(x), np.float32))


@in_place
def _round(row: ndarray, whole: ndarray) -> float:
    """Returns the unit."""
    energy = np.float32(1e-36)
    for i in range(len(row)):
        energy += row[i] * row[i]
    unit = np.sqrt(energy) / np.float32(LENGTH)
    scale = np.float32(1) / unit
    for i in range(len(row)):
        whole[i] = np.int16(np.int32(np.rint(row[i] * scale)))
    return unit


@in_place
def rounded_product(x: ndarray, count: int, matrix: Rounded, out: ndarray, rows: Rows) -> None:
    """out[:count] ≈ x[:count] @ matrix, for two workspaces with a multiple of four rows. x's padding must be zero."""
    _, pairs, units = rows
    for signal in range(count):
        units[signal] = _round(x[signal], rows.whole[signal])
    panels = matrix.panels
    depth = panels.shape[1]
    lanes = lanes_of(pairs, NARROW_BYTES)
    width = out.shape[1]
    for panel in range(len(panels)):
        column = panel * lanes
        for signal in range(0, count, 4):
            first = second = third = fourth = zero_vector(pairs, NARROW_BYTES)
            tile = pairs[signal : signal + 4]
            for row in range(depth):
                at = (panel * depth + row) * lanes
                first = add_pairs(first, tile[0, row], panels, at)
                second = add_pairs(second, tile[1, row], panels, at)
                third = add_pairs(third, tile[2, row], panels, at)
                fourth = add_pairs(fourth, tile[3, row], panels, at)
            column_units = load(matrix.units, column)
            at = signal * width + column
            store(as_real(first) * column_units * units[signal], out, at)
            store(as_real(second) * column_units * units[signal + 1], out, at + width)
            store(as_real(third) * column_units * units[signal + 2], out, at + 2 * width)
            store(as_real(fourth) * column_units * units[signal + 3], out, at + 3 * width)
