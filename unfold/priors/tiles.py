"""Runs a local filter on a large image tile by tile, so that memory stays bounded and data stay in the cache."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from itertools import pairwise, product

import torch
from torch import Tensor
from tqdm import tqdm

from unfold.priors.denoiser import GRID

#: A tile's side, at most. It also sees MARGIN pixels around it, beyond which the prior's influence is negligible.
TILE, MARGIN = 384, 32

_bar: ContextVar[tqdm | None] = ContextVar("bar", default=None)


@contextmanager
def counted_by(bar: tqdm) -> Iterator[None]:
    """Meanwhile, `bar` advances by the pixels that are filtered."""
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)


def _stretches(length: int) -> list[tuple[int, int]]:
    """Equal parts that start on the prior's grid."""
    count = 1 if length <= TILE + 2 * MARGIN else math.ceil(length / TILE)
    step = GRID * math.ceil(length / count / GRID)
    return list(pairwise([*range(0, length, step), length]))


@cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back, beyond twice the largest block that it has seen freed, up to 32 MB.

    Each layer would then fault its pages in again, which takes a third of the time. This block is never touched.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def in_tiles(apply: Callable[[Tensor], Tensor], images: Tensor, margin: int = MARGIN) -> Tensor:
    """apply(images), for (batch, rows, columns)."""
    _keep_freed_memory()
    result = torch.empty_like(images)
    for (top, bottom), (left, right) in product(*map(_stretches, images.shape[1:])):
        above = min(top, margin)
        before = min(left, margin)
        tile = apply(images[:, top - above : bottom + margin, left - before : right + margin])
        result[:, top:bottom, left:right] = tile[:, above : above + bottom - top, before : before + right - left]
        if (bar := _bar.get()) is not None:
            pixels = len(images) * (bottom - top) * (right - left)
            bar.update(min(pixels, bar.total - bar.n))  # the total leaves out margins
    return result
