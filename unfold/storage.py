"""Writes that are whole or absent, and the limit on what is held in memory."""

import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from unfold.errors import InputError


@contextmanager
def atomic_write(path: str | Path) -> Iterator[BinaryIO]:
    """Open a sibling of `path` that replaces it only once it is complete and on disk."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_bytes(path: str | Path, content: bytes) -> None:
    with atomic_write(path) as file:
        file.write(content)


def memory_limit() -> float:
    """The most bytes that one array may take: a quarter of the memory, as copies of it are made."""
    if setting := os.environ.get("UNFOLD_MAX_ARRAY_GB"):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise InputError(f"UNFOLD_MAX_ARRAY_GB is {setting!r}: set it to a number.") from None
    total = 16e9  # where the system does not tell
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 4


def check_fits(what: str, shape: Sequence[int], itemsize: int = 8) -> None:
    """Refuse an array from its shape, before any of it is allocated."""
    size, limit = math.prod(int(side) for side in shape) * itemsize, memory_limit()
    if size > limit:
        raise InputError(
            f"{what} is too large for memory: {'×'.join(map(str, shape))} needs {size / 1e9:,.3g} GB and the limit is "
            f"{limit / 1e9:.3g} GB. Make it smaller, or raise UNFOLD_MAX_ARRAY_GB."
        )
