"""Standard output and standard error. Nothing is buffered, and no user's text can steer a terminal."""

from __future__ import annotations

import codecs
import functools
import json
import os
import select
import sys

from peerd.cli import interrupts
from peerd.data import jsontext
from peerd.data.names import printable
from peerd.data.values import Value
from peerd.errors import PeerdError

STDIN, STDOUT, STDERR = 0, 1, 2


class Closed(Exception):
    """Nobody reads standard output any more."""


def reserve_descriptors() -> None:
    """Fills any closed standard descriptor with one that refuses its use.

    Otherwise the daemon's socket would get its number, and results would be written to the daemon.
    """
    for descriptor in (STDIN, STDOUT, STDERR):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, os.O_WRONLY if descriptor == STDIN else os.O_RDONLY)


@functools.cache
def encoding(descriptor: int = STDOUT) -> str:
    """A terminal gets its locale's encoding. Pipes and files always get UTF-8, as JSON requires."""
    return codecs.lookup(getattr(sys.stdout, "encoding", "ascii")).name if os.isatty(descriptor) else "utf-8"


def terminal_columns(descriptor: int = STDOUT) -> int:
    """0 if there is no terminal, or it does not say."""
    try:
        return os.get_terminal_size(descriptor).columns
    except OSError:
        return 0


def wants_table(as_json: bool) -> bool:
    return not as_json and os.isatty(STDOUT)


def safe_json(text: str) -> str:
    """The same JSON, with an escape for each character that a terminal might act on."""
    # On a terminal that is not UTF-8, the bytes of ordinary letters include C1 control codes.
    plain = str.isprintable if encoding() == "utf-8" else _is_plain_ascii
    if plain(text):
        return text
    return text.translate({ord(char): _escape(char) for char in set(text) if not plain(char)})


def _is_plain_ascii(text: str) -> bool:
    return text.isascii() and text.isprintable()


def _escape(char: str) -> str:
    return f"\\u{ord(char):04x}" if char.isascii() else json.dumps(char)[1:-1]


def json_line(wire: Value) -> str:
    return safe_json(jsontext.encode(wire)) + "\n"


def emit(wire: Value) -> None:
    write(json_line(wire))


def write(text: str) -> None:
    """Returns once the system has all of `text`, which must already be safe for a terminal."""
    with interrupts.Allowed():
        write_bytes(text.encode(encoding(), "backslashreplace"))


def write_bytes(data: bytes) -> None:
    """To standard output, from any thread."""
    try:
        _write_bytes(STDOUT, data)
    except (BrokenPipeError, ConnectionResetError):
        raise Closed from None
    except OSError as error:
        raise PeerdError(f"cannot write to standard output: {error.strerror}") from None


def write_error(text: str) -> None:
    pass_error(text.encode(encoding(STDERR), "backslashreplace"))


def pass_error(data: bytes) -> None:
    """Another program's error output, as it would have written it itself."""
    try:
        _write_bytes(STDERR, data)
    except OSError:
        # There is nowhere left to complain, and the work itself must go on.
        return


def note(message: str) -> None:
    """One line for the person, on standard error."""
    clear = "\r\x1b[K" if _Progress.shown else ""
    _Progress.shown = False
    write_error(f"{clear}peerctl: {printable(message)}\n")


def hint(message: str) -> None:
    """A note that only someone at a terminal needs."""
    if os.isatty(STDERR):
        note(message)


class _Progress:
    shown = False


def progress(message: str) -> None:
    """A line at a terminal that the next one, or the next note, replaces."""
    if os.isatty(STDERR) and os.environ.get("TERM") != "dumb":
        _Progress.shown = True
        write_error(f"\r{message[: (terminal_columns(STDERR) or 80) - 1]}\x1b[K")


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _write_bytes(descriptor: int, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:
            select.select([], [descriptor], [])
