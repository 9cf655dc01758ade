"""The prior keeps whatever is too strong for Gaussian noise of its level, so other white noise leaves specks.

The blind denoiser leaves none, but is the worse of the two under Gaussian noise. So it only mends the prior's result.
"""

import math
from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

from unfold.imaging.removed_noise import fine_power
from unfold.imaging.sampling import spread_sample
from unfold.imaging.uneven import around, cells_of
from unfold.priors.tiles import counted_by, expect_more

#: A part is plain if the network leaves fine detail of under this share of the power that it removes.
PLAIN = 0.04
#: The prior has left specks there if it keeps this many times that detail.
SPECKED = 2
#: Faint lines, which only the prior keeps, look the same. So it takes this share of the blocks, or that with outliers.
LEAST_SHARE, LEAST_WITH_OUTLIERS = 0.15, 0.04
SAMPLE_SIDE, BLOCK = 256, 16
#: Gaussian noise is beyond this many times its level in this share of the pixels.
FAR, BY_CHANCE = 3.3, 0.001


def mended(noisy: Tensor, by_prior: Tensor, by_network: Callable[..., Tensor], levels: list[float]) -> Tensor:
    """`by_prior`, which may be overwritten. The network sees all of the image only if a sample of it has specks."""
    sample, kept = (spread_sample(each, SAMPLE_SIDE) for each in (noisy, by_prior))
    with counted_by(None):
        if not _has_specks(sample, kept, by_network(sample, is_quick=True), levels):
            return by_prior
    expect_more(noisy[0].numel())
    return _without_specks(noisy, by_prior, by_network(noisy))


def mended_from(noisy: Tensor, by_prior: Tensor, by_network: Tensor) -> Tensor:
    """As `mended`, for noise of no one level. A line that is too low for its brightest parts leaves specks there."""
    noisy_sample, first, second = (spread_sample(each, SAMPLE_SIDE) for each in (noisy, by_prior, by_network))
    has_specks = _has_specks(noisy_sample, first, second, [math.inf] * len(noisy))
    return _without_specks(noisy, by_prior, by_network) if has_specks else by_prior


def _has_specks(noisy: Tensor, by_prior: Tensor, by_network: Tensor, levels: list[float]) -> bool:
    noise = noisy - by_network
    is_far = noise.abs() > FAR * noise.new_tensor(levels)[:, None, None]
    maps = (fine_power(by_prior), fine_power(by_network), noise.square(), is_far.float())
    kept, left, removed, far = (functional.avg_pool2d(each.mean(0, True), BLOCK) for each in maps)
    is_plain = left < PLAIN * removed
    least = LEAST_WITH_OUTLIERS if far[is_plain].mean() > BY_CHANCE else LEAST_SHARE
    return (is_plain & (kept > SPECKED * left)).float().mean().item() >= least


def _without_specks(noisy: Tensor, by_prior: Tensor, by_network: Tensor) -> Tensor:
    """The network's result is taken in plain parts where that is the smoother."""
    for given, first, second in zip(noisy.split(1), by_prior.split(1), by_network.split(1), strict=True):
        cells = cells_of(given[0])
        kept, left = (around(fine_power(each)[0], cells) for each in (first, second))
        removed = around((given - second).square_()[0], cells)
        is_plain = 1 / (1 + (left / (PLAIN * removed).clamp(min=1e-20)).square())
        weights = is_plain * (1 - (left / kept.clamp(min=1e-20)).square()).clamp(min=0)
        first.lerp_(second, functional.interpolate(weights[None, None], given.shape[1:], mode="bilinear")[0])
    return by_prior
