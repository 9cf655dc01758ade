"""The numeric arrays of a MATLAB file. A struct's field is `name/field`, and a cell's element `name/1`."""

import struct
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfold.io.entries import UNLISTED, Entries, Entry
from unfold.io.hdf5 import MOST_ELEMENTS, NUMERIC_CLASSES, list_hdf5
from unfold.storage import check_fits, memory_limit

#: The tag of a compressed variable.
COMPRESSED = 15


def list_matlab(path: Path) -> Entries:
    from scipy.io import matlab, whosmat

    if matlab.matfile_version(str(path))[0] == 2:
        return list_hdf5(path)
    sizes = _unpacked_sizes(path)
    try:
        variables = whosmat(str(path))
    except TypeError:  # SciPy cannot list a string, table or datetime, though it reads past them
        check_fits(f"listing {path}", [sum(sizes)], 1)
        return _loaded_entries(path, None)
    entries = {}
    for (name, shape, kind), size in zip(variables, sizes or [path.stat().st_size] * len(variables), strict=False):
        read = partial(_variable, path, name)
        if kind in (*NUMERIC_CLASSES, "sparse") and not name.startswith("__") and 0 not in shape:
            entries[name] = Entry(shape, read, nonzeros=size // 12 if kind == "sparse" else None)
        elif kind in ("struct", "cell") and size > memory_limit():  # its fields can only be read together
            entries[name + UNLISTED] = Entry((size // 8 + 1,), read, secondary=True)
        elif kind in ("struct", "cell"):
            entries |= _loaded_entries(path, [name])
    return entries


def _unpacked_sizes(path: Path) -> list[int]:
    """The bytes of each variable, from its tag. Version 4 has no tags."""
    sizes = []
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            inner = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8) if kind == COMPRESSED else tag
            sizes.append(struct.unpack(f"{order}II", inner)[1])
            file.seek(end)
    return sizes


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it takes every object for a duplicate of the first
        return loadmat(str(path), variable_names=names)


def _variable(path: Path, name: str) -> Any:
    return _load(path, [name])[name]


def _loaded_entries(path: Path, names: list[str] | None) -> Entries:
    """These variables, or all, have to be read to be listed."""
    variables = {name: value for name, value in _load(path, names).items() if not name.startswith("__")}
    return {key: entry for name, value in variables.items() for key, entry in _walk(name, value)}


def _walk(key: str, value: Any) -> Iterator[tuple[str, Entry]]:
    is_sparse = hasattr(value, "toarray")
    if not (is_sparse or type(value) is np.ndarray) or 0 in value.shape:  # objects are subclasses of ndarray
        return
    if value.dtype.kind in "biufc":
        yield key, Entry(value.shape, lambda: value, "/" in key, value.nnz if is_sparse else None)
    elif value.dtype.names or value.dtype.kind == "O":
        for number, element in enumerate(value.ravel(order="F")[:MOST_ELEMENTS], 1):
            prefix = key if value.dtype.names and value.size == 1 else f"{key}/{number}"
            if value.dtype.names is None:
                yield from _walk(prefix, element)
            for field in value.dtype.names or ():
                yield from _walk(f"{prefix}/{field}", element[field])
