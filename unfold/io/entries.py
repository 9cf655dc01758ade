"""What a file format lists of its arrays before any is read."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from unfold.errors import InputError

#: Ends the key of a struct or a cell that is too large to be listed.
UNLISTED = "/…"


class Entry(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]
    #: Whether it is taken without a key only where the file has nothing else, as for a struct's field or a link.
    secondary: bool = False
    #: Where it is sparse, the number of its stored entries, or a bound on that.
    nonzeros: int | None = None
    #: Gives it without reading it into memory, where the format allows.
    mapped: Callable[[], Any] | None = None


#: A file's arrays by key. The one array of a file that has no names is under "".
Entries = dict[str, Entry]


def refuse_pickle(path: Path) -> NoReturn:
    raise InputError(f"{path} holds pickled objects, which are never opened: save plain numeric arrays.")
