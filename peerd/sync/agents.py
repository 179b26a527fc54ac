"""This host's agents: who holds them, and when they go."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from peerd.errors import Full
from peerd.ports import Call, Client, HostId, Timer
from peerd.sync.epoch.member import Member
from peerd.sync.records import View, next_epoch
from peerd.sync.tree import Leaf, Tree

if TYPE_CHECKING:
    from peerd.sync.calls import PendingCall
    from peerd.sync.hub import Hub


class Agent:
    def __init__(self, name: str, member: Member) -> None:
        self.name = name
        self.member = member
        self.calls: dict[int, PendingCall] = {}
        self.notices: dict[Call, None] = {}
        self.discs: dict[str, list[Call]] = {}
        self.leaves: list[Call] = []
        self.leaving = False
        self.clients: dict[Client, None] = {}
        self.linger = 0.0
        self.timer: Timer | None = None
        # A join was within reach when an event took the call. See `PendingCall._hold`.
        self.missed_join = False
        self.failed_holds = 0
        self.next_hold = float("-inf")

    @property
    def alone(self) -> bool:
        return not self.member.tree.nodes

    def is_with(self, host: HostId, name: str) -> bool:
        """True if that agent is in this one's group."""
        return (host, name) in self.member.tree.places


class Agents:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self.by_name: dict[str, Agent] = {}
        self._by_client: dict[Client, dict[Agent, None]] = {}
        # So that `seq` does not go back for a name that is used again.
        self._first_seq = 0
        # Calls of `notices`, `disc` and `leave`.
        self.open_calls = 0

    def use(self, name: str, client: Client) -> Agent:
        agent = self.by_name.get(name) or self._create(name)
        if client not in agent.clients:
            if client not in self._by_client:
                self._by_client[client] = {}
                client.on_close(lambda: self._closed(client))
            self._by_client[client][agent] = agent.clients[client] = None
            if agent.timer is not None:
                agent.timer.cancel()
                agent.timer = None
        return agent

    def _create(self, name: str) -> Agent:
        hub = self._hub
        if len(self.by_name) >= hub.quotas.agents:
            raise Full(
                f"this host has {hub.quotas.agents} agents; let one leave, or raise the limit on agents"
            )
        tree = Tree([Leaf(hub.me, hub.streams.me.name, name, {})])
        member = Member(hub, View(next_epoch(hub.random), hub.me, tree), [], self._first_seq)
        agent = member.agents[name] = self.by_name[name] = Agent(name, member)
        member.start()
        return agent

    def _closed(self, client: Client) -> None:
        for agent in self._by_client.pop(client):
            del agent.clients[client]
            if not agent.clients and agent.linger:
                self._linger(agent)
            self.review(agent)

    def _linger(self, agent: Agent) -> None:
        def expire() -> None:
            agent.timer = None
            self.review(agent)

        agent.timer = self._hub.clock.call_later(agent.linger, expire)

    def leave(self, agent: Agent) -> None:
        if not agent.leaving:
            agent.leaving = True
            agent.member.request_leave(agent)

    def review(self, agent: Agent) -> None:
        """Answers what has taken effect, and lets go of an agent that nobody holds."""
        if self.by_name.get(agent.name) is not agent:
            return
        tree = agent.member.tree
        for sid in list(agent.discs):
            if tree.side_of(sid, tree.places[self._hub.me, agent.name]) is None:
                self._answer(agent, agent.discs.pop(sid))
        held = bool(agent.clients) or agent.timer is not None
        if not agent.alone:
            if not held:
                self.leave(agent)
            return
        if agent.leaves and not (agent.linger or agent.notices):
            held = False
        self._answer(agent, agent.leaves)
        agent.leaving, agent.leaves = False, []
        for pending in list(agent.calls.values()):
            if pending.parked:
                pending.begin()
        if not held and not agent.calls:
            self._free(agent)

    def _answer(self, agent: Agent, calls: list[Call]) -> None:
        self.open_calls -= len(calls)
        for call in calls:
            self._hub.notices.then(agent, partial(call.reply, {}))

    def _free(self, agent: Agent) -> None:
        del self.by_name[agent.name]
        self._hub.matchmaker.bidding.lapsed.pop(agent, None)
        for client in agent.clients:
            del self._by_client[client][agent]
        self._first_seq = max(self._first_seq, agent.member.seq)
        agent.member.retire()
