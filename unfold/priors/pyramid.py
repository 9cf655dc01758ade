"""A small U-Net that finds the noise in a colour image without being told its level or its kind."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from unfold.priors.denoiser import local_mean, mirrored
from unfold.priors.precision import runs_in_bfloat16

#: The channels on blocks of 2, 4, 8 and 16 pixels, as multiples of the first's.
WIDTHS = (1, 1.5, 2, 2)
GRID = 2 ** len(WIDTHS)
#: Departures from the local mean are multiplied by this, which brings a camera's noise near 1.
GAIN = 16


class Residual(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(channels, channels, 3, padding=1)
        self.second = nn.Conv2d(channels, channels, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


def _idle_blocks(channels: int, count: int) -> nn.Sequential:
    """They start as the identity, so that a trained pyramid can be deepened."""
    blocks = [Residual(channels) for _ in range(count)]
    for block in blocks:
        nn.init.zeros_(block.second.weight)
    return nn.Sequential(*blocks)


class Pyramid(nn.Module):
    """On the way down and up, the finest scale has `fine_blocks` more, and each other scale `extra_blocks`."""

    def __init__(self, channels: int, extra_blocks: int = 0, fine_blocks: int = 0) -> None:
        super().__init__()
        widths = [round(channels * factor) for factor in WIDTHS]
        steps = list(pairwise(widths))
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.entry = nn.Conv2d(16, channels, 3, padding=1)
            self.falling = nn.ModuleList(Residual(width) for width in widths)
            self.down = nn.ModuleList(nn.Conv2d(fine, coarse, 2, 2, bias=False) for fine, coarse in steps)
            self.up = nn.ModuleList(nn.Conv2d(coarse, 4 * fine, 1, bias=False) for fine, coarse in steps)
            self.rising = nn.ModuleList(Residual(width) for width in widths[:-1])
            self.exit = nn.Conv2d(channels, 12, 3, padding=1, bias=False)
            self.after_down = nn.ModuleList(_idle_blocks(width, extra_blocks) for width in widths[1:])
            self.before_up = nn.ModuleList(_idle_blocks(width, extra_blocks) for width in widths[1:])
            self.after_entry = _idle_blocks(channels, fine_blocks)
            self.before_exit = _idle_blocks(channels, fine_blocks)
        nn.init.zeros_(self.exit.weight)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def _noise(self, x: Tensor) -> Tensor:
        x = self.after_entry(self.entry(x))
        skipped = []
        for block, down, extra in zip(self.falling, self.down, self.after_down, strict=False):
            skipped.append(block(x))
            x = extra(down(skipped[-1]))
        x = self.falling[-1](x)
        for level in reversed(range(len(skipped))):
            x = self.up[level](self.before_up[level](x))
            x = self.rising[level](functional.pixel_shuffle(x, 2).add_(skipped.pop()))
        return self.exit(self.before_exit(x))

    def forward(self, images: Tensor) -> Tensor:
        """(batch, 3, rows, columns) in opponent colours, from channels of 0 to 1, without their noise."""
        rows, columns = images.shape[2:]
        padded = mirrored(images, (0, -columns % GRID, 0, -rows % GRID))
        blocks = functional.avg_pool2d(padded, 2)
        mean = local_mean(blocks)
        departures = functional.pixel_unshuffle(padded, 2) - mean.repeat_interleave(4, 1)
        x = torch.cat([GAIN * departures, mean, blocks[:, :1].clamp(min=0).sqrt()], 1)
        x = x.contiguous(memory_format=torch.channels_last)
        is_halved = runs_in_bfloat16(self, x)
        with torch.autocast("cpu", torch.bfloat16, enabled=is_halved):
            noise = self._noise(x.bfloat16() if is_halved else x)
        return images - functional.pixel_shuffle(noise.to(images.dtype), 2)[:, :, :rows, :columns] / GAIN
