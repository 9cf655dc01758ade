"""Weaves, meshes and print screens, which a denoiser can take for noise. Only they have sharp spectral peaks."""

import torch
from torch import Tensor
from torch.nn import functional

from unfold.priors.tiles import in_tiles

#: The side of the windows, which overlap by half.
SIDE = 128
#: The noise's power at a frequency is read in 3×3 cells of this side around it.
CELL = 8
#: A band of noise may end at an edge, so its logarithm is at most this far under that of the strongest cell.
EDGE = 1.1
#: A peak has this many times that power. Noise has so much at one frequency in 400.
PEAK = 6
#: The mean of an exponential distribution, over its geometric mean. A peak hardly raises the latter.
OF_GEOMETRIC_MEAN = 1.78


def patterns_in(removed: Tensor) -> Tensor:
    """The periodic part of what was removed from a plane."""
    return in_tiles(_peaks, removed[None], SIDE // 4, is_counted=False)[0]


def _peaks(tile: Tensor) -> Tensor:
    rows, columns = tile.shape[1:]
    step = SIDE // 2
    padded = functional.pad(tile, (step, step + -columns % step, step, step + -rows % step))
    taper = torch.hann_window(SIDE).sqrt().to(tile)
    taper = torch.outer(taper, taper)
    spectra = torch.fft.fft2(taper * padded[0].unfold(0, SIDE, step).unfold(1, SIDE, step).flatten(0, 1))
    power = (spectra.real.square() + spectra.imag.square()).clamp_(min=1e-30)
    gains = (1 - PEAK * _smooth_power(power) / power).clamp_(min=0)
    windows = taper * torch.fft.ifft2(gains * spectra).real
    total = functional.fold(windows.flatten(1).T, padded.shape[1:], SIDE, stride=step)
    return total[:, step : step + rows, step : step + columns]


def _smooth_power(power: Tensor) -> Tensor:
    cells = functional.pad(functional.avg_pool2d(power.log()[:, None], CELL), (2,) * 4, "circular")
    means = functional.avg_pool2d(cells, 3, 1).maximum(functional.max_pool2d(cells, 3, 1) - EDGE)
    around = functional.interpolate(means, scale_factor=CELL, mode="bilinear")
    return OF_GEOMETRIC_MEAN * around[:, 0, CELL:-CELL, CELL:-CELL].exp()
