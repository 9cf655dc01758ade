"""Settings as plain data, and their defaults, read from the same YAML files that Hydra composes."""

import numbers
import os
from collections.abc import Mapping
from importlib import resources
from typing import Any

import yaml

from unfold.errors import unknown

IN_MEMORY = "(in memory)"


def plain(value: Any) -> Any:
    """`value` as JSON. Arrays and other objects, which could not be found again, become a note."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [plain(item) for item in value]
        return IN_MEMORY if any(isinstance(item, list) or item == IN_MEMORY for item in items) else items
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else IN_MEMORY


def read_config(name: str) -> dict[str, Any]:
    file = resources.files("unfold.configs") / f"{name}.yaml"
    return yaml.safe_load(file.read_text(encoding="utf-8")) if file.is_file() else {}


def section(name: str, given: Mapping[str, Any] | None, model: str = "") -> dict[str, Any]:
    """A section of the configuration: the general defaults, then the model's, then what is given."""
    defaults = read_config(f"{name}/default") | read_config(f"model/{model}").get(name, {})
    for key in given or {}:
        if key not in defaults and name != "trainer":  # Lightning has more options than the defaults name
            raise unknown("key", f"{name}.{key}", [f"{name}.{known}" for known in defaults])
    return defaults | dict(given or {})
