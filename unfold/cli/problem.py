"""Builds the problem that the `operator`, `loss` and `penalty` groups describe."""

import inspect
from typing import Any

from unfold import problems
from unfold.data.files import is_array_file
from unfold.data.layout import read_tensor
from unfold.data.source import Source
from unfold.errors import InputError, choose, first_line
from unfold.problems import Problem

_PARTS = {name: getattr(problems, name) for name in problems.__all__}


def _part(group: str, settings: Any, shape: tuple[int, ...] | None = None) -> Any:
    """The class that `name` names, called with the other keys. Files become arrays, and `shape` is filled in."""
    if is_array_file(settings):
        array = read_tensor(settings, group)
        return array.flatten() if array.dim() == 2 and 1 in array.shape else array
    if not isinstance(settings, dict):
        if settings == "???":
            raise InputError(f"{group}= is missing: give it a value.")
        return settings
    kind = choose(f"{group}.name", settings.get("name"), _PARTS)
    arguments = {key: _part(f"{group}.{key}", value, shape) for key, value in settings.items() if key != "name"}
    if "shape" in inspect.signature(kind).parameters:
        arguments.setdefault("shape", shape)
    try:
        return kind(**arguments)
    except TypeError as error:
        raise InputError(
            f"the keys under {group} do not make a {kind.__name__} ({first_line(error)}): check them."
        ) from error


def build_problem(config: dict[str, Any], source: Source) -> Problem:
    """The data's own problem, with the parts that the configuration replaces."""
    operator = _part("operator", config.get("operator"))
    own = source.problem(1.0) if operator is None else Problem(operator)
    loss, penalty = (_part(group, config.get(group), own.code_shape) for group in ("loss", "penalty"))
    lam = 1.0 if config.get("target") == "truth" else config["lam"]  # for the truth, training chooses its own
    return Problem(own.operator, loss or own.loss, penalty or own.penalty, lam)
