"""The numeric arrays of a MATLAB file. A struct's field is `name/field`, and a cell's element `name/1`."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfold.io.entries import Entries, Entry
from unfold.io.hdf5 import MOST_ELEMENTS, NUMERIC_CLASSES, list_hdf5
from unfold.storage import check_fits


def list_matlab(path: Path) -> Entries:
    from scipy.io import matlab, whosmat

    if matlab.matfile_version(str(path))[0] == 2:
        return list_hdf5(path)
    try:
        variables = whosmat(str(path))
    except TypeError:  # SciPy cannot list a string, table or datetime, though it reads past them
        return _loaded_entries(path, None)
    entries = {
        name: Entry(shape, partial(_variable, path, name))
        for name, shape, kind in variables
        if kind in (*NUMERIC_CLASSES, "sparse") and not name.startswith("__") and 0 not in shape
    }
    containers = [name for name, _, kind in variables if kind in ("struct", "cell")]
    return entries | (_loaded_entries(path, containers) if containers else {})


def _load(path: Path, names: list[str] | None) -> dict[str, Any]:
    from scipy.io import loadmat

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it takes every object for a duplicate of the first
        return loadmat(str(path), variable_names=names)


def _variable(path: Path, name: str) -> Any:
    return _load(path, [name])[name]


def _loaded_entries(path: Path, names: list[str] | None) -> Entries:
    """These variables, or all, have to be read to be listed."""
    check_fits(f"listing {path}", [path.stat().st_size], 1)
    variables = {name: value for name, value in _load(path, names).items() if not name.startswith("__")}
    return {key: entry for name, value in variables.items() for key, entry in _walk(name, value)}


def _walk(key: str, value: Any) -> Iterator[tuple[str, Entry]]:
    is_sparse = hasattr(value, "toarray")
    if not (is_sparse or type(value) is np.ndarray) or 0 in value.shape:  # objects are subclasses of ndarray
        return
    if value.dtype.kind in "biufc":
        yield key, Entry(value.shape, lambda: value, secondary="/" in key)
    elif value.dtype.names or value.dtype.kind == "O":
        for number, element in enumerate(value.ravel(order="F")[:MOST_ELEMENTS], 1):
            prefix = key if value.dtype.names and value.size == 1 else f"{key}/{number}"
            if value.dtype.names is None:
                yield from _walk(prefix, element)
            for field in value.dtype.names or ():
                yield from _walk(f"{prefix}/{field}", element[field])
