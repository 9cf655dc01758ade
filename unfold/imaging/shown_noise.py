"""Noise behind any operator, as it shows in a reconstruction that takes the measurement for exact."""

import math

import torch
from torch import Tensor

from unfold.imaging.dark_field import line_over_dark_field
from unfold.imaging.denoising import PLAIN
from unfold.imaging.flat_patches import FlatPatches
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_kinds import LEAST_SIDE
from unfold.imaging.noise_model import PHOTON, WHITE, Noise
from unfold.imaging.prior_solver import consistency_of
from unfold.imaging.removed_noise import Removals
from unfold.imaging.variance_lines import Lines, stabilised, typical_level, variance_lines
from unfold.networks.consistency import Consistency
from unfold.problems import Operator

#: The share of a reconstruction's patches in which noise is read. In more of them, texture would pass for it.
FLATTEST = 0.02
#: A photograph's own grain is about this share of its contrast, so a reading of that size counts half.
GRAIN = 0.015
#: Noise under this share of the contrast, which is less than that of rounding to 8 bits, changes no result.
NEGLIGIBLE = 0.003
#: An operator that passes no fine detail shows under this share of the noise there. What is read is the prior's own.
LEAST_SHOWN = 0.1
#: Filling in tilts the spectrum of photon noise up to this. Texture that grows with the light has more.
PHOTON_TILT = 4.5
#: Over a dark field it also smooths the dim parts more than the bright ones.
LIT_SPREAD, LIT_TILT = 3.0, 6.0


def noise_shown_in(x: Tensor, operator: Operator, b: Tensor) -> Noise:
    """In the units of `b`, from its reconstruction `x`."""
    data = consistency_of(operator, b)
    # The share of the image's directions that are measured, and how much the operator typically scales those.
    measured = min(1.0, max(data.coverage, torch.count_nonzero(b).item() / x.numel()))
    gain = math.sqrt(data.squared_norm * data.coverage / measured)
    shown = gain * _shown_share(data, b, x)
    if shown < LEAST_SHOWN:
        return Noise(WHITE, [0.0])
    level = _white_level(x, shown)
    lines = _photon_lines(x)
    if lines:
        # A plain scene's noise is left for the denoisers, which follow its growth, as one level cannot.
        level = 0.0 if _is_plain(x) else max(level, typical_level(x[None], lines) / shown)
    share = counted_share(level, x.std().item())
    if lines:
        return Noise(PHOTON, [share * level], tuple((a / shown**2, c / shown**2) for a, c in lines)).scaled(gain)
    return Noise(WHITE, [gain * share * level])


def counted_share(level: float, contrast: float) -> float:
    """Of a reading, the rest of which is the scene's own grain."""
    share = level**2 / (level**2 + (GRAIN * contrast) ** 2) if level else 0.0
    return share if share * level > NEGLIGIBLE * contrast else 0.0


def _shown_share(data: Consistency, b: Tensor, x: Tensor) -> float:
    """What white noise of level 1 in the measurement reads as in its least-squares image."""
    probe = torch.randn(b.shape, dtype=b.dtype, generator=torch.Generator().manual_seed(0))
    rho = b.real.new_full((1, 1, 1), data.coverage / 100)
    return noise_in_image(data.correction(torch.zeros_like(x)[None], probe[None], rho)[0])


def _photon_lines(x: Tensor) -> Lines:
    """Of a first reconstruction. Under such noise its flattest patches are the darkest, and show too little."""
    if x.is_complex() or min(x.shape) < LEAST_SIDE:
        return ()
    if line := line_over_dark_field(x, LIT_SPREAD, LIT_TILT):
        return (line,)
    lines = variance_lines(x[None])
    return lines if lines and FlatPatches(stabilised(x[None], lines)[0]).tilt < PHOTON_TILT else ()


def _is_plain(x: Tensor) -> bool:
    return Removals(x[None] / x.abs().max()).best(0.0, PLAIN).plainness > PLAIN


def _white_level(x: Tensor, shown: float) -> float:
    """Of a first reconstruction, in which a linear method would have left the share `shown` of the noise."""
    flattest = noise_in_image(x, FLATTEST)
    # The prior moves noise from flat parts into textures, the more the less is measured.
    return flattest / shown / math.sqrt(min(shown, 1.0))
