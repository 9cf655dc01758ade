"""Runs the prior behind an operator, with a progress bar, and for a large image in tiles that fade into each other."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.errors import InputError
from unfold.imaging.devices import Checkpoint, device_for, placed
from unfold.networks.consistency import Consistency, kind_of
from unfold.networks.conv_lfista import ITERATIONS, ConvLFISTA
from unfold.networks.saving import shipped_on
from unfold.priors.tiles import blended, counted_by, expect_more, spans
from unfold.problems import Operator
from unfold.problems.restoration import Restoration

#: The side of a tile of the outer iterations, in pixels, before its margins.
TILE = 1024
#: A bar appears after this many seconds.
PATIENCE = 3


def prior_of(checkpoint: Checkpoint, given: Any = None) -> ConvLFISTA:
    """On the device for what is `given`."""
    device = device_for(given)
    network = shipped_on("image_prior_2", device) if checkpoint is None else placed(checkpoint, device)
    if not isinstance(network, ConvLFISTA):
        raise InputError(f"the checkpoint is a {network.name}, not a prior for images: give a conv_lfista, or none.")
    return network


@contextmanager
def progress(pixels: int) -> Iterator[None]:
    """No gradients, and a bar for a job that filters about this many pixels in all."""
    layout = "{l_bar}{bar}| {elapsed}<{remaining}"
    with (
        tqdm(total=pixels, desc="Restoring", delay=PATIENCE, leave=False, bar_format=layout) as bar,
        counted_by(bar),
        torch.no_grad(),
    ):
        yield


def one_by_one(images: Tensor) -> Iterable[Tensor]:
    """With a bar for reading the noise of a stack."""
    return tqdm(images, "Reading the noise", delay=PATIENCE, leave=False, disable=len(images) == 1)


def through(prior: ConvLFISTA, operator: Operator, b: Tensor, noise: float) -> Tensor:
    """The image behind one signal, of about size 1."""
    device = next(prior.parameters()).device
    (x,) = deque(prior.on(Restoration(operator, noise)).iterates(b[None].to(device), guarded=False), maxlen=1)
    return x[0].cpu()


def trial(prior: ConvLFISTA, operator: Operator, b: Tensor, noise: float = 0.0) -> Tensor:
    """A reconstruction that is not the last, for which the bar makes room."""
    expect_more(ITERATIONS[kind_of(operator)] * math.prod(operator.input_shape))
    return through(prior, operator, b, noise)


def consistency_of(operator: Operator, b: Tensor) -> Consistency:
    return Consistency.of(operator.like(b), Restoration(operator).zeros(b[None]))


def in_faded_tiles(
    restore: Callable[[slice, slice], Tensor], shape: tuple[int, ...], margin: int, zoom: int = 1
) -> Tensor:
    """The image whose parts are restore(rows, columns). `shape` and `margin` count cells of zoom×zoom pixels."""
    rows, columns = (spans(length, max(TILE // zoom, 4 * margin), margin, True, zoom) for length in shape)
    return blended(lambda seen: (restore(seen, column.seen) for column in columns), rows, columns, zoom)
