"""Shields a call from the state of its process: PyTorch's global switches, and the threads that a fork has lost."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

import torch

from unfold import _IMPORTED_IN

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
#: Linux's flag for a process that has forked and not started another program.
PF_FORKNOEXEC = 0x40
AUTOCAST_DEVICES = ("cpu", "cuda", "mps")


@cache
def _is_forked(process: int) -> bool:
    try:
        fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
        return bool(int(fields[6]) & PF_FORKNOEXEC) or process != _IMPORTED_IN
    except (OSError, ValueError, IndexError):
        return process != _IMPORTED_IN


def _is_usual() -> bool:
    return (
        torch.get_default_dtype() == torch.float32
        and not any(map(torch.is_autocast_enabled, AUTOCAST_DEVICES))
        and torch.get_default_device().type == "cpu"
        and not _is_forked(os.getpid())
    )


def without_autocast() -> ExitStack:
    stack = ExitStack()
    for device in filter(torch.is_autocast_enabled, AUTOCAST_DEVICES):
        stack.enter_context(torch.autocast(device, enabled=False))
    return stack


def shielded(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """It runs with PyTorch's usual defaults, and in a forked process on one thread. All settings are then put back."""

    @wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if _is_usual():
            return function(*args, **kwargs)
        with without_autocast() as stack:
            if torch.get_default_device().type != "cpu":
                stack.enter_context(torch.device("cpu"))
            stack.callback(torch.set_default_dtype, torch.get_default_dtype())
            torch.set_default_dtype(torch.float32)
            if _is_forked(os.getpid()) and (threads := torch.get_num_threads()) > 1:
                stack.callback(torch.set_num_threads, threads)
                torch.set_num_threads(1)
            return function(*args, **kwargs)

    return guarded
