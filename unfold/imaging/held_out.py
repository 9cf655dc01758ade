"""Tells noise from detail by measurements that are held out. A scene's predict each other, and noise does not."""

import numpy as np
import torch
from torch import Tensor

from unfold.imaging.noise_model import WHITE, Noise
from unfold.imaging.prior_solver import trial
from unfold.imaging.shown_noise import noise_shown_in
from unfold.imaging.spectrum_noise import outer_half
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.problems import Fourier, Mask, Operator
from unfold.problems.restoration import BlockSensing

#: One measurement in this many is held out.
EVERY = 20
#: Fewer measurements leave too few to hold out.
LEAST_TO_VALIDATE = 20 * EVERY
#: This share of the error in them is tried as the level of the noise.
TRIED = 0.65
#: The error that is then left counts wholly as noise at the first of these shares of that before, and not at the last.
LEFT = (0.85, 1.05)
#: An error counts up to this many times the median one, since a transform has a few huge coefficients.
OUTLIER = 4


def validated_noise(prior: ConvLFISTA, operator: Operator, b: Tensor) -> Noise:
    """Behind any operator. One that mixes all pixels hides most of its noise from a first reconstruction."""
    held = (b != 0) & (torch.rand(b.shape, generator=torch.Generator().manual_seed(0)) < 1 / EVERY)
    rest, kept = Mask(~held) @ operator, b * ~held

    def error_of(x: Tensor) -> float:
        errors = (b - operator.like(b)(x[None])[0])[held].abs()
        return errors.clamp(max=OUTLIER * errors.median()).square().mean().sqrt().item()

    x = trial(prior, rest, kept)
    shown, before = noise_shown_in(x, rest, kept), error_of(x)
    if shown.lines:
        return shown
    if shown.levels[0] >= TRIED * before:
        return Noise(WHITE, [min(shown.levels[0], before)])
    after = error_of(trial(prior, rest, kept, TRIED * before))
    return Noise(WHITE, [max(shown.levels[0], after * float(np.interp(after / before, LEFT, (1, 0))))])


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
