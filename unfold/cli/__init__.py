"""The `unfold` command: Hydra in, one library call, a message out."""

import errno
import gc
import importlib
import os
import signal
import sys
import warnings
from typing import Any

from unfold import __version__
from unfold.cli.help import COMMANDS, OVERVIEW
from unfold.errors import InputError, first_line, unknown


class Interrupted(KeyboardInterrupt):
    """SIGINT or SIGTERM. A command adds what to do next as a note."""

    def __init__(self, number: int) -> None:
        self.number = number


def _interrupt(number: int, frame: Any) -> None:
    raise Interrupted(number)


def program() -> int:
    """`main` for a process of its own. Collecting among the imports' objects would take a third of a short run."""
    gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: list[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command == "help":
        command, rest = (rest or ["--help"])[0], ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"unfold {__version__}" if command == "--version" else OVERVIEW)
        return 0
    if command in COMMANDS and {"-h", "--help"} & set(rest):
        print(COMMANDS[command])
        return 0
    handlers = {number: signal.signal(number, _interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("note", str(message))
            if command not in COMMANDS:
                raise unknown("command", command, COMMANDS)
            return importlib.import_module(f"unfold.cli.{command}").run(rest) or 0
    except KeyboardInterrupt as error:
        _say("stopped", " ".join(getattr(error, "__notes__", ["nothing was written."])))
        return 128 + getattr(error, "number", signal.SIGINT)
    except (InputError, OSError, MemoryError) as error:
        if os.environ.get("UNFOLD_DEBUG"):
            raise
        _say("error", _explain(error))
        return 2 if isinstance(error, InputError) else 1
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory: use fewer signals or a smaller batch."
    if isinstance(error, OSError):
        fix = "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) else "Check the path"
        return f"{error.filename or 'a write failed'}: {error.strerror or first_line(error)}. {fix}, and run again."
    return str(error)


def _say(kind: str, message: str) -> None:
    print(f"unfold: {kind}: {' '.join(message.splitlines())}", file=sys.stderr, flush=True)
