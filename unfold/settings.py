"""Settings as plain data, and their defaults, read from the same YAML files that Hydra composes."""

import numbers
import os
from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from unfold.errors import unknown

IN_MEMORY = "(in memory)"
CONFIG_FILE = "config.yaml"
MODEL_FILE = "model.safetensors"
#: The keys under `data.` whose values are paths, unless they are one of the words.
DATA_FILES = (
    "dictionary",
    "signals",
    "codes",
    "images",
    "colour_images",
    "material_images",
    "scans",
    "mask",
    "coils",
    "kernel",
    "filters",
    "matrix",
    "section",
)
NOT_PATHS = ("???", "dct", "learned", IN_MEMORY)


def plain(value: Any) -> Any:
    """`value` as JSON. Arrays and other objects, which could not be found again, become a note."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [plain(item) for item in value]
        return IN_MEMORY if any(isinstance(item, list) or item == IN_MEMORY for item in items) else items
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else IN_MEMORY


def is_gone(value: Any) -> bool:
    """Whether a stored setting stood for an object, which has to be passed again."""
    if isinstance(value, Mapping):
        return "_target_" in value or any(map(is_gone, value.values()))
    return any(map(is_gone, value)) if isinstance(value, list) else isinstance(value, str) and value == IN_MEMORY


def read_config(name: str) -> dict[str, Any]:
    file = resources.files("unfold.configs") / f"{name}.yaml"
    return yaml.safe_load(file.read_text(encoding="utf-8")) if file.is_file() else {}


def section(name: str, given: Mapping[str, Any] | None, model: str = "") -> dict[str, Any]:
    """A section of the configuration: the general defaults, then the model's, then what is given."""
    defaults = read_config(f"{name}/default") | read_config(f"model/{model}").get(name, {})
    for key in given or {}:
        if key not in defaults and name != "trainer":  # Lightning has more options than the defaults name
            raise unknown("key", f"{name}.{key}", [f"{name}.{known}" for known in defaults])
    given = dict(given or {})
    return with_given_end(defaults, given) | given if name == "trainer" else defaults | given


def with_given_end(trainer: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The trainer's defaults, without any end that could come before the one that is given."""
    if not any(given.get(key) not in (None, -1) for key in ("max_steps", "max_epochs", "max_time")):
        return dict(trainer)
    return {key: value for key, value in trainer.items() if key != "max_time"} | {"max_steps": -1}


class ModelDefaults(NamedTuple):
    target: str
    #: The kind of data.
    data: str


def model_defaults(model: str) -> ModelDefaults:
    config = read_config(f"model/{model}")
    overrides = {group: choice for entry in config.get("defaults", []) for group, choice in entry.items()}
    return ModelDefaults(config.get("target", "lasso"), overrides.get("override /data", "sparse_coding"))


def fine_tuning(model: str) -> dict[str, Any]:
    """The defaults under `training.` that differ where training starts from a checkpoint."""
    return read_config("fine_tuning").get(model, {})


def options_of_format_1(model: str) -> dict[str, Any]:
    """The options that make a network what it was when a file of format 1 left them out."""
    return {"layer_steps": False} if model == "lista" else {}


def paths_in(data: Mapping[str, Any]) -> dict[str, str]:
    return {
        key: value
        for key, value in data.items()
        if key in DATA_FILES and isinstance(value, str) and value not in NOT_PATHS
    }


def with_portable_paths(data: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The data's settings for a model file in `folder`, which may be shared and so must not tell of this machine.

    A file nearby is named from the folder, and any other by its name alone.
    """
    folder = folder.absolute()
    home = Path(os.path.expanduser("~"))  # noqa: PTH111  (there may be no home)
    portable = {}
    for key, value in paths_in(data).items():
        path = Path(value).expanduser().absolute()
        shared = next((parent for parent in path.parents if folder.is_relative_to(parent)), None)
        is_nearby = shared is not None and len(shared.parts) > 2 and shared not in home.parents
        portable[key] = Path(os.path.relpath(path, folder)).as_posix() if is_nearby else path.name
    return {**data, **portable}


def with_found_paths(data: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The inverse of `with_portable_paths`. A run's own configuration, which stays with its user, knows the rest."""
    in_config: dict[str, str] = {}
    with suppress(OSError, ValueError, yaml.YAMLError, LookupError, TypeError, AttributeError):
        in_config = paths_in(yaml.safe_load((folder / CONFIG_FILE).read_text(encoding="utf-8"))["data"])

    def exists(name: str) -> bool:  # it may end in :KEY or [ROWS]
        return any(
            Path(name[:end]).exists() for end in [len(name), *(i for i, c in enumerate(name) if c in ":[" and i > 1)]
        )

    found = {}
    for key, value in paths_in(data).items():
        is_same_file = key in in_config and Path(in_config[key]).name == Path(value).name
        places = [os.path.normpath(folder.absolute() / value), *([in_config[key]] if is_same_file else [])]
        found[key] = next(filter(exists, places), value)
    return {**data, **found}
