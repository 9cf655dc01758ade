"""Pairs the rows and columns of two tables by their names."""

from typing import Any

import numpy as np

from unfold.errors import InputError
from unfold.io.files import table_of
from unfold.io.tables import Names

Labels = tuple[str, ...] | None


def names_of(source: Any) -> Names:
    table = table_of(source)
    return Names() if table is None else table.names


def _plain(names: Labels) -> list[str]:
    return [name.casefold() for name in names or ()]


def shared(first: Labels, second: Labels) -> int:
    """How many names are in both."""
    return len({*_plain(first)} & {*_plain(second)})


def in_order(array: np.ndarray, axis: int, names: Labels, wanted: Labels, source: Any, owner: str) -> np.ndarray:
    """`array`, whose `axis` has `names`, in the order of the `owner`'s. Where either has none, places count."""
    if names is None or wanted is None or names == wanted:
        return array
    have, want = (list(names), list(wanted)) if {*names} == {*wanted} else (_plain(names), _plain(wanted))
    places = {name: place for place, name in enumerate(have)}
    fix = "Give both the same names, or pair them by place, choosing the numbers as in FILE[:,1:]"
    for given, plain, partners, first, second in (
        (names, have, {*want}, source, owner),
        (wanted, want, places, owner, source),
    ):
        if alone := [name for name, key in zip(given, plain, strict=True) if key not in partners]:
            more = f" and {len(alone) - 1} more" * (len(alone) > 1)
            raise InputError(f"{first} has the name '{alone[0]}'{more}, which {second} lacks. {fix}.")
    if len(places) < max(len(have), len(want)):
        raise InputError(f"{source} and {owner} differ in order, and a name is in one of them twice. {fix}.")
    return array.take([places[name] for name in want], axis)
