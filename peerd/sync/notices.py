"""Tells agents of changes. Each notice carries the tree, and one split can make a notice for every pair of
agents, so they go out in slices. An agent's replies wait behind its notices.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from peerd import limits
from peerd.ports import Call, Clock
from peerd.sync.slices import SlicedWork, Steps

if TYPE_CHECKING:
    from peerd.sync.agents import Agent
    from peerd.sync.epoch.member import Member


class Notices:
    def __init__(self, clock: Clock) -> None:
        self.work = SlicedWork(clock, limits.NOTICE_SLICE_ITEMS)
        # The names of the agents that have yet to hear something.
        self.behind = self.work.lanes

    def tell(self, agent: Agent, kind: str, sids: list[str]) -> None:
        """One notice for each sid, which shows the agent's group as it is now."""
        if agent.notices and sids:
            self.work.add(agent.name, _notify(list(agent.notices), kind, sids, agent.member))
            self._bound(agent)

    def then(self, agent: Agent, answer: Callable[[], object]) -> None:
        """Runs `answer` once the agent has heard of every change so far."""
        self.work.after(answer, agent.name)
        self._bound(agent)

    def _bound(self, agent: Agent) -> None:
        if len(self.behind.get(agent.name, ())) > limits.NOTICE_QUEUE_ENTRIES:
            self.work.hurry(agent.name)


def _notify(calls: list[Call], kind: str, sids: list[str], member: Member) -> Steps:
    for call in calls:
        for sid in sids:
            if call.done:
                break
            call.event(kind, {"sid": sid, **member.describe()})
            yield len(member.tree.items)
