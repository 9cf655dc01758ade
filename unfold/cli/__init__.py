"""The `unfold` command: Hydra in, one library call, a message out."""

import codecs
import errno
import gc
import importlib
import io
import os
import signal
import sys
import warnings

from unfold import __version__
from unfold.cli.help import COMMANDS, OVERVIEW
from unfold.cli.interrupts import interrupt
from unfold.errors import InputError, first_line, unknown

_PLAIN = {
    "µ": "u",
    "×": "x",
    "λ": "lambda",
    "χ": "chi",
    "σ": "sigma",
    "²": "^2",
    "·": "*",
    "−": "-",
    "–": "-",
    "→": "->",
}


def program() -> int:
    """`main` for a process of its own. Collecting among the imports' objects would take a third of a short run."""
    if sys.argv[1:2] in (["encode"], ["solve"], ["export"]):  # the others make garbage that has to be collected
        gc.set_threshold(100_000)
    try:
        return main()
    finally:
        gc.freeze()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_PLAIN.get(symbol, "?") for symbol in error.object[error.start : error.end]), error.end


codecs.register_error("unfold", _spell_out)


def main(arguments: list[str] | None = None) -> int:
    streams = {stream: stream.errors for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)}
    try:
        for stream in streams:  # some code pages lack the symbols
            stream.reconfigure(errors="unfold")
        return _main(arguments)
    finally:
        for stream, errors in streams.items():
            stream.reconfigure(errors=errors)


def _main(arguments: list[str] | None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command == "help":
        command = (rest or ["--help"])[0]
        rest = ["--help"]
    if command in ("-h", "--help", "--version"):
        print(f"unfold {__version__}" if command == "--version" else OVERVIEW)
        return 0
    if command in COMMANDS and {"-h", "--help"} & set(rest):
        print(COMMANDS[command])
        return 0
    handlers = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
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
