"""Checks a command's outputs before it does any work."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from unfold.errors import InputError
from unfold.io.files import locate
from unfold.io.writers import check_output

_INPUT_KEYS = ("input", "dictionary", "kernel", "mask", "matrix", "coils", "start")


def checked_outputs(
    config: dict[str, Any], suffixes: Iterable[str] = (), second: str = "details", second_suffixes: Iterable[str] = ()
) -> tuple[Path, Path | None]:
    """The paths of `output`, and of the command's `second` file. Arrays' suffixes are always allowed."""
    output, extra = (config.get(key) and Path(str(config[key])).expanduser() for key in ("output", second))
    if not output or not config["input"]:
        raise InputError("input= and output= each need a file: give both.")
    check_output(output, suffixes)
    if extra:
        check_output(extra, second_suffixes)
    settings = config | config.get("data", {})
    inputs = [locate(str(settings[key])).path for key in _INPUT_KEYS if settings.get(key)]
    for path, others in ((output, inputs), (extra, [*inputs, output])):
        if path and any(path.resolve() == other.resolve() for other in others):
            raise InputError(f"{path} would overwrite another of this command's files: choose another name.")
    return output, extra or None
