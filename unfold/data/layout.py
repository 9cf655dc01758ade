"""Tells from the shapes whether a file has its items in rows or in columns."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfold.data.files import read_array
from unfold.errors import InputError, check_choice
from unfold.tensors import as_tensor


def name_of(source: Any, role: str) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {role}"


def read_tensor(source: Any, role: str) -> Tensor:
    """A finite tensor from a file, or from an array that is already in memory."""
    return as_tensor(read_array(source) if isinstance(source, str | Path) else source, name_of(source, role)).cpu()


def as_rows(array: np.ndarray, shape: tuple[int, ...], layout: str, name: str) -> np.ndarray:
    """A view of `array` as (count, *shape). With layout "columns", the last axis counts the items."""
    check_choice("data.layout", layout, "auto", "rows", "columns")
    if array.shape == shape:
        return array[None]
    in_rows, in_columns = array.shape[1:] == shape, array.shape[:-1] == shape
    if in_rows and in_columns and layout == "auto":
        warnings.warn(
            f"{name} fits both ways, and is read as rows: set data.layout=columns to change that.", stacklevel=2
        )
    if in_rows and not (in_columns and layout == "columns"):
        return array
    if in_columns:
        return np.moveaxis(array, -1, 0)
    have, need = "×".join(map(str, array.shape)), "×".join(map(str, shape))
    raise InputError(
        f"{name} has shape {have}, but each item must have {need} entries: check that it fits the operator."
    )


def read_rows(source: Any, shape: tuple[int, ...], layout: str, role: str) -> Tensor:
    name = name_of(source, role)
    return as_tensor(as_rows(read_tensor(source, role).numpy(), shape, layout, name), name)


def read_dictionary(source: Any, signals: Any = None) -> Tensor:
    """The m×n dictionary. One that was saved as n×m is recognised where only that fits the signals."""
    matrix, name = read_tensor(source, "dictionary"), name_of(source, "dictionary")
    if matrix.dim() != 2:
        raise InputError(f"{name} has shape {tuple(matrix.shape)}: a dictionary must be an m×n matrix.")
    if signals is not None and matrix.shape[0] > matrix.shape[1]:
        sides = np.shape(read_array(signals, mapped=True) if isinstance(signals, str | Path) else signals)
        if matrix.shape[0] not in sides and matrix.shape[1] in sides:
            warnings.warn(f"{name} fits the signals only with its atoms in rows, and is read so.", stacklevel=2)
            return matrix.T
    return matrix
