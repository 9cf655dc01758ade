"""The level of white noise in block-sensed measurements, by maximum likelihood."""

import torch
from torch import Tensor

from unfold.problems import DCT
from unfold.problems.restoration import BlockSensing

#: The share of the blocks that is read: the flattest, and of at most this many.
FLAT_SHARE, MOST_BLOCKS = 1 / 8, 256
#: Blocks of fewer measurements than this cannot tell their detail from noise.
LEAST_MEASUREMENTS = 8
#: The blocks that are read have at least this many measurements together.
LEAST_READINGS = 120
#: The least level is taken whose log-likelihood is within this of the best, so that doubt favours exact data.
DOUBT = 1.0


def noise_in_blocks(operator: BlockSensing, b: Tensor) -> float | None:
    """Of one signal. None if the blocks are too small to tell.

    A reconstruction would hide the noise, by moving it into the few parts of a block that have texture. Here each block
    is a Gaussian field of its own contrast, whose power falls as frequency⁻², over one floor of noise.
    """
    if b.shape[-1] < LEAST_MEASUREMENTS:
        return None
    variances, directions = _field_spectrum(operator)
    wide = torch.promote_types(directions.dtype, b.dtype)
    powers = (b.reshape(-1, b.shape[-1]).to(wide) @ directions.to(wide).conj()).abs().square()
    powers = powers[powers.sum(1) > 0]  # padding has no noise
    if not len(powers):
        return 0.0
    half = len(variances) // 2
    count = min(MOST_BLOCKS, max(round(FLAT_SHARE * len(powers)), -(-LEAST_READINGS // len(variances))))
    flattest = powers[powers[:, half:].sum(1).argsort()[:count]]
    ceiling = flattest[:, :half].mean().item()
    if not ceiling:
        return 0.0
    contrasts = torch.logspace(-3, 3, 60, dtype=torch.float64) / variances[:half].mean()
    floors = torch.logspace(-4, 0.2, 85, dtype=torch.float64)
    expected = contrasts[:, None, None] * variances + floors[:, None]
    costs = (expected.log().sum(2, keepdim=True) + expected.reciprocal() @ flattest.T / ceiling).amin(0).sum(1) / 2
    return (ceiling * floors[costs <= costs.min() + DOUBT].min()).sqrt().item()


def _field_spectrum(operator: BlockSensing) -> tuple[Tensor, Tensor]:
    """The principal variances of such a field's measurements, rising, and their directions, without its mean's."""
    side = operator.side
    rows = operator.dense.original.matrix.cpu().reshape(-1, side, side)
    spectra = DCT((side, side)).like(rows)(rows).flatten(1)
    index = torch.arange(side, dtype=torch.float64)
    frequencies = torch.hypot(index[:, None], index).flatten()
    of_mean, of_detail = spectra[:, :1], spectra[:, 1:] / frequencies[1:]
    others = torch.linalg.qr(of_mean.to(of_detail.dtype), "complete").Q[:, 1:]
    of_detail = others.mH @ of_detail
    variances, directions = torch.linalg.eigh(of_detail @ of_detail.mH)
    return variances.clamp(min=1e-12 * variances[-1].item()), others @ directions
