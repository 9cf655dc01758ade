"""The data in a text table: its numbers without the index, the labels and the axis. What is left out is noted."""

import re
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.axes import Axis, Verdict, describe, is_ordered, judge_unnamed, names_axis
from unfold.io.text import Row, Sheet, all_integers, counts_from_zero, numbers_of, read_sheet

_INDEX_NAMES = {"", "unnamed: 0", "index", "id"}
_CLASS_NAME = re.compile(r"labels?|class|category", re.I)
_TOTAL_NAME = re.compile(r"(grand )?(totals?|sum):?", re.I)
_RAMP_NAME = re.compile(r"ramp|slope|linear|trend|baseline|drift", re.I)


class Names(NamedTuple):
    rows: tuple[str, ...] | None = None
    columns: tuple[str, ...] | None = None

    @property
    def transposed(self) -> "Names":
        return Names(self.columns, self.rows)


class Table(NamedTuple):
    values: np.ndarray
    axis: Axis | None
    names: Names
    notes: tuple[str, ...]


def read_table(path: Path) -> Table:
    return _parsed(path, path.read_bytes())


def read_cells(path: Path, rows: slice, columns: slice | list[str]) -> np.ndarray:
    """The user's own choice of the rows under the header, and of the columns by place or name. Nothing is guessed."""
    sheet = read_sheet(path, path.read_bytes())
    if isinstance(columns, slice):
        places = list(range(sheet.width))[columns]
    else:
        names = _names(sheet)
        for name in set(columns) - set(names):
            listing = ", ".join(filter(None, names[:20])) or "its header, which it lacks"
            raise InputError(f"{path} has no column '{name}': pick from {listing}.")
        places = [names.index(name) for name in columns]
    return numbers_of(path, sheet, sheet.rows[rows], places)


@lru_cache(maxsize=2)  # a command asks for a dictionary's and its signals' values, and then for their axes
def _parsed(path: Path, content: bytes) -> Table:
    sheet = read_sheet(path, content)
    names = _names(sheet)
    notes = []
    if sheet.has_numbered_header:
        notes.append("the first row numbers the columns, and is left out.")
    index = [0] if _has_index(sheet) else []
    if index:
        notes.append("the first column is an index, and is left out.")
    labels = [column for column in _label_columns(sheet, names) if column not in index]
    if labels:
        listing = ", ".join(f"'{names[column]}'" if names[column] else str(column + 1) for column in labels)
        notes.append(f"the names or labels in column {listing} are left out of the numbers.")
    columns = [column for column in range(sheet.width) if column not in index + labels]
    values = numbers_of(path, sheet, sheet.rows, columns)
    values, axis = _without_axis(path, sheet, values, [names[column] for column in columns])
    if axis is not None:
        place = f"column '{names[columns[0]]}'" if axis.is_column and names[columns[0]] else None
        place = place or ("its first column" if axis.is_column else "its first row")
        notes.append(f"{place} is an axis ({describe(axis.values)}), and is left out. {path.name}[:,:] keeps it.")
    if index and (axis is None or names_axis(names[0])) and len(values) > 2:
        axis = _axis_in_index(path, sheet) or axis
    is_header_axis = axis is not None and not axis.is_column
    headings = () if is_header_axis or sheet.has_numbered_header else [names[column] for column in columns]
    found = Names(_row_names(sheet, len(values)), _if_all(headings[len(headings) - values.shape[1] :]))
    for kind in ("row", "column"):
        if found.rows and _is_total(found.rows[-1], values):
            notes.append(f"the {kind} '{found.rows[-1]}' is the sum of the others, and is left out.")
            values, found = values[:-1], Names(found.rows[:-1], found.columns)
        values, found = values.T, found.transposed
    return Table(values, axis, found, tuple(f"{path.name}: {note}" for note in notes))


def _is_total(name: str, rows: np.ndarray) -> bool:
    return bool(_TOTAL_NAME.fullmatch(name)) and len(rows) > 2 and np.allclose(rows[:-1].sum(0), rows[-1], rtol=1e-3)


def _if_all(names: Sequence[str]) -> tuple[str, ...] | None:
    return tuple(names) if names and all(names) else None


def _row_names(sheet: Sheet, count: int) -> tuple[str, ...] | None:
    """The first column of words that tells all rows apart, or else all such columns together."""
    columns = [[row.cells[column] for row in sheet.rows[-count:]] for column in sheet.word_columns]
    joined = [" ".join(cells) for cells in zip(*columns, strict=True)]
    return _if_all(next((names for names in columns if len(set(names)) == count), joined))


def _names(sheet: Sheet) -> list[str]:
    """Each column's name. R leaves out that of the first."""
    header = sheet.header or []
    return ([""] * (len(header) == sheet.width - 1) + header + [""] * sheet.width)[: sheet.width]


def _has_index(sheet: Sheet) -> bool:
    """pandas leaves the index's header empty, and R leaves it out. With any header, 0, 1, 2, … beside reals is one."""
    header = sheet.header
    rows = sheet.rows
    firsts = [row.cells[0] for row in rows]
    if sheet.width < 2:
        return False
    if sheet.numeric_header is not None and len(sheet.numeric_header) == sheet.width - 1:
        return 0 not in sheet.word_columns
    if header and len(header) == len(rows[0].cells) and header[0].lower() in _INDEX_NAMES and any(header[1:]):
        return True
    if header and len(header) == len(rows[0].cells) - 1 and len(rows) > 1 and counts_from_zero(["0", *firsts]):
        return True
    return len(rows) > 2 and counts_from_zero(firsts) and not all_integers(rows)


def _label_columns(sheet: Sheet, names: list[str]) -> list[int]:
    """Those of words, and beside other data, those of whole numbers that are called classes."""
    classes = [
        column
        for column, name in enumerate(names)
        if _CLASS_NAME.fullmatch(name) and all_integers([Row(0, [row.cells[column] for row in sheet.rows])])
    ]
    has_other_data = sheet.width - len(sheet.word_columns) - len(classes) >= 2
    return sorted({*sheet.word_columns, *(classes if has_other_data else [])})


def _axis_in_index(path: Path, sheet: Sheet) -> Axis | None:
    """pandas saves a frame that is indexed by wavelength so. It is left out either way, but can then be compared."""
    try:
        values = numbers_of(path, sheet, sheet.rows, [0])[:, 0]
    except InputError:
        return None
    return Axis(values, True) if is_ordered(values) and values[0] not in (0, 1) else None


def _without_axis(path: Path, sheet: Sheet, values: np.ndarray, names: list[str]) -> tuple[np.ndarray, Axis | None]:
    if sheet.numeric_header is not None:
        return values, Axis(sheet.numeric_header, False) if len(sheet.numeric_header) == values.shape[1] else None
    if values.shape[1] > 1 and names_axis(names[0]) and is_ordered(_real(values[:, 0])):
        return values[:, 1:], Axis(_real(values[:, 0]), True)
    if values.shape[1] > 1 and names_axis(names[-1]) and len(values) > 4 and is_ordered(_real(values[:, -1])):
        raise InputError(
            f"{path}: the last column, '{names[-1]}', may be an axis. Give {path.name}[:,:-1] if so, or else [:,:]."
        )
    is_named = any(names) and not sheet.has_numbered_header and names[0].lower() not in ("", "x")
    if is_named and (_RAMP_NAME.search(names[0]) or _is_one_of_series(names)):
        return values, None
    for is_column, lines in ((True, values.T), (False, values))[: 2 - is_named]:
        verdict = judge_unnamed(_real(lines[0]), lines[1:])
        if verdict is Verdict.UNCLEAR:
            place, choice = ("column", "[:,1:]") if is_column else ("row", "[1:,:]")
            raise InputError(
                f"{path}: the first {place} ({describe(lines[0].real)}) may be an axis or data. "
                f"Give {path.name}{choice} to leave it out, or {path.name}[:,:] to keep it."
            )
        if verdict is Verdict.AXIS:
            return (values[:, 1:] if is_column else values[1:]), Axis(_real(lines[0]), is_column)
    return values, None


def _is_one_of_series(names: list[str]) -> bool:
    """Whether the first name differs from the second only in its number."""
    return len({re.sub(r"\d+", "", name) for name in names[:2]}) == 1


def _real(values: np.ndarray) -> np.ndarray:
    return values if values.imag.any() else values.real
