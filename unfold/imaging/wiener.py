"""The empirical Wiener filter on sliding windows, as in BM3D's second step but without groups."""

import torch
from torch import Tensor
from torch.nn import functional

from unfold.priors.denoiser import mirrored
from unfold.priors.tiles import in_tiles
from unfold.problems import DCT

#: The windows are wide, so that it errs otherwise than the networks, whose filters are narrow.
SIDE, STRIDE = 48, 12
#: A pilot has less power than the truth, so the noise's variance counts by this share.
NOISE_SHARE = 0.45


def wiener_filtered(noisy: Tensor, pilot: Tensor) -> Tensor:
    """(1, rows, columns) under white noise of variance 1. Its estimate `pilot` gives the local spectra."""
    return in_tiles(_filtered, torch.cat([noisy, pilot]), SIDE // 2, is_counted=False)


def _filtered(pair: Tensor) -> Tensor:
    rows, columns = pair.shape[1:]
    padded = mirrored(pair[:, None], (0, -columns % STRIDE, 0, -rows % STRIDE))
    noisy, pilot = functional.unfold(padded, SIDE, stride=STRIDE).mT.unflatten(2, (SIDE, SIDE))
    dct = DCT((SIDE, SIDE)).like(noisy)
    power = dct(pilot).square()
    gains = power / (power + NOISE_SHARE)
    gains[:, 0, 0] = 1
    # A window that lets less noise through counts more.
    weights = 1 / gains.square().sum((1, 2), keepdim=True)
    windows = torch.stack([weights * dct.adjoint(gains * dct(noisy)), weights.expand_as(noisy)])
    total, weight = functional.fold(windows.flatten(2).mT, padded.shape[2:], SIDE, stride=STRIDE)
    return (total / weight)[:, :rows, :columns]
