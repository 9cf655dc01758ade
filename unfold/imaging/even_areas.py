"""Areas in which all pixels are equal: a frame, a filled background, a clipped sky. They tell nothing of the noise."""

from torch import Tensor
from torch.nn import functional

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
    return 1 - _largest_around(_is_centre(planes, SIDE), SIDE + 2 * EDGE)


def is_drawn(planes: Tensor) -> bool:
    """Whether all detail is at the edges of even areas. Few photons leave such areas too, but dot them."""
    centres = _is_centre(planes, 3)
    detail = (1 - centres).sum().item()
    inner = (1 - _largest_around(centres, STROKE)).sum().item()
    around = functional.unfold(planes[None, :1], 3)[0]
    dots = ((around == around[0]).sum(0).eq(8) & (around[4] != around[0])).sum().item()
    return inner < MOST_INNER * detail and dots < MOST_DOTS * detail


def _is_centre(planes: Tensor, side: int) -> Tensor:
    """1 amid an even square."""
    spans = _largest_around(planes, side) + _largest_around(-planes, side)
    return (spans == 0).all(0, True).to(planes.dtype)


def _largest_around(planes: Tensor, side: int) -> Tensor:
    down = functional.max_pool2d(planes, (side, 1), 1, (side // 2, 0))
    return functional.max_pool2d(down, (1, side), 1, (0, side // 2))
