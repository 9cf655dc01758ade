"""BART's format: complex64 in column-major order in NAME.cfl, and its dimensions as text in NAME.hdr."""

import math
from pathlib import Path

import numpy as np

from unfold.errors import InputError
from unfold.io.entries import Entries, Entry
from unfold.storage import atomic_write

DTYPE = np.dtype("<c8")


def list_cfl(path: Path) -> Entries:
    """One array, without its trailing dimensions of 1."""
    header = path.with_suffix(".hdr")
    if not header.is_file():
        raise InputError(f"{path} has no {header.name} with its dimensions: put that file beside it.")
    lines = [line.strip() for line in header.read_text(encoding="utf-8-sig", errors="replace").splitlines()]
    first = lines.index("# Dimensions") if "# Dimensions" in lines else 0
    shape = [int(side) for side in next(line for line in lines[first:] if line and line[0] != "#").split()]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    if min(shape) < 1 or math.prod(shape) * DTYPE.itemsize != path.stat().st_size:
        raise InputError(f"{path} is truncated, or {header.name} is another file's: copy the pair again.")

    def read() -> np.ndarray:
        return np.asarray(np.memmap(path, DTYPE, "r", shape=tuple(shape), order="F"))

    return {"": Entry(tuple(shape), read, mapped=read)}


def write_cfl(path: Path, array: np.ndarray) -> None:
    with atomic_write(path.with_suffix(".hdr")) as header, atomic_write(path) as file:
        file.write(array.astype(DTYPE).tobytes(order="F"))
        header.write(f"# Dimensions\n{' '.join(map(str, array.shape))}\n".encode())
