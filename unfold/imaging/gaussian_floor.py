"""Tells steady noise of any spectrum from texture: its weakest patches differ only as much as chance makes them.

That needs no training, so it also finds noise that the blind denoiser has never seen, as that of a CT slice.
"""

import math
from typing import NamedTuple

import torch
from scipy.special import gammaincinv
from torch import Tensor

from unfold.imaging.noise import patches_of

SIDE, STRIDE = 16, 4
#: Of a patch's frequencies, in cycles per pixel, the lowest are not read, since the scene outweighs any noise there.
ALL_FREQUENCIES = torch.hypot(torch.fft.fftfreq(SIDE)[:, None], torch.fft.fftfreq(SIDE))
IS_READ = ALL_FREQUENCIES > 0.1
FREQUENCIES = ALL_FREQUENCIES[IS_READ]
#: The floor is read in this share of the patches, and their spread from this quantile.
FLAT_SHARE, WEAKEST = 0.35, 0.01
#: A frequency with under this share of the floor's usual power counts less, since it has mostly rounding.
FAINT = 0.1
#: Under the sine window, so many frequencies make one degree of freedom.
OVERLAP = 2.25
#: The logarithms of the patches' powers may spread this much more than chance explains, less LUCK/√patches.
MOST_SPREAD, LUCK = 0.16, 1.2
LEAST_PATCHES = 200
#: A Gaussian's power at one frequency varies by its own mean. That of a mesh varies by under this share of it.
LEAST_VARIATION = 0.8
#: Soft texture can be as steady. But it has over this many times the power in the first band that it has in the second.
MOST_RISE, BANDS = 1.5, ((0.1, 0.15), (0.17, 0.26))
#: So can the grain of wood. But it has a third of its usual power in under this share of the frequencies.
LEAST_WIDTH = 0.2
#: A spectrum has a gap if this quantile of it is under this share of its usual power.
EMPTIEST, EMPTY = 0.1, 0.12
#: Noise does more harm where a scene has more. So its power counts by this power of a frequency over its own.
HARM, NEUTRAL_FREQUENCY = 0.25, 0.45


class GaussianFloor(NamedTuple):
    #: That of the white noise that would do as much harm. With texture in it, it is too high.
    level: float
    #: How many times its standard deviation that is.
    smear: float
    #: Whether it is noise alone, and of one strength all over.
    is_noise: bool
    #: Whether some frequencies are nearly empty, so that it cannot be texture under white noise.
    has_gap: bool


def gaussian_floor(plane: Tensor, clipped: Tensor) -> GaussianFloor | None:
    """Of one real plane, unless too little of it is clear of the `clipped` pixels."""
    patches, are_clipped = (patches_of(each, SIDE, STRIDE) for each in (plane, clipped))
    is_live = (are_clipped.sum((1, 2)) <= 2) & (patches.amax((1, 2)) > patches.amin((1, 2)))
    if is_live.sum() < LEAST_PATCHES:
        return None
    powers = _powers(patches[is_live])
    energies, freedom = _whitened_energies(powers)
    # Those of noise alone follow the chi-squared distribution.
    weakest, usual, flat = 2 * gammaincinv(freedom / 2, [WEAKEST, FLAT_SHARE / 2, FLAT_SHARE]) / freedom
    spread = (energies.quantile(FLAT_SHARE) / energies.quantile(WEAKEST)).log().item() - math.log(flat / weakest)
    deviations, spectrum = torch.std_mean(_flattest(powers, energies), 0)
    is_random = bool(deviations @ spectrum > LEAST_VARIATION * spectrum @ spectrum)
    is_steady = spread < MOST_SPREAD - LUCK / math.sqrt(len(powers))
    level = _harmful_level(spectrum)
    is_noise = is_random and is_steady and _is_unlike_texture(spectrum)
    has_gap = bool(spectrum.quantile(EMPTIEST) < EMPTY * _usual_power(spectrum))
    return GaussianFloor(level / math.sqrt(usual), level / math.sqrt(spectrum.mean()), is_noise, has_gap)


def _whitened_energies(powers: Tensor) -> tuple[Tensor, float]:
    """Each patch's, in which all frequencies of the floor have the same say, and their degrees of freedom."""
    energies = powers.sum(1)
    for _ in range(2):  # the second round chooses the flattest patches better
        spectrum = _flattest(powers, energies).mean(0)
        weights = 1 / (spectrum + FAINT * _usual_power(spectrum))
        energies = powers @ weights
    says = spectrum * weights
    return energies, (says.sum() ** 2 / says.square().sum()).item() / OVERLAP


def _flattest(powers: Tensor, energies: Tensor) -> Tensor:
    return powers[energies <= energies.quantile(FLAT_SHARE)]


def _usual_power(spectrum: Tensor) -> Tensor:
    """That of the frequencies which have any."""
    return spectrum.square().sum() / spectrum.sum()


def _is_unlike_texture(spectrum: Tensor) -> bool:
    lower, higher = (_usual_power(spectrum[FREQUENCIES.ge(first) & FREQUENCIES.le(last)]) for first, last in BANDS)
    width = (spectrum > _usual_power(spectrum) / 3).double().mean()
    return bool(lower < MOST_RISE * higher and width > LEAST_WIDTH)


def _harmful_level(spectrum: Tensor) -> float:
    """The prior has to remove the strongest frequencies, so those count most."""
    harms = spectrum * (NEUTRAL_FREQUENCY / FREQUENCIES) ** HARM
    return math.sqrt(harms.pow(3).sum() / harms.square().sum())


def _powers(patches: Tensor) -> Tensor:
    """(patch, frequency). White noise has its variance at each."""
    taper = torch.sin(math.pi * (torch.arange(SIDE).to(patches) + 0.5) / SIDE)
    window = torch.outer(taper, taper) / taper.square().sum()
    means = (patches * window**2).sum((1, 2), keepdim=True)
    return torch.fft.fft2((patches - means) * window)[:, IS_READ].abs().double().square()
