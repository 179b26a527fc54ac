"""A socket that never blocks, for a thread that polls, and the two framings of its messages."""

from __future__ import annotations

import _socket
import select
from collections.abc import Callable

from peerd import limits
from peerd.client.connection.plain import Message
from peerd.data import jsontext

_READ_BYTES = 120 * limits.KIB
_NO_SIGNAL = getattr(_socket, "MSG_NOSIGNAL", 0)


class JsonLines:
    def encode(self, message: Message) -> bytes:
        return jsontext.encode(message).encode() + b"\n"

    def decode(self, frame: bytes) -> Message:
        message: Message = jsontext.decode(frame.decode(), trusted=True)
        return message

    def end(self, data: bytearray, start: int, searched: int) -> int:
        """Where the frame at `start` ends, or 0 if it is not whole. None ends before `searched`."""
        return data.find(b"\n", max(start, searched)) + 1


class CborFrames:
    def __init__(self) -> None:
        # Not at the top, since it would slow the start of peerctl.
        from peerd.data import cbor

        self._cbor = cbor

    def encode(self, message: Message) -> bytes:
        body = self._cbor.encode(message)
        return len(body).to_bytes(4) + body

    def decode(self, frame: bytes) -> Message:
        message: Message = self._cbor.decode_trusted(frame[4:])
        return message

    def end(self, data: bytearray, start: int, searched: int) -> int:
        end = start + 4 + int.from_bytes(data[start : start + 4])
        return end if end <= len(data) else 0


Framing = JsonLines | CborFrames


class BufferedSocket:
    """One socket, with what is half read from it and what is yet to be written."""

    def __init__(self, sock: _socket.socket, framing: Framing) -> None:
        sock.setblocking(False)
        self.socket = sock
        self.unwritten = bytearray()
        self.has_ended = False
        self._framing = framing
        self._unread = bytearray()

    def send(self, message: Message, frame: bytes | None) -> None:
        self.unwritten += frame or self._framing.encode(message)

    def flush(self) -> None:
        try:
            if self.unwritten:
                del self.unwritten[: self.socket.send(self.unwritten, _NO_SIGNAL)]
        except BlockingIOError:
            pass
        except OSError:
            # Reading will show that it has gone.
            self.unwritten.clear()

    def read(self, handle: Callable[[Message, bytes], None]) -> bool:
        """False if there was nothing to read."""
        try:
            data = self.socket.recv(_READ_BYTES)
        except BlockingIOError:
            return False
        except OSError:
            data = b""
        unread, start, searched = self._unread, 0, len(self._unread)
        unread += data
        while end := self._framing.end(unread, start, searched):
            frame, start = bytes(unread[start:end]), end
            handle(self._framing.decode(frame), frame)
        del unread[:start]
        self.has_ended = not data
        return bool(data)

    def watch(self, poll: select.poll, reads: bool) -> None:
        wanted = select.POLLIN if reads and not self.has_ended else 0
        poll.register(self.socket, wanted | (select.POLLOUT if self.unwritten else 0))
