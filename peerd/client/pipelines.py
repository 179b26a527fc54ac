"""Many ops in one round trip, written once for both clients."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from peerd.client.connection.core import Call
from peerd.client.ops import TupleOps
from peerd.client.results import refusal
from peerd.client.signatures import Queued
from peerd.client.wire import Message

if TYPE_CHECKING:
    from peerd.client.connection.tasks import AsyncConnection
    from peerd.client.connection.threads import BlockingConnection


class PipelineOps(TupleOps, Queued):
    def __init__(self, connection: BlockingConnection | AsyncConnection) -> None:
        self.results: list[Any] = []
        self._connection = connection
        self._queued: dict[int, Call[Any]] = {}

    def _call(self, request: Message, convert: Callable[[Message], Any], /) -> Any:
        request_id = next(self._connection.ids)
        self._queued[request_id] = Call(request_id, request, convert)

    def _run(self, return_exceptions: bool) -> Any:
        calls, self._queued, self.results = self._queued, {}, []

        def collect() -> list[Any]:
            replies: list[Any] = [call.reply for call in calls.values()]
            failed = [index for index, reply in enumerate(replies) if not reply["ok"]]
            if failed and not return_exceptions:
                raise refusal(replies[failed[0]] | {"failed": failed})
            self.results = [
                call.convert(reply) if reply["ok"] else refusal(reply)
                for call, reply in zip(calls.values(), replies, strict=True)
            ]
            return self.results

        return self._connection.run(calls, collect)
