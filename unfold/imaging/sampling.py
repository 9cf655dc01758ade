"""Stands in for a large image, where its noise is read."""

import torch
from torch import Tensor

#: The side of the sample that is measured, and its parts along an axis of a larger image.
MEASURED_SIDE, PARTS = 512, 4


def spread_sample(planes: Tensor, side: int = MEASURED_SIDE) -> Tensor:
    """Parts from all over a large image, side by side, since its middle may be all texture. They keep a JPEG's grid."""
    part = side // PARTS
    for axis in (1, 2):
        if (length := planes.shape[axis]) > side:
            starts = (index * (length - part) // (PARTS - 1) // 16 * 16 for index in range(PARTS))
            planes = torch.cat([planes.narrow(axis, start, part) for start in starts], axis)
    return planes
