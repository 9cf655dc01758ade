"""Objects from Hydra's `_target_`. Only what the user has passed to this command gets here, never a stored config."""

import sys
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra import utils

from unfold.errors import InputError, check_count, first_line

TARGET = "_target_"
#: Hydra's keys that change nothing here, where arguments are always plain and nested objects always made.
_OF_HYDRA = ("_convert_", "_recursive_")


def located(key: str, target: Any) -> Any:
    """The class or function of this dotted name. Its module may be in the working folder."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        with patch.object(utils.log, "disabled", True):  # the error below is the one line
            return utils.get_object(str(target))
    except Exception as error:  # importing runs the user's code
        raise InputError(
            f"{key}: cannot import {target} ({first_line(error.__cause__ or error)}): give module.name, "
            "of a module that is installed or in the working folder."
        ) from error


def made(key: str, settings: Any) -> Any:
    """The settings, with an object in the place of each mapping that has a `_target_`."""
    if isinstance(settings, list):
        return [made(f"{key}.{index}", item) for index, item in enumerate(settings)]
    if isinstance(settings, str) and settings == "???" and key.count(".") > 1:
        raise InputError(f"{key}= is missing: give it a value.")
    if not isinstance(settings, dict):
        return settings
    arguments = {name: made(f"{key}.{name}", value) for name, value in settings.items() if name not in _OF_HYDRA}
    return called(key, arguments) if TARGET in arguments else arguments


def called(key: str, arguments: dict[str, Any]) -> Any:
    """What `_target_` gives for the other arguments, which are objects already."""
    arguments = dict(arguments)
    target = arguments.pop(TARGET)
    function = located(key, target)
    is_partial = arguments.pop("_partial_", False)
    positional = arguments.pop("_args_", ())
    if not callable(function) and not (arguments or positional):
        return function  # an object that the module has made itself
    try:
        if is_partial:
            return partial(function, *positional, **arguments) if positional or arguments else function
        return function(*positional, **arguments)
    except InputError:
        raise
    except Exception as error:  # it is the user's code
        fix = "check its keys, or add _partial_: true to pass a function itself"
        raise InputError(f"{key}: {target} fails ({type(error).__name__}: {first_line(error)}): {fix}.") from error


def code_in(settings: Any, key: str = "") -> dict[str, Any]:
    """The outermost mappings that have a `_target_`, by their keys."""
    if isinstance(settings, dict) and TARGET in settings:
        return {key: settings}
    items = (
        settings.items() if isinstance(settings, dict) else enumerate(settings if isinstance(settings, list) else ())
    )
    return {k: node for name, item in items for k, node in code_in(item, f"{key}.{name}".lstrip(".")).items()}


def seeded(seed: Any) -> AbstractContextManager[None]:
    """Meanwhile the same command makes the same modules and examples."""
    import numpy as np

    from unfold.datasets import users_examples

    return users_examples.seeded(np.random.default_rng(check_count("seed", seed, least=0)))
