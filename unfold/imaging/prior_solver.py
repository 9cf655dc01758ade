"""Runs the prior behind an operator, with a progress bar, and for a large image in tiles that fade into each other."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise, product
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.errors import InputError
from unfold.imaging.devices import Checkpoint, device_for, placed, shipped_on
from unfold.imaging.noise import noise_in_image
from unfold.imaging.noise_model import noise_of
from unfold.networks.consistency import Consistency
from unfold.networks.conv_lfista import ConvLFISTA
from unfold.priors.tiles import counted_by
from unfold.problems import Operator
from unfold.problems.restoration import Restoration

#: The side of a tile of the outer iterations, in pixels, before its margins.
TILE = 1024
#: A bar appears after this many seconds.
PATIENCE = 3
#: Noise under this share of an image's contrast cannot be told from its texture, through an operator.
LEAST_NOISE = 0.06
MOSTLY_MEASURED = 0.55


def prior_of(checkpoint: Checkpoint, given: Any = None) -> ConvLFISTA:
    """On the device for what is `given`."""
    device = device_for(given)
    network = shipped_on("image_prior", device) if checkpoint is None else placed(checkpoint, device)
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


def through(prior: ConvLFISTA, operator: Operator, b: Tensor, noise: float) -> Tensor:
    """The image behind one signal, of about size 1."""
    device = next(prior.parameters()).device
    (x,) = deque(prior.on(Restoration(operator, noise)).iterates(b[None].to(device), guarded=False), maxlen=1)
    return x[0].cpu()


def with_found_noise(prior: ConvLFISTA, operator: Operator, b: Tensor) -> tuple[Tensor, float]:
    """`through`, first as if there were no noise. Any that there is then shows in the image, and is measured there."""
    x = through(prior, operator, b, 0.0)
    data = Consistency.of(operator.like(x), torch.zeros_like(x)[None])
    # The share of the image's directions that are measured. Only those take noise in.
    measured = min(1.0, max(data.coverage, torch.count_nonzero(b).item() / x.numel()))
    # Where little is measured, the errors of filling in look like correlated noise.
    level = max(noise_in_image(x), noise_of(x[None], 0.0).levels[0] if measured > MOSTLY_MEASURED else 0)
    in_image = level / math.sqrt(measured)
    if in_image <= LEAST_NOISE * x.std().item():
        return x, 0.0
    noise = in_image * math.sqrt(data.squared_norm * data.coverage / measured)
    return through(prior, operator, b, noise), noise


def _spans(length: int, tile: int, margin: int) -> list[slice]:
    count = 1 if length <= tile + 2 * margin else math.ceil(length / tile)
    ends = [length * index // count for index in range(count + 1)]
    return [slice(max(start - margin, 0), min(end + margin, length)) for start, end in pairwise(ends)]


def _fade(span: slice, length: int, margin: int, zoom: int) -> Tensor:
    """Weights that rise over the middle half of each overlap, and sum to 1 with the neighbour's."""
    places = (torch.arange(span.start * zoom, span.stop * zoom) + 0.5) / zoom
    rising = ((places - span.start) / margin - 0.5).clamp(0, 1) if span.start else torch.ones(len(places))
    return rising * (((span.stop - places) / margin - 0.5).clamp(0, 1) if span.stop < length else 1)


def in_faded_tiles(
    restore: Callable[[slice, slice], Tensor], shape: tuple[int, ...], margin: int, zoom: int = 1
) -> Tensor:
    """The image whose parts are restore(rows, columns). `shape` and `margin` count cells of zoom×zoom pixels."""
    tile = max(TILE // zoom, 4 * margin)
    image = None
    for rows, columns in product(*(_spans(length, tile, margin) for length in shape)):
        part = restore(rows, columns)
        image = part.new_zeros(shape[0] * zoom, shape[1] * zoom) if image is None else image
        weights = torch.outer(_fade(rows, shape[0], margin, zoom), _fade(columns, shape[1], margin, zoom))
        image[rows.start * zoom : rows.stop * zoom, columns.start * zoom : columns.stop * zoom] += weights * part
    assert image is not None
    return image
