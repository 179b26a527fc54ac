"""A minimal blocking connection in JSON lines, for short-lived programs such as peerctl.

It deals in wire values, serves one thread, and imports almost nothing.
"""

from __future__ import annotations

from peerd import limits
from peerd.client.connection.locate import open_socket
from peerd.data import jsontext
from peerd.data.values import Value
from peerd.errors import NoDaemon, PeerdError, TooLarge, from_code

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

Message = dict[str, Value]

_READ_BYTES = 256 * limits.KIB


class PlainConnection:
    """Requests are numbered from 1. `queue` gathers them, and `flush` sends them in one write."""

    def __init__(self, socket: str | None = None, reconnect: Callable[[str], None] | None = None) -> None:
        """With `reconnect` it outlives its daemon, and tells that function when the daemon goes and comes."""
        if reconnect is None:
            self._socket = open_socket(socket)
        else:
            from peerd.client.connection.buffered import JsonLines
            from peerd.client.reconnect.reconnector import open_reconnecting

            self._socket = open_reconnecting(socket, JsonLines(), reconnect)
        self._last_id = 0
        self._unsent = bytearray()
        self._partial = bytearray()
        self._lines: list[bytearray] = []  # the next is last

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    @property
    def unsent_bytes(self) -> int:
        return len(self._unsent)

    @property
    def has_message(self) -> bool:
        """True if `receive` would not wait."""
        return bool(self._lines)

    def queue(self, op: str, fields: Message) -> int:
        """Adds a request, without the fields that are None, and returns its id."""
        request = {"id": self._last_id + 1, "op": op}
        request.update((name, value) for name, value in fields.items() if value is not None)
        line = jsontext.encode(request).encode()
        if len(line) >= limits.FRAME_BYTES:
            raise TooLarge(f"a request is at most {limits.FRAME_BYTES} bytes of JSON; split the data")
        self._unsent += line + b"\n"
        self._last_id += 1
        return self._last_id

    def flush(self) -> None:
        unsent, self._unsent = self._unsent, bytearray()
        try:
            self._socket.sendall(unsent)
        except (BrokenPipeError, ConnectionResetError):
            # The daemon may have said why before it hung up; `receive` reports that, or the loss.
            return
        except OSError as error:
            raise _lost() from error

    def fill(self) -> None:
        """Reads from the socket once."""
        try:
            data = self._socket.recv(_READ_BYTES)
        except OSError as error:
            raise _lost() from error
        if not data:
            raise _lost()
        self._partial += data
        if b"\n" in data:
            *lines, self._partial = self._partial.split(b"\n")
            self._lines[:0] = reversed(lines)

    def receive(self) -> Message:
        """The next event or reply. A refusal that belongs to no request is raised."""
        while not self._lines:
            self.fill()
        try:
            message = jsontext.decode(self._lines.pop().decode(), trusted=True)
        except ValueError:
            message = None
        if type(message) is not dict or not ("ok" in message or "event" in message):
            raise NoDaemon("the program on the socket is not peerd; check --socket and PEERD_SOCKET")
        if message.get("id") is None:
            raise refusal(message)
        return message


def refusal(reply: Message) -> PeerdError:
    """The exception for a reply whose `ok` is false."""
    details = {key: value for key, value in reply.items() if key not in ("id", "ok", "error", "message")}
    error = from_code(str(reply.get("error")), str(reply.get("message")))
    error.details = details
    return error


def _lost() -> NoDaemon:
    return NoDaemon("the daemon closed the connection; check that it is running with `peerctl status`")


def patience_of(status: Message) -> float:
    """How many times longer than by default this daemon waits for a silent link, from its `status`."""
    seconds: float = status.get("limits", {}).get("link_timeout", 0)
    return max(seconds / limits.LINK_SILENCE_SECONDS, 1)
