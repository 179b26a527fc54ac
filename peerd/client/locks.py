"""Locks, for both clients.

A holder cannot count on being told that its lock is lost: its daemon may be frozen, or the news may lie
unread. So it keeps a deadline of its own. It asks the daemon how long the lock is good for, and counts that
from before it asked. A late answer can only shorten the time.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

from peerd.client.clock import now
from peerd.client.connection.core import Call
from peerd.client.connection.runner import Runner
from peerd.client.results import refusal
from peerd.client.signatures import Async, Blocking, Both, Caller, either, op
from peerd.client.wire import listed, with_options
from peerd.data.values import brief
from peerd.errors import Cancelled, LeaseExpired, PeerdError

if TYPE_CHECKING:
    from peerd.client.asynchronous import Entering

# Between two questions to the daemon. No wait is longer, since a wait does not count a suspend.
_ASK_SECONDS = 0.5
# The same in the last second before the deadline, so that a renewal that comes late is not missed.
_HURRY_SECONDS = 0.1
_TOO_LATE = "it was not renewed in time, because too few of its hosts answered or this one was held up"


class _Held:
    name: str
    fence: int
    warnings: list[str]

    def __init__(self, runner: Runner, name: str, among: Iterable[str], timeout: float | None) -> None:
        request = with_options({"op": "lock"}, name=name, among=listed("among", among), timeout=timeout)
        self.name = name
        self._runner = runner
        self._call: Call[Any] = Call(next(runner.connection.ids), request, dict)
        self._bell = runner.bell()
        self._id = ""
        self._deadline = 0.0
        self._loss: str | None = None
        self._released = False

    async def _take(self) -> Self:
        call = self._call
        try:
            self._runner.connection.start_stream(call)
            assert call.backlog is not None
            while (event := call.backlog.pop()) is None or event["event"] != "held":
                if call.reply is not None:
                    raise refusal(call.reply)
                await self._runner.wait_for_event(call)
            self.fence, self._id, self.warnings = event["fence"], event["lock"], event.get("warnings", [])
            while self._deadline <= now():
                self._deadline = await self._ask()
            self._runner.spawn(self._keep_asking())
        except BaseException:
            self.release()
            raise
        return self

    async def _ask(self) -> float:
        request, asked = self._runner.connection.within(0, {"op": "locks", "lock": self._id}), now()
        for found in await self._runner.call(request, lambda reply: reply["locks"]):
            return asked + float(found["seconds"])
        raise LeaseExpired(self._told() or self._lost_because("the daemon no longer holds it"))

    async def _keep_asking(self) -> None:
        try:
            while not await self._bell.until(
                lambda: self.lost, _ASK_SECONDS if self.seconds > 1 else _HURRY_SECONDS
            ):
                deadline = await self._ask()
                if not self.lost:
                    self._deadline = max(self._deadline, deadline)
        except PeerdError as error:
            self._loss = self._why() or self._lost_because(error.message)
        self._bell.ring()

    def _lost_because(self, reason: str) -> str:
        return f"the lock {brief(self.name)} was lost: {reason}"

    def _told(self) -> str | None:
        reply = self._call.reply
        if reply is None:
            return None
        message = str(reply.get("message"))
        return message if reply.get("error") == LeaseExpired.code else self._lost_because(message)

    def _why(self) -> str | None:
        """The first reason for which the lock can no longer be relied on."""
        if self._loss is None:
            self._loss = self._told()
        if self._loss is None and now() >= self._deadline:
            self._loss = self._lost_because(_TOO_LATE)
        return self._loss

    @property
    def lost(self) -> bool:
        """True from at least a second before anyone else can get the lock, and after `release`."""
        return self._why() is not None

    @property
    def seconds(self) -> float:
        """How much longer the lock is certain to be held."""
        return 0.0 if self.lost else max(self._deadline - now(), 0.0)

    def check(self) -> None:
        """Raises `LeaseExpired` if the lock is lost."""
        if (reason := self._why()) is not None:
            raise LeaseExpired(reason)

    @op
    def wait_lost(self, timeout: float | None = None) -> bool:
        """Waits until the lock is lost, or for `timeout` seconds. Returns `lost`."""
        return self._runner.run(self._wait_lost(float("inf") if timeout is None else now() + timeout))

    async def _wait_lost(self, end: float) -> bool:
        while not self.lost and (left := end - now()) > 0:
            await self._bell.until(lambda: self.lost, min(left, self.seconds, _ASK_SECONDS))
        return self.lost

    def release(self) -> None:
        """Lets the next caller have the lock. It does not wait, so there is nothing to await."""
        self._released = True
        self._loss = self._loss or f"the lock {brief(self.name)} was released"
        self._runner.connection.cut(self._call, Cancelled(self._loss))
        self._bell.ring()

    def _exit(self, kind: type[BaseException] | None) -> None:
        try:
            # The block's own exception says more.
            if kind is None and not self._released:
                self.check()
        finally:
            self.release()


class Lock(_Held, Blocking):
    """A lock that is held. A `with` block releases it, and raises `LeaseExpired` if it was lost meanwhile."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._exit(kind)


class AsyncLock(_Held, Async):
    """A lock that is held. `async with` releases it, and raises `LeaseExpired` if it was lost meanwhile."""

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._exit(kind)


def take_lock(runner: Runner, name: str, among: Iterable[str], timeout: float | None) -> Lock:
    """For a blocking client."""
    return runner.run(Lock(runner, name, among, timeout)._take())


class LockOps:
    _runner: Runner
    _call: Caller

    @either
    def lock(
        self, name: str, /, *, among: Iterable[str], timeout: float | None = None
    ) -> Both[Lock, Entering[AsyncLock]]:
        """Waits its turn for the lock, which a majority of the hosts in `among` must grant.

        `timeout` bounds the wait, not the holding.
        """
        result: Any
        if isinstance(self, Async):
            from peerd.client.asynchronous import Entering

            result = Entering(AsyncLock(self._runner, name, among, timeout)._take())
        else:
            result = take_lock(self._runner, name, among, timeout)
        return result  # type: ignore[no-any-return]

    @op
    def locks(self) -> list[dict[str, Any]]:
        """The locks that this host's clients hold or wait for."""
        return self._call({"op": "locks"}, lambda reply: list(reply["locks"]))
