"""Tells from the shapes whether a file has its items in rows or in columns."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unfold.errors import InputError, check_choice
from unfold.io.axes import are_same, describe
from unfold.io.files import axis_of, locate, read_array, table_of
from unfold.io.names import Labels, in_order, names_of, shared
from unfold.io.tables import Names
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


def as_items(array: Any, shape: tuple[int, ...], layout: str, name: str) -> Any:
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
        return (
            array.T
            if (leading, array.ndim) == (1, 2)
            else np.moveaxis(array, range(len(shape)), range(leading, array.ndim))
        )
    if isinstance(array, np.ndarray) and (refolded := _refolded(array, shape, name)) is not None:
        return refolded
    have = "×".join(map(str, array.shape))
    need = "×".join(map(str, shape))
    raise InputError(
        f"{name} has shape {have}, but each item must have {need} entries: check that it fits the operator."
    )


def _folded_axes(sides: tuple[int, ...], size: int) -> int:
    """How many of the last axes hold `size` entries together, or 0."""
    return next((count for count in range(1, len(sides) + 1) if math.prod(sides[-count:]) == size), 0)


def _refolded(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray | None:
    """Items that are only transposed, or that have to be flattened or unflattened, as their own program would."""
    array = array.squeeze()
    count = _folded_axes(array.shape, math.prod(shape))
    if not count:
        return None
    own = array.shape[-count:]
    if own == tuple(side for side in shape if side > 1):
        return array.reshape(*array.shape[:-count], *shape)
    if count == 2 and own[::-1] == shape:
        warnings.warn(f"{name} fits only transposed, and is read so.", stacklevel=3)
        return array.swapaxes(-1, -2)
    if count > 1 and len(shape) > 1:
        return None
    is_matlab = locate(name).path.suffix.lower() == ".mat"
    order = "column by column, as MATLAB does" if is_matlab else "row by row"
    warnings.warn(f"{name} is reshaped to items of {'×'.join(map(str, shape))}, {order}.", stacklevel=3)
    return array.reshape(*array.shape[:-count], *shape, order="F" if is_matlab else "C")


def named_items(
    array: Any, source: Any, shape: tuple[int, ...], layout: str, role: str, entries: Labels
) -> tuple[Any, Labels]:
    """`as_items`, with each item's entries in the order of the dictionary's names, and the items' own names."""
    names = names_of(source)
    layout = layout_of(source, layout)
    if names == Names() or len(shape) != 1:
        return as_items(array, shape, layout, name_of(source, role)), None
    in_rows, in_columns = shared(names.columns, entries), shared(names.rows, entries)
    if in_rows == in_columns:
        items = as_items(array, shape, layout, str(source))
        in_columns = items is not array
        if items.shape != (array.T if in_columns else array).shape:
            return items, None
    else:
        in_columns = in_columns > in_rows
    array, names = (array.T, names.transposed) if in_columns else (array, names)
    array = in_order(array, 1, names.columns, entries, source, "the dictionary")
    return as_items(array, shape, "rows", str(source)), names.rows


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


def read_rows(source: Any, shape: tuple[int, ...], layout: str, role: str, entries: Labels = None) -> Tensor:
    return read_named_rows(source, shape, layout, role, entries)[0]


def read_named_rows(
    source: Any, shape: tuple[int, ...], layout: str, role: str, entries: Labels
) -> tuple[Tensor, Labels]:
    items, names = named_items(read_tensor(source, role).numpy(), source, shape, layout, role, entries)
    return as_tensor(items.reshape(-1, *shape), name_of(source, role)), names


def read_matrix(source: Any, role: str) -> Any:
    """As `read_tensor`, but a large sparse matrix stays one."""
    array = read_array(source, sparse=True) if isinstance(source, str | Path) else source
    return array if hasattr(array, "tocsr") and array is not source else as_tensor(array, name_of(source, role)).cpu()


def read_dictionary(source: Any, signals: Any = None) -> Any:
    """The m×n dictionary. One that was saved as n×m is recognised where only that fits the signals."""
    matrix = read_matrix(source, "dictionary")
    name = name_of(source, "dictionary")
    if matrix.ndim != 2:
        raise InputError(f"{name} has shape {tuple(matrix.shape)}: a dictionary must be an m×n matrix.")
    if (axis := axis_of(source)) is not None:
        check_same_axis(axis.values, name, signals)
    if not _has_atoms_in_rows(source, tuple(matrix.shape), signals):
        return matrix
    if axis is None:
        warnings.warn(f"{name} fits the signals only with its atoms in rows, and is read so.", stacklevel=2)
    return matrix.T


def dictionary_names(source: Any, signals: Any = None) -> Names:
    """Those of `read_dictionary`'s rows, and of its atoms."""
    table = table_of(source)
    if table is None or table.names == Names():
        return Names()
    shape = (len(table.values), len(table.names.columns or table.values.T))
    return table.names.transposed if _has_atoms_in_rows(source, shape, signals) else table.names


def _has_atoms_in_rows(source: Any, shape: tuple[int, ...], signals: Any) -> bool:
    if (axis := axis_of(source)) is not None:
        return not axis.is_column
    if signals is None:
        return False
    by_rows, by_columns = (max(shared(own, theirs) for theirs in names_of(signals)) for own in names_of(source))
    if by_rows != by_columns:
        return by_columns > by_rows
    sides = np.shape(read_array(signals, mapped=True, sparse=True) if isinstance(signals, str | Path) else signals)
    fits = [length in sides or _folded_axes(sides, length) > 0 for length in shape]
    return fits[1] and not fits[0]
