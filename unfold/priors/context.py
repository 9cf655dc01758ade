"""A small convolutional network for each layer, on the grid of a code with any number of axes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from unfold.priors.precision import runs_in_bfloat16

#: Outputs are squashed into ± this, so that no layer can run away.
LIMIT = 3
REGISTER_CHANNELS = 16


class ContextLayer(nn.Module):
    """h = relu(conv(features) + 0.7·h₋), then h += relu(conv(h)), and outputs from h that start at zero."""

    def __init__(self, axes: int, features: int, channels: int, outputs: int, dilation: int) -> None:
        super().__init__()
        convolution = nn.Conv3d if axes == 3 else nn.Conv2d
        sizes: Any = ((1, 9), (1, 5)) if axes == 1 else (3, 3)
        wide, narrow = sizes
        self.entry = convolution(features, channels, wide, padding="same")
        self.mixing = convolution(channels, channels, narrow, padding="same", dilation=dilation)
        self.exit = convolution(channels, outputs, 1)
        for parameter in self.exit.parameters():
            nn.init.zeros_(parameter)

    def forward(self, features: Tensor, memory: Tensor | None, wraps: bool) -> tuple[Tensor, Tensor]:
        hidden = _around(self.entry, features) if wraps else self.entry(features)
        hidden = (hidden if memory is None else hidden.add_(memory, alpha=0.7)).relu_()
        hidden = hidden + (_around(self.mixing, hidden) if wraps else _dilated(self.mixing, hidden)).relu_()
        return self.exit(hidden), hidden


def _dilated(convolution: nn.Conv2d | nn.Conv3d, values: Tensor) -> Tensor:
    """In bfloat16, oneDNN's gradient for a dilated filter is wrong or NaN unless its channels fill whole registers."""
    spare = -convolution.in_channels % REGISTER_CHANNELS
    if values.dtype != torch.bfloat16 or not spare or convolution.dilation[0] == 1 or convolution.kernel_size[0] == 1:
        return convolution(values)

    def widened(tensor: Tensor) -> Tensor:
        return functional.pad(tensor.movedim(1, -1), (0, spare)).movedim(-1, 1)

    return convolution._conv_forward(widened(values), widened(convolution.weight), convolution.bias)


def _around(convolution: nn.Conv2d | nn.Conv3d, values: Tensor) -> Tensor:
    """Along a ring."""
    reach = convolution.dilation[1] * (convolution.kernel_size[1] // 2)
    places = values.permute(0, 2, 3, 1)  # joined in any other order, the channels would no longer be last
    ring = torch.cat([places[:, :, -reach:], places, places[:, :, :reach]], 2).permute(0, 3, 1, 2)
    return functional.conv2d(ring, convolution.weight, convolution.bias, dilation=convolution.dilation)


class Context(nn.Module):
    """One `ContextLayer` for each layer of a network, with a memory that goes from each to the next.

    Every second one is dilated. With `block` above 1, so many entries a side of a 2-D grid count as one
    place, which sees further at the same cost. Axes before the last three do not see each other.
    """

    def __init__(self, layers: int, axes: int, features: int, channels: int, outputs: int, block: int = 1) -> None:
        super().__init__()
        self.axes = min(axes, 3)
        self.block = block if axes == 2 else 1
        area = self.block**2
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.layers = nn.ModuleList(
                ContextLayer(self.axes, features * area, channels, outputs * area, 1 + k % 2) for k in range(layers)
            )
        self.to(memory_format=self.format)  # type: ignore[call-overload]

    @property
    def format(self) -> torch.memory_format:
        return torch.channels_last_3d if self.axes == 3 else torch.channels_last

    def forward(
        self, k: int, features: Sequence[Tensor], memory: Tensor | None, wraps: bool = False
    ) -> tuple[Sequence[Tensor], Tensor]:
        """Layer k's outputs for features that are each (batch, *grid), and the memory. A 1-D grid may wrap around."""
        shape = features[0].shape
        wraps = wraps and self.axes == 1 and shape[1] >= 8
        precision = features[0].dtype
        is_halved = runs_in_bfloat16(self, features[0])
        grid = (1, *shape[1:]) if self.axes == 1 else shape[-self.axes :]
        stacked = torch.stack([each.bfloat16() if is_halved else each for each in features], 1)
        stacked = stacked.reshape(shape[0], len(features), -1, *grid).transpose(1, 2).flatten(0, 1)
        if self.block > 1:
            margins = (0, -grid[1] % self.block, 0, -grid[0] % self.block)
            stacked = functional.pixel_unshuffle(
                functional.pad(stacked, margins) if any(margins) else stacked, self.block
            )
        with torch.autocast("cpu", torch.bfloat16, enabled=is_halved):
            outputs, memory = self.layers[k](stacked.contiguous(memory_format=self.format), memory, wraps)
        outputs = outputs.contiguous()
        if self.block > 1:
            outputs = functional.pixel_shuffle(outputs, self.block)[..., : grid[0], : grid[1]]
        return [each.reshape(shape) for each in outputs.to(precision).unbind(1)], memory


def squashed(values: Tensor) -> Tensor:
    return LIMIT * (values / LIMIT).tanh()
