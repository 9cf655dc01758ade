"""Knows the operators whose signals are pictures of the scene: masks, blurs, downsampling, and their products."""

import math

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from torch import Tensor

from unfold.problems import Convolution, Operator
from unfold.problems.restoration import WrappedBlur

#: Most of a picture's pixels look at their own place in the scene, within this share of its sides.
NEAR, MOST = 0.06, 0.6
#: Their gains differ from their neighbours' by less than this share, which would otherwise pass for noise.
EVEN = 0.005
#: A picture has at least this many rows and columns. About this many of its pixels are asked where they look.
LEAST_SIDE, ASKED = 8, 2000
#: A blur is read up to this many pixels from its peak.
REACH = 31


def pictured_by(operator: Operator, b: Tensor) -> np.ndarray | None:
    """The pixels that it measures, in the picture's own shape. None if its signals are no pictures."""
    if b.is_complex():
        return None
    ramps = torch.meshgrid(*((torch.arange(side) + 0.5) / side for side in operator.input_shape), indexing="ij")
    gains, *moments = operator.like(b)(torch.stack([torch.ones_like(ramps[0]), *ramps]).to(b)).flatten(1).numpy()
    (measured,) = gains.nonzero()
    if not len(measured):
        return None
    asked = np.random.default_rng(0).choice(measured, ASKED)
    places = np.stack([each[asked] / gains[asked] for each in moments])
    shares = {shape: _share_in_place(places, asked, shape) for shape in _shapes(len(gains))}
    shape = max(shares, key=shares.__getitem__, default=None)
    if shape is None or shares[shape] < MOST or not _is_even(gains.reshape(shape)):
        return None
    return gains.reshape(shape) != 0


def as_blur(operator: Operator) -> Operator:
    """A convolution that gives a picture. The general schedule would amplify faint noise behind it."""
    if type(operator) is not Convolution or operator.is_complex or operator.kernel.min() < 0:
        return operator
    is_picture = pictured_by(operator, torch.zeros(operator.output_shape)) is not None
    return WrappedBlur(operator.kernel, operator.input_shape) if is_picture else operator


def _shapes(count: int) -> list[tuple[int, int]]:
    heights = (rows for rows in range(LEAST_SIDE, math.isqrt(count) + 1) if count % rows == 0)
    return [shape for rows in heights for shape in ((rows, count // rows), (count // rows, rows))]


def _share_in_place(places: np.ndarray, numbers: np.ndarray, shape: tuple[int, int]) -> float:
    own = (np.stack(np.unravel_index(numbers, shape)) + 0.5) / np.array(shape)[:, None]
    return float(np.mean(abs(places - own).max(0) < NEAR))


def _is_even(gains: np.ndarray) -> bool:
    known = gains != 0
    around = uniform_filter(gains, 5)[known] / uniform_filter(known.astype(gains.dtype), 5)[known]
    return bool(np.mean(abs(around / gains[known] - 1) < EVEN) > MOST)


def kernel_of(operator: Operator, b: Tensor, known: np.ndarray) -> Tensor:
    """The blur, in the picture's pixels: what the one nearest to its middle sees. `known` is from `pictured_by`."""
    places = np.argwhere(known)
    pixel = b.new_zeros(known.shape)
    pixel[tuple(places[abs(places - np.array(known.shape) // 2).sum(1).argmin()])] = 1
    seen = operator.like(b).adjoint(pixel.reshape(1, *b.shape))[0]
    peak = np.unravel_index(int(seen.abs().argmax()), seen.shape)
    rows, columns = (_around(*each) for each in zip(peak, seen.shape, known.shape, strict=True))
    return seen[rows][:, columns]


def _around(peak: np.intp, of_scene: int, of_picture: int) -> np.ndarray:
    """Along one axis, the places in the scene of the picture's pixels."""
    steps = np.arange(min(2 * REACH + 1, of_picture))
    return (peak + np.rint((steps - len(steps) // 2) * of_scene / of_picture).astype(int)) % of_scene
