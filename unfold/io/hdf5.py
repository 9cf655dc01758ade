"""The numeric arrays of an HDF5 file, MATLAB's version 7.3 included."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfold.errors import optional
from unfold.io.entries import Entries, Entry
from unfold.storage import check_fits, memory_limit

#: MATLAB stores text, dates and other objects as integers too, under other classes than these.
NUMERIC_CLASSES = {"double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}
#: The elements of a cell or struct array that are listed.
MOST_ELEMENTS = 10_000
SPOOLED_BYTES = 2**27
_COMPLEX_FIELDS = (("real", "imag"), ("r", "i"), ("re", "im"))


def list_hdf5(path: Path) -> Entries:
    with optional("h5py", "hdf5").File(path, "r") as file:
        return dict(_walk(path, file, "", "", (), secondary=False))


def _matlab_class(node: Any) -> str | None:
    name = node.attrs.get("MATLAB_class")
    return name.decode() if isinstance(name, bytes) else name


def _walk(
    path: Path, node: Any, key: str, address: str, above: tuple[Any, ...], secondary: bool
) -> Iterator[tuple[str, Entry]]:
    """The arrays at or under a node. `address` is where HDF5 finds it, and `key` what the user calls it."""
    h5py = optional("h5py", "hdf5")
    kind = _matlab_class(node)
    if node in above or "MATLAB_object_decode" in node.attrs or kind not in (None, "struct", "cell", *NUMERIC_CLASSES):
        return
    above = (*above, node)
    if "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        yield key, Entry(shape, partial(_read_sparse, path, address, shape), secondary, int(node["jc"][-1]))
    elif isinstance(node, h5py.Group):
        for name in node:
            child = node.get(name)  # None for a broken link
            if child is not None and not name.startswith("#"):
                is_link = not isinstance(node.get(name, getlink=True), h5py.HardLink)
                yield from _walk(
                    path, child, f"{key}/{name}".lstrip("/"), f"{address}/{name}", above, secondary or is_link
                )
    elif not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
        return
    elif h5py.check_dtype(ref=node.dtype) is h5py.Reference and node.size <= MOST_ELEMENTS:
        parent, _, field = key.rpartition("/")
        is_field = kind is None and _matlab_class(node.parent) == "struct"
        for number, reference in enumerate(np.ravel(node[()]), 1):
            if reference:
                element = node.file[reference]
                name = f"{parent}/{number}/{field}" if is_field else f"{key}/{number}"
                yield from _walk(path, element, name, element.name, above, secondary=True)
    elif node.dtype.kind in "biufc" or node.dtype.names in _COMPLEX_FIELDS:
        read, mapped = (partial(reader, path, address) for reader in (_read_dense, _mapped))
        yield key, Entry(node.shape[::-1] if kind else node.shape, read, secondary, mapped=mapped)


def _values(dataset: Any, part: Any = ()) -> np.ndarray:
    array = dataset[part]
    if array.dtype.names:
        real, imaginary = array.dtype.names
        return array[real] + 1j * array[imaginary]
    return array


def _read_dense(path: Path, address: str) -> np.ndarray:
    with optional("h5py", "hdf5").File(path, "r") as file:
        node = file[address]
        return _values(node).T if _matlab_class(node) else _values(node)  # MATLAB stores its axes in reverse


def _mapped(path: Path, address: str) -> np.ndarray:
    """Values that lie in one piece are mapped where they are. Others are unpacked, a slice at a time, to a spool."""
    with optional("h5py", "hdf5").File(path, "r") as file:
        node = file[address]
        if not (node.size and node.shape):
            return _values(node)
        if node.id.get_offset() and not node.dtype.names and node.file == file:
            array = np.memmap(path, node.dtype, "r", node.id.get_offset(), node.shape)
        else:
            check_fits(f"one slice of {path}", node.shape[1:])
            step = max(1, int(min(SPOOLED_BYTES, memory_limit()) // 16 // (node.size // len(node))))
            with tempfile.TemporaryFile() as spool:
                for first in range(0, len(node), step):
                    part = _values(node, slice(first, first + step))
                    part.tofile(spool)
                spool.flush()
                array = np.memmap(spool, part.dtype, "r", shape=node.shape)
        return np.asarray(array.T if _matlab_class(node) else array)


def _read_sparse(path: Path, address: str, shape: tuple[int, int]) -> Any:
    from scipy.sparse import csc_array

    with optional("h5py", "hdf5").File(path, "r") as file:
        node = file[address]
        if "data" not in node:
            return csc_array(shape)
        matrix = csc_array((_values(node["data"]), node["ir"][()], node["jc"][()]), shape=shape)
    matrix.check_format()
    return matrix
