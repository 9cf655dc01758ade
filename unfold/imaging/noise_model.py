"""One model of an image's noise for all tasks: white, growing with the light, or correlated. It is found blind."""

import logging
import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from unfold.errors import InputError
from unfold.imaging.devices import CPU
from unfold.imaging.noise import noise_in_image, variance_line
from unfold.imaging.pixels import OPPONENT
from unfold.networks.blind_denoiser import BlindDenoiser
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.networks.network import Network
from unfold.networks.saving import shipped_on
from unfold.priors.tiles import in_tiles
from unfold.tensors import cast

WHITE, PHOTON, CORRELATED = "white", "photon", "correlated"
#: White noise reads the same in 2×2 means, but for texture, which raises it. Beyond this factor it is not white.
WHITE_RATIO = 1.6
#: The blind denoiser leaves what it is unsure of, so the noise is taken to be this many times what it removes.
UNSEEN = 2
#: It removes the least from textures. So its work is measured on blocks of this side, and this quantile counts.
BLOCK, PLAINEST = 32, 0.8
#: A smaller image has too few patches to tell one kind from another.
LEAST_SIDE = 48
#: The side of the middle part on which correlated noise is measured, and the pixels that its tiles see around them.
MEASURED_SIDE, MARGIN = 512, 48


def _blind_denoiser(device: torch.device = CPU) -> BlindDenoiser:
    return shipped_on("blind_denoiser", device)  # type: ignore[return-value]


def mixed(channels: Tensor, back: bool = False) -> Tensor:
    """Three channels as brightness and two differences, or the reverse. One stays as it is."""
    matrix = torch.from_numpy(OPPONENT.T if back else OPPONENT).to(channels)
    return torch.tensordot(matrix, channels, 1) if len(channels) == 3 else channels


@dataclass(frozen=True)
class Noise:
    """Of planes (1 or 3, rows, columns), which for 3 are opponent colours."""

    kind: str
    #: For each plane, the standard deviation of the white noise that would do as much harm.
    levels: list[float]
    #: For PHOTON, each channel's variance as (gain, offset) of its value.
    lines: tuple[tuple[float, float], ...] = ()

    def described(self, unit: float) -> str:
        levels = ", ".join(f"{level * unit:.3g}" for level in self.levels)
        levels += " in brightness and two colour differences" * (len(self.levels) == 3)
        if self.kind == PHOTON:
            gains = ", ".join(f"{gain * unit:.3g}" for gain, _ in self.lines)
            return f"the noise grows with the light, its variance by {gains} a level, and is estimated at {levels}"
        if self.kind == CORRELATED:
            return f"the noise is correlated or faint, and its white equivalent is estimated at {levels}"
        return f"the noise is white, and is estimated at {levels}"


def noise_of(planes: Tensor, black: float, blind: BlindDenoiser | None = None) -> Noise:
    """The channels run from `black`, which is at most 0, to 1."""
    levels = [noise_in_image(plane) for plane in planes]
    if planes.is_complex() or min(planes.shape[1:]) < LEAST_SIDE:
        return Noise(WHITE, levels)
    coarse = [2 * noise_in_image(plane) for plane in functional.avg_pool2d(planes, 2)]
    if any(level > WHITE_RATIO * fine for level, fine in zip(coarse, levels, strict=True)):
        sample = _middle(planes, MEASURED_SIDE)
        return Noise(CORRELATED, _equivalent_levels(sample - blindly_denoised(sample, black, blind)))
    lines = [variance_line(channel) for channel in mixed(_middle(planes, 4 * MEASURED_SIDE), back=True)]
    if all(line is not None for line in lines):
        gains, offsets = planes.new_tensor(lines).T
        typical = (gains * mixed(planes.mean((1, 2)), back=True) + offsets).mean().clamp(min=0).sqrt().item()
        return Noise(PHOTON, [typical] * len(planes), tuple(lines))  # type: ignore[arg-type]
    return Noise(WHITE, levels)


def note(found: list[Noise], unit: float) -> None:
    """One line, also for a stack."""
    kinds = [noise.kind for noise in found]
    usual = max(kinds, key=kinds.count)
    share = f"in {kinds.count(usual)} of {len(found)} images, as in the first of them, " * (len(found) > 1)
    logging.getLogger("unfold").info("unfold: note: %s%s.", share, found[kinds.index(usual)].described(unit))


def denoised(planes: Tensor, noise: Noise, black: float, prior: ConvLFISTA, chosen: Network | None) -> Tensor:
    """Each kind has its own method. A network that the user has `chosen` is the only one that filters."""
    if isinstance(chosen, BlindDenoiser):
        return blindly_denoised(planes, black, chosen)
    device = next(prior.parameters()).device
    if noise.kind == CORRELATED and chosen is None:
        result = blindly_denoised(planes, black, _blind_denoiser(device))
        # The network keeps more detail, and the prior leaves less grain. In the colours the network is the better.
        result[0].lerp_(white_denoised(prior, planes[0], noise.levels[0]), 0.65)
        return result
    if noise.kind == PHOTON:
        result = stabilised_denoised(prior, planes, noise.lines)
        # The two err differently. In colour the second would cost more time than it gains.
        if chosen is None and len(planes) == 1:
            result.lerp_(blindly_denoised(planes, black, _blind_denoiser(device)), 0.5)
        return result
    for plane, level in zip(planes, noise.levels, strict=True):
        plane.copy_(white_denoised(prior, plane, level))
    return planes


def _middle(planes: Tensor, side: int) -> Tensor:
    top, left = (max(0, (length - side) // 32 * 16) for length in planes.shape[1:])
    return planes[:, top : top + side, left : left + side]


def _equivalent_levels(noise: Tensor) -> list[float]:
    """From the largest of k·σ(k×k means), for k = 1, 2 and 4, of the noise that was removed where it shows best."""
    powers = (functional.avg_pool2d(noise, side).mul(side).square() for side in (1, 2, 4))
    by_scale = [functional.avg_pool2d(each, BLOCK >> halvings).flatten(1) for halvings, each in enumerate(powers)]
    return (UNSEEN * torch.stack(by_scale).amax(0).quantile(PLAINEST, 1).sqrt()).tolist()


def blindly_denoised(planes: Tensor, black: float, blind: BlindDenoiser | None = None) -> Tensor:
    """By the network that is told nothing of the noise. It saw channels from 0 to 1, and grey as three equal ones."""
    if planes.is_complex():
        raise InputError("a blind_denoiser takes no complex image: leave out checkpoint, or give a conv_lfista.")
    pyramid = (blind or _blind_denoiser()).pyramid
    weights = next(pyramid.parameters())
    span = 1 - black
    gain = math.sqrt(3) if len(planes) == 1 else 1.0

    def denoise(tile: Tensor) -> Tensor:
        x = functional.pad(tile.to(weights) * (gain / span), (0, 0, 0, 0, 0, 3 - len(tile)))[None]
        x[:, 0] -= math.sqrt(3) * black / span
        noise = x - (pyramid(x) + pyramid(x.mT.flip(2, 3)).flip(2, 3).mT) / 2  # their errors differ, and average out
        return tile - noise[0, : len(tile)].to(tile) * (span / gain)

    return in_tiles(denoise, planes, MARGIN)


def white_denoised(prior: ConvLFISTA, plane: Tensor, level: float) -> Tensor:
    weights = next(prior.parameters())
    sigma = weights.new_full((1, 1, 1), level / math.sqrt(1 + plane.is_complex()))
    return prior.denoise(cast(plane[None], weights.dtype).to(weights.device), sigma)[0].to(plane)


def stabilised_denoised(prior: ConvLFISTA, planes: Tensor, lines: tuple[tuple[float, float], ...]) -> Tensor:
    """Through Anscombe's transform, and back by its unbiased inverse (Mäkitalo and Foi 2011)."""
    gains, offsets = planes.new_tensor(lines).T[:, :, None, None]
    values = mixed(mixed(planes, back=True).div(gains).add_(offsets / gains**2 + 3 / 8).clamp_(min=0).sqrt_().mul_(2))
    for index, plane in enumerate(values):
        values[index] = white_denoised(prior, plane, 1.0)
    values = mixed(values, back=True)
    root = math.sqrt(1.5)
    for channel in values.clamp_(min=root):
        channel.copy_(channel**2 / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / channel - 11 / 8) / channel) / channel)
    return mixed(values.mul_(gains).sub_(offsets / gains))
