"""Runs the blind denoiser on an image of any size, in the scale and on the grid that it was trained on."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from unfold.imaging.devices import CPU
from unfold.imaging.even_areas import background, filled
from unfold.networks.blind_denoiser import BlindDenoiser
from unfold.networks.saving import shipped_on
from unfold.priors.denoiser import mirrored
from unfold.priors.pyramid import Pyramid
from unfold.priors.tiles import in_tiles

#: The pixels that its tiles see around them.
MARGIN = 48
#: It sees nothing beyond this, which is a little over white in the brightness.
BRIGHTEST = 2.0
#: The side of a JPEG's blocks. A step between pixels counts towards finding them up to this share of white.
JPEG_BLOCK, LARGEST_STEP = 8, 0.03
#: The errors of mirror images differ, and average out. A small image gets as many as have AFFORDED_PIXELS in all.
FLIPS: list[list[int]] = [[], [2], [3], [2, 3]]
AFFORDED_PIXELS = 4 * 512**2


def shipped_denoiser(device: torch.device = CPU) -> BlindDenoiser:
    return shipped_on("blind_denoiser", device)  # type: ignore[return-value]


def blindly_denoised(
    planes: Tensor, black: float, blind: BlindDenoiser | None = None, exposure: float = 1, is_quick: bool = False
) -> Tensor:
    """By the network that is told nothing of the noise. It sees channels from 0 to `exposure`, and grey as three."""
    pyramid = (blind or shipped_denoiser()).pyramid
    weights = next(pyramid.parameters())
    span = (1 - black) / exposure
    gain = math.sqrt(3) if len(planes) == 1 else 1.0
    flips = FLIPS[: 1 if is_quick else max(1, AFFORDED_PIXELS // planes[0].numel())]

    def denoise(tile: Tensor) -> Tensor:
        is_even = background(tile)  # the network would take a clean background for proof that all is clean
        x = functional.pad(filled(tile, is_even).to(weights) * (gain / span), (0, 0, 0, 0, 0, 3 - len(tile)))[None]
        x[:, 0] -= math.sqrt(3) * black / span
        noise = _noise(pyramid, x.clamp_(-BRIGHTEST, BRIGHTEST), flips)
        noise[:, :, is_even] = 0
        return tile - noise[0, : len(tile)].to(tile) * (span / gain)

    return in_tiles(denoise, planes, MARGIN)


def _noise(pyramid: Pyramid, x: Tensor, flips: list[list[int]]) -> Tensor:
    """The network removes more from a JPEG whose blocks start in the corner, as those of a crop or a tile need not."""
    rows, columns = x.shape[2:]
    top, bottom = _to_whole_blocks(x[0, 0])
    left, right = _to_whole_blocks(x[0, 0].T)
    x = mirrored(x, (left, right, top, bottom))
    noise = x - torch.stack([_both_ways(pyramid, x.flip(axes)).flip(axes) for axes in flips]).mean(0)
    return noise[:, :, top : top + rows, left : left + columns]


def _both_ways(pyramid: Pyramid, x: Tensor) -> Tensor:
    return (pyramid(x) + pyramid(x.mT.flip(2, 3)).flip(2, 3).mT) / 2


def _to_whole_blocks(brightness: Tensor) -> tuple[int, int]:
    """The rows to add above and below. Steps are largest between blocks, and without a JPEG any answer will do."""
    steps = brightness.diff(dim=0).abs().clamp(max=LARGEST_STEP).mean(1)
    by_place = steps[: len(steps) // JPEG_BLOCK * JPEG_BLOCK].view(-1, JPEG_BLOCK).sum(0)
    above = JPEG_BLOCK - 1 - int(by_place.argmax())
    return above, -(len(brightness) + above) % JPEG_BLOCK
