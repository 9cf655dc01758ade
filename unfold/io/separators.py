"""Whether a table's commas and points mark decimals or thousands. One convention holds for the whole table."""

import re
from collections.abc import Callable
from pathlib import Path

from unfold.errors import InputError

#: Numbers in which the mark may group thousands, also in pairs as in India.
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{2,3}})*[{mark}]\d{{3}}([{other}]\d*)?")
    for mark, other in (",.", ".,")
}


def plain_numbers(path: Path, table: list[list[str]], delimiter: str) -> Callable[[str], str]:
    """What turns a cell into a number as Python writes it."""
    cells = {mark: [cell for row in table for cell in row if mark in cell] for mark in ",."}
    may_group = {mark: all(map(_GROUPED[mark].fullmatch, cells[mark])) for mark in ",."}
    must_group = {
        mark: any(cell.count(mark) > 1 or cell.find(other) > cell.find(mark) for cell in cells[mark])
        or not may_group[other]
        for mark, other in (",.", ".,")
    }
    if may_group[","] and must_group[","]:
        return lambda cell: cell.replace(",", "")
    if may_group["."] and must_group["."]:
        return lambda cell: cell.replace(".", "").replace(",", ".")
    _refuse_unclear(path, table, cells, may_group, delimiter)
    return lambda cell: cell.replace(",", ".")


def _refuse_unclear(
    path: Path, table: list[list[str]], cells: dict[str, list[str]], may_group: dict[str, bool], delimiter: str
) -> None:
    def looks_like_counts(mark: str) -> bool:
        """Fixed decimals would be written for the whole numbers too, and free ones would not always be three."""
        columns = (column for column in zip(*table, strict=True) if any(mark in cell for cell in column))
        return len(cells[mark]) > 2 and any(cell.lstrip("-").isdigit() for column in columns for cell in column)

    if cells[","] and (cells["."] or (may_group[","] and (delimiter != ";" or looks_like_counts(",")))):
        raise InputError(
            f"{path}: the comma in '{cells[','][0]}' may mark thousands. Save without thousands separators."
        )
    if delimiter == ";" and may_group["."] and looks_like_counts("."):
        raise InputError(
            f"{path}: the point in '{cells['.'][0]}' may mark thousands. Save without thousands separators."
        )
    # One column of decimal commas looks like two of integers, but for the zeros that lead some fractions.
    pairs = delimiter == "," and all(len(row) == 2 and row[1].isdigit() and "." not in row[0] for row in table)
    if pairs and any(re.match(r"0\d", row[1]) or row[0] == "-0" for row in table):
        raise InputError(f"{path} looks like one column with decimal commas. Save it with decimal points.")
