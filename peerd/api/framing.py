"""The socket's two framings: JSON lines, and CBOR with a length in front.

Each cuts a byte stream into frames. A frame past the limit is refused as soon as that is known, and the
rest of it is skipped without being kept, so the connection goes on.
"""

from __future__ import annotations

import codecs
import re
import struct
from typing import Any, NamedTuple, Protocol

from peerd import limits
from peerd.data import cbor, jsontext
from peerd.errors import BadRequest, PeerdError, TooLarge

# Enough of a broken frame to look for its id in.
_HEAD_BYTES = 512

# The commonest reply needs no encoder.
_PLAIN_OK = struct.Struct(">9sI4s").pack


class Oversize(NamedTuple):
    """The start of a frame that is too long."""

    head: bytes


Frame = bytes | Oversize


def frame_too_long() -> TooLarge:
    return TooLarge(f"a request takes at most {limits.FRAME_BYTES} bytes; split the data into several tuples")


class Framing(Protocol):
    def feed(self, data: bytes) -> list[Frame]: ...

    def finish(self) -> list[Frame]:
        """What is left when the client stops sending."""

    def decode(self, frame: bytes) -> Any: ...

    def guess_id(self, frame: bytes) -> Any:
        """The id of a frame that cannot be decoded, if it stands first or plainly; otherwise None."""

    def encode(self, message: dict[str, Any]) -> bytes: ...


class JsonLines:
    _ID = re.compile(rb'\{(?:\s*"op"\s*:\s*"[\w.]*"\s*,)?\s*"id"\s*:\s*(-?\d{1,18}|"[\w .:-]{0,255}")\s*[,}]')

    def __init__(self) -> None:
        self._partial = bytearray()
        self._skipping = False

    def feed(self, data: bytes) -> list[Frame]:
        *lines, rest = data.split(b"\n")
        frames: list[Frame] = []
        for line in lines:
            if self._partial or self._skipping:
                self._extend(line, frames)
                line, self._skipping = bytes(self._partial), False
                self._partial.clear()
            if line.removeprefix(codecs.BOM_UTF8).strip():
                frames.append(line)
        self._extend(rest, frames)
        return frames

    def _extend(self, part: bytes, frames: list[Frame]) -> None:
        if self._skipping:
            return
        self._partial += part
        if len(self._partial) > limits.FRAME_BYTES:
            frames.append(Oversize(bytes(self._partial[:_HEAD_BYTES])))
            self._partial.clear()
            self._skipping = True

    def finish(self) -> list[Frame]:
        return self.feed(b"\n")

    def decode(self, frame: bytes) -> Any:
        try:
            text = frame.removeprefix(codecs.BOM_UTF8).decode()
        except UnicodeDecodeError as error:
            raise BadRequest(f"malformed JSON: byte {error.start + 1} is not UTF-8") from None
        return jsontext.decode(text)

    def guess_id(self, frame: bytes) -> Any:
        found = self._ID.match(frame[:_HEAD_BYTES].removeprefix(codecs.BOM_UTF8).lstrip())
        try:
            return None if found is None else jsontext.decode(found[1].decode())
        except PeerdError:
            return None

    def encode(self, message: dict[str, Any]) -> bytes:
        return (jsontext.encode(message) + "\n").encode()


class CborFrames:
    def __init__(self) -> None:
        self._partial = bytearray()
        self._needed = 0  # the length that `_partial` must reach before it is worth a look
        self._skipping = 0

    def feed(self, data: bytes) -> list[Frame]:
        if self._skipping:
            skipped = min(self._skipping, len(data))
            self._skipping -= skipped
            data = data[skipped:]
        if self._partial:
            self._partial += data
            if len(self._partial) < self._needed:
                return []
            data = bytes(self._partial)
            self._partial.clear()
        frames: list[Frame] = []
        start, size = 0, len(data)
        self._needed = 4
        while start + 4 <= size:
            length = int.from_bytes(data[start : start + 4])
            end = start + 4 + length
            if length > limits.FRAME_BYTES:
                frames.append(Oversize(data[start + 4 : start + 4 + _HEAD_BYTES]))
                self._skipping = max(end - size, 0)
            elif end <= size:
                frames.append(data[start + 4 : end])
            else:
                self._needed = 4 + length
                break
            start = end
        if start < size:
            self._partial += memoryview(data)[start:]
        return frames

    def finish(self) -> list[Frame]:
        # No item is empty, so this is answered as a malformed frame.
        return [b""] if self._partial else []

    def decode(self, frame: bytes) -> Any:
        if not frame:
            raise BadRequest("malformed CBOR: the frame is empty, or ends before its stated length")
        return cbor.decode(frame)

    def guess_id(self, frame: bytes) -> Any:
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
        id = message["id"] if len(message) == 2 and message.get("ok") is True else None
        if type(id) is int and 0 <= id < 1 << 32:
            return _PLAIN_OK(b"\0\0\0\x0d\xa2\x62id\x1a", id, b"\x62ok\xf5")
        body = cbor.encode(message)
        return len(body).to_bytes(4) + body
