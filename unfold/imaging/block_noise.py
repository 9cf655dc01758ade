"""White or photon noise in block-sensed measurements, by maximum likelihood.

A reconstruction would hide the noise, by moving it into the few parts of a block that have texture.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.imaging.likeliest_floor import SLOPES, likeliest_floor
from unfold.imaging.noise_model import WHITE, Noise, of_line
from unfold.problems import DCT
from unfold.problems.restoration import BlockSensing

MOST_BLOCKS = 256
#: Blocks of fewer measurements than this cannot tell their detail from noise.
LEAST_MEASUREMENTS = 8


class Basis(NamedTuple):
    """Directions of the measurements that do not see a block's mean, weakest first, and the powers expected in them."""

    directions: Tensor
    #: (slope, direction)
    fields: Tensor
    #: (2, direction): white noise in the measurements, and in the scene. Each has a mean of 1.
    floors: Tensor
    #: The measurements of a block of ones.
    of_ones: Tensor


def noise_in_blocks(operator: BlockSensing, b: Tensor) -> Noise:
    """Of one signal."""
    basis = _basis(operator)
    blocks = b.reshape(-1, b.shape[-1])
    blocks = blocks[blocks.any(1)]  # padding has no noise
    if not len(blocks):
        return Noise(WHITE, [0.0])
    blocks = blocks[:: len(blocks) // MOST_BLOCKS + 1].to(torch.promote_types(basis.directions.dtype, b.dtype))
    powers = (blocks @ basis.directions.to(blocks).conj()).abs().square()
    means = (blocks @ basis.of_ones.to(blocks).conj()).real / basis.of_ones.norm().square().clamp(min=1e-30)
    gain, offset, _ = likeliest_floor(powers, means, basis.fields, basis.floors)
    return of_line(gain, offset, means.mean().item())


def _basis(operator: BlockSensing) -> Basis:
    """The principal directions of the first field. The others are taken to be uncorrelated in them too."""
    side = operator.side
    rows = operator.dense.original.matrix.cpu().reshape(-1, side, side)
    spectra = DCT((side, side)).like(rows)(rows).flatten(1)
    spectra = spectra.to(torch.promote_types(spectra.dtype, torch.float64))
    index = torch.arange(side, dtype=torch.float64)
    frequencies = torch.hypot(index[:, None], index).flatten()[1:]
    others = torch.linalg.qr(spectra[:, :1], "complete").Q[:, 1:]
    of_detail = others.mH @ spectra[:, 1:]
    directions = torch.linalg.eigh(of_detail * frequencies ** -SLOPES[0] @ of_detail.mH).eigenvectors
    shares = (directions.mH @ of_detail).abs().square()
    shares = shares + 1e-12 * shares.max().clamp(min=1e-30)  # a matrix's rows need not be independent
    fields = torch.stack([shares @ frequencies**-slope for slope in SLOPES])
    of_scene = shares.sum(1) / shares.sum(1).mean()
    return Basis(others @ directions, fields, torch.stack([torch.ones_like(of_scene), of_scene]), side * spectra[:, 0])
