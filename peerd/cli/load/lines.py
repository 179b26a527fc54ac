"""Standard input as numbered lines of text, in whatever encoding it was saved, as they arrive."""

from __future__ import annotations

import codecs
import os
import select
from collections import deque
from collections.abc import Callable

from peerd import limits
from peerd.cli import interrupts, output
from peerd.data.textfile import detect_encoding
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError, TooLarge

_READ_BYTES = 64 * limits.KIB
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "gzip",
}

# A line's number, and its text without the line end.
Line = tuple[int, str]


def at_line(number: int, error: PeerdError) -> PeerdError:
    error.message = f"line {number}: {error.message}"
    return error


def is_fence(text: str) -> bool:
    """True for the line that comes along when a block is copied from a chat or a README."""
    return text.startswith("```") and (text[3:].strip() or "x").isalnum()


class Lines:
    """`before_waiting` is called whenever the next line has not arrived yet."""

    def __init__(self, encoding: str | None, skip: int, before_waiting: Callable[[], None]) -> None:
        self.bytes_read = 0
        self._named = None if encoding is None else _known_encoding(encoding)
        self._skip = skip
        self._before_waiting = before_waiting
        self._decoder: codecs.IncrementalDecoder | None = None
        self._encoding = ""
        self._head = b""
        self._ready: deque[Line] = deque()
        self._number = 0
        self._partial: list[str] = []
        self._partial_chars = 0
        self._after_return = False
        # Raised once the lines before it are used up.
        self._end: Exception | None = None

    def __iter__(self) -> Lines:
        return self

    def __next__(self) -> Line:
        while not self._ready:
            if self._end is not None:
                raise self._end
            if not _arrives(0):
                self._before_waiting()
                _arrives(None)
            self._read()
        return self._ready.popleft()

    @property
    def has_ended(self) -> bool:
        return not self._ready and self._end is not None

    def pauses(self, seconds: float) -> bool:
        """True if no whole line comes for `seconds`, or none ever will."""
        while not self._ready and self._end is None and _arrives(seconds):
            self._read()
        return not self._ready

    def _read(self) -> None:
        try:
            data = os.read(output.STDIN, _READ_BYTES)
        except OSError as error:
            raise BadRequest(f"cannot read standard input: {error.strerror}") from None
        self.bytes_read += len(data)
        try:
            self._decode(data)
            if not data:
                self._split("\n" if self._partial_chars else "")
                self._end = StopIteration()
        except PeerdError as error:
            self._end = at_line(self._number + 1, error)

    def _decode(self, data: bytes) -> None:
        final = not data
        if self._decoder is None:
            data = self._head = self._head + data
            # A first line such as "7" cannot show an encoding, and its writer may wait for an answer.
            plain_line = data.endswith(b"\n") and data.isascii() and b"\0" not in data
            if len(data) < 8 and not (final or plain_line) and (len(data) < 4 or b"\0" in data):
                return
            self._encoding = self._choose_encoding(data)
            self._decoder = codecs.getincrementaldecoder(self._encoding)()
        state = self._decoder.getstate()
        try:
            self._split(self._decoder.decode(data, final))
        except UnicodeDecodeError as error:
            self._decoder.setstate(state)
            self._split(self._decoder.decode(data[: max(0, len(data) - len(error.object) + error.start)]))
            raise BadRequest(
                f"byte 0x{error.object[error.start]:02x} is not {self._encoding}; save the file as UTF-8, "
                "or name its encoding, such as --encoding cp1252"
            ) from None
        except UnicodeError as error:
            raise BadRequest(f"this is not {self._encoding}: {error}; check --encoding") from None

    def _choose_encoding(self, head: bytes) -> str:
        for signature, what in _NOT_TEXT.items():
            if head.startswith(signature):
                raise BadRequest(f"this is {what}, not text; unpack it, or save it as CSV")
        detected = detect_encoding(head)
        # What the file itself shows is surer than a flag.
        return (
            detected if detected != "UTF-8" or head.startswith(codecs.BOM_UTF8) else self._named or detected
        )

    def _split(self, text: str) -> None:
        if not text:
            return
        if self._after_return:
            text = text.removeprefix("\n")
        self._after_return = text.endswith("\r")
        *whole, rest = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
        for line in whole:
            if self._partial:
                line = "".join([*self._partial, line])
                self._partial, self._partial_chars = [], 0
            if "\0" in line:
                raise BadRequest("a zero byte, so this is not plain text; save the file as UTF-8")
            self._number += 1
            if self._number > self._skip:
                # Files joined with `cat` have a byte-order mark at the start of each part.
                self._ready.append((self._number, line.lstrip("\ufeff")))
        if rest:
            self._partial.append(rest)
            self._partial_chars += len(rest)
        if self._partial_chars > limits.FRAME_BYTES:
            raise TooLarge(f"a line has at most {limits.FRAME_BYTES} characters; put one tuple on each")


def _arrives(seconds: float | None) -> bool:
    with interrupts.Allowed():
        return bool(select.select([output.STDIN], [], [], seconds)[0])


def _known_encoding(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise BadRequest(f"unknown encoding {brief(name)}; use a name such as cp1252 or shift_jis") from None
    return name
