"""An agent that merges with all who name the same topic: what rooms, barriers and pipes are made of.

docs/rooms.md gives the convention, which clients in other languages follow too.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from time import monotonic
from typing import Any, NamedTuple, Self, TypeVar

from peerd import limits
from peerd.client.connection.backlog import Backlog
from peerd.client.connection.core import Call
from peerd.client.connection.runner import Runner
from peerd.client.results import refusal, refused
from peerd.client.wire import Message, with_options
from peerd.data.names import read_name, read_seconds
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, Cancelled, Disconnected, NoDaemon, TooLarge

# Longer than any route.
MEETING_HOPS = 1_000_000
# Meeting takes several round trips, so a shorter timeout is stretched to this if the partners are there.
MEETING_LEAST_SECONDS = 1.0

T = TypeVar("T")
Members = list[dict[str, str]]


def topic_of(kind: str, name: object) -> str:
    topic = f"peerd.{kind}/{read_name(name, f'the name of a {kind}')}"
    if len(topic) > limits.NAME_CHARS:
        raise TooLarge(
            f"the name of a {kind} has at most {limits.NAME_CHARS - topic.index('/') - 1} characters"
        )
    return topic


def unique_name(role: str) -> str:
    return f"{role}-{os.urandom(8).hex()}"


def at_least_one(what: str, number: object) -> int:
    if not isinstance(number, int) or isinstance(number, bool) or number < 1:
        raise BadRequest(f"{what} must be a whole number, 1 or more, not {brief(number)}")
    return number


class Deadline:
    """What is left of a timeout. With `partners_there`, a short one lasts `MEETING_LEAST_SECONDS`."""

    def __init__(self, timeout: float | None) -> None:
        self._timeout = None if timeout is None else read_seconds(timeout, "timeout")
        self._start = monotonic()

    def left(self, partners_there: bool = False) -> float | None:
        if self._timeout is None:
            return None
        seconds = max(self._timeout, MEETING_LEAST_SECONDS if partners_there else 0)
        return max(self._start + seconds - monotonic(), 0)


class View(NamedTuple):
    """The agent group, as the last notice described it."""

    epoch: str
    members: Members  # empty until the first join, and again when the daemon is lost


class _Notices(Backlog):
    """Takes each notice as it arrives, so the view is never behind a reply that came later."""

    def __init__(self) -> None:
        super().__init__()
        self.view = View("", [])
        self.seen: dict[str, Members] | None = None
        self.gaps = 0

    def push(self, serial: int, event: Message, encoded: bytes) -> None:
        if event["event"] == "gap":
            # After an interruption the same notice is pushed again.
            view = View(f"gap {serial}", [])
            self.view, self.gaps = view, self.gaps + (view != self.view)
            return
        self.view = View(event["epoch"], event["members"])
        if (seen := self.seen) is not None:
            seen[event["epoch"]] = event["members"]


class TopicAgent:
    """An agent that offers to join any other on its topic, and follows who is in its agent group."""

    def __init__(
        self,
        runner: Runner,
        agent: str,
        topic: str,
        gates: list[str],
        fields: list[Value],
        advertises: bool = True,
    ) -> None:
        self.runner = runner
        self.agent = agent
        # Wakes its waiters when the view changes, and when this agent is stopped.
        self.bell = runner.bell()
        # The members of each epoch that began or lasted during the last `step` with offers.
        self.seen: dict[str, Members] = {}
        terms = {"gates": gates, "topic": topic, "fields": fields, "hops": MEETING_HOPS}
        self._joins = [{"participate": terms}, *([{"advertise": terms}] if advertises else [])]
        # Each request under way, with the view whose end cancels it, if there is one.
        self._pending: dict[int, View | None] = {}
        self._connection = connection = runner.connection
        self._following = Call(next(connection.ids), {"op": "notices", "agent": agent}, dict)
        self._following.backlog = self._notices = _Notices()
        self._following.wakers += [self._cancel_stale, self.bell.ring]
        connection.start({self._following.request["id"]: self._following}, self._following.frame)

    @property
    def view(self) -> View:
        return self._notices.view

    @property
    def gaps(self) -> int:
        """How often a client that reconnects has lost its daemon, and the agent its group."""
        return self._notices.gaps

    @property
    def ended(self) -> bool:
        """True once it is stopped, or its client or daemon has gone."""
        return self._following.reply is not None

    def check(self) -> None:
        if self._following.reply is not None:
            raise refusal(self._following.reply)

    async def call(self, request: Message, convert: Callable[[Message], T], view: View | None = None) -> T:
        """Makes a request that is cancelled when this agent is stopped, or when `view` is out of date."""

        ids = []

        def started(request_id: int) -> None:
            ids.append(request_id)
            self._pending[request_id] = view
            self._cancel_stale()

        self.check()
        try:
            return await self.runner.call(request, convert, started)
        except Cancelled:
            self.check()
            raise
        finally:
            for request_id in ids:
                self._pending.pop(request_id, None)

    async def step(
        self,
        *offers: Message,
        parties: int | None = None,
        timeout: float | None = None,
        view: View | None = None,
        during: View | None = None,
    ) -> Message | None:
        """Offers events, and to merge. Returns the event, or None if the agent group changed instead.

        Give a `view` when the group is complete. The step then lasts only as long as that view, and does not
        offer to merge, because the daemon delays the events of a call that may also join. With `during` it
        ends likewise, but does offer to merge.
        Raises `Disconnected` only if the outcome is in doubt.
        """
        request = {"op": "sync", "agent": self.agent, "offers": [*offers, *(() if view else self._joins)]}
        try:
            if offers:
                self._notices.seen = self.seen = {}
                self.seen.update([self.view])
            request = with_options(request, parties=parties, timeout=timeout)
            reply = await self.call(request, dict, view or during)
        except Disconnected as error:
            if error.in_doubt and offers:
                raise
            return None
        except NoDaemon as error:
            if not error.details.get("reconnecting"):
                raise
            if offers:
                raise Disconnected(error.message, **error.details) from None
            return None
        except Cancelled:
            self.check()
            return None
        finally:
            self._notices.seen = None
        return reply if "gate" in reply else None

    def post(self, request: Message) -> Call[Any]:
        """Sends a request without waiting. Any thread, signal handler or finaliser may."""
        call = Call(next(self._connection.ids), request, dict)
        try:
            self._connection.start({call.request["id"]: call}, call.frame)
        except NoDaemon as error:
            call.reply = refused(error)
        return call

    async def confirm(self, call: Call[Any]) -> None:
        """Waits for the reply to a posted request, and raises a refusal."""
        try:
            self._pending[call.request["id"]] = None
            self._cancel_stale()
            while call.reply is None:
                await self.runner.wait_for_event(call)
        finally:
            self._pending.pop(call.request["id"], None)
        if not call.reply["ok"]:
            raise refusal(call.reply)

    def _cancel_stale(self) -> None:
        for request_id, view in list(self._pending.items()):
            if self.ended or (view is not None and view.epoch != self.view.epoch):
                self.post({"op": "cancel", "request": request_id})

    def stop(self, reason: str = "it was closed") -> None:
        """Ends this agent's calls, now and later, with `Cancelled`, unless their results come first."""
        self._connection.cut(self._following, Cancelled(reason))

    def leaving(self) -> Message:
        """The request to leave. It need not wait for a daemon that is away, which has let the agent go."""
        return self._connection.within(0, {"op": "leave", "agent": self.agent})

    def __enter__(self) -> Self:
        """For an agent that nobody else uses. It leaves when the block ends."""
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self.post(self.leaving())
        self._connection.unclaimed.take(self.agent)
