"""Composes a command's configuration with Hydra, and turns Hydra's errors into one line each."""

import re
import time
from collections.abc import Sequence
from functools import cache
from importlib import resources
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfold.errors import InputError, first_line, unknown
from unfold.settings import DATA_FILES, read_config

CONFIG_MODULE = "unfold.configs"
SEARCH_PATH = "hydra.searchpath"
#: Keys whose values are paths. These may hold any character.
_PATH_KEYS = {
    "out", "resume", "input", "output", "details", "checkpoint", "kernel", "mask", "matrix", "coils", "residual",
    "start", "picture", *(f"data.{key}" for key in DATA_FILES),
}  # fmt: skip
#: The groups of a user's objects, and the section that each belongs to.
PLACES = {
    "prox": "model",
    "criterion": "training",
    "optimizer": "training",
    "callbacks": "trainer",
    "logger": "trainer",
}
_GROUPS = {
    "train": (
        "experiment",
        "model",
        "data",
        "loss",
        "penalty",
        "operator",
        "trainer",
        "training",
        "evaluation",
        *PLACES,
    ),
    "solve": ("loss", "penalty", "operator"),
    "encode": ("penalty",),
    "export": ("penalty",),
    "reconstruct": ("operator",),
}
#: What a group is when only its keys are given.
_IMPLIED = {"penalty": "l1", "loss": "least_squares"}
#: Sections whose keys need no `+`, because the code that takes them checks them.
_OPEN = {"train": "trainer.", "evaluate": "data."}


def prepare(command: str, arguments: list[str], sweep: bool = False) -> list[str]:
    """The user's words as Hydra overrides."""
    overrides = []
    words = iter(arguments)
    for argument in words:
        key, equals, value = argument.partition("=")
        if key in ("--config-dir", "-cd"):
            overrides.append(_search_path(value if equals else next(words, "")))
            continue
        if key.startswith("-") or not (equals or key.startswith("~")):
            raise InputError(f"cannot read '{argument}': write key=value, as `unfold {command} --help` shows.")
        literal = value != "null" and value[:1] not in ("'", '"', "[") and not (sweep and "," in value)
        if key in _PATH_KEYS and literal:
            value = QuotedString(value.replace("${", r"\${"), Quote.single).with_quotes()
        opened = command in _OPEN and key.startswith(_OPEN[command])
        overrides.append(f"{'++' if opened else ''}{key}{equals}{value}")
    return overrides


def _search_path(name: str) -> str:
    folder = Path(name).expanduser().absolute()
    if not (name and folder.is_dir()):
        raise InputError(f"--config-dir {name} is not a folder: give one with subfolders such as experiment/.")
    return f"{SEARCH_PATH}=[{QuotedString(f'file://{folder}', Quote.single).with_quotes()}]"


def parse(overrides: list[str]) -> list[Any]:
    parsed = []
    for override in overrides:
        try:
            parsed.append(OverridesParser.create().parse_overrides([override])[0])
        except HydraException as error:
            raise InputError(f"cannot read '{override}' ({first_line(error)}): put the value in quotes.") from error
    return parsed


def composed(command: str, overrides: list[str]) -> dict[str, Any]:
    groups = _GROUPS.get(command, ())
    parsed = parse(overrides)
    # A mapping in a group's place, as in operator={_target_: ...}, is a value.
    choices = [each for each in parsed if each.key_or_group in groups and not isinstance(each.value(), dict)]
    for override in parsed:
        if override.is_sweep_override():
            fix = "add -m to sweep" if command == "train" else "give one"
            raise InputError(f"'{override.input_line}' has several values: {fix}, or write a list as [a,b].")
    search_paths = [override for override in parsed if override.key_or_group == SEARCH_PATH]
    folders = [Path(str(url).removeprefix("file://")) for override in search_paths for url in override.value()]
    for override in choices:
        chosen = override.value() if isinstance(override.value(), list) else [override.value()]
        for name in (name for name in chosen if name not in (None, *options(override.key_or_group, folders))):
            raise unknown(override.key_or_group, name, options(override.key_or_group, folders))
    try:
        with initialize_config_module(CONFIG_MODULE, version_base="1.3"):
            # Adding a group that the defaults already list is what users of other Hydra projects type.
            chosen = [override.input_line.lstrip("+") for override in choices + search_paths]
            others = [override for override in parsed if override not in choices + search_paths]
            for group in {override.key_or_group.partition(".")[0] for override in others} & _IMPLIED.keys() & {*groups}:
                is_own = any(other.key_or_group == f"{group}._target_" for other in others)
                is_surely_unset = not chosen and command != "train"  # which saves a short command a tenth of a second
                if not is_own and (is_surely_unset or _defaults(command, chosen).get(group) is None):
                    chosen.append(f"{group}={_IMPLIED[group]}")
            known = {*_keys(_defaults(command, chosen)), *groups}
            for override in others:
                key = override.key_or_group
                # What is added to a section is checked by the code that takes it.
                is_added = override.input_line.startswith("+") and "." in key and key.partition(".")[0] in groups
                if not (key in known or is_added or key.startswith(("hydra.", "hydra/", _OPEN.get(command, "hydra.")))):
                    raise unknown("key", key, known)
            whole = compose(command, chosen + [_as_value(override, groups) for override in others])
            config = OmegaConf.to_container(whole, resolve=True)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError, OSError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{first_line(error)}: see `unfold {command} --help`.") from error
    assert isinstance(config, dict)
    own_keys = {*read_config(command), *groups, "evaluation"}
    for key in config.keys() - own_keys:  # a user's YAML may name a value in order to refer to it
        if not re.search(rf"\$\{{{re.escape(str(key))}[.}}]", OmegaConf.to_yaml(whole)):
            raise unknown("key", key, own_keys - {"defaults", "hydra"})
        del config[key]
    for key, value in config.items():
        if value == "???":
            raise InputError(f"{key!s}= is missing: see `unfold {command} --help`.")
        if any(name.startswith(f"{key!s}.") for name in known) and not isinstance(value, dict):
            raise InputError(f"{key!s} is a section: set its keys, as in {key!s}.KEY=VALUE.")
    return {str(key): value for key, value in config.items()}


def _defaults(command: str, chosen: list[str]) -> Any:
    """Before any value is set. The package's own do not change, so the jobs of a sweep share them."""
    has_users_files = any(line.startswith(SEARCH_PATH) for line in chosen)
    return (_composed_once.__wrapped__ if has_users_files else _composed_once)(command, *chosen)


@cache
def _composed_once(command: str, *chosen: str) -> Any:
    return OmegaConf.to_container(compose(command, list(chosen)))


def _as_value(override: Any, groups: Sequence[str]) -> str:
    if override.key_or_group not in groups:
        return override.input_line
    raise InputError(
        f"{override.key_or_group}= names a YAML of that group: write one under --config-dir, "
        f"or set its keys, as in +{override.key_or_group}._target_=module.name."
    )


def options(group: str, folders: Sequence[Path] = ()) -> list[str]:
    """A group's choices: the package's, and those in the user's folders."""
    places = [place for root in (resources.files(CONFIG_MODULE), *folders) if (place := root / group).is_dir()]
    return [
        file.name.removesuffix(".yaml") for place in places for file in place.iterdir() if file.name.endswith(".yaml")
    ]


def _keys(config: Any, prefix: str = "") -> list[str]:
    items = config.items() if isinstance(config, dict) else ()
    return [key for name, value in items for key in (prefix + name, *_keys(value, f"{prefix}{name}."))]


def new_folder(name: str) -> Path:
    """A folder under runs/ that does not exist yet."""
    stem = f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{name}"
    return next(path for n in count(1) if not (path := Path("runs", stem + (f"_{n}" if n > 1 else ""))).exists())
