"""The signals that a dictionary is learned from. Only a batch of them is in memory at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError

#: The most signals that are held out, and the least that must be given for a tenth of them to be.
HELD_OUT, LEAST_TO_SPLIT = 2000, 1000
CHUNK_ENTRIES = 2**22


class Pool(NamedTuple):
    #: Takes a generator and a count, and gives that many training signals, or all if there are fewer.
    draw: Callable[[np.random.Generator, int], np.ndarray]
    #: Signals to be scored on. Where there are too few to spare any, they are the training signals.
    held_out: np.ndarray


def pool_of_rows(rows: np.ndarray, name: str, seed: int) -> Pool:
    """`rows` may be a mapped file."""
    if rows.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {rows.dtype}: give real numbers to learn a dictionary from.")
    chunk = max(1, CHUNK_ENTRIES // max(rows.shape[1], 1))
    peaks = np.zeros(len(rows))
    for first in range(0, len(rows), chunk):
        peaks[first : first + chunk] = abs(rows[first : first + chunk].astype(float)).max(1, initial=0)
    if not np.isfinite(peaks).all():
        raise InputError(f"{name}: NaN or infinite value in signal {np.isfinite(peaks).argmin() + 1}. Remove it.")
    if not peaks.any():
        raise InputError(f"{name}: there is no signal that is not zero. Give other signals.")
    order = np.random.default_rng([seed, 1]).permutation(np.flatnonzero(peaks))
    spared = min(HELD_OUT, len(order) // 10) if len(order) >= LEAST_TO_SPLIT else 0
    training = order[spared:]

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        chosen = rng.choice(len(training), min(count, len(training)), replace=False)
        return np.ascontiguousarray(rows[training[chosen]], float)

    return Pool(draw, np.ascontiguousarray(rows[order[: spared or None]], float))


def pool_of_patches(images: list[np.ndarray], side: int, seed: int) -> Pool:
    """Square patches without their means, at a length of 1. Flat ones are left out."""
    windows = [np.lib.stride_tricks.sliding_window_view(image, (side, side)) for image in images]
    sizes = np.array([view.shape[:2] for view in windows])
    chances = sizes.prod(1) / sizes.prod(1).sum()

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        chosen = rng.choice(len(windows), count, p=chances)
        corners = rng.integers(sizes[chosen]).tolist()
        patches = np.array([windows[i][top, left] for i, (top, left) in zip(chosen, corners, strict=True)], float)
        patches = patches.reshape(count, -1)
        patches -= patches.mean(1, keepdims=True)
        lengths = np.linalg.norm(patches, axis=1)
        kept = lengths > 1e-6
        return patches[kept] / lengths[kept, None]

    held_out = draw(np.random.default_rng([seed, 1]), HELD_OUT)
    if len(held_out) < HELD_OUT // 50:
        raise InputError("the images are flat almost everywhere: give images with some detail.")
    return Pool(draw, held_out)
