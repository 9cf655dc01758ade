"""The cells of text tables, as people and spreadsheets save them. A file that can be read two ways is refused."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from unfold.errors import InputError
from unfold.io.axes import LEAST_LENGTH, is_ordered, names_axis
from unfold.io.separators import plain_numbers

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
]  # fmt: skip
_NUMERIC = re.compile(r"\(?[-+]?(\d[\d.,]*|[.,]\d+|nan|inf|infinity)([ed][-+]?\d+)?([-+][\d.,e+-]+)?[ij]?\)?", re.I)
_MISSING = re.compile(r"na|n/a|null|none|#.*|-+|\?", re.I)
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d+)?")
_AMOUNT = re.compile(r"[-+(]?([$€£] ?[-+]?\d[\d., ]*|\d[\d., ]*[%$€£])\)?")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?\.\d\d?\.\d{4}")
_WITH_UNIT = re.compile(r"([a-z_]{0,12}) ?(\d+\.?\d*)[ _]?(nm|[uμ]m|cm-1|[kmg]?hz|m?s)?", re.I)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    header: list[str] | None
    rows: list[Row]
    width: int
    delimiter: str
    word_columns: list[int]
    #: Whether the header is pandas' 0, 1, 2 and so on.
    has_numbered_header: bool

    @property
    def numeric_header(self) -> np.ndarray | None:
        """The header as an axis, if it is one: "400", "405 nm" or R's "X410", after the labels' columns."""
        if self.header is None or self.has_numbered_header:
            return None
        matches = [_WITH_UNIT.fullmatch(cell.replace(",", ".")) for cell in self.header]
        is_long = len(matches) > LEAST_LENGTH
        # Digits after any other word, as in SBS13, are part of a name.
        values = np.array(
            [
                float(match[2])
                for match in matches
                if match and (not match[1] or match[3] or names_axis(match[1]) or (match[1] == "X" and is_long))
            ]
        )
        is_count = np.array_equal(values - values[:1], np.arange(len(values))) and values[:1].sum() <= 1
        return values if len(values) > 2 and is_ordered(values) and not is_count else None


def read_sheet(path: Path, content: bytes) -> Sheet:
    lines = _lines(path, content)
    delimiter = _delimiter(lines)
    rows = _rows(path, lines, delimiter)
    width = Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]
    word_columns = _word_columns([row for row in rows if len(row.cells) == width])
    header, rows = _split_header(path, rows, width, word_columns)
    if header is None and len(rows) > 1 and _is_pandas_header(path, rows):
        header = rows[0].cells
        rows = rows[1:]
    is_numbered = header is not None and (header == ["", "0"] or any(map(counts_from_zero, (header, header[1:]))))
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise InputError(
                f"{path}: row {row.line} has {len(row.cells)} cells, but row {rows[0].line} has {width}. "
                f"Fill column {min(width, len(row.cells)) + 1}, or remove the row."
            )
    # A delimiter at the end of every line is no column, unless the header names one there.
    named = len(header) if header and header[-1] else 0
    while width > max(1, named) and not any(row.cells[width - 1] for row in rows):
        width -= 1
    return Sheet(header, rows, width, delimiter, word_columns, is_numbered)


def numbers_of(path: Path, sheet: Sheet, rows: list[Row], columns: list[int]) -> np.ndarray:
    plain = plain_numbers(path, [[row.cells[column] for column in columns] for row in rows], sheet.delimiter)
    return np.array([[_number(path, row, column, plain) for column in columns] for row in rows])


def _is_word(cell: str) -> bool:
    is_other = _MISSING.fullmatch(cell) or _AMOUNT.fullmatch(cell)  # these are refused, not left out as labels
    return bool(cell and not is_other and (not _NUMERIC.fullmatch(cell) or _DATE.match(cell)))


def _word_columns(rows: list[Row]) -> list[int]:
    """The columns that are mostly words, below any header. In a single row, a word may as well be a slip."""
    below = rows[-min(200, max(2, len(rows) - 1)) :]
    columns = range(len(rows[0].cells) if len(rows) > 2 else len(rows) - 1)
    words = [column for column in columns if 2 * sum(_is_word(row.cells[column]) for row in below) > len(below)]
    has_numbers = any(cell and column not in words for column, cell in enumerate(rows[-1].cells))
    return words if has_numbers else []


def _lines(path: Path, raw: bytes) -> list[tuple[int, str]]:
    """The numbered lines, without blank ones and comments."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200]:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every legacy code page
    text = unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0x2013: "-", 0xFEFF: "", 0x200B: "", 0x1A: ""})
    comment = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|```|sep=.$)")  # a spreadsheet's #DIV/0! is a cell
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
    if all("." in line for line in tail) and not any(re.search(r"\.\d+ +[-+]?\d", line) for line in tail):
        tail = [",".join(map(_unspaced, line.split(","))) for line in tail]
    spaced = any(re.search(r"\d +[-+]?[\d.]", line) for line in tail)
    return "," if any("," in line for line in tail) and not spaced else " "


def _unspaced(cell: str) -> str:
    """Without the spaces or apostrophes between a number's thousands."""
    return re.sub(r"[ '’]", "", cell) if _SPACED.fullmatch(cell.strip()) else cell


def _rows(path: Path, lines: list[tuple[int, str]], delimiter: str) -> list[Row]:
    rows = []
    for number, line in lines:
        line = " ".join(line.split()) if delimiter == " " else line
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{path}: row {number} cannot be read ({error}). Save the table as plain CSV.") from None
        rows.append(Row(number, [_unspaced(cell.strip().strip("'")) for cell in cells]))
    return rows


def _split_header(
    path: Path, rows: list[Row], width: int, word_columns: list[int]
) -> tuple[list[str] | None, list[Row]]:
    """Drop the titles and the header above the numbers. A first row that only has a bad cell is kept, and refused."""
    for start, row in enumerate(rows):
        is_whole = len(row.cells) == width
        cells = [cell for column, cell in enumerate(row.cells) if not (is_whole and column in word_columns)]
        words = sum(map(_is_word, cells))
        numbers = sum(bool(_NUMERIC.fullmatch(cell)) for cell in cells)
        is_data = not words or (numbers >= words and is_whole and not counts_from_zero(row.cells[1:]))
        # Under a header, a few numbers are in order by chance.
        may_be_axis = row is not rows[-1] and not (start and len(rows[start - 1].cells) == width <= LEAST_LENGTH)
        is_title = len(row.cells) > 1 and not any(row.cells[1:]) and _is_word(row.cells[0]) and row is not rows[-1]
        if is_data and not is_title and not (may_be_axis and _is_axis_header(row.cells, word_columns)):
            return rows[start - 1].cells if start else None, rows[start:]
    raise InputError(f"{path} holds no rows of numbers: save a table of numbers in it.")


def _is_axis_header(cells: list[str], word_columns: list[int]) -> bool:
    """Numbers in order, after a corner that is empty or is a column's name."""
    corner = cells[0].lower()
    is_name = bool(re.fullmatch(r"(sample|material|class|label|name|id|spectrum)s?([ _]?(name|id))?", corner))
    numbers = [cell.replace(",", ".") for column, cell in enumerate(cells) if column and column not in word_columns]
    if not (is_name or names_axis(cells[0]) or not corner) or len(list(filter(None, numbers))) < 3:
        return False
    try:
        return is_ordered(np.array([float(cell) for cell in numbers if cell]))
    except ValueError:
        return False


def counts_from_zero(cells: list[str]) -> bool:
    return len(cells) > 1 and cells == [str(index) for index in range(len(cells))]


def all_integers(rows: list[Row]) -> bool:
    return all(re.fullmatch(r"[-+]?\d*", cell) for row in rows for cell in row.cells)


def _is_pandas_header(path: Path, rows: list[Row]) -> bool:
    """pandas names unnamed columns 0, 1, 2 and so on."""
    cells = rows[0].cells
    if cells == ["", "0"] or (not cells[0] and counts_from_zero(cells[1:])):
        return True
    if not counts_from_zero(cells):
        return False
    if len(cells) > 2 and all_integers(rows):
        raise InputError(
            f"{path}: row {rows[0].line} is 0, 1, 2, …, which may be a header or data. "
            "Remove it if it is a header; if it is data, put a line of column names above it."
        )
    return not all_integers(rows)


def _number(path: Path, row: Row, column: int, plain: Callable[[str], str]) -> float | complex:
    cell = row.cells[column]
    text = plain(cell)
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
