"""SIGINT and SIGTERM as one exception."""

from typing import Any


class Interrupted(KeyboardInterrupt):
    """A command adds what to do next as a note."""

    def __init__(self, number: int) -> None:
        self.number = number


def interrupt(number: int, frame: Any) -> None:
    raise Interrupted(number)
