"""What a plugin's commands share with `peerctl`, so that they read and print as its own do.

A plugin is an entry point `NAME = "package.module:main"` in the group `peerd.plugins`. `peerctl NAME ARG...`
calls `main([ARG, ...])`, and turns a `PeerdError`, Ctrl-C or a closed pipe into the usual exit status.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterable, Sequence

from peerd.cli import output
from peerd.cli.tables import width
from peerd.data.names import printable
from peerd.data.syntax import read_duration
from peerd.data.textfile import decode_text
from peerd.data.values import write_value
from peerd.errors import BadRequest

__all__ = ["duration", "emit", "note", "read_text", "say", "table", "wants_json"]


def wants_json(asked: bool = False) -> bool:
    """True if results should be JSON lines: `--json` was given, or standard output is not a terminal."""
    return not output.wants_table(asked)


def emit(value: object) -> None:
    """Prints a value as one line of JSON."""
    output.emit(write_value(value))


def say(text: str = "") -> None:
    """Prints lines of text, with anything that a terminal might act on escaped."""
    output.write("".join(f"{printable(line)}\n" for line in text.split("\n")))


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints aligned columns."""
    lines = [[printable(str(cell)) for cell in row] for row in (heading, *rows)]
    widths = [max(map(width, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say(
            "  ".join(
                cell + " " * (most - width(cell)) for cell, most in zip(line, widths, strict=True)
            ).rstrip()
        )


def note(message: str) -> None:
    """Prints one line for the person, on standard error."""
    output.note(message)


def duration(text: str) -> float:
    """Seconds from `30`, `500ms`, `5m`, `2h` or `7d`. It serves as an argparse `type`."""
    try:
        return read_duration(text)
    except BadRequest as error:
        raise argparse.ArgumentTypeError(error.message) from None


def read_text(path: str | os.PathLike[str]) -> str:
    """A text file in any Unicode encoding, with `\\n` line ends. Raises `BadRequest` with the cause."""
    try:
        with open(path, "rb") as file:
            return decode_text(file.read(), os.fspath(path))
    except OSError as error:
        raise BadRequest(f"cannot read {os.fspath(path)}: {error.strerror}") from None
