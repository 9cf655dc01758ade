"""The last stage in training the blind denoiser. It needs PyTorch 2.9, for Muon."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from unfold.datasets.camera import Camera
from unfold.priors.pyramid import Pyramid

#: The sides of the crops, and how many of each a step sees. In small ones the coarsest scale is all border.
CROPS = {96: 18, 144: 8}
#: The learning rate, as a share of a layer's spread of weights, since those differ tenfold.
RATE, LEAST_SPREAD = 4.3e-3, 0.02
WARM_UP, AVERAGED_STEPS = 100, 500


def as_matrix(filters: Tensor) -> Tensor:
    """A view, since the channels come last."""
    return filters.permute(0, 2, 3, 1).view(len(filters), -1)


def with_rates(tensors: list[Tensor], share: float = 1) -> list[dict]:
    return [{"params": [each], "lr": share * RATE * max(each.std().item(), LEAST_SPREAD)} for each in tensors]


def losses(pyramid: Pyramid, sources: list[Camera], rng: np.random.Generator) -> Iterator[Tensor]:
    """The logarithm keeps a few crops whose texture no one could tell from noise from leading."""
    for source in sources:
        crops = source.case(source.problem(1), "train", rng, CROPS[source.size]).samples
        yield (crops.weight * (pyramid(crops.b) - crops.truth).square().mean((1, 2, 3))).log1p().mean()


def refine(pyramid: Pyramid, data: dict, steps: int) -> None:
    """In place. `data` has the keys of `Camera`."""
    sources = [Camera(**data, size=size) for size in CROPS]
    pyramid.train().requires_grad_(True).to(memory_format=torch.channels_last)
    named = dict(pyramid.named_parameters())
    inner = [named.pop(name) for name in [*named] if name.endswith("weight") and not name.startswith(("entry", "exit"))]
    matrices = [as_matrix(filters.data) for filters in inner]
    muon = torch.optim.Muon(with_rates(matrices), weight_decay=0.01, adjust_lr_fn="match_rms_adamw")
    adam = torch.optim.Adam(with_rates([*named.values()], 0.4), betas=(0.9, 0.99))
    schedules = [
        torch.optim.lr_scheduler.LambdaLR(each, lambda step: min((step + 1) / WARM_UP, 1 - step / steps))
        for each in (muon, adam)
    ]
    average = AveragedModel(pyramid, multi_avg_fn=get_ema_multi_avg_fn(1 - 1 / AVERAGED_STEPS))
    rng = np.random.default_rng(0)
    for _ in range(steps):
        pyramid.zero_grad()
        sum(losses(pyramid, sources, rng)).backward()
        nn.utils.clip_grad_norm_(pyramid.parameters(), 1.0)
        for matrix, filters in zip(matrices, inner, strict=True):
            matrix.grad = as_matrix(filters.grad)
        for each in (muon, adam, *schedules):
            each.step()
        average.update_parameters(pyramid)
    pyramid.load_state_dict(average.module.state_dict())
    pyramid.eval()
