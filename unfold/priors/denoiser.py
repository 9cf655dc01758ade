"""The learned image prior: a denoiser that is FISTA on the dual of a convolutional sparsity penalty, unfolded."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from unfold.priors.precision import runs_in_bfloat16

#: The layers see blocks of BLOCK×BLOCK pixels as channels, and the coarse context sees GRID×GRID pixels as one.
BLOCK, GRID = 2, 4
#: The local mean, which is taken out first, reaches this far.
MEAN_REACH = 8
#: An entry of the input may be at most this many noise levels. Beyond that, nothing would be removed anyway.
LARGEST_INPUT = 1e6
#: From this many blocks in an image, rearranging the synthesis filters saves more time than it takes.
MANY_BLOCKS = 128**2


class Context(NamedTuple):
    """What the layers know of the activity around each block, at two scales."""

    fine: Tensor | float
    coarse: Tensor | float


class PriorLayer(nn.Module):
    """With the estimate x = y − Dₖ₋₁ ∗ u, of an image y in units of its noise level:

        v = u + βₖ(u − u₋) + Wₖ ∗ x
        u₊ = clip(v, ±tₖ),  tₖ = relu(Eₖ·context(|v|))

    What the soft threshold would keep of v is the image's sparse code, and u is the rest: the noise's.
    """

    def __init__(self, channels: int, context: int, has_coarse_scale: bool) -> None:
        super().__init__()
        self.analysis = nn.Conv2d(BLOCK**2, channels, 3, padding=1, bias=False)
        self.synthesis = nn.Conv2d(channels, BLOCK**2, 3, padding=1, bias=False)
        self.momentum = nn.Parameter(torch.zeros(1))
        self.activity = nn.Conv2d(channels, context, 1)
        self.neighbourhood = nn.Conv2d(context, context, 3, padding=1)
        self.thresholds = nn.Conv2d(context, channels, 1)
        self.has_coarse_scale = has_coarse_scale
        if has_coarse_scale:
            self.down = nn.Conv2d(context, 2 * context, 1)
            self.surroundings = nn.Conv2d(2 * context, 2 * context, 3, padding=1)
            self.up = nn.Conv2d(2 * context, context, 1)
        with torch.no_grad():
            frame = _cosine_frame(channels)
            self.analysis.weight.copy_(frame)
            self.synthesis.weight.copy_(frame.transpose(0, 1).flip(2, 3))
            self.thresholds.weight.mul_(0.1)
            nn.init.constant_(self.thresholds.bias, 0.15)  # type: ignore[arg-type]

    def look_around(self, size: Tensor, context: Context) -> Context:
        activity = self.activity(size).relu_().log1p().add_(context.fine)
        coarse = context.coarse
        if self.has_coarse_scale:
            coarse = self.surroundings(self.down(functional.avg_pool2d(activity, 2)) + coarse).relu_()
            activity = functional.interpolate(self.up(coarse), scale_factor=2).add_(activity)
        return Context(self.neighbourhood(activity).relu_(), coarse)

    def threshold(self, context: Tensor, gains: Tensor | None) -> Tensor:
        if gains is None:
            return self.thresholds(context).relu_()
        weight = self.thresholds.weight * gains[:, None, None, None]
        return functional.conv2d(context, weight, self.thresholds.bias * gains).relu_()  # type: ignore[operator]

    def clipped(self, v: Tensor, context: Context, gains: Tensor | None) -> tuple[Tensor, Context]:
        """u₊, and the context that it was clipped by. Without gradients, v is overwritten."""
        size = v.abs()
        context = self.look_around(size, context)
        if not torch.is_grad_enabled():
            del size  # the thresholds take its place, which is still in the cache
            threshold = self.threshold(context.fine, gains)  # type: ignore[arg-type]
            return v.clamp_max_(threshold).clamp_min_(threshold.neg_()), context
        threshold = self.threshold(context.fine, gains)  # type: ignore[arg-type]
        # The same, with a faster backward pass.
        return v.detach().sign() * (threshold - torch.relu(threshold - size)), context

    def synthesise(self, u: Tensor) -> Tensor:
        """`synthesis`, for 2×2 blocks at once. One block's four outputs would leave most of a CPU's lanes idle."""
        if u.shape[2] * u.shape[3] < MANY_BLOCKS:
            return self.synthesis(u)
        shifted = [functional.pad(self.synthesis.weight, (j, 1 - j, i, 1 - i)) for i in (0, 1) for j in (0, 1)]
        weight = torch.stack(shifted, 1).flatten(0, 1)
        return functional.pixel_shuffle(functional.conv2d(u, weight, stride=2, padding=1), 2)


class Prior(nn.Module):
    def __init__(self, layers: int, channels: int, context: int) -> None:
        super().__init__()
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.layers = nn.ModuleList(PriorLayer(channels, context, k % 2 == 1) for k in range(layers))
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, y: Tensor, gains: Tensor | None) -> list[Tensor]:
        """Each layer's estimate of the noise, for blocks in units of the noise level. `gains` scale the thresholds."""
        x = y
        u = u_before = None
        context = Context(0.0, 0.0)
        noises = []
        layer: PriorLayer
        for k, layer in enumerate(self.layers):  # type: ignore[assignment]
            # In place where it can be, since fresh memory of this size costs more than the arithmetic.
            v = layer.analysis(x)
            if u_before is not None:
                momentum = layer.momentum.to(v.dtype)
                v.addcmul_(u, 1 + momentum).addcmul_(u_before, -momentum)
            elif u is not None:
                v.add_(u)
            u_before = u  # frees the older one before the next is made
            u, context = layer.clipped(v, context, None if gains is None else gains[k])
            noises.append(layer.synthesise(u))
            x = y - noises[-1]
        return noises

    def denoise(
        self, images: Tensor, noise: Tensor, gains: Tensor | None = None, every_layer: bool = False
    ) -> list[Tensor]:
        """Real (batch, rows, columns) with `noise` (batch, 1, 1) in; the last layer's estimate, or every one's, out."""
        rows, columns = images.shape[1:]
        padded = mirrored(images[:, None], (0, -columns % GRID, 0, -rows % GRID))
        y = (padded - local_mean(padded)) / noise[:, None].clamp(min=torch.finfo(noise.dtype).tiny)
        y = functional.pixel_unshuffle(y.clamp(-LARGEST_INPUT, LARGEST_INPUT), BLOCK)
        y = y.contiguous(memory_format=torch.channels_last)
        if runs_in_bfloat16(self, y):
            with torch.autocast("cpu", torch.bfloat16):
                noises = self(y.bfloat16(), gains)
        else:
            noises = self(y, gains)
        noises = noises if every_layer else noises[-1:]
        return [
            images - noise * functional.pixel_shuffle(each.to(y.dtype), BLOCK)[:, 0, :rows, :columns] for each in noises
        ]

    def filter_pictures(self) -> Tensor:
        """The last layer's analysis and synthesis filters, as (2, channels, rows, columns) of pixels."""
        last: PriorLayer = self.layers[-1]  # type: ignore[assignment]
        banks = [last.analysis.weight, last.synthesis.weight.transpose(0, 1).flip(2, 3)]
        return torch.stack([functional.pixel_shuffle(bank.detach(), BLOCK)[:, 0] for bank in banks])


def mirrored(images: Tensor, margins: tuple[int, int, int, int]) -> Tensor:
    """(batch, 1, rows, columns), padded by reflection, or where it is too small for that with its edges."""
    if not any(margins):
        return images
    return functional.pad(images, margins, "reflect" if max(margins) < min(images.shape[2:]) else "replicate")


def local_mean(images: Tensor) -> Tensor:
    side = 2 * MEAN_REACH + 1
    padded = mirrored(images, (MEAN_REACH,) * 4)
    return padded.unfold(2, side, 1).mean(-1).transpose(2, 3).contiguous().unfold(2, side, 1).mean(-1).transpose(2, 3)


@cache
def _cosine_frame(channels: int) -> Tensor:
    """The lowest frequencies of an overcomplete, windowed DCT, as filters on blocks with a norm of 1 together."""
    side = 3 * BLOCK
    count = math.ceil(math.sqrt(channels))
    places = torch.pi * (torch.arange(side) + 0.5) / side
    frequencies = torch.arange(count) * side / max(count, side)
    waves = torch.outer(frequencies, places).cos() * places.sin().sqrt()
    lowest = (frequencies[:, None] ** 2 + frequencies**2).flatten().argsort(stable=True)[:channels]
    filters = torch.einsum("ai,bj->abij", waves, waves).flatten(0, 1)[lowest]
    filters = filters / filters.norm(dim=(1, 2), keepdim=True)
    blocks = functional.pixel_unshuffle(filters[:, None], BLOCK)
    spectra = torch.fft.fft2(blocks, s=(16, 16)).permute(2, 3, 0, 1)
    return blocks / torch.linalg.matrix_norm(spectra, 2).max()
