"""What blocking and async streams share: everything but the waiting."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

from peerd.client.connection.core import Call, Connection
from peerd.client.results import payload, refusal
from peerd.client.wire import Message
from peerd.errors import Cancelled

T = TypeVar("T")


class StreamBase(Generic[T]):
    _closed = True
    _gaps = 0

    def __init__(
        self, connection: Connection, request: Message, convert: Callable[[Message], T | None]
    ) -> None:
        """Starts the request. `convert` returns None for an event that the caller did not ask for."""
        self._connection: Any = connection
        self._call = Call(next(connection.ids), request, convert)
        self._closed = False
        connection.start_stream(self._call)

    @property
    def gaps(self) -> int:
        """How often a client that reconnects has lost its daemon, so that items may be missing."""
        return self._gaps

    @property
    def reply(self) -> dict[str, Any]:
        """The fields of the daemon's last message, once the stream has run to its end."""
        reply = self._call.reply
        if reply is None or not reply["ok"]:
            raise RuntimeError("this is known only after the stream has been read to its end")
        return payload(reply)

    def close(self) -> None:
        """Cancels the stream. A loop over it ends, also in another thread or task."""
        if not self._closed:
            self._closed = True
            self._connection.cut(self._call, Cancelled("the stream was closed"))
            if self._call.backlog is not None:
                self._call.backlog.clear()

    def __del__(self) -> None:
        self.close()

    def _next(self, end: type[Exception]) -> T | None:
        """The next item, or None if it has yet to come. Raises `end` after the last."""
        call = self._call
        while not self._closed and call.backlog is not None:
            # Read first: every event comes before the reply.
            reply = call.reply
            event = call.backlog.pop()
            if event is not None:
                if event["event"] == "gap":
                    self._gaps += 1
                if (item := call.convert(event)) is not None:
                    return item
            elif reply is None:
                return None
            elif not self._closed:
                self.close()
                if not reply["ok"]:
                    raise refusal(reply)
        raise end

    async def _collect(self, wait: Callable[[Call[Any]], Awaitable[None]]) -> list[T]:
        items = []
        try:
            while True:
                while (item := self._next(EOFError)) is None:
                    await wait(self._call)
                items.append(item)
        except EOFError:
            return items
        finally:
            self.close()


class LookupBase(StreamBase[T]):
    @property
    def answered(self) -> list[str]:
        """The hosts that answered. Known once the loop has run to its end."""
        return list(self.reply["answered"])

    @property
    def missed(self) -> list[str]:
        """The hosts that went away or stayed silent. Known once the loop has run to its end."""
        return list(self.reply["missed"])
