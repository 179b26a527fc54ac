"""One op on one end, as the host that holds the end serves it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from peerd import limits
from peerd.channels.naming import Ref
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import PeerdError
from peerd.ports import Action, Client, Clock, HostId, Stop, Streams, Timer

CONNECT, DISCONNECT, WRITE, TAKE, MOVE, DESTROY = "connect", "disconnect", "write", "take", "move", "destroy"
# A full FIFO's source asks its sink to say when so many values have been taken.
ROOM = "room"

# A client: its host, and its number there.
Who = tuple[HostId, int]


class Place(NamedTuple):
    """Where an end was after it had moved `moves` times."""

    host: HostId
    moves: int


class Done(NamedTuple):
    value: Value = None
    weight: Weight = 0


# A `Place` says to ask there instead. A `Timeout` says that the op was stopped, and did not happen.
Outcome = Done | Place | PeerdError


class Ask(NamedTuple):
    """One attempt at an op. With `keep` the client stays connected afterwards."""

    id: int
    who: Who
    ref: Ref
    verb: str
    argument: Value
    keep: bool


class EndOp:
    """An `Ask` that is being served. `answer` gets its outcome, once.

    With `once` it must not wait for a partner or a value, and when `aborted` it must end now. `on_change`
    has its end served again. `inner` is a call that the op has made and waits for.
    """

    __slots__ = (
        "_answer",
        "_clock",
        "_streams",
        "_timer",
        "aborted",
        "ask",
        "done",
        "inner",
        "on_change",
        "once",
    )

    def __init__(
        self, ask: Ask, once: bool, clock: Clock, streams: Streams, answer: Callable[[Outcome | None], None]
    ) -> None:
        self.ask = ask
        self.once = once
        self.aborted = False
        self.done = False
        self.inner: InnerCall | None = None
        self.on_change: Callable[[], object] = lambda: None
        self._answer = answer
        self._clock = clock
        self._streams = streams
        self._timer: Timer | None = None

    def finish(self, outcome: Outcome | None) -> None:
        """The outcome is None for a FIFO's take, whose value reaches the taker by `fifo`'s own means."""
        if not self.done:
            self.done = True
            if self._timer is not None:
                self._timer.cancel()
            self._answer(outcome)

    def watch(self) -> None:
        """Sets a time limit on an op with `once` that did not end at once."""
        if self.once and not self.done and self._timer is None:
            self._timer = self._clock.call_later(
                self._streams.patience(limits.CHANNEL_TRY_SECONDS), self.stop
            )

    def stop(self, abort: bool = True) -> None:
        """Ends the op as soon as it can be ended. Without `abort`, it first gets one last try."""
        if not self.done:
            self.once = True
            self.aborted |= abort
            self.on_change()
            self.watch()


class InnerCall:
    """The `Call` and `Client` ports for a request that the daemon makes itself. It keeps the `result`."""

    once = congested = False

    def __init__(self, on_result: Callable[[], object] = lambda: None) -> None:
        self.on_stop: Callable[[Stop], None] | None = None
        self.result: dict[str, Any] | PeerdError | None = None
        self._on_result = on_result
        self._on_close: list[Callable[[], object]] = []
        self._stopped: Stop | None = None

    @property
    def client(self) -> Client:
        return self

    @property
    def closed(self) -> bool:
        return False

    @property
    def done(self) -> bool:
        return self.result is not None

    def stop(self, reason: Stop) -> None:
        if not self.done and self.on_stop is not None and self._stopped not in (reason, "cancelled"):
            self._stopped = reason
            self.on_stop(reason)

    def follow(self, op: EndOp) -> None:
        """If the op that this call serves was stopped, stops the call too: now, or after one last try."""
        if op.once:
            self.stop("cancelled" if op.aborted else "closed")

    def reply(
        self, fields: dict[str, Any], undo: Action | None = None, written: Action | None = None
    ) -> None:
        assert written is None, "no inner call is given a value"
        self._end(fields)

    def fail(self, error: PeerdError) -> None:
        self._end(error)

    def _end(self, result: dict[str, Any] | PeerdError) -> None:
        if self.result is None:
            self.result, self.on_stop = result, None
            self._on_result()

    def retract(self, error: PeerdError) -> None:
        """No inner call writes to the store."""

    def event(self, name: str, fields: dict[str, Any]) -> None:
        """No inner call is a stream."""

    def when_drained(self, action: Callable[[], object]) -> None:
        """It is never congested."""

    def on_close(self, action: Callable[[], object]) -> None:
        self._on_close.append(action)

    def close(self) -> None:
        self.stop("cancelled")
        actions, self._on_close = self._on_close, []
        for action in actions:
            action()
