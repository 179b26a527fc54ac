"""Pipes: every receiver of a topic gets every message, in one order.

Receivers stay in one agent group, and each event carries some messages of one sender. A sender is in the
group only while it has something to send, and meanwhile accepts the messages of other senders. Each receiver
also keeps a tuple on its host. A sender looks these up, to learn which receivers it must wait for.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from time import monotonic
from typing import Any

from peerd import limits
from peerd.client.connection.plain import patience_of
from peerd.client.connection.runner import Runner
from peerd.client.connection.undo import warn
from peerd.client.meeting.topic_agent import (
    Deadline,
    Members,
    TopicAgent,
    View,
    at_least_one,
    topic_of,
    unique_name,
)
from peerd.client.streams import StreamBase
from peerd.client.wire import Message, write_tuple
from peerd.data.values import Value, read_tuple
from peerd.errors import Disconnected, PeerdError, Timeout

# How long a sender waits for a receiver to merge before it looks whether that one is still there. It doubles.
PIPE_RECHECK_SECONDS = 0.25
PIPE_RECHECK_MOST_SECONDS = 4.0

_GATE = "m"
_PRESENT = "peerd.recv"
_TIME_UP = "the time for receiving ran out"
_ANY = {"$any": True}
# The sender, the number of messages that it sent before, and the messages. A fourth field is output only by
# receivers, so that no event happens without one.
_INPUTS = [{"$any": "str"}, {"$any": "int"}, {"$any": "list", "$as": "m"}]
# Every agent of the group must take part in an event, so a sender accepts other senders' and drops them.
_OVERHEAR = {"gate": _GATE, "fields": [*_INPUTS, _ANY]}


def _receivers(members: Members) -> set[str]:
    return {member["agent"] for member in members if member["agent"].startswith("recv-")}


class Sender:
    """Sends messages on one topic. `sent` counts those that the receivers have got."""

    def __init__(
        self,
        runner: Runner,
        topic: str,
        receivers: int,
        timeout: float | None,
        report: Callable[[str], None] = warn,
    ) -> None:
        self.sent = 0
        self._report = report
        self._runner = runner
        self._name = topic
        self._topic = topic_of("pipe", topic)
        self._wanted = at_least_one("receivers", receivers)
        self._timeout = timeout
        self._deadline = Deadline(timeout)
        self._id = unique_name("send")
        self._queue: deque[tuple[Value, int]] = deque()
        # The receivers that were there when it last looked, with their hosts.
        self._present: dict[str, str] = {}
        self._looked = 0.0
        # Once enough receivers have merged: since when it has waited for each other one, and those that it
        # has given up on.
        self._awaited: dict[str, float] = {}
        self._skipped: set[str] = set()
        self._patience: float | None = None  # the daemon is asked when it first matters
        self._recheck = PIPE_RECHECK_SECONDS

    async def send(self, messages: Iterable[object], more: Callable[[], Iterable[object]] = tuple) -> None:
        """Sends the messages, and then those from `more` until it has none. `more` must not wait."""
        try:
            if self._add(messages):
                with TopicAgent(
                    self._runner, unique_name("send"), self._topic, [_GATE], [], advertises=False
                ) as topic_agent:
                    self._deadline = Deadline(self._timeout)
                    await self._look()
                    while self._queue or self._add(more()):
                        await self._step(topic_agent)
        except PeerdError as error:
            error.details["sent"] = self.sent
            raise

    def _add(self, messages: Iterable[object]) -> bool:
        self._queue += [(wire, read_tuple([wire])[1]) for wire in write_tuple(messages)]
        return bool(self._queue)

    async def _look(self) -> None:
        """Finds the tuples of the topic's receivers."""
        request = {"op": "find", "group": "/", "pattern": [_PRESENT, self._name, {"$any": "str"}]}
        lookup = StreamBase(self._runner.connection, self._in_time(request), dict)
        found = await lookup._collect(self._runner.wait_for_event)
        self._present = {event["tuple"][2]: event["host"] for event in found if event["event"] == "match"}
        self._skipped &= self._present.keys()
        self._looked = monotonic()

    def _in_time(self, request: Message) -> Message:
        return self._runner.connection.within(self._deadline.left(), request)

    def _missing(self, merged: set[str]) -> list[str]:
        """The hosts of the receivers still to wait for."""
        agents, now = self._present.keys() - merged - self._skipped, monotonic()
        enough = len(merged) >= self._wanted
        self._awaited = {agent: self._awaited.get(agent, now) for agent in agents if enough}
        for agent, since in self._awaited.items():
            if now - since >= limits.PIPE_MERGE_SECONDS * (self._patience or 1):
                self._skipped.add(agent)
                self._report(
                    f"sending without the receiver {agent} on {self._present[agent]}, which does not answer; "
                    f"if it has gone, take its {_PRESENT} tuple from that host"
                )
        return [self._present[agent] for agent in agents - self._skipped]

    async def _step(self, topic_agent: TopicAgent) -> None:
        view = topic_agent.view
        merged = _receivers(view.members)
        missing = self._missing(merged)
        left = self._deadline.left(len(self._present) >= self._wanted)
        if left == 0:
            raise self._timed_out(missing)
        if missing or len(merged) < self._wanted:
            timeout = min(self._recheck, left or self._recheck) if missing else left
            await self._gather(topic_agent, view, timeout)
        else:
            await self._offer(topic_agent, view, len(view.members) - len(merged) + self._wanted, left)

    async def _gather(self, topic_agent: TopicAgent, view: View, timeout: float | None) -> None:
        """Waits for more receivers to merge, without holding up other senders."""
        if self._awaited and self._patience is None:
            self._patience = await self._runner.call(self._in_time({"op": "status"}), patience_of)
        overheard = None
        try:
            # A receiver may merge by joining another member, which does not end this agent's call.
            overheard = await topic_agent.step(_OVERHEAR, timeout=timeout, during=view)
        except Timeout:
            self._recheck = min(2 * self._recheck, PIPE_RECHECK_MOST_SECONDS)
        except Disconnected:
            pass
        too_few = len(self._present) < self._wanted
        if (too_few and not overheard) or monotonic() - self._looked >= PIPE_RECHECK_SECONDS:
            await self._look()

    async def _offer(self, topic_agent: TopicAgent, view: View, parties: int, timeout: float | None) -> None:
        batch = self._batch()
        # A receiver that wants only a few more messages refuses a longer batch.
        choices = [batch, batch[:1]] if len(batch) > 1 else [batch]
        offers = [{"gate": _GATE, "fields": [self._id, self.sent, choice, _ANY]} for choice in choices]
        try:
            event = await topic_agent.step(*offers, _OVERHEAR, parties=parties, timeout=timeout, view=view)
        except Timeout:
            raise self._timed_out([]) from None
        except Disconnected as error:
            lost = "the daemon" if error.details.get("reconnecting") else "a host"
            first, last = self.sent + 1, self.sent + len(batch)
            which = f"message {first}" if first == last else f"messages {first} to {last}"
            raise Disconnected(
                f"{lost} was lost, and receivers out of reach may have got {which}; no later one was sent",
                in_doubt=True,
                doubtful=len(batch),
            ) from None
        if event is not None and event["offer"] < len(choices):
            for _ in choices[event["offer"]]:
                self._queue.popleft()
                self.sent += 1
            self._deadline, self._recheck = Deadline(self._timeout), PIPE_RECHECK_SECONDS

    def _batch(self) -> list[Value]:
        batch: list[Value] = []
        room = limits.PIPE_BATCH_BYTES
        for wire, weight in self._queue:
            room -= weight
            if batch and room < 0:
                break
            batch.append(wire)
        return batch

    def _timed_out(self, missing: list[str]) -> Timeout:
        if len(self._present) < self._wanted:
            return Timeout(f"{len(self._present)} of {self._wanted} receivers came in time")
        where = f" on {missing[0]}" if missing else ""
        return Timeout(
            f"a receiver{where} was not ready in time; is its program stopped, or its output unread?"
        )


class Receiver:
    """Receives one topic. Senders wait for it from the moment that it is made, until `run` has ended."""

    def __init__(self, runner: Runner, topic: str, count: int | None, timeout: float | None) -> None:
        self._left = None if count is None else at_least_one("count", count)
        self._deadline = Deadline(timeout)
        self._name = topic
        # By sender: the number of the message that should come next.
        self._places: dict[str, int] = {}
        self.topic_agent = TopicAgent(runner, unique_name("recv"), topic_of("pipe", topic), [_GATE], [])
        self._presence = [_PRESENT, topic, self.topic_agent.agent]
        self._within = runner.connection.within
        self._announcement = self.topic_agent.post(
            self._within(timeout, {"op": "out", "tuple": self._presence, "keep": "connection"})
        )
        self._gaps = 0
        self.is_announced = False

    async def run(
        self, deliver: Callable[[list[Value]], Awaitable[None]], report: Callable[[str], None]
    ) -> None:
        """Hands each batch to `deliver` in wire form, and tells `report` of messages that it has missed."""
        with self.topic_agent:
            try:
                await self.topic_agent.confirm(self._announcement)
                self.is_announced = True
                self.topic_agent.bell.ring()
                while self._left != 0:
                    if batch := await self._step(report):
                        await deliver(batch)
            finally:
                # A client that reconnects stores the tuple again, so this waits for that.
                withdrawal = {"op": "in", "pattern": self._presence, "timeout": 0}
                self.topic_agent.post(self._within(None if self.is_announced else 0, withdrawal))

    async def _step(self, report: Callable[[str], None]) -> list[Value]:
        if self._gaps != self.topic_agent.gaps:
            self._gaps = self.topic_agent.gaps
            report(f"messages on {self._name!r} may be missed until the daemon is back")
        offer: Message = {"gate": _GATE, "fields": [*_INPUTS, True]}
        if self._left is not None:
            offer["where"] = f"len(m) <= {self._left:d}"
        left = self._deadline.left(partners_there=bool(self.topic_agent.view.members))
        if left == 0 and self.topic_agent.view.members:
            raise Timeout(_TIME_UP)
        try:
            event = await self.topic_agent.step(offer, timeout=left)
        except Timeout:
            raise Timeout(_TIME_UP) from None
        except Disconnected as error:
            seen = () if error.details.get("reconnecting") else self.topic_agent.seen.values()
            if any(len(_receivers(members)) < len(members) for members in seen):
                report(f"a host was lost during a send on {self._name!r}; messages may have been missed")
            return []
        if event is None:
            return []
        sender, place, batch, _ = event["values"]
        if (missed := place - self._places.pop(sender, place)) > 0:
            report(f"missed {missed} of a sender's messages on {self._name!r} while cut off from it")
        self._places[sender] = place + len(batch)
        if len(self._places) > limits.PIPE_REMEMBERED_SENDERS:
            del self._places[next(iter(self._places))]
        if self._left is not None:
            self._left -= len(batch)
        return list(batch)


class Inbox:
    """A receiver that runs by itself, and the messages that its program has yet to read."""

    def __init__(self, runner: Runner, topic: str, count: int | None, timeout: float | None) -> None:
        self._receiver = Receiver(runner, topic, count, timeout)
        self._topic_agent = self._receiver.topic_agent
        self._bell = self._topic_agent.bell
        self._unread: deque[tuple[Value, int]] = deque()
        # The bytes received and the bytes read, ever. Each message is kept with the first total as it then
        # stood, so a reader only assigns it, which is safe on any thread.
        self._bytes_in = self._bytes_out = 0
        self._error: PeerdError | None = None
        self._running = True
        self._closed = False
        runner.spawn(self._run())

    @property
    def gaps(self) -> int:
        return self._topic_agent.gaps

    async def _run(self) -> None:
        try:
            await self._receiver.run(self._keep, warn)
        except PeerdError as error:
            self._error = error
        finally:
            self._running = False
            self._bell.ring()

    async def _keep(self, batch: list[Value]) -> None:
        messages, weight = read_tuple(batch)
        for message in messages:
            self._bytes_in += weight // len(messages)
            self._unread.append((message, self._bytes_in))
        self._bell.ring()
        await self._bell.until(self._has_room)

    def _has_room(self) -> bool:
        return (
            not self._unread
            or self._bytes_in - self._bytes_out < limits.PIPE_UNREAD_BYTES
            or self._topic_agent.ended
        )

    async def started(self) -> None:
        """Waits until any later send will wait for this receiver."""
        await self._bell.until(lambda: self._receiver.is_announced or not self._running)

    async def next(self) -> list[Any]:
        """The next message in a list, which is empty after the last."""
        while not self._closed:
            running = self._running
            try:
                message, self._bytes_out = self._unread.popleft()
            except IndexError:
                if not running:
                    self.close()
                    if self._error is not None:
                        raise self._error from None
                await self._bell.until(lambda: self._unread or self._closed or not self._running)
            else:
                self._bell.ring()
                return [message]
        return []

    def close(self) -> None:
        self._closed = True
        self._topic_agent.stop("the stream was closed")
        self._bell.ring()

    async def stopped(self) -> None:
        await self._bell.until(lambda: not self._running)
