"""Rooms: an agent that is kept in one agent group with everyone who names the same room."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from peerd import limits
from peerd.client.agents import AgentOps, Offer, sync_request
from peerd.client.connection.runner import Runner
from peerd.client.meeting.topic_agent import (
    Deadline,
    Members,
    TopicAgent,
    at_least_one,
    topic_of,
    unique_name,
)
from peerd.client.results import Event, record
from peerd.client.signatures import op
from peerd.data.names import read_name
from peerd.errors import Disconnected, Full, PeerdError, Timeout, TooLarge

# Between tries to merge, while a daemon is at a quota.
ROOM_RETRY_SECONDS = 1.0

A = TypeVar("A", bound=AgentOps)

_event = record(Event)


class RoomOps(Generic[A]):
    """A room's ops, for both clients. `name` is the room's name, and `agent` the agent that is in it."""

    def __init__(
        self,
        runner: Runner,
        make_agent: Callable[[str], A],
        name: str,
        gates: tuple[str, ...],
        agent: str | None,
    ) -> None:
        topic = topic_of("room", name)
        # A join pairs gates by position, so every member lists them in one order.
        names = sorted({read_name(gate, "a gate") for gate in gates})
        if len(names) > limits.AGENT_GATES:
            raise TooLarge(f"a room has at most {limits.AGENT_GATES} gates")
        self.name = name
        self.agent = make_agent(unique_name("room") if agent is None else read_name(agent, "an agent"))
        self._is_new = agent is None
        self._runner = runner
        self._first: Members = []
        self._alone: Members = []
        self._merging = False
        self._closed = False
        self._topic_agent = TopicAgent(runner, self.agent.name, topic, names, [names])

    async def _enter(self) -> Any:
        try:
            status = await self._topic_agent.call({"op": "status"}, dict)
            me = {"agent": self.agent.name, "host": status["name"]}
            groups = [] if self._is_new else (await self._topic_agent.call({"op": "groups"}, dict))["groups"]
            self._topic_agent.check()
        except BaseException:
            self._topic_agent.stop()
            raise
        self._alone = [me]
        self._first = next((group["members"] for group in groups if me in group["members"]), [me])
        self._merging = True
        self._runner.spawn(self._merge())
        return self

    async def _merge(self) -> None:
        """Runs in the background until the room is closed, and joins whoever else names the room."""
        topic_agent = self._topic_agent
        try:
            while True:
                try:
                    await topic_agent.step()
                except Full:
                    await topic_agent.bell.until(lambda: topic_agent.ended, ROOM_RETRY_SECONDS)
        except PeerdError as error:
            topic_agent.stop(error.message)
        finally:
            if self._closed:
                topic_agent.post(topic_agent.leaving())
            self._merging = False
            topic_agent.bell.ring()

    @property
    def members(self) -> list[dict[str, str]]:
        """The `agent` and `host` of each member, this one included, in the order that all of them see."""
        view = self._topic_agent.view
        return [dict(member) for member in view.members or (self._alone if view.epoch else self._first)]

    @op
    def wait(self, parties: int, *, timeout: float | None = None) -> list[dict[str, str]]:
        """Waits until the room has at least `parties` members, and returns them."""
        return self._runner.run(self._wait(at_least_one("parties", parties), Deadline(timeout)))

    async def _wait(self, parties: int, deadline: Deadline) -> Members:
        topic_agent = self._topic_agent
        while True:
            topic_agent.check()
            if len(members := self.members) >= parties:
                return members
            if not await topic_agent.bell.until(
                lambda: topic_agent.ended or len(self.members) >= parties, deadline.left()
            ):
                raise Timeout(f"the room has {len(self.members)} of {parties} members")

    @op
    def sync(self, *offers: Offer, parties: int | None = None, timeout: float | None = None) -> Event:
        """As `Agent.sync`, but goes on when members leave. It raises `Disconnected` only if in doubt."""
        return self._runner.run(self._sync(offers, parties, Deadline(timeout)))

    async def _sync(self, offers: tuple[Offer, ...], parties: int | None, deadline: Deadline) -> Event:
        while True:
            try:
                request = sync_request(self.agent.name, offers, parties, deadline.left())
                return await self._topic_agent.call(request, _event)
            except Disconnected as error:
                if error.in_doubt:
                    raise

    @op
    def close(self) -> None:
        """Leaves the room. A `sync` or `wait` on it raises `Cancelled`, unless its result came first."""
        return self._runner.run(self._close())

    async def _close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._topic_agent.stop("the room was closed")
        # An offer to merge that still stood would bring the agent back.
        await self._topic_agent.bell.until(lambda: not self._merging)
        with contextlib.suppress(PeerdError):
            await self._runner.call(self._topic_agent.leaving(), dict)
