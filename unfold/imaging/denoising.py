"""Removes noise of a known kind and level from one image's planes."""

import math
from functools import partial

import numpy as np
from torch import Tensor

from unfold.imaging.blind_pass import blindly_denoised, shipped_denoiser
from unfold.imaging.clipped_noise import declip, read_channels
from unfold.imaging.complex_parts import denoised_in_parts
from unfold.imaging.grouped_wiener import filtered_in_groups
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_kinds import LEAST_SIDE
from unfold.imaging.noise_model import CORRELATED, WHITE, Noise
from unfold.imaging.patterns import patterns_in
from unfold.imaging.quiet_parts import keep_texture
from unfold.imaging.removed_noise import smoothed, smoothness
from unfold.imaging.specks import mended, mended_from
from unfold.imaging.uneven import level_maps
from unfold.imaging.variance_lines import Lines, stabilised, unstabilised
from unfold.imaging.wiener import wiener_filtered
from unfold.networks.blind_denoiser import BlindDenoiser
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.networks.network import Network
from unfold.priors.denoiser import local_mean
from unfold.priors.precision import bfloat16_allowed
from unfold.tensors import cast

#: Beside the blind denoiser the prior gets these shares of the level of fine and of smooth noise, by the planes' count.
BESIDE_BLIND = {1: (0.95, 0.7), 3: (0.9, 0.85)}
#: Its weight is this times the plainness, since the network is the better on texture.
PRIOR_WEIGHT = 0.5
#: Under this plainness an image has texture throughout, which the prior would blur, so it gets less of the level.
PLAIN = 0.8
#: Fine detail in the colours under this share of their noise is seldom real, and is smoothed away.
FAINT_COLOUR = 0.1
#: Where the prior leads, the blind denoiser has this weight, by the planes' count.
NETWORK_WEIGHT = {1: 0.4, 3: 0.3}
#: The blind denoiser can take counts on black for clean. It counts less if it removes under this share of the prior's.
SEEN = 0.7
#: Between these shares it takes over, since the noise was read too low, as it is in a JPEG of a micrograph.
TOO_LOW = (1.13, 1.25)
#: Under smooth noise it takes over by this much in any case.
SMOOTH_LEAD = 0.7
#: A picture of more pixels may be filtered in bfloat16. In colour, the prior alone then takes long enough.
LARGE = 2048**2


def denoised(planes: Tensor, noise: Noise, black: float, prior: ConvLFISTA, chosen: Network | None) -> Tensor:
    """Each kind has its own method. A network that the user has `chosen` is the only one that filters."""
    if planes.is_complex() and (noise.kind == CORRELATED or isinstance(chosen, BlindDenoiser)):
        return denoised_in_parts(planes, noise, partial(denoised, prior=prior, chosen=chosen))
    if isinstance(chosen, BlindDenoiser):
        return blindly_denoised(planes, black, chosen, noise.exposure)
    noisy = read_channels(planes) if noise.ends else None
    with bfloat16_allowed(chosen is None and not noise.is_given and planes[0].numel() > LARGE):
        result = _filtered(planes, noise, black, prior, chosen)
    if noisy is not None:
        declip(result, noisy, noise.ends)
    return result


def _filtered(planes: Tensor, noise: Noise, black: float, prior: ConvLFISTA, chosen: Network | None) -> Tensor:
    def by_network(part: Tensor = planes, is_quick: bool = False) -> Tensor:
        blind = shipped_denoiser(next(prior.parameters()).device)
        doubts = 1 - part.new_tensor(noise.trusts)[:, None, None]
        return blindly_denoised(part, black, blind, noise.exposure, is_quick).lerp_(part, doubts)

    if _may_leave_specks(planes, noise, chosen):
        return mended(planes, _by_prior(prior, planes.clone(), noise), by_network, noise.levels)
    if not _asks_network(planes, noise, chosen):
        return _by_prior(prior, planes, noise)
    if noise.kind == CORRELATED and not noise.lines:
        result = _with_prior(prior, planes, noise, by_network())
    else:
        result = _combined(planes, noise, _by_prior(prior, planes.clone(), noise), by_network())
    if noise.kind == CORRELATED and len(planes) == 1:
        keep_texture(planes, result)
    return result


def _may_leave_specks(planes: Tensor, noise: Noise, chosen: Network | None) -> bool:
    is_read_as_white = noise.kind == WHITE and not (noise.is_given or noise.is_uneven or planes.is_complex())
    return is_read_as_white and chosen is None and min(planes.shape[1:]) >= LEAST_SIDE and _has_time(planes)


def _has_time(planes: Tensor) -> bool:
    return len(planes) == 1 or planes[0].numel() <= LARGE


def _asks_network(planes: Tensor, noise: Noise, chosen: Network | None) -> bool:
    if chosen is not None:
        return False
    if len(planes) == 3 and (noise.lines or noise.is_uneven):
        return _has_time(planes)
    return bool(noise.lines) or noise.kind == CORRELATED


def _by_prior(prior: ConvLFISTA, planes: Tensor, noise: Noise) -> Tensor:
    """It may overwrite the `planes`."""
    if noise.lines:
        return stabilised_denoised(prior, planes, noise.lines)
    if noise.is_uneven:
        for plane, levels in zip(planes, level_maps(planes, noise), strict=True):
            _denoise_unevenly(prior, plane, levels)
        return planes
    for plane, level in zip(planes, noise.levels, strict=True):
        plane.copy_(white_denoised(prior, plane, level))
    return planes


def _with_prior(prior: ConvLFISTA, noisy: Tensor, noise: Noise, by_network: Tensor) -> Tensor:
    """The two err differently in the brightness. In the colours the network is the better."""
    result = by_network.clone()
    brightness, *colours = (level * min(1.0, noise.plainness / PLAIN) for level in noise.levels)
    share = np.interp(smoothness(noisy[:1] - by_network[:1])[0], (0, 1), BESIDE_BLIND[len(noisy)])
    second = white_denoised(prior, noisy[0], float(share) * brightness)
    result[0].lerp_(second, PRIOR_WEIGHT * min(1.0, noise.plainness))
    for colour, level in zip(result[1:], colours, strict=True):
        colour += (smoothed(colour) - colour).clamp_(-FAINT_COLOUR * level, FAINT_COLOUR * level)
    result.lerp_(by_network, float(np.interp(_share_removed(noisy, by_network, result), TOO_LOW, (0, 1))))
    result[0] += patterns_in(noisy[0] - result[0])
    return result


def _share_removed(noisy: Tensor, by_network: Tensor, other: Tensor) -> float:
    """The energy that the network removes, over that which the `other` estimate does."""
    return (noisy.dist(by_network) / noisy.dist(other).clamp(min=1e-30)).item() ** 2


def _denoise_unevenly(prior: ConvLFISTA, plane: Tensor, levels: Tensor) -> None:
    """In place. The local mean is taken out first, or else dividing by the `levels` would give it their pattern."""
    evened = (plane - local_mean(plane[None, None])[0, 0]).div_(levels)
    plane.addcmul_(levels, white_denoised(prior, evened, 1.0).sub_(evened))


def _combined(noisy: Tensor, noise: Noise, by_prior: Tensor, by_network: Tensor) -> Tensor:
    """Two estimates, and for a grey micrograph two Wiener filters that start from them. All err differently."""
    share = _share_removed(noisy, by_network, by_prior)
    seen = min(1.0, share / SEEN)
    result = mended_from(noisy, by_prior, by_network).lerp_(by_network, NETWORK_WEIGHT[len(noisy)] * seen)
    if noise.lines and len(noisy) == 1:
        pair = stabilised(noisy, noise.lines), stabilised(result, noise.lines)
        filtered = wiener_filtered(*pair).lerp_(filtered_in_groups(*pair), 0.5)
        result.lerp_(unstabilised(filtered, noise.lines), 0.55)
    # All but the network rely on the reading, and take the noise for white.
    lead = SMOOTH_LEAD * seen * smoothness(noisy - by_network)[0]
    return result.lerp_(by_network, float(np.interp(share, TOO_LOW, (lead, 1))))


def passes(planes: Tensor, noise: Noise, chosen: Network | None) -> int:
    """How often `denoised` runs a slow filter over a plane. That in groups reads two."""
    others = 3 if noise.lines and len(planes) == 1 else 1
    return (len(planes) + others * _asks_network(planes, noise, chosen)) * (1 + planes.is_complex())


def white_denoised(prior: ConvLFISTA, plane: Tensor, level: float) -> Tensor:
    weights = next(prior.parameters())
    sigma = weights.new_full((1, 1, 1), level / math.sqrt(1 + plane.is_complex()))
    return prior.denoise(cast(plane[None], weights.dtype).to(weights.device), sigma)[0].to(plane)


def stabilised_denoised(prior: ConvLFISTA, planes: Tensor, lines: Lines) -> Tensor:
    values = stabilised(planes, lines)
    levels = _shared_levels(values) if len(values) == 3 else [1.0]
    for plane, level in zip(values, levels, strict=True):
        plane.copy_(white_denoised(prior, plane, level))
    return unstabilised(values, lines)


def _shared_levels(planes: Tensor) -> list[float]:
    """Each channel's stabilised noise has a level of 1. What they share of it adds up when they are mixed."""
    flattest = [noise_in_image(plane) for plane in planes]
    usual = math.hypot(*flattest) / math.sqrt(3) or 1.0
    # The flattest patches may be too dark to show all of it, and the others show texture too.
    most = [noise_in_image(plane, share=1.0) for plane in planes]
    return [max(1.0, level, min(level / usual, bound)) for level, bound in zip(flattest, most, strict=True)]
