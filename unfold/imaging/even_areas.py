"""Areas in which all pixels are equal: a frame, a filled background, a clipped sky. They tell nothing of the noise."""

import numpy as np
import torch
from scipy.ndimage import binary_propagation, maximum_filter
from torch import Tensor

#: An even area holds a square of this side. Smaller ones come about in a JPEG, or among few photons.
SIDE = 17
#: The step at its edge shows in the detail this far away.
EDGE = 3
#: That rim is at most this share of a cut-out, and has at least this share of its contrast to the background.
MOST_RIM, HARD = 0.4, 0.6
#: A background is filled from up to this many copies, which are shifted along a JPEG's grid.
COPIES, GRID = 32, 16
#: Strokes and letters are at most this wide.
STROKE = 11
#: A drawing has at most these shares of its detail inside wider things, and in lone pixels.
MOST_INNER, MOST_DOTS = 0.02, 0.002


def without_frame(planes: Tensor, least_side: int) -> Tensor:
    """A view without the even rows and columns at the edges, as far as that leaves `least_side` of them."""
    for along, across in ((1, 2), (2, 1), (1, 2)):  # the bars at the sides may differ from those above and below
        is_varied = (planes != planes.narrow(along, 0, 1)).any(along).any(0)
        varied = is_varied.nonzero()[:, 0].tolist()
        if varied and (length := varied[-1] - varied[0] + 1) >= least_side:
            planes = planes.narrow(across, varied[0], length)
    return planes


def live_pixels(planes: Tensor) -> Tensor:
    """(1, rows, columns): 0 in such areas and at their edges, and 1 elsewhere."""
    is_near = maximum_filter(_is_centre(planes.cpu().numpy(), SIDE), SIDE + 2 * EDGE)
    return torch.from_numpy(~is_near[None]).to(planes)


def background(planes: Tensor) -> np.ndarray:
    """(rows, columns): true around a cut-out, also in narrow inlets."""
    values = planes.cpu().numpy()
    is_amid = _is_centre(values, SIDE)
    if not is_amid.any():
        return is_amid
    colour = values[:, *np.unravel_index(is_amid.argmax(), is_amid.shape), None, None]
    is_alike = (values == colour).all(0)
    is_even = binary_propagation(is_amid & is_alike, mask=is_alike)
    is_rim = _with_rim(is_even)[~is_even]
    contrast = abs(values[0][~is_even] - colour[0, 0])
    # Strokes and single photons are all rim, and a scene fades into a dark field or a clipped sky.
    is_cut_out = 0 < is_rim.sum() < MOST_RIM * len(is_rim) and contrast[is_rim].mean() > HARD * contrast.mean()
    return is_even & is_cut_out


def filled(planes: Tensor, is_background: np.ndarray) -> Tensor:
    """With shifted copies of the cut-out around it. The result is an ordinary scene, with the same noise."""
    if not is_background.any():
        return planes
    result = planes.clone()
    is_inside = ~_with_rim(is_background)  # the rim may be blended with the background
    shape = np.array(is_inside.shape, np.int32)[:, None]
    empty = np.array(is_background.nonzero(), np.int32)
    for shift in GRID * np.random.default_rng(0).integers(shape // GRID + 1, size=(COPIES, 2, 1), dtype=np.int32):
        sources = (empty + shift) % shape
        is_found = is_inside[*sources]
        result[:, *empty[:, is_found]] = planes[:, *sources[:, is_found]]
        empty = empty[:, ~is_found]
    return result


def _with_rim(is_background: np.ndarray) -> np.ndarray:
    return maximum_filter(is_background, 2 * EDGE + 1)


def is_drawn(planes: Tensor) -> bool:
    """Whether all detail is at the edges of even areas. Few photons leave such areas too, but dot them."""
    values = planes.cpu().numpy()
    is_centre = _is_centre(values, 3)
    detail = np.sum(~is_centre)
    inner = np.sum(~maximum_filter(is_centre, STROKE))
    return bool(inner < MOST_INNER * detail and _dots(values[0]) < MOST_DOTS * detail)


def _is_centre(planes: np.ndarray, side: int) -> np.ndarray:
    """True amid an even square."""
    is_step = np.zeros(planes.shape[1:], bool)
    is_step[1:] |= (planes[:, 1:] != planes[:, :-1]).any(0)
    is_step[:, 1:] |= (planes[:, :, 1:] != planes[:, :, :-1]).any(0)
    return ~maximum_filter(is_step, side - 1, origin=-1)


def _dots(plane: np.ndarray) -> int:
    """Pixels whose eight neighbours are equal to each other, but not to them."""
    around = np.lib.stride_tricks.sliding_window_view(plane, (3, 3))
    is_same = around == around[:, :, :1, :1]
    return int(np.sum((is_same.sum((2, 3)) == 8) & ~is_same[:, :, 1, 1]))
