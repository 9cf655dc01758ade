"""Runs a kernel on slices of a batch, in threads.

The kernels release the GIL, so plain threads serve. Unlike an OpenMP pool, they do not spin against PyTorch's when
idle, they survive a fork, and Ctrl-C is seen between slices.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numba
from numpy import ndarray

from unfold.kernels.products import BLOCK


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "unfold")


def in_slices(kernel: Callable[..., None], batches: Sequence[ndarray], shared: Sequence[Any], threads: int) -> None:
    """Call kernel(*rows of each batch, *shared) until all rows are done."""
    count = len(batches[0])
    if count <= 8:
        return kernel(*batches, *shared)
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    slices: deque[slice] = deque()
    start = 0
    while start < count:  # ever smaller slices, so that the threads end together
        size = min(8 * BLOCK, max(1, (count - start) // (2 * threads * BLOCK)) * BLOCK, -(-count // threads))
        slices.append(slice(start, start + size))
        start += size

    def work() -> None:
        while True:
            try:
                rows = slices.popleft()
            except IndexError:
                return
            kernel(*(batch[rows] for batch in batches), *shared)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(threads, len(slices)) - 1)]
    try:
        work()
    finally:
        slices.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
