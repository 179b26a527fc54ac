"""The `groups` op. Every host has the trees, but only a coordinator knows who is being waited for."""

from __future__ import annotations

from typing import Any

from peerd import limits
from peerd.data.values import Value
from peerd.errors import BadRequest, Full
from peerd.peer_messages import Handlers
from peerd.ports import Call, HostId, Timer
from peerd.sync import messages
from peerd.sync.epoch.dispatch import Dispatch
from peerd.sync.epoch.member import Member
from peerd.sync.epoch.table import Epochs
from peerd.sync.joins.barriers import waiting_barriers
from peerd.sync.joins.bids import Bids
from peerd.sync.state import SyncState

# Between two questions to a group that is changing.
SURVEY_RETRY_SECONDS = 0.02

# For each gate on offer: its name, the leaves that offer it, and the leaves that they wait for.
Waiting = list[Any]


class _Survey:
    """One open call of `groups`. `answers` is by epoch, with None until its coordinator answers."""

    def __init__(self, call: Call, deadline: float) -> None:
        self.call = call
        self.deadline = deadline
        self.answers: dict[str, Waiting | None] = {}
        self.awaited: set[str] = set()  # the epochs that were asked, and have not answered
        self.timer: Timer | None = None


class Surveys:
    """Asks the coordinator of each of this host's agent groups who is waiting, and answers such questions."""

    def __init__(self, state: SyncState, epochs: Epochs, dispatch: Dispatch, bids: Bids) -> None:
        self._bids = bids
        self._members = epochs.members
        self._dispatch = dispatch
        self._state = state
        self.open: dict[int, _Survey] = {}
        self._last = 0
        self.handlers: Handlers = {
            messages.SURVEY: self._asked,
            messages.WAITING: dispatch.to_member(self._answered),
        }

    def start(self, call: Call) -> None:
        if len(self.open) >= limits.SURVEY_CALLS:
            raise Full(
                f"{limits.SURVEY_CALLS} calls of groups are waiting for other hosts; try again in a second"
            )
        self._last += 1
        self.open[self._last] = _Survey(call, self._state.clock.now() + limits.SURVEY_SECONDS)
        call.on_stop = lambda reason: None
        self._advance(self._last)

    def _advance(self, number: int) -> None:
        state, survey = self._state, self.open[number]
        if survey.timer is not None:
            survey.timer.cancel()
        members = [member for member in self._members.values() if member.tree.nodes]
        for member in members:
            if member.is_open and member.committer is not None:
                survey.answers[member.epoch] = _waiting(member)
            elif member.is_open and member.epoch not in survey.answers:
                survey.answers[member.epoch] = None
                survey.awaited.add(member.epoch)
                member.tell(messages.SURVEY, number)
        if state.clock.now() < survey.deadline and any(survey.answers.get(m.epoch) is None for m in members):
            survey.timer = state.clock.call_later(SURVEY_RETRY_SECONDS, lambda: self._advance(number))
        else:
            del self.open[number]
            reply = {"groups": [_describe(m, survey.answers.get(m.epoch)) for m in members]}
            adverts = (heard for its in self._bids.heard.values() for heard in its.values())
            barriers = waiting_barriers(state, adverts)
            survey.call.reply(reply | {"barriers": barriers} if barriers else reply)

    def _asked(self, host: HostId, epoch: str, number: int) -> None:
        if self._dispatch.serving(host, epoch):
            self._state.send(host, messages.WAITING(epoch, number, _waiting(self._members[epoch])))

    def _answered(self, member: Member, number: int, waiting: Waiting) -> None:
        if any(leaf not in member.tree.leaves for _, ready, missing in waiting for leaf in ready + missing):
            raise BadRequest("a survey names an agent outside its group")
        if number in self.open:
            survey = self.open[number]
            survey.answers[member.epoch] = waiting
            survey.awaited.discard(member.epoch)
            # A look goes through every group. The timer makes up for an epoch that ends with no answer.
            if not survey.awaited:
                self._advance(number)


def _waiting(member: Member) -> Waiting:
    assert member.committer is not None
    waiting: Waiting = []
    room = limits.SURVEY_AGENTS
    for gate, ready, missing in member.committer.index.waiting():
        room -= len(ready) + len(missing) + 4
        if room < 0:
            break
        waiting.append([gate, ready, missing])
    return waiting


def _describe(member: Member, waiting: Waiting | None) -> dict[str, Value]:
    leaves = member.tree.leaves
    entries = [
        {
            "gate": gate,
            "ready": [leaves[leaf].describe() for leaf in ready],
            "missing": [leaves[leaf].describe() for leaf in missing],
        }
        for gate, ready, missing in waiting or ()
    ]
    coordinator = member.tree.host_name(member.coordinator_id)
    return {
        **member.view.describe(),
        "coordinator": coordinator,
        "waiting": None if waiting is None else entries,
    }
