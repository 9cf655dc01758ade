"""The blind denoiser sees too little of a grey picture to tell a lawn from noise. A quiet sky shows what it is."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from unfold.imaging.removed_noise import fine_power, smoothed

CELL = 8
#: This quantile of the cells' fine detail bounds the noise, if there are this many cells.
QUIET, LEAST_CELLS = 0.1, 50
#: Noise changes with the light, so a cell speaks for those of at most its brightness over DIMMER, and less by BRIGHTER.
DIMMER, BRIGHTER = 0.6, 0.3
#: A tone curve flattens the noise beyond this brightness.
HIGHLIGHT = 0.92
#: Corners and edges can have this many times the quiet parts' variance.
MOST_RISE = 9
#: Between these shares of the local fine detail a part is plain, and can have this many times, as before a soft
#: background. An enlarged lawn is as plain, but has more.
PLAIN, MOST_PLAIN_RISE = (0.6, 0.8), 60
#: An even area has no more than this, from rounding.
EVEN = 1e-10


def keep_texture(noisy: Tensor, result: Tensor) -> None:
    """In place, on (1, rows, columns): puts back what is far stronger than the noise of the quiet parts can be."""
    removed = noisy - result
    cells = _cells(fine_power(noisy))
    present, taken, light = (
        smoothed(each).cpu().numpy() for each in (cells, _cells(fine_power(removed)), _cells(noisy))
    )
    counts = (cells.cpu().numpy() > EVEN) & (light < HIGHLIGHT)
    lights = np.linspace(0, 1, 21)
    bounds = [_bound(present[counts & (light > DIMMER * each) & (light < each + BRIGHTER)]) for each in lights]
    most_rise = np.interp(taken / present.clip(EVEN), PLAIN, (MOST_RISE, MOST_PLAIN_RISE))
    allowed = most_rise * np.interp(light, lights, bounds) / taken.clip(EVEN)
    shares = allowed.clip(max=1) ** 2
    kept = functional.interpolate(noisy.new_tensor(1 - shares)[None, None], noisy.shape[1:], mode="bilinear")
    result.addcmul_(removed, kept[0])


def _cells(plane: Tensor) -> Tensor:
    return functional.adaptive_avg_pool2d(plane, (plane.shape[1] // CELL, plane.shape[2] // CELL))[0]


def _bound(powers: np.ndarray) -> float:
    return np.quantile(powers, QUIET) if len(powers) > LEAST_CELLS else 1.0
