"""Tells from the shapes whether a file has its items in rows or in columns."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfold.errors import InputError, check_choice
from unfold.io.axes import are_same, describe
from unfold.io.files import axis_of, read_array
from unfold.problems.fourier import has_count_last
from unfold.tensors import as_tensor


def name_of(source: Any, role: str) -> str:
    return str(source) if isinstance(source, str | Path) else f"the {role}"


def read_tensor(source: Any, role: str) -> Tensor:
    """A finite tensor from a file, or from an array that is already in memory."""
    return as_tensor(read_array(source) if isinstance(source, str | Path) else source, name_of(source, role)).cpu()


def layout_of(source: Any, layout: str) -> str:
    """The user's layout, or the one that a table's axis tells."""
    check_choice("data.layout", layout, "auto", "rows", "columns")
    axis = axis_of(source) if layout == "auto" else None
    return layout if axis is None else "columns" if axis.is_column else "rows"


def check_same_axis(expected: Any, owner: str, source: Any) -> None:
    """Refuse a file whose axis is not the `expected` values, which are the `owner`'s."""
    axis = None if expected is None else axis_of(source)
    if axis is not None and not are_same(np.asarray(expected), axis.values):
        raise InputError(
            f"the axis of {source} ({describe(axis.values)}) is not that of {owner} "
            f"({describe(np.asarray(expected))}): resample one to the other's."
        )


def as_items(array: np.ndarray, shape: tuple[int, ...], layout: str, name: str) -> np.ndarray:
    """A view of `array` as (..., *shape). With layout "columns", the items' own axes come first in it."""
    check_choice("data.layout", layout, "auto", "rows", "columns")
    leading = array.ndim - len(shape)
    if array.shape == shape:
        return array
    in_rows = leading > 0 and array.shape[leading:] == shape
    in_columns = leading > 0 and array.shape[: len(shape)] == shape
    if in_rows and in_columns and layout == "auto":
        warnings.warn(
            f"{name} fits both ways, and is read as rows: set data.layout=columns to change that.", stacklevel=2
        )
    if in_rows and not (in_columns and layout == "columns"):
        return array
    if in_columns:
        return np.moveaxis(array, range(len(shape)), range(leading, array.ndim))
    have = "×".join(map(str, array.shape))
    need = "×".join(map(str, shape))
    raise InputError(
        f"{name} has shape {have}, but each item must have {need} entries: check that it fits the operator."
    )


def as_rows(array: np.ndarray, shape: tuple[int, ...], layout: str, name: str) -> np.ndarray:
    """`as_items`, as (count, *shape)."""
    return as_items(array, shape, layout, name).reshape(-1, *shape)


def signal_rows(array: np.ndarray, layout: str, source: Any) -> np.ndarray:
    """Signals as (count, m), where no dictionary tells m. There are taken to be more of them than they have entries."""
    name = name_of(source, "signals")
    if array.ndim < 2:
        raise InputError(f"{name} has shape {array.shape}: give many signals, as a matrix.")
    layout = layout_of(source, layout)
    if layout == "auto" and array.ndim == 2 and array.shape[0] < array.shape[1] and isinstance(source, str | Path):
        warnings.warn(f"{name} is wide, and is read as columns: set data.layout=rows to change that.", stacklevel=2)
        layout = "columns"
    return array.reshape(len(array), -1).T if layout == "columns" else array.reshape(-1, array.shape[-1])


def read_filters(source: Any) -> Tensor:
    """A stack of filters, with the count first. MATLAB and SPORCO save it last."""
    filters = read_tensor(source, "filters")
    if has_count_last(filters.shape):
        count = filters.shape[-1]
        warnings.warn(f"{name_of(source, 'filters')} is read as {count} filters, with the count last.", stacklevel=2)
        return filters.movedim(-1, 0)
    return filters


def read_rows(source: Any, shape: tuple[int, ...], layout: str, role: str) -> Tensor:
    name = name_of(source, role)
    return as_tensor(as_rows(read_tensor(source, role).numpy(), shape, layout_of(source, layout), name), name)


def read_dictionary(source: Any, signals: Any = None) -> Tensor:
    """The m×n dictionary. One that was saved as n×m is recognised where only that fits the signals."""
    matrix = read_tensor(source, "dictionary")
    name = name_of(source, "dictionary")
    if matrix.dim() != 2:
        raise InputError(f"{name} has shape {tuple(matrix.shape)}: a dictionary must be an m×n matrix.")
    if (axis := axis_of(source)) is not None:
        check_same_axis(axis.values, name, signals)
        return matrix if axis.is_column else matrix.T
    if signals is not None and matrix.shape[0] > matrix.shape[1]:
        sides = np.shape(read_array(signals, mapped=True) if isinstance(signals, str | Path) else signals)
        if matrix.shape[0] not in sides and matrix.shape[1] in sides:
            warnings.warn(f"{name} fits the signals only with its atoms in rows, and is read so.", stacklevel=2)
            return matrix.T
    return matrix
