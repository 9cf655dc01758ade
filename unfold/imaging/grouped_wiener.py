"""The Wiener filter on groups of similar patches, with each group's own covariance (after Lebrun et al. 2013)."""

import torch
from torch import Tensor
from torch.nn import functional

from unfold.priors.denoiser import mirrored
from unfold.priors.tiles import in_tiles

SIDE = 8
#: Each patch of a tiling gathers the MEMBERS that are most like it within REACH pixels.
MEMBERS, REACH = 128, 20
#: A pilot has less power than the truth, so the noise's variance counts by this share.
NOISE_SHARE = 0.6
#: Under faint noise, a covariance would be singular in single precision without this share of its trace.
ROUNDING = 3e-7
#: So many groups at a time stay in the cache.
BATCH = 64
#: The pilot counts this much. Among equal patches, some pixels are in no group.
PILOT_WEIGHT = 1e-3


def filtered_in_groups(noisy: Tensor, pilot: Tensor) -> Tensor:
    """(1, rows, columns) under white noise of variance 1. Its estimate `pilot` gives the groups and covariances."""
    return in_tiles(_filtered, torch.cat([noisy, pilot]), REACH)


def _filtered(pair: Tensor) -> Tensor:
    padded = mirrored(pair[:, None], (SIDE,) * 4)
    noisy, pilot = (_patches(image, SIDE).flatten(2).flatten(0, 1) for image in padded[:, 0])
    total = PILOT_WEIGHT * pilot
    counts = torch.full_like(total[:, 0], PILOT_WEIGHT)
    for groups in _groups(padded[1]).split(BATCH):
        members = groups.flatten()
        estimates, patches = _rows(pilot, groups), _rows(noisy, groups)
        estimates -= estimates.mean(1, keepdim=True)
        covariances = estimates.mT @ estimates / MEMBERS
        variances = covariances.diagonal(dim1=1, dim2=2)
        variances += NOISE_SHARE + ROUNDING * variances.sum(1, keepdim=True)
        noise_shares = NOISE_SHARE * torch.linalg.inv(covariances)
        patches -= (patches - patches.mean(1, keepdim=True)) @ noise_shares
        total.index_add_(0, members, patches.flatten(0, 1))
        counts.index_add_(0, members, counts.new_ones(len(members)))
    sums, weights = (functional.fold(each, padded.shape[2:], SIDE) for each in (total.T, counts.expand(SIDE**2, -1)))
    return (sums / weights)[:, SIDE:-SIDE, SIDE:-SIDE]


def _groups(pilot: Tensor) -> Tensor:
    """(group, member): the patches' numbers, counted row by row. They are compared by their 2×2 means."""
    looks = _patches(functional.avg_pool2d(pilot, 2, 1)[0], SIDE - 1)[:, :, ::2, ::2].flatten(2)
    rows, columns = looks.shape[:2]
    looks = looks.flatten(0, 1)
    numbers = torch.arange(rows * columns, device=pilot.device).view(1, rows, columns)
    near = _patches(functional.pad(numbers, (REACH,) * 4, "reflect")[0], 2 * REACH + 1, SIDE)
    groups = []
    for candidates in near.flatten(2).flatten(0, 1).split(BATCH):
        own = looks[candidates[:, candidates.shape[1] // 2], None]
        distances = _rows(looks, candidates).sub_(own).square_().sum(2)
        groups.append(candidates.gather(1, distances.topk(MEMBERS, largest=False, sorted=False).indices))
    return torch.cat(groups)


def _patches(image: Tensor, side: int, stride: int = 1) -> Tensor:
    return image.unfold(0, side, stride).unfold(1, side, stride)


def _rows(table: Tensor, numbers: Tensor) -> Tensor:
    """table[numbers], but faster."""
    return table.index_select(0, numbers.flatten()).view(*numbers.shape, -1)
