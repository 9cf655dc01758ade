"""Points and sharp edges have a spectrum as flat as noise has. But their measurements predict each other."""

import torch
from torch import Tensor

from unfold.imaging.prior_solver import trial
from unfold.imaging.spectrum_noise import outer_half
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Fourier, Operator
from unfold.problems.restoration import BlockSensing

#: One measurement in this many is held out.
EVERY = 20


def held_out(prior: ConvLFISTA, operator: Operator, b: Tensor) -> tuple[Tensor, float]:
    """A reconstruction from most measurements, and its error in the others. Their noise is at most that."""
    rest: Operator
    if isinstance(operator, Fourier):
        held = _outer_samples(operator, b)
        rest = Fourier(operator.mask.cpu() * ~held, operator.real, bool(operator.centred))
        x = trial(prior, rest, b * ~held)
    else:
        assert isinstance(operator, BlockSensing)
        held = torch.arange(b.shape[-1]).flip(0) % EVERY == 0
        rest = BlockSensing(operator.dense.matrix.cpu()[~held], operator.blocks)
        x = trial(prior, rest, b[..., ~held])
    return x, (b - operator.like(b)(x[None])[0])[..., held].abs().square().mean().sqrt().item()


def _outer_samples(operator: Fourier, b: Tensor) -> Tensor:
    """Some of the outer half, with their mirrors, which in a real image's spectrum have the same noise."""
    is_outer = outer_half(operator, b)
    held = is_outer & (is_outer.flatten().cumsum(0).view_as(b) % EVERY == 0)
    shifts = [1 - side % 2 if operator.centred else 1 for side in b.shape]
    return is_outer & (held | held.flip(0, 1).roll(shifts, (0, 1)))
