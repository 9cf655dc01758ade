"""Runs the blind denoiser on an image of any size, in the scale that it was trained on."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from unfold.errors import InputError
from unfold.imaging.devices import CPU
from unfold.networks.blind_denoiser import BlindDenoiser
from unfold.networks.saving import shipped_on
from unfold.priors.tiles import in_tiles

#: The pixels that its tiles see around them.
MARGIN = 48


def shipped_denoiser(device: torch.device = CPU) -> BlindDenoiser:
    return shipped_on("blind_denoiser", device)  # type: ignore[return-value]


def blindly_denoised(planes: Tensor, black: float, blind: BlindDenoiser | None = None) -> Tensor:
    """By the network that is told nothing of the noise. It saw channels from 0 to 1, and grey as three equal ones."""
    if planes.is_complex():
        raise InputError("a blind_denoiser takes no complex image: leave out checkpoint, or give a conv_lfista.")
    pyramid = (blind or shipped_denoiser()).pyramid
    weights = next(pyramid.parameters())
    span = 1 - black
    gain = math.sqrt(3) if len(planes) == 1 else 1.0

    def denoise(tile: Tensor) -> Tensor:
        x = functional.pad(tile.to(weights) * (gain / span), (0, 0, 0, 0, 0, 3 - len(tile)))[None]
        x[:, 0] -= math.sqrt(3) * black / span
        noise = x - (pyramid(x) + pyramid(x.mT.flip(2, 3)).flip(2, 3).mT) / 2  # their errors differ, and average out
        return tile - noise[0, : len(tile)].to(tile) * (span / gain)

    return in_tiles(denoise, planes, MARGIN)
