"""This host's agents: which clients use each one, and when it is removed."""

from __future__ import annotations

from functools import partial

from peerd.errors import Full
from peerd.ports import Call, Client
from peerd.sync import messages
from peerd.sync.calls import Calls
from peerd.sync.epoch.table import Epochs
from peerd.sync.records import View, first_seq, next_epoch
from peerd.sync.state import Agent, Stage, SyncState
from peerd.sync.tree import Leaf, Tree


class Agents:
    """Makes an agent on first use, and removes it once no client uses it and it has left its group."""

    def __init__(self, state: SyncState, calls: Calls, epochs: Epochs) -> None:
        self._calls = calls
        self._epochs = epochs
        self._state = state
        self.by_name = state.agents
        self._by_client: dict[Client, dict[Agent, None]] = {}
        # So that `seq` does not go back for a name that is used again.
        self._first_seq = 0
        # How many calls of `notices`, `disc` and `leave` are open. They count against the quota of waiters.
        self.open_calls = 0

    def use(self, name: str, client: Client) -> Agent:
        """The agent of this name, which then lasts at least as long as the client's connection."""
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
        state = self._state
        if len(self.by_name) >= state.quotas.agents:
            raise Full(
                f"this host has {state.quotas.agents} agents; let one leave, or raise the limit on agents"
            )
        tree = Tree([Leaf(state.me, state.streams.me.name, name, {})])
        member = self._epochs.add(View(next_epoch(state.random), state.me, tree), [], self._first_seq)
        agent = member.agents[name] = self.by_name[name] = Agent(name, member, self.review)
        self._epochs.start(member)
        return agent

    def _closed(self, client: Client) -> None:
        agents = list(self._by_client.pop(client))
        for agent in agents:
            del agent.clients[client]
            if not agent.clients and agent.linger:
                self._linger(agent)
        self._state.work.for_each(agents, self.review)

    def _linger(self, agent: Agent) -> None:
        def expire() -> None:
            agent.timer = None
            self.review(agent)

        agent.timer = self._state.clock.call_later(agent.linger, expire)

    def leave(self, agent: Agent) -> None:
        if not agent.leaving:
            agent.leaving = True
            agent.member.tell(messages.LEAVE, agent.member.leaf(agent))

    def review(self, agent: Agent) -> None:
        """Runs after an agent's group or clients changed.

        It answers the `disc` and `leave` calls that have taken effect. An agent that no client uses
        leaves its group, and is removed when it is alone.
        """
        if self.by_name.get(agent.name) is not agent:
            return
        tree = agent.member.tree
        for sid in list(agent.discs):
            if tree.side_of(sid, tree.places[self._state.me, agent.name]) is None:
                self._answer(agent, agent.discs.pop(sid))
        in_use = bool(agent.clients) or agent.timer is not None
        if not agent.alone:
            if not in_use:
                self.leave(agent)
            return
        if agent.leaves and not (agent.linger or agent.notices):
            in_use = False
        self._answer(agent, agent.leaves)
        was_leaving, agent.leaving, agent.leaves = agent.leaving, False, []
        for pending in list(agent.calls.values()) if was_leaving else ():
            if pending.stage is Stage.PARKED:
                self._calls.unpark(pending)
        if not in_use and not agent.calls:
            self._free(agent)

    def _answer(self, agent: Agent, calls: list[Call]) -> None:
        self.open_calls -= len(calls)
        for call in calls:
            self._state.notices.then(agent.name, partial(call.reply, {}))

    def _free(self, agent: Agent) -> None:
        del self.by_name[agent.name]
        self._calls.matchmaker.bidding.lapsed.pop(agent, None)
        for client in agent.clients:
            del self._by_client[client][agent]
        self._first_seq = max(self._first_seq, first_seq(agent.member.seq))
        self._epochs.retire(agent.member.epoch)
