"""The networks by their names, and the check of their options."""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

from unfold.errors import InputError, unknown

NETWORKS: dict[str, Any] = {}
#: The subclasses that the running program has defined, by the names that files have for them.
USERS_CLASSES: dict[str, Any] = {}


def stored_name(kind: Any) -> str:
    """A class that gave itself no name takes a prefix, so that it is never taken for its parent."""
    name = vars(kind).get("name")
    return str(name) if name in NETWORKS else f"user.{kind.__name__}"


@cache
def _defaults(build: Callable[..., None]) -> dict[str, Any]:
    _, *options = inspect.signature(build).parameters.values()
    return {option.name: option.default for option in options if option.kind is not option.VAR_POSITIONAL}


def checked_options(kind: Any, options: dict[str, Any]) -> dict[str, Any]:
    """The given options over the defaults, which are those of the keyword arguments of the class's `build`."""
    defaults = _defaults(kind.build)
    for name, value in options.items():
        if name not in defaults:
            raise unknown(f"option of {kind.name}", name, [*defaults, "layers"])
        if isinstance(defaults[name], bool) and not isinstance(value, bool):
            raise InputError(f"model.{name} is {value!r}: give true or false.")
    return defaults | options
