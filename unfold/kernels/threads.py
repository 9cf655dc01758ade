"""Runs a kernel on slices of a batch, in threads. The kernels release the GIL, and Ctrl-C is seen between slices.

After each operation, PyTorch's OpenMP threads spin for milliseconds, which is as long as a kernel runs. A second
pool would fight them for the cores, so the work goes to those same threads where they can be reached. After a pause
they sleep, and one that wakes on the caller's core spins against it for up to 20 ms, so new threads serve then.
"""

import _thread
import ctypes
import math
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
from numpy import ndarray

from unfold.kernels.compiling import announced
from unfold.kernels.products import block_size

#: The most signals and blocks in one slice, which bound the wait for Ctrl-C.
LARGEST_SLICE, MOST_BLOCKS = 256, 8
#: After so many seconds without work, new threads serve for so many.
PAUSE, SETTLING = 0.03, 0.2

_Body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
#: The kernels, with their signals' type, that have been loaded or compiled.
_ready: set[tuple[Any, Any]] = set()


@cache
def _openmp() -> Any:
    """The OpenMP runtime that PyTorch is linked with, if it has GCC's entry points."""
    try:
        runtime = ctypes.CDLL(sys.modules["torch._C"].__file__)
        runtime.GOMP_parallel_start.argtypes = [_Body, ctypes.c_void_p, ctypes.c_uint]
        runtime.GOMP_parallel_start.restype = None
        runtime.GOMP_parallel_end.restype = None
    except (KeyError, OSError, AttributeError):
        return None
    return runtime


class _Pauses:
    """Tells whether work has only just begun again."""

    def __init__(self) -> None:
        self.last_end = self.over_at = -math.inf

    def is_recent(self) -> bool:
        now = time.monotonic()
        if now - self.last_end > PAUSE:
            self.over_at = now + SETTLING
        return now < self.over_at


_pauses = _Pauses()


def _with_new_threads(own_work: Callable[[], None], helpers_work: Callable[[Any], None], threads: int) -> None:
    """The caller waits for none to start, as `threading` would. One that comes too late finds nothing to do."""

    def help_out(lock: Any) -> None:
        with lock:
            helpers_work(None)

    locks = [_thread.allocate_lock() for _ in range(threads - 1)]
    try:
        for lock in locks:
            _thread.start_new_thread(help_out, (lock,))
        own_work()
    finally:
        for lock in locks:
            with lock:
                pass


def _with_openmp(own_work: Callable[[], None], helpers_work: Callable[[Any], None], threads: int) -> None:
    """Only helpers enter Python through C. A signal's exception, which the caller alone gets, would be lost there."""
    start = _openmp().GOMP_parallel_start
    wait = _openmp().GOMP_parallel_end
    body = _Body(helpers_work)
    try:  # Python looks for signals only after a call, so neither of the pair runs without the other
        start(body, None, threads)
        own_work()
    finally:
        wait()


def _slices(first: int, count: int, block: int, threads: int) -> deque[slice]:
    """Ever smaller slices, so that the threads end together."""
    slices: deque[slice] = deque()
    fair_share = -(-count // threads)
    while first < count:
        blocks = max(1, (count - first) // (2 * threads * block))
        size = min(LARGEST_SLICE, MOST_BLOCKS * block, blocks * block, fair_share)
        slices.append(slice(first, first + size))
        first += size
    return slices


def in_slices(
    kernel: Callable[..., None], batches: Sequence[ndarray], shared: Sequence[Any], threads: int, block: int = 0
) -> None:
    """Call kernel(*rows of each batch, *shared) until all rows are done. It works on `block` rows at a time."""
    count = len(batches[0])
    first = 0
    if count and (kernel, batches[0].dtype) not in _ready and hasattr(kernel, "signatures"):
        with announced():  # in the caller's thread, where Ctrl-C can stop the compiler
            kernel(*(batch[:1] for batch in batches), *shared)
        _ready.add((kernel, batches[0].dtype))
        first = 1
    elif count == 1:
        return kernel(*batches, *shared)
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    width = max(batch.shape[-1] if batch.ndim > 1 else 1 for batch in batches)
    slices = _slices(first, count, block or block_size(width), threads)
    errors: list[BaseException] = []

    def work() -> None:
        try:
            while True:
                try:
                    rows = slices.popleft()
                except IndexError:
                    return
                kernel(*(batch[rows] for batch in batches), *shared)
        finally:
            slices.clear()  # after an error, the other threads stop too

    def help_out(_: Any) -> None:
        try:
            work()
        except BaseException as error:  # it cannot pass through C, so the caller raises it
            errors.append(error)

    if min(threads, len(slices)) <= 1:
        return work()
    with_helpers = _with_new_threads if _pauses.is_recent() or _openmp() is None else _with_openmp
    with_helpers(work, help_out, min(threads, len(slices)))
    _pauses.last_end = time.monotonic()
    if errors:
        raise errors[0]
