"""Keeps unfold from hanging in a forked process, where PyTorch's OpenMP threads no longer exist."""

import os
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import torch

from unfold import _IMPORTED_IN

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: Linux's flag for a process that has forked and not started another program.
PF_FORKNOEXEC = 0x40


@cache
def _is_forked(process: int) -> bool:
    try:
        fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
        return bool(int(fields[6]) & PF_FORKNOEXEC) or process != _IMPORTED_IN
    except (OSError, ValueError, IndexError):
        return process != _IMPORTED_IN


def fork_safe(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """In a forked process, the function runs on one thread. The setting is then put back."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not _is_forked(os.getpid()) or (threads := torch.get_num_threads()) == 1:
            return function(*args, **kwargs)
        try:
            torch.set_num_threads(1)
            return function(*args, **kwargs)
        finally:
            torch.set_num_threads(threads)

    return guarded
