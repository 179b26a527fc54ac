"""One request of one session, from its handler's side: the `Call` port."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.api.ops import RequestId
from peerd.data.long.runs import SHORT, size
from peerd.errors import Cancelled, Full, PeerdError
from peerd.ports import Action, Stop, Timer

if TYPE_CHECKING:
    from peerd.api.session import Session


def error_reply(id: RequestId, error: PeerdError) -> dict[str, Any]:
    return {"id": id, "ok": False, "error": error.code, "message": error.message, **error.details}


class SessionCall:
    __slots__ = (
        "client",
        "done",
        "id",
        "on_stop",
        "once",
        "op",
        "refusal",
        "remote",
        "size",
        "slot",
        "stops",
        "timer",
    )

    def __init__(self, session: Session, op: str, id: RequestId, once: bool) -> None:
        self.client = session
        self.op = op
        self.id = id
        self.once = once
        self.done = False
        self.on_stop: Callable[[Stop], None] | None = None
        # The rest matters only if the handler leaves the call open.
        self.size = 0
        self.remote = False  # its results may come from other hosts, and so be new to this one's memory
        self.timer: Timer | None = None
        self.stops: tuple[Stop, ...] = ()
        self.refusal: PeerdError | None = None  # what to answer in place of `cancelled`

    @property
    def congested(self) -> bool:
        return self.client.is_congested()

    def when_drained(self, action: Callable[[], object]) -> None:
        self.client.when_drained(action)

    def reply(
        self, fields: dict[str, Any], undo: Action | None = None, written: Action | None = None
    ) -> None:
        session = self.client
        if not (fields or self.done or self.size or session.closed):
            # The answer to most writes.
            self.done = True
            self.slot = session.send({"id": self.id, "ok": True}, undo, written)
            return
        refusal = None
        if "tuple" in fields and (
            session.output.bytes > SHORT or (self.remote and type(fields["tuple"]) is not list)
        ):
            refusal = self._refuse(fields)
        if self.done or session.closed or refusal is not None:
            if undo is not None:
                session.clock.call_soon(undo)
            self.fail(refusal or _behind())
            return
        self.done = True
        message = {"id": self.id, "ok": True, **fields}
        self.slot = session.send(self._addressed(message) if "id" in fields else message, undo, written)
        if self.size:
            session.forget(self)

    def _refuse(self, fields: dict[str, Any]) -> Full | None:
        """The error to send in place of a result for which there is no room."""
        output, buffers = self.client.output, self.client.buffers
        if output.behind > limits.CLIENT_BEHIND_BYTES:
            return _behind()
        if buffers.overdrawn and (output.bytes > SHORT or size(fields) > SHORT):
            return buffers.account.full()
        return None

    def _addressed(self, message: dict[str, Any]) -> dict[str, Any]:
        """A host has an `id` too. The request's comes first, or the client could not place the message."""
        if self.id is not None:
            message["id"] = self.id
        return message

    def fail(self, error: PeerdError) -> None:
        if self.done:
            return
        self.done = True
        if self.refusal is not None and isinstance(error, Cancelled):
            error = self.refusal
        self.slot = self.client.send(self._error_reply(error))
        if self.size:
            self.client.forget(self)

    def retract(self, error: PeerdError) -> None:
        self.client.replace(self.slot, self._error_reply(error))

    def _error_reply(self, error: PeerdError) -> dict[str, Any]:
        if error.in_doubt:
            self.client.doubts.note(self.op, error)
        return error_reply(self.id, error)

    def event(self, name: str, fields: dict[str, Any]) -> None:
        if self.done:
            return
        refusal = self._refuse(fields) if self.client.output.bytes > SHORT or self.remote else None
        if refusal is None:
            self.client.send(self._addressed({"id": None, "event": name, **fields}))
            return
        if self.on_stop is not None and "cancelled" not in self.stops:
            self.client.clock.call_soon(partial(self.on_stop, "cancelled"))
        self.fail(refusal)

    def stop(self, reason: Stop) -> None:
        if not self.done and reason not in self.stops and self.on_stop is not None:
            self.stops += (reason,)
            self.on_stop(reason)


def _behind() -> Full:
    return Full("this client has fallen too far behind in reading its replies")
