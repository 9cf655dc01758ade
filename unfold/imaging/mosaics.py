"""A colour sensor's raw picture. Its mosaic would pass for noise, so each of its four sites is a picture of its own."""

from collections.abc import Callable
from itertools import product

import numpy as np

from unfold.imaging.pixels import channels_first

#: The mosaic is read in cells of this side, and in a middle of at most that.
CELL, READ_SIDE = 16, 512
#: In this quantile of the cells, it has at least this share of the steps within a site. Noise has up to 0.16.
COLOURED, LEAST_SHARE = 0.75, 0.22


def is_mosaic(array: np.ndarray) -> bool:
    """The first of a stack tells."""
    view = channels_first(array)
    if view.shape[-3] != 1 or view.dtype.kind not in "iuf" or min(view.shape[-2:]) < 4 * CELL:
        return False
    top, left = (max(0, length - READ_SIDE) // 2 for length in view.shape[-2:])
    middle = view[(0,) * (view.ndim - 2)][top : top + READ_SIDE, left : left + READ_SIDE].astype(float)
    if not np.isfinite(middle).all():  # that is refused later
        return False
    # The greens alternate with the rest as a chessboard does. Red and blue alternate along both axes.
    strength = max(_alternation(middle, (0, 1)), min(_alternation(middle, (0,)), _alternation(middle, (1,))))
    return bool(strength > LEAST_SHARE * abs(middle[2:] - middle[:-2]).mean())


def _alternation(picture: np.ndarray, axes: tuple[int, ...]) -> float:
    """The amplitude of the highest frequency along these axes."""
    for axis in axes:
        picture = np.diff(picture, 2, axis) / 4
        picture *= (-1) ** np.indices(picture.shape, sparse=True)[axis]
    rows, columns = (length // CELL for length in picture.shape)
    cells = picture[: rows * CELL, : columns * CELL].reshape(rows, CELL, columns, CELL)
    return float(np.quantile(abs(cells.mean((1, 3))), COLOURED))


def by_sites(restore: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """`restore` gets the sites as one stack of grey pictures."""
    result = array.copy()
    view = channels_first(result)
    margins = [(0, 0)] * (view.ndim - 2) + [(0, length % 2) for length in view.shape[-2:]]
    whole = np.pad(view, margins, "reflect")  # that keeps each site's colour
    sites = [np.s_[..., row::2, column::2] for row, column in product(range(2), repeat=2)]
    for site, restored in zip(sites, restore(np.stack([whole[site] for site in sites])), strict=True):
        whole[site] = restored
    view[...] = whole[..., : view.shape[-2], : view.shape[-1]]
    return result
