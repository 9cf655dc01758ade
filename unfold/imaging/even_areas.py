"""Areas in which all pixels are equal: a frame, a filled background, a clipped sky. They tell nothing of the noise."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor

#: An even area holds a square of this side. Smaller ones come about in a JPEG, or among few photons.
SIDE = 17
#: The step at its edge shows in the detail this far away.
EDGE = 3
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
