"""Runs a kernel on slices of a batch, in threads. The kernels release the GIL, and Ctrl-C is seen between slices.

After each operation, PyTorch's OpenMP threads spin for milliseconds, which is as long as a kernel runs. A second
pool would fight them for the cores, so the work goes to those same threads where they can be reached.
"""

import ctypes
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import Any

import numba
from numpy import ndarray

from unfold.kernels.cores import Placement
from unfold.kernels.products import block_size

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@cache
def _openmp() -> Any:
    """The entry point that GCC compiles `#pragma omp parallel` to, in the runtime that PyTorch is linked with."""
    try:
        parallel = ctypes.CDLL(sys.modules["torch._C"].__file__).GOMP_parallel
    except (KeyError, OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = [_Body, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint], None
    return parallel


def _in_each_thread(work: Callable[[Any], None], threads: int) -> None:
    if threads <= 1:
        work(None)
    elif _openmp() is not None and os.getpid() == _FIRST_PROCESS:  # OpenMP's threads do not survive a fork
        _openmp()(_Body(work), None, threads, 0)
    else:
        with ThreadPoolExecutor(threads - 1) as pool:
            pool.map(work, range(threads - 1))
            work(None)


def in_slices(kernel: Callable[..., None], batches: Sequence[ndarray], shared: Sequence[Any], threads: int) -> None:
    """Call kernel(*rows of each batch, *shared) until all rows are done."""
    count = len(batches[0])
    if count == 1:
        return kernel(*batches, *shared)
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    slices: deque[slice] = deque()
    errors: list[BaseException] = []
    start, block = 0, block_size(max(batch.shape[-1] if batch.ndim > 1 else 1 for batch in batches))
    while start < count:  # ever smaller slices, so that the threads end together
        size = min(256, max(1, (count - start) // (2 * threads * block)) * block, -(-count // threads))
        slices.append(slice(start, start + size))
        start += size

    def take() -> slice | None:
        try:
            return slices.popleft()
        except IndexError:
            return None

    def run(most: int | None) -> None:
        for rows in islice(iter(take, None), most):
            kernel(*(batch[rows] for batch in batches), *shared)

    def work(_: Any) -> None:
        try:
            if threads > 1:
                with placement.apart():  # only at first, so that a busy machine can still move them
                    run(1)
            run(None)
        except BaseException as error:  # it cannot pass through C, so it is raised again below
            errors.append(error)
            slices.clear()

    threads, placement = min(threads, len(slices)), Placement()
    _in_each_thread(work, threads)
    if errors:
        raise errors[0]
