"""Sends this host's files to the hosts that fetch them, as fast as their credit and the route allow."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial

from peerd.budget import Account, RoomRequest
from peerd.data.files import size_of
from peerd.errors import BadRequest
from peerd.files import bounds, messages
from peerd.files.library import Library
from peerd.files.pieces import PIECE, Piece
from peerd.peer_messages import Handlers
from peerd.ports import HostId, Message, Streams


class _Sending:
    def __init__(self, host: HostId, request: int, key: str, offset: int, check: bytes, limit: int) -> None:
        self.host = host
        self.request = request
        self.key = key
        self.size = size_of(key)
        self.check: bytes | None = check  # until the first read has been compared with it
        self.sent = self.read = offset
        self.limit = limit
        self.pieces: deque[Piece] = deque()
        self.charged = 0
        self.is_reading = False
        self.room: RoomRequest | None = None


class Source:
    def __init__(
        self, streams: Streams, library: Library, memory: Account, on_sent: Callable[[HostId, str, int], None]
    ) -> None:
        self._on_sent = on_sent
        self._streams = streams
        self._library = library
        self._memory = memory
        # By host and request, in the order of their turns.
        self._sendings: dict[HostId, dict[int, _Sending]] = {}
        self.sent_bytes = 0
        self.handlers: Handlers = {
            messages.ASK: self._ask,
            messages.GET: self._get,
            messages.MORE: self._more,
            messages.STOP: self._stop,
        }

    def __len__(self) -> int:
        return sum(map(len, self._sendings.values()))

    def _send(self, host: HostId, message: Message, flow: str | None = None) -> None:
        self._streams.send(host, messages.MESSAGES.service, message, flow)

    def _lacks(self, host: HostId, request: int, key: str) -> bool:
        if self._library.has(key):
            return False
        self._send(host, messages.LACK(request, "damaged" if key in self._library.damaged else "missing"))
        return True

    def _ask(self, host: HostId, request: int, key: str) -> None:
        if not self._lacks(host, request, key):
            self._send(host, messages.HAVE(request))

    def _get(self, host: HostId, request: int, key: str, offset: int, check: bytes, limit: int) -> None:
        sendings = self._sendings.get(host, {})
        if offset >= size_of(key) or request in sendings or len(sendings) >= 4 * bounds.FILE_FETCHES:
            raise BadRequest("a request for a file is past its end, repeated, or one of too many")
        if not self._lacks(host, request, key):
            sending = _Sending(host, request, key, offset, check, limit)
            self._sendings.setdefault(host, {})[request] = sending
            self._library.references.hold(key)
            self._read(sending)

    def _more(self, host: HostId, request: int, limit: int) -> None:
        if (sending := self._sendings.get(host, {}).get(request)) is not None:
            sending.limit = max(sending.limit, limit)
            self._read(sending)
            self.drained(host)

    def _stop(self, host: HostId, request: int) -> None:
        if (sending := self._sendings.get(host, {}).get(request)) is not None:
            self._end(sending)

    def down(self, host: HostId) -> None:
        for sending in list(self._sendings.get(host, {}).values()):
            self._end(sending)

    def _is_open(self, sending: _Sending) -> bool:
        return self._sendings.get(sending.host, {}).get(sending.request) is sending

    def _end(self, sending: _Sending) -> None:
        del self._sendings[sending.host][sending.request]
        if not self._sendings[sending.host]:
            del self._sendings[sending.host]
        if sending.room is not None:
            sending.room.cancel()
        sending.pieces.clear()
        self._recount(sending)
        self._library.references.release(sending.key)

    def _recount(self, sending: _Sending) -> None:
        held = len(sending.pieces) * PIECE
        self._memory.charge(held)
        self._memory.release(sending.charged)
        sending.charged = held

    def _read(self, sending: _Sending) -> None:
        """Reads ahead by about what the route carries at once."""
        ahead = min(max(self._streams.window(sending.host), PIECE), bounds.FILE_READ_BYTES) // PIECE * PIECE
        end = min(sending.read // PIECE * PIECE + ahead, sending.limit, sending.size)
        if sending.is_reading or sending.read - sending.sent >= ahead or end <= sending.read:
            return

        def start() -> None:
            sending.room = None
            self._memory.charge(ahead)
            # The receiver checks every piece, and asks again from one that fails. So checking the first
            # read here is enough to find out that this copy is at fault.
            done = partial(self._has_read, sending, ahead)
            self._library.read(sending.key, sending.read, end, done, check=sending.check is not None)

        sending.is_reading = True
        if self._memory.admits(ahead):
            start()
        else:
            sending.room = self._memory.when_room(ahead, start)

    def _has_read(
        self, sending: _Sending, charged: int, outcome: tuple[bytes, list[Piece]] | OSError
    ) -> None:
        self._memory.release(charged)
        sending.is_reading = False
        if not self._is_open(sending):
            return
        if isinstance(outcome, OSError) or sending.check not in (None, outcome[0]):
            reason = "damaged" if isinstance(outcome, OSError) else "differs"
            # Behind the pieces before it, which are still of use.
            self._send(sending.host, messages.LACK(sending.request, reason), messages.DATA_FLOW)
            self._end(sending)
            return
        last = outcome[1][-1]
        sending.check, sending.read = None, last.offset + len(last.data)
        sending.pieces.extend(outcome[1])
        self._recount(sending)
        self._read(sending)
        self.drained(sending.host)

    def drained(self, host: HostId) -> None:
        """A fast route gets several pieces at once, since each wait for it wakes every service."""
        room = 0
        while room >= PIECE or not self._streams.congested(host, messages.DATA_FLOW):
            room = (room if room >= PIECE else self._streams.window(host)) - PIECE
            sendings = self._sendings.get(host, {})
            sending = next((it for it in sendings.values() if it.pieces and it.sent < it.limit), None)
            if sending is None:
                return
            sendings[sending.request] = sendings.pop(sending.request)
            self._send_chunk(sending)

    def _send_chunk(self, sending: _Sending) -> None:
        """No more than the route carries at once, since a lost link loses a message that it cuts."""
        piece = sending.pieces[0]
        start = sending.sent - piece.offset
        data = piece.data[
            start : start + min(self._streams.window(sending.host), sending.limit - sending.sent)
        ]
        is_last = start + len(data) == len(piece.data)
        message = messages.DATA(sending.request, sending.sent, bytes(data), piece.check if is_last else None)
        self._send(sending.host, message, messages.DATA_FLOW)
        sending.sent += len(data)
        self.sent_bytes += len(data)
        self._on_sent(sending.host, sending.key, sending.sent)
        if sending.sent == sending.size:
            self._end(sending)
        elif is_last:
            sending.pieces.popleft()
            self._recount(sending)
            self._read(sending)
