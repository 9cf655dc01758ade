"""Composes a command's configuration with Hydra, and turns Hydra's errors into one line each."""

import time
from importlib import resources
from itertools import count
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold.errors import InputError, first_line, unknown

CONFIG_MODULE = "unfold.configs"
#: Keys whose values are paths. These may hold any character, and are stored as absolute paths.
DATA_FILES = ("dictionary", "signals", "codes", "images", "mask", "coils", "kernel", "filters", "matrix")
_PATH_KEYS = {"out", "resume", "input", "output", "details", "checkpoint", *(f"data.{key}" for key in DATA_FILES)}
_GROUPS = {
    "train": ("experiment", "model", "data", "loss", "penalty", "operator"),
    "solve": ("loss", "penalty", "operator"),
}
#: Sections whose keys need no `+`, because the code that takes them checks them.
_OPEN = {"train": "trainer.", "evaluate": "data."}


def prepare(command: str, arguments: list[str], sweep: bool = False) -> list[str]:
    """The user's words as Hydra overrides."""
    overrides = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if key.startswith("-") or not (equals or key.startswith("~")):
            raise InputError(f"cannot read '{argument}': write key=value, as `unfold {command} --help` shows.")
        literal = value != "null" and value[:1] not in ("'", '"', "[") and not (sweep and "," in value)
        if key in _PATH_KEYS and literal:
            value = QuotedString(value.replace("${", r"\${"), Quote.single).with_quotes()
        opened = command in _OPEN and key.startswith(_OPEN[command])
        overrides.append(f"{'++' if opened else ''}{key}{equals}{value}")
    return overrides


def parse(overrides: list[str]) -> list[Any]:
    parsed = []
    for override in overrides:
        try:
            parsed.append(OverridesParser.create().parse_overrides([override])[0])
        except HydraException as error:
            raise InputError(f"cannot read '{override}' ({first_line(error)}): put the value in quotes.") from error
    return parsed


def composed(command: str, overrides: list[str]) -> dict[str, Any]:
    groups, parsed = _GROUPS.get(command, ()), parse(overrides)
    choices = [override for override in parsed if override.key_or_group in groups]
    for override in parsed:
        if override.is_sweep_override():
            fix = "add -m to sweep" if command == "train" else "give one"
            raise InputError(f"'{override.input_line}' has several values: {fix}, or write a list as [a,b].")
    for override in choices:
        if override.value() is not None and override.value() not in options(override.key_or_group):
            raise unknown(override.key_or_group, override.value(), options(override.key_or_group))
    try:
        with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            # Adding a group that the defaults already list is what users of other Hydra projects type.
            chosen = [override.input_line.lstrip("+") for override in choices]
            others = [override for override in parsed if override not in choices]
            known = {*_keys(OmegaConf.to_container(compose(command, chosen))), *groups}
            for override in others:
                key = override.key_or_group
                if key not in known and not key.startswith(("hydra.", "hydra/", _OPEN.get(command, "hydra."))):
                    raise unknown("key", key, known)
            config = OmegaConf.to_container(compose(command, chosen + [o.input_line for o in others]), resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"{first_line(error)}: see `unfold {command} --help`.") from error
    assert isinstance(config, dict)
    for key, value in config.items():
        if value == "???":
            raise InputError(f"{key!s}= is missing: see `unfold {command} --help`.")
        if any(name.startswith(f"{key!s}.") for name in known) and not isinstance(value, dict):
            raise InputError(f"{key!s} is a section: set its keys, as in {key!s}.KEY=VALUE.")
    return {str(key): value for key, value in config.items()}


def options(group: str) -> list[str]:
    files = (resources.files(CONFIG_MODULE) / group).iterdir()
    return [file.name.removesuffix(".yaml") for file in files if file.name.endswith(".yaml")]


def _keys(config: Any, prefix: str = "") -> list[str]:
    items = config.items() if isinstance(config, dict) else ()
    return [key for name, value in items for key in (prefix + name, *_keys(value, f"{prefix}{name}."))]


def new_folder(name: str) -> Path:
    """A folder under runs/ that does not exist yet."""
    stem = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{name}"
    return next(path for n in count(1) if not (path := Path("runs", stem + (f"_{n}" if n > 1 else ""))).exists())
