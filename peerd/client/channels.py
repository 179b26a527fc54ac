"""Mobile channels: their ops and their ends, written once for both clients."""

from __future__ import annotations

import contextlib
import reprlib
from collections import deque
from typing import TYPE_CHECKING, Any, Literal, Self

from peerd.client.connection.core import Call
from peerd.client.connection.runner import Runner
from peerd.client.connection.undo import warn
from peerd.client.results import Record, nothing, refusal
from peerd.client.signatures import Both, Caller, either, op
from peerd.client.wire import Message, with_options, write_tuple
from peerd.data.values import brief, read_value
from peerd.errors import BadRequest, NoDaemon

if TYPE_CHECKING:
    from collections.abc import Coroutine

    from peerd.client.asynchronous import AsyncEnd
    from peerd.client.blocking import End

ChannelType = Literal["sync", "lossy", "fifo", "async_drain", "async_spout", "sync_drain", "sync_spout"]


class Channel(Record):
    """A channel that a host in reach knows. `ends`, `hosts` and `states` have one item for each end."""

    name: str | None
    type: ChannelType
    capacity: int | None
    ends: list[str]
    hosts: list[str]
    states: list[Literal["free", "connected", "away"]]
    buffered: int


class Takes:
    """A value cannot be put back into a channel. If its take was interrupted, the next take gets it."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._interrupted: dict[str, deque[Call[Any]]] = {}

    async def take(self, request: Message) -> Any:
        interrupted = self._interrupted.get(request["end"])
        while interrupted:
            call = interrupted[0]
            await self._runner.wait_for_event(call)
            with contextlib.suppress(ValueError):  # another thread or task had it
                interrupted.remove(call)
                if call.reply is not None and (call.reply["ok"] or call.reply.get("in_doubt")):
                    return _value(call.reply)
        return await self._ask(request)

    async def _ask(self, request: Message) -> Any:
        connection = self._runner.connection
        id = next(connection.ids)
        call: Call[Any] = Call(id, request, dict)
        try:
            connection.start({id: call}, call.frame)
            await self._runner.wait_for_event(call)
            reply: Any = call.reply
            if reply["ok"]:
                return _value(reply)
        except BaseException:
            if id in connection._calls or call.reply is not None:
                self._interrupted.setdefault(request["end"], deque()).append(call)
                cancel: Call[Any] = Call(next(connection.ids), {"op": "cancel", "request": id}, dict)
                with contextlib.suppress(NoDaemon):
                    connection.start({cancel.request["id"]: cancel}, cancel.frame)
            raise
        raise refusal(reply)

    def close(self) -> None:
        interrupted, self._interrupted = self._interrupted, {}
        for end, calls in interrupted.items():
            for call in calls:
                if call.reply is not None and call.reply["ok"]:
                    value = reprlib.repr(call.reply["value"])
                    warn(f"an interrupted take from {end} got a value, and nobody claimed it: {value}")


def _value(reply: Message) -> Any:
    if not reply["ok"]:
        raise refusal(reply)
    return read_value(reply["value"])


class EndOps(str):
    _client: ChannelOps

    @classmethod
    def _of(cls, client: ChannelOps, text: str) -> Self:
        if not isinstance(text, str):
            raise BadRequest(f"an end is text that create_channel gave, not {brief(text)}")
        end = cls(text)
        end._client = client
        return end

    def _request(self, name: str, **options: object) -> Message:
        return with_options({"op": f"channel.{name}", "end": str.__str__(self)}, **options)

    @op
    def write(self, value: object, /, *, timeout: float | None = None) -> None:
        """Waits until the channel accepts the value at this source."""
        request = self._request("write", timeout=timeout)
        request["value"] = write_tuple((value,))[0]
        return self._client._call(request, nothing)

    @op
    def take(self, *, timeout: float | None = None) -> Any:
        """Waits for a value at this sink. If the call is interrupted too late, the next one returns it."""
        return self._client._runner.run(self._client._takes.take(self._request("take", timeout=timeout)))

    @op
    def connect(self, *, timeout: float | None = None) -> None:
        """Waits until the end is free, and keeps it for this client."""
        return self._client._call(self._request("connect", timeout=timeout), nothing)

    @op
    def disconnect(self) -> None:
        """Lets other clients have the end."""
        return self._client._call(self._request("disconnect"), nothing)

    @op
    def move(self, host: str, /, *, timeout: float | None = None) -> None:
        """Moves the end, with its buffer, to a host that is in reach."""
        return self._client._call(self._request("move", host=host, timeout=timeout), nothing)

    @op
    def destroy(self, *, timeout: float | None = None) -> None:
        """Destroys the whole channel, with the values in it."""
        return self._client._call(self._request("destroy", timeout=timeout), nothing)

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy for another process is the text alone.
        return str, (str.__str__(self),)


class ChannelOps:
    _call: Caller
    _runner: Runner
    _takes: Takes

    def end(self, text: str, /) -> Any:
        raise NotImplementedError

    @either
    def create_channel(
        self, type: ChannelType, /, *, capacity: int | None = None, name: str | None = None
    ) -> Both[tuple[End, End], Coroutine[Any, Any, tuple[AsyncEnd, AsyncEnd]]]:
        """Makes a channel with both ends here, source first. A `name` in use gives that channel's ends."""
        request = with_options({"op": "channel.create"}, type=type, capacity=capacity, name=name)
        ends: Any = self._call(request, lambda reply: tuple(map(self.end, reply["ends"])))
        return ends  # type: ignore[no-any-return]

    @op
    def channels(self, *, name: str | None = None) -> list[Channel]:
        """The channels that the hosts in reach know, or only those with this name."""
        request = with_options({"op": "channel.list"}, name=name)
        return self._call(request, lambda reply: [Channel(**it) for it in reply["channels"]])
