"""What unfold raises and warns with, and the checks that every layer shares."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable, Mapping
from types import ModuleType
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """The input cannot be used. Its one argument is a line with the cause and the fix.

    Examples:
        >>> try:
        ...     unfold.Lasso(np.eye(2), lam=-1)
        ... except unfold.InputError as error:
        ...     print(error)
        lam is -1: give a finite number above 0.
    """


class ConvergenceWarning(UserWarning):
    """Some signals did not reach the tolerance. Its one argument is a line that says how many, and why.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     solution = unfold.solve(unfold.Lasso(np.tri(9), 0.01), np.arange(9.0), max_iter=1)
        >>> caught[0].category is unfold.ConvergenceWarning
        True
    """


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest of them."""
    choices = sorted(choices)
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0.5)
    hint = f"did you mean '{nearest[0]}'? " if nearest else ""
    listing = f"Choose from {', '.join(choices)}" if len(choices) <= 20 else "See docs/configuration.md"
    return InputError(f"unknown {kind} '{name}': {hint}{listing}.")


def choose(kind: str, name: object, choices: Mapping[str, T]) -> T:
    if not isinstance(name, str) or name not in choices:
        raise unknown(kind, name, choices)
    return choices[name]


def check_choice(kind: str, name: object, *choices: str) -> None:
    if name not in choices:
        raise unknown(kind, name, choices)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def as_plain_numbers(value: Any) -> Any:
    """NumPy's scalars and arrays, and tensors, as Python's numbers and lists. Anything else stays."""
    return value.tolist() if hasattr(value, "tolist") else value


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    value = value.item() if getattr(value, "ndim", None) == 0 else value  # such as a tensor's maximum
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        raise InputError(f"{name} is {value!r}: give a finite number {'of 0 or more' if or_zero else 'above 0'}.")
    return float(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    value = as_plain_numbers(value)
    if not is_number(value) or value != int(value) or value < least:
        raise InputError(f"{name} is {value!r}: give a whole number of {least} or more.")
    return int(value)


def first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0].rstrip(".")


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(f"this needs {module}: run pip install '.[{extra}]' in unfold's checkout.") from error
