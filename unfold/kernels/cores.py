"""Starts a kernel's helper threads off their caller's core.

After a pause, Linux may wake a thread on the core of the one that woke it, and leave it there for 10 ms while another
core idles. That is as long as a thousand signals take.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


class Placement:
    """Made by the calling thread, before it wakes its helpers."""

    def __init__(self) -> None:
        self.caller, self.core = threading.get_ident(), _LIBC.sched_getcpu() if _LIBC else None

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Meanwhile the caller keeps to its core, and a helper to the others that it is allowed."""
        if _LIBC is None:
            yield
            return
        allowed, is_caller = os.sched_getaffinity(0), threading.get_ident() == self.caller
        try:
            _allow((allowed & {self.core} if is_caller else allowed - {self.core}) or allowed)
            if is_caller:
                _LIBC.sched_yield()  # a helper that waits for this core has to run before it can leave
            yield
        finally:
            _allow(allowed)


def _allow(cores: set[int]) -> None:
    with suppress(OSError):  # a sandbox may forbid it
        os.sched_setaffinity(0, cores)
