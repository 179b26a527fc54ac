"""A model's file, and errors that point into it."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping

from peerd import limits
from peerd.data.names import printable
from peerd.data.textfile import decode_text
from peerd.data.values import brief
from peerd.errors import BadRequest

# Editors save XML as one long line, so an error shows this much on each side of its column.
_SHOWN_CHARS = 60


class Source:
    def __init__(self, name: str, data: bytes) -> None:
        self.name = name
        self.data = data

    @functools.cached_property
    def text(self) -> str:
        return decode_text(self.data, self.name)

    def error(self, line: int, column: int, message: str) -> BadRequest:
        """Lines and columns count from 1. The notes are the source line, and a mark under the column."""
        error = BadRequest(
            f"{self.name}, line {line}, column {column}: {message}", file=self.name, line=line, column=column
        )
        text = "".join(self.text.split("\n", line)[line - 1 : line]).replace("\t", " ")
        start = max(0, column - 1 - _SHOWN_CHARS)
        before = ("..." if start else "") + printable(text[start : column - 1])
        error.add_note(f"  {before}{printable(text[column - 1 : column + _SHOWN_CHARS])}")
        error.add_note(f"  {' ' * len(before)}^")
        return error


def read_source(path: str) -> Source:
    try:
        with open(path, "rb") as file:
            data = file.read(limits.MODEL_FILE_BYTES + 1)
    except OSError as error:
        raise BadRequest(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limits.MODEL_FILE_BYTES:
        raise BadRequest(
            f"{path} is past the {limits.MODEL_FILE_BYTES // limits.MIB} MiB that a model may have"
        )
    return Source(path, data)


def check_settings(source: Source, settings: Mapping[str, str], parameters: Collection[str]) -> None:
    """Refuses a --set that would change nothing."""
    for name in settings:
        if name not in parameters:
            advice = choices(name, parameters) if parameters else "; leave out --set"
            raise BadRequest(f"{source.name} has no parameter {brief(name)}{advice}")


def choices(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name."""
    import difflib

    names = list(known)
    if close := difflib.get_close_matches(word, names, n=1, cutoff=0.7):
        return f"; did you mean {close[0]}?"
    return f"; use one of: {listed(names, 10)}" if names else ""


def listed(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
