"""White or photon noise in block-sensed measurements, by maximum likelihood.

A reconstruction would hide the noise, by moving it into the few parts of a block that have texture. Here each block is
a Gaussian field of its own contrast and slope, over a floor of noise whose variance is a line in the block's mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unfold.imaging.noise_model import WHITE, Noise, of_line
from unfold.problems import DCT
from unfold.problems.restoration import BlockSensing

MOST_BLOCKS = 256
#: Blocks of fewer measurements than this cannot tell their detail from noise.
LEAST_MEASUREMENTS = 8
#: A field's power falls as one of these powers of the frequency.
SLOPES = (3, 1.55, 2.2, 4)
#: Noise and its growth must each raise the log-likelihood by DOUBT, and noise also by MISFIT for each measurement.
DOUBT, MISFIT = 3.0, 0.002
#: A clipped block has no noise, so none counts against a floor by more than this for each measurement.
VETO = 0.1
#: The floors that are tried, as shares of the blocks' usual power. The first stands for none.
FLOORS = torch.cat([torch.zeros(1), torch.logspace(-4, 3, 84)]).double()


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
    blocks = blocks[:: len(blocks) // MOST_BLOCKS + 1].to(torch.promote_types(basis.directions.dtype, b.dtype))
    powers = (blocks @ basis.directions.to(blocks).conj()).abs().square()
    usual = powers[:, : powers.shape[1] // 2].mean(1).median().item()
    if not usual > 0:
        return Noise(WHITE, [0.0])
    means = (blocks @ basis.of_ones.to(blocks).conj()).real / basis.of_ones.norm().square().clamp(min=1e-30)
    costs = torch.stack([_costs(powers / usual, basis.fields, floor) for floor in basis.floors])
    gain, offset = (usual * each for each in _likeliest_line(costs, means, DOUBT + MISFIT * powers.numel()))
    return of_line(gain, offset, means.mean().item())


def _costs(powers: Tensor, fields: Tensor, floor: Tensor) -> Tensor:
    """(floor, block): the negative log-likelihood with the block's likeliest field, less that without noise."""
    contrasts = torch.logspace(-5, 5, 60, dtype=torch.float64)[:, None, None]
    expected = (contrasts * fields).flatten(0, 1)[:, None] + FLOORS[:, None] * floor
    costs = (expected.log().sum(2, keepdim=True) + expected.reciprocal() @ powers.T).amin(0) / 2
    return (costs - costs[0]).clamp(max=VETO * len(floor))


def _likeliest_line(costs: Tensor, means: Tensor, doubt: float) -> tuple[float, float]:
    """(gain, offset), from costs (noise's place, floor, block). Each pair of floors gives a rising line."""
    span = (means.max() - means.min()).clamp(min=1e-30)
    dark, bright = torch.triu_indices(len(FLOORS), len(FLOORS))
    variances = FLOORS[dark, None].lerp(FLOORS[bright, None], (means - means.min()) / span)
    nearest = torch.bucketize(variances, (FLOORS[1:] + FLOORS[:-1]) / 2)
    totals = costs[:, nearest, torch.arange(len(means))].sum(2).amin(0)
    best = (totals + doubt * (bright > 0) + DOUBT * (bright > dark)).argmin()
    gain = (FLOORS[bright[best]] - FLOORS[dark[best]]) / span
    return gain.item(), (FLOORS[dark[best]] - gain * means.min()).item()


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
    fields = fields / fields[:, : len(shares) // 2].mean(1, keepdim=True)
    of_scene = shares.sum(1) / shares.sum(1).mean()
    return Basis(others @ directions, fields, torch.stack([torch.ones_like(of_scene), of_scene]), side * spectra[:, 0])
