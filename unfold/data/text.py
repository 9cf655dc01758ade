"""Tables of numbers in text, as people and spreadsheets save them. Where a file can be read two ways, it is refused."""

import codecs
import csv
import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_NUMERIC = re.compile(r"\(?[-+]?(\d[\d.,]*|[.,]\d+|nan|inf|infinity)([ed][-+]?\d+)?([-+][\d.,e+-]+)?[ij]?\)?", re.I)
_MISSING = re.compile(r"na|n/a|null|none|#.*|-+|\?", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_INDEX_NAMES = {"", "unnamed: 0", "index", "id"}


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path) -> np.ndarray:
    lines = _lines(path)
    delimiter = _delimiter(lines)
    rows = _rows(path, lines, delimiter)
    header, rows = _split_header(path, rows)
    first = int(_has_index(header, rows))
    if first:
        warnings.warn(f"{path.name}: the first column is an index, and is left out.", stacklevel=2)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{path}: row {row.line} has {len(row.cells)} cells, but row {rows[0].line} has {width}. "
                f"Fill column {min(width, len(row.cells)) + 1}, or remove the row."
            )
    # A delimiter at the end of every line is no column, unless the header names one there.
    named = len(header) if header and header[-1] else 0
    while width > max(first + 1, named) and not any(row.cells[width - 1] for row in rows):
        width -= 1
    comma = _has_decimal_comma(path, [row.cells[first:width] for row in rows], delimiter)
    return np.array([[_number(path, row, column, comma) for column in range(first, width)] for row in rows])


def _lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines, without blank ones and comments."""
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every legacy code page
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""})
    comment = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|sep=.$)")  # a spreadsheet's #DIV/0! is a cell
    lines = [(number, line) for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if not comment.match(line)]
    lines = [(number, line) for number, line in lines if line.strip(' \t,;|"')]
    if not lines:
        raise InputError(f"{path} holds no numbers: save a table of numbers in it.")
    return lines


def _delimiter(lines: list[tuple[int, str]]) -> str:
    """The delimiter of the last lines, which no title or header disturbs. A space stands for any white space."""
    tail = [re.sub(r'"[^"]*"', "0", line) for _, line in lines[-min(20, (len(lines) + 1) // 2) :]]
    for mark in ";\t|":
        if 2 * sum(mark in (line.strip() if "," in line else line) for line in tail) > len(tail):
            return mark
    spaced = any(re.search(r"\d +[-+]?[\d.]", line) for line in tail)
    return "," if any("," in line for line in tail) and not spaced else " "


def _rows(path: Path, lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        line = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}: row {number} cannot be read ({error}). Save the table as plain CSV.") from None
        rows.append(Row(number, [cell.strip().strip("'") for cell in cells]))
    return rows


def _split_header(path: Path, rows: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Drop the titles and the header above the numbers. A first row that only has a bad cell is kept, and refused."""
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in filled)
        words = sum(not _NUMERIC.fullmatch(cell) and not _MISSING.fullmatch(cell) for cell in filled)
        if not words or (numbers >= words and len(row.cells) == width and not _counts(row.cells[1:])):
            break
    else:
        raise InputError(f"{path} holds no rows of numbers: save a table of numbers in it.")
    start = rows.index(row)
    header, rows = rows[start - 1].cells if start else None, rows[start:]
    if len(rows) > 1 and header is None and _is_pandas_header(path, rows):
        warnings.warn(f"{path.name}: the first row numbers the columns, and is left out.", stacklevel=3)
        return rows[0].cells, rows[1:]
    return header, rows


def _counts(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == [str(index) for index in range(len(cells))]


def _all_integers(rows: list[Row]) -> bool:
    return all(re.fullmatch(r"[-+]?\d*", cell) for row in rows for cell in row.cells)


def _is_pandas_header(path: Path, rows: list[Row]) -> bool:
    """pandas names unnamed columns 0, 1, 2 and so on."""
    cells = rows[0].cells
    if cells == ["", "0"] or (not cells[0] and _counts(cells[1:])):
        return True
    if not _counts(cells):
        return False
    if len(cells) > 2 and _all_integers(rows):
        raise InputError(
            f"{path}: row {rows[0].line} is 0, 1, 2, …, which may be a header or data. "
            "Remove it if it is a header; if it is data, put a line of column names above it."
        )
    return not _all_integers(rows)


def _has_index(header: list[str] | None, rows: list[Row]) -> bool:
    """pandas leaves the index's header empty, and R leaves it out. With any header, 0, 1, 2, … beside reals is one."""
    width, firsts = len(rows[0].cells), [row.cells[0] for row in rows]
    if width < 2:
        return False
    if header and len(header) == width and header[0].lower() in _INDEX_NAMES and any(header[1:]):
        return True
    if header and len(header) == width - 1 and len(rows) > 1 and _counts(["0", *firsts]):
        return True
    return len(rows) > 2 and _counts(firsts) and not _all_integers(rows)


def _has_decimal_comma(path: Path, table: list[list[str]], delimiter: str) -> bool:
    cells = [cell for row in table for cell in row]
    commas = [cell for cell in cells if "," in cell]
    if commas and (any("." in cell for cell in cells) or (delimiter != ";" and all(map(_THOUSANDS.fullmatch, commas)))):
        raise InputError(f"{path}: the comma in '{commas[0]}' may mark thousands. Save without thousands separators.")
    # One column of decimal commas looks like two of integers, but for the zeros that lead some fractions.
    pairs = delimiter == "," and all(len(row) == 2 and row[1].isdigit() and "." not in row[0] for row in table)
    if pairs and any(re.match(r"0\d", row[1]) or row[0] == "-0" for row in table):
        raise InputError(f"{path} looks like one column with decimal commas. Save it with decimal points.")
    return bool(commas)


def _number(path: Path, row: Row, column: int, comma: bool) -> float | complex:
    cell = row.cells[column]
    text = cell.replace(",", ".") if comma else cell
    try:
        if "_" not in text:
            return float(text)
    except ValueError:
        pass
    if _NUMERIC.fullmatch(text):
        text = text.lower().replace("d", "e").replace("i", "j")  # Fortran's exponent and MATLAB's unit
        try:
            return complex(text) if "j" in text else float(text)
        except ValueError:
            pass
    fault = f"holds '{cell[:30]}', which is not a number" if cell else "is empty"
    raise InputError(f"{path}: the cell in row {row.line}, column {column + 1} {fault}. Put a number there.")
