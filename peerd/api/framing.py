"""The socket's two framings: JSON lines, and CBOR with a length in front.

Each cuts a byte stream into frames. A frame past the limit is refused as soon as that is known, and the
rest of it is skipped without being kept, so the connection goes on.
"""

from __future__ import annotations

import codecs
import itertools
import re
import struct
from collections.abc import Callable, Generator, Iterator
from typing import Any, Protocol

from peerd import limits
from peerd.api.partial_frames import Frame, PartialFrame, frame_too_long
from peerd.data import cbor, jsontext
from peerd.data.long import cbor as long_cbor
from peerd.data.long import jsontext as long_json
from peerd.data.long.runs import SHORT, Piece, Steps
from peerd.data.long.source import Tally
from peerd.errors import BadRequest, PeerdError

# The commonest reply needs no encoder.
_PLAIN_OK = struct.Struct(">9sI4s").pack


class Framing(Protocol):
    partial: PartialFrame

    def feed(self, data: bytes) -> list[Frame]: ...

    def finish(self) -> list[Frame]:
        """What is left when the client stops sending."""

    def decode(self, frame: bytes) -> Any: ...

    def is_quick(self, frame: bytes) -> bool:
        """True if a long frame may be decoded at once all the same."""

    def decode_long(self, chunks: Iterator[bytes], tally: Tally) -> Steps[Any]: ...

    def guess_id(self, frame: bytes, tail: bytes) -> Any:
        """The id of a frame that cannot be decoded, if it stands plainly at its start or in its `tail`."""

    def encode(self, message: dict[str, Any]) -> bytes: ...

    def encode_long(self, message: dict[str, Any]) -> Iterator[Piece]:
        """The same bytes, made as they are asked for. The last piece is not empty."""


def gathered(pieces: Iterator[Piece]) -> Iterator[Piece]:
    """Joins small pieces, so that each write is worth its call."""
    small: list[Piece] = []
    size = 0
    for piece in pieces:
        large = len(piece) > SHORT // 2
        if size and (large or size > SHORT // 2):
            yield b"".join(small)
            small, size = [], 0
        if piece and not large:
            small.append(piece)
            size += len(piece)
        yield piece if large else b""
    if size:
        yield b"".join(small)


def measured(encode: Callable[[], Iterator[Piece]]) -> Generator[Piece, None, tuple[int, Iterator[Piece]]]:
    """The length of an encoding, and its pieces. Unless they take little memory, they are made twice."""
    kept: list[Piece] = []
    length = copied = 0
    for piece in encode():
        length += len(piece)
        copied += len(piece) if type(piece) is bytes else 0
        if copied <= SHORT:
            kept.append(piece)
        yield b""
    return length, iter(kept) if copied <= SHORT else encode()


_FIRST_ID = re.compile(
    rb'\{(?:\s*"op"\s*:\s*"[\w.]*"\s*,)?\s*"id"\s*:\s*(-?\d{1,18}|"[\w .:-]{0,255}")\s*[,}]'
)
_LAST_ID = re.compile(rb',\s*"id"\s*:\s*(-?\d{1,18}|"[\w .:-]{0,255}")\s*}\s*$')


class JsonLines:
    def __init__(self) -> None:
        self.partial = PartialFrame()

    def feed(self, data: bytes) -> list[Frame]:
        # Looking for a byte is far quicker than splitting.
        *lines, rest = data.split(b"\n") if 10 in data else (data,)
        frames: list[Any] = []
        partial = self.partial
        for line in lines:
            if partial.size or partial.skipping:
                frames += partial.add(line) + partial.take()
                if (
                    frames
                    and type(frames[-1]) is bytes
                    and not frames[-1].removeprefix(codecs.BOM_UTF8).strip()
                ):
                    frames.pop()
            elif line.removeprefix(codecs.BOM_UTF8).strip():
                frames.append(line)
        if rest:
            frames += partial.add(rest)
        return frames

    def finish(self) -> list[Frame]:
        return self.feed(b"\n")

    def decode(self, frame: bytes) -> Any:
        try:
            text = frame.removeprefix(codecs.BOM_UTF8).decode()
        except UnicodeDecodeError as error:
            raise BadRequest(f"malformed JSON: byte {error.start + 1} is not UTF-8") from None
        return jsontext.decode(text)

    def is_quick(self, frame: bytes) -> bool:
        if len(frame) > limits.FRAME_QUICK_JSON_BYTES:
            return False
        return len(frame) - len(frame.translate(None, b",[{")) <= limits.FRAME_FEW_VALUES

    def decode_long(self, chunks: Iterator[bytes], tally: Tally) -> Steps[Any]:
        return long_json.decode(chunks, tally)

    def guess_id(self, frame: bytes, tail: bytes) -> Any:
        found = _FIRST_ID.match(frame.removeprefix(codecs.BOM_UTF8).lstrip()) or _LAST_ID.search(tail)
        try:
            return None if found is None else jsontext.decode(found[1].decode())
        except PeerdError:
            return None

    def encode(self, message: dict[str, Any]) -> bytes:
        return (jsontext.encode(message) + "\n").encode()

    def encode_long(self, message: dict[str, Any]) -> Iterator[Piece]:
        return gathered(itertools.chain(long_json.pieces(message), [b"\n"]))


class CborFrames:
    def __init__(self) -> None:
        self.partial = PartialFrame()
        self._start = b""  # part of a length
        self._missing = 0  # of the frame in `partial`

    def feed(self, data: bytes) -> list[Frame]:
        if int.from_bytes(data[:4]) + 4 == len(data) and not (self._missing or self._start):
            return [data[4:]]
        frames: list[Frame] = []
        start = 0
        if self._missing:
            start = min(self._missing, len(data))
            self._missing -= start
            frames += self.partial.add(data[:start])
            if not self._missing:
                frames += self.partial.take()
        elif self._start:
            data, self._start = self._start + data, b""
        size = len(data)
        while start + 4 <= size:
            length = int.from_bytes(data[start : start + 4])
            end = start + 4 + length
            if end <= size:
                frames.append(data[start + 4 : end])
            else:
                self._missing = end - size
                frames += self.partial.add(data[start + 4 :])
                if length > limits.FRAME_BYTES and not self.partial.skipping:
                    frames += self.partial.refuse(frame_too_long())
            start = end
        if start < size:
            self._start = data[start:]
        return frames

    def finish(self) -> list[Frame]:
        cut = self._start or (self._missing and not self.partial.skipping)
        self._start, self._missing = b"", 0
        self.partial.take()
        # No item is empty, so this is answered as a malformed frame.
        return [b""] if cut else []

    def decode(self, frame: bytes) -> Any:
        if not frame:
            raise BadRequest("malformed CBOR: the frame is empty, or ends before its stated length")
        return cbor.decode(frame)

    def is_quick(self, frame: bytes) -> bool:
        return cbor.has_at_most(frame, limits.FRAME_FEW_VALUES)

    def decode_long(self, chunks: Iterator[bytes], tally: Tally) -> Steps[Any]:
        return long_cbor.decode(chunks, tally)

    def guess_id(self, frame: bytes, tail: bytes) -> Any:
        # A map whose first key is "id", followed by an integer or short text.
        if len(frame) < 5 or frame[0] >> 5 != 5 or frame[1:4] != b"\x62id" or frame[4] >> 5 not in (0, 1, 3):
            return None
        for end in range(5, min(len(frame), 64) + 1):
            try:
                return cbor.decode(frame[4:end])
            except PeerdError:
                continue
        return None

    def encode(self, message: dict[str, Any]) -> bytes:
        if len(message) == 2 and type(id := message["id"]) is int and not id >> 32 and "ok" in message:
            return _PLAIN_OK(b"\0\0\0\x0d\xa2\x62id\x1a", id, b"\x62ok\xf5")
        body = cbor.encode(message)
        return len(body).to_bytes(4) + body

    def encode_long(self, message: dict[str, Any]) -> Iterator[Piece]:
        length, pieces = yield from measured(lambda: long_cbor.pieces(message))
        yield from gathered(itertools.chain([length.to_bytes(4)], pieces))
