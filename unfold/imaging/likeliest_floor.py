"""The floor of noise under small parts of a scene, by maximum likelihood.

Each part is a Gaussian field of its own contrast and slope, over noise whose variance is a line in the part's mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

#: A field's power falls as one of these powers of the frequency.
SLOPES = (3, 1.55, 2.2, 4)
#: Noise and its growth must each raise the log-likelihood by DOUBT, and noise also by MISFIT for each measurement.
DOUBT, MISFIT = 3.0, 0.002
#: A clipped part has no noise, so none counts against a floor by more than this for each measurement.
VETO = 0.1
#: The floors that are tried, as shares of the parts' usual power. The first stands for none.
FLOORS = torch.cat([torch.zeros(1), torch.logspace(-4, 3, 84)]).double()


class Floor(NamedTuple):
    """The variance's line, and how much it raises the log-likelihood of a measurement."""

    gain: float = 0.0
    offset: float = 0.0
    evidence: float = 0.0


def likeliest_floor(powers: Tensor, means: Tensor, fields: Tensor, shapes: Tensor, overlap: float = 1) -> Floor:
    """From the `powers` (part, direction) in directions that do not see the parts' `means`, weakest first.

    `fields` is (slope, direction). `shapes` is (kind, direction), for the kinds of noise to try, each with a mean of 1.
    Each measurement is in `overlap` of the parts.
    """
    weaker = slice(powers.shape[1] // 2)
    usual = powers[:, weaker].mean(1).median().item()
    if not usual > 0:
        return Floor()
    fields = fields / fields[:, weaker].mean(1, keepdim=True)
    costs = torch.stack([_costs(powers / usual, fields, shape) for shape in shapes])
    gain, offset, cost = _likeliest_line(costs, means, overlap * DOUBT, MISFIT * powers.numel())
    return Floor(usual * gain, usual * offset, -cost / powers.numel())


def _costs(powers: Tensor, fields: Tensor, shape: Tensor) -> Tensor:
    """(floor, part): the negative log-likelihood with the part's likeliest field, less that without noise."""
    contrasts = torch.logspace(-5, 5, 60, dtype=torch.float64)[:, None, None]
    scenes = (contrasts * fields).flatten(0, 1)
    expected = (scenes + floor * shape for floor in FLOORS)
    costs = torch.stack([torch.addmm(each.log().sum(1, True), 1 / each, powers.T).amin(0) / 2 for each in expected])
    return (costs - costs[0]).clamp(max=VETO * len(shape))


def _likeliest_line(costs: Tensor, means: Tensor, doubt: float, misfit: float) -> tuple[float, float, float]:
    """(gain, offset, cost), from costs (kind, floor, part). Each pair of floors gives a rising line."""
    span = (means.max() - means.min()).clamp(min=1e-30)
    dark, bright = torch.triu_indices(len(FLOORS), len(FLOORS))
    variances = FLOORS[dark, None].lerp(FLOORS[bright, None], (means - means.min()) / span)
    nearest = torch.bucketize(variances, (FLOORS[1:] + FLOORS[:-1]) / 2)
    totals = costs[:, nearest, torch.arange(len(means))].sum(2).amin(0)
    best = (totals + (doubt + misfit) * (bright > 0) + doubt * (bright > dark)).argmin()
    gain = (FLOORS[bright[best]] - FLOORS[dark[best]]) / span
    return gain.item(), (FLOORS[dark[best]] - gain * means.min()).item(), totals[best].item()
