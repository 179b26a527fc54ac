"""Tells agents of joins and splits.

Each notice carries the tree, and one split can make a notice for every pair of agents, so they go out in
slices. An agent's replies wait behind its notices.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

from peerd import limits
from peerd.ports import Call, Clock
from peerd.sync.records import View
from peerd.sync.slices import SlicedWork, Steps


class Notices:
    def __init__(self, clock: Clock) -> None:
        self.work = SlicedWork(clock, limits.NOTICE_SLICE_ITEMS)
        # The names of the agents that have yet to hear something.
        self.behind = self.work.queues

    def tell(self, agent: str, calls: Collection[Call], kind: str, sids: list[str], view: View) -> None:
        """Gives each of an agent's `notices` calls one notice for each sid."""
        if calls and sids:
            self.work.add(agent, _notify(list(calls), kind, sids, view))
            self._bound(agent)

    def then(self, agent: str, answer: Callable[[], object]) -> None:
        """Runs `answer` once the agent has heard of every change so far."""
        self.work.after(answer, agent)
        self._bound(agent)

    def _bound(self, agent: str) -> None:
        if len(self.behind.get(agent, ())) > limits.NOTICE_QUEUE_ENTRIES:
            self.work.hurry(agent)


def _notify(calls: list[Call], kind: str, sids: list[str], view: View) -> Steps:
    for call in calls:
        for sid in sids:
            if call.done:
                break
            call.event(kind, {"sid": sid, **view.describe()})
            yield len(view.tree.items)
