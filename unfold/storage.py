"""Writes that are whole or absent, and the limit on what is held in memory."""

import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from unfold.errors import InputError

#: Bytes for which it is not worth asking the system.
ALWAYS_FITS = 2**24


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


def cache_folder() -> Path:
    """Where targets are kept, and compiled kernels if the package's own folder is read-only."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111  (there may be no home)
    return Path(os.environ.get("UNFOLD_CACHE") or base / "unfold")


def gigabytes(variable: str) -> float | None:
    """The bytes that an environment variable sets, at least 1, or None if it is not set."""
    setting = os.environ.get(variable)
    try:
        return max(float(setting) * 1e9, 1) if setting else None
    except ValueError:
        raise InputError(f"{variable} is {setting!r}: set it to a number.") from None


def memory_limit() -> float:
    """The most bytes that one array may take: a quarter of the memory, as copies of it are made."""
    if limit := gigabytes("UNFOLD_MAX_ARRAY_GB"):
        return limit
    total = 16e9  # where the system does not tell
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([total, *_cgroup_limits()]) / 4


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of those above it, in versions 1 and 2."""
    groups = ["0::/", "1:memory:/"]
    with suppress(OSError):
        groups += Path("/proc/self/cgroup").read_text().splitlines()
    for line in dict.fromkeys(groups):
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (
            ("/sys/fs/cgroup/memory", "memory.limit_in_bytes") if controllers else ("/sys/fs/cgroup", "memory.max")
        )
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(ValueError, OSError):
                yield int(Path(root, folder, name).read_text())


def check_fits(what: str, shape: Sequence[int], itemsize: int = 8) -> None:
    """Refuse an array from its shape, before any of it is allocated."""
    size = math.prod(int(side) for side in shape) * itemsize
    if size < ALWAYS_FITS and "UNFOLD_MAX_ARRAY_GB" not in os.environ:
        return
    limit = memory_limit()
    if size > limit:
        raise InputError(
            f"{what} is too large for memory: {'×'.join(map(str, shape))} needs {size / 1e9:,.3g} GB and the limit is "
            f"{limit / 1e9:.3g} GB. Make it smaller, or raise UNFOLD_MAX_ARRAY_GB."
        )
