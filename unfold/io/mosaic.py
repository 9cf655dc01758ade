"""Many small pictures, such as atoms or filters, as one."""

import math

import numpy as np

#: A tile is enlarged to at least this many pixels a side.
LEAST_SIDE = 32


def mosaic(tiles: np.ndarray) -> np.ndarray:
    """From (count, rows, columns) to one grey image from 0 to 1, where each tile has its own scale around grey."""
    peaks = abs(tiles).max(axis=(1, 2), keepdims=True).clip(1e-30)
    zoom = math.ceil(LEAST_SIDE / max(tiles.shape[1:]))
    tiles = (0.5 + tiles / (2 * peaks)).repeat(zoom, 1).repeat(zoom, 2)
    across = math.ceil(math.sqrt(len(tiles)))
    tiles = np.pad(tiles, [(0, -len(tiles) % across), (1, 1), (1, 1)], constant_values=1)
    return np.block([list(row) for row in tiles.reshape(-1, across, *tiles.shape[1:])])


def as_curves(rows: np.ndarray, height: int = 48, width: int = 96) -> np.ndarray:
    """Each row as a tile for `mosaic`: a dark area between its curve and zero."""
    places = np.linspace(0, rows.shape[1] - 1, width)
    curves = np.stack([np.interp(places, np.arange(len(row)), row / (abs(row).max() or 1)) for row in rows])[:, None]
    levels = np.linspace(1, -1, height)[:, None]
    return np.where((levels * curves >= 0) & (abs(levels) <= abs(curves) + 1 / height), -1.0, 0.6)
