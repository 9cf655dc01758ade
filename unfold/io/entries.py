"""What a file format lists of its arrays before any is read."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Entry(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[], Any]
    #: Whether it is taken without a key only where the file has nothing else, as for a struct's field or a link.
    secondary: bool = False


#: A file's arrays by key. The one array of a file that has no names is under "".
Entries = dict[str, Entry]
