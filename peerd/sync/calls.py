"""Starts, stops and ends this host's calls of `sync`, `advertise` and `participate`.

Once a call has been sent to its coordinator, only the coordinator's word or the end of the epoch ends it.
"""

from __future__ import annotations

from functools import partial
from typing import Any

from peerd import limits
from peerd.errors import Cancelled, Disconnected, Full, PeerdError, Timeout
from peerd.peer_messages import Kind
from peerd.ports import Call, Stop, gets_last_try
from peerd.sync import messages
from peerd.sync.joins.adverts import Matchmaker
from peerd.sync.state import Agent, Intent, Offers, PendingCall, Stage, SyncState

# A call's head start for joins. It doubles each time it was too short, up to the most.
HOLD_SECONDS = 0.1
HOLD_MOST_SECONDS = 2.0
# After a head start that brought no join, events have this many times as long to themselves.
HOLD_REST_TIMES = 8


class Calls:
    def __init__(self, state: SyncState) -> None:
        self._state = state
        self.matchmaker = Matchmaker(state, self._no_join_in_sight)
        self._last_number = 0
        self._adverts = 0

    def check_room(self, offers: Offers) -> None:
        _, joins, weight = offers
        self._state.account.check(weight)
        if joins and self._adverts + sum(offer.advertises for offer in joins) > limits.HOST_ADVERTS:
            raise Full(f"a host has at most {limits.HOST_ADVERTS} pending adverts; cancel some")

    def start(self, call: Call, agent: Agent, offers: Offers, parties: int, is_sync: bool) -> None:
        number = self._last_number = self._last_number + 1
        pending = PendingCall(number, call, agent, offers, parties, is_sync)
        agent.calls[number] = self._state.calls[number] = pending
        self._state.account.charge(pending.weight)
        if pending.joins:
            self._adverts += sum(offer.advertises for offer in pending.joins)
        call.on_stop = partial(self._stop, pending)
        if not agent.leaving:
            self.unpark(pending)

    def unpark(self, pending: PendingCall) -> None:
        pending.enter(Stage.UNSENT)
        agent = pending.agent
        if pending.joins and pending.events and agent.missed_join and pending.stop is None:
            self._hold(pending)
        agent.member.submit(pending)
        if pending.joins:
            self.matchmaker.add(pending)
            if pending.stop is not None:
                self.matchmaker.begin_last_try(pending)

    def carry_over(self, pending: PendingCall, removed: list[str], in_doubt: bool) -> None:
        """The call's epoch ended without using it. `removed` are the joins that its group has lost."""
        if pending.stage is Stage.SENT:
            pending.enter(Stage.UNSENT)
        if in_doubt:
            self.disconnected(pending, removed[0] if removed else "", True)
        elif pending.intent is Intent.WITHDRAWN:
            self.stopped(pending)
        elif removed and pending.events:
            self.disconnected(pending, removed[0], False)

    # Holding events back

    def _hold(self, pending: PendingCall) -> None:
        """A join takes more messages than an event, so in a busy group it would always lose the race.
        After it lost one, the agent's next call keeps its events back for a moment."""
        clock, agent = self._state.clock, pending.agent
        if clock.now() < agent.next_hold:
            return
        seconds = min(HOLD_SECONDS * 2 ** min(agent.failed_holds, 16), HOLD_MOST_SECONDS)

        def give_up() -> None:
            agent.failed_holds += 1
            agent.next_hold = clock.now() + HOLD_REST_TIMES * seconds
            self.release(pending)

        pending.intend(Intent.HELD)
        agent.missed_join = False
        pending.timer = clock.call_later(seconds, give_up)

    def release(self, pending: PendingCall) -> None:
        """Lets a held call's events count."""
        if pending.intent is Intent.HELD:
            pending.intend(Intent.WAITING)
            _cancel_timer(pending)
            _tell_coordinator(pending, messages.RELEASE)

    # Stopping

    def _stop(self, pending: PendingCall, reason: Stop) -> None:
        if pending.stage is Stage.ENDED or pending.intent is Intent.WITHDRAWN:
            return
        if not gets_last_try(pending.call, reason):
            pending.stop = reason
            self._withdraw(pending)
        elif pending.stop is None:
            pending.stop = reason
            self.release(pending)
            pending.intend(Intent.TRYING)
            pending.timer = self._state.clock.call_later(
                self._state.streams.patience(limits.SYNC_TRY_SECONDS), partial(self._withdraw, pending)
            )
            if not pending.joins:
                self._no_join_in_sight(pending)
            elif pending.stage is not Stage.PARKED:
                self.matchmaker.begin_last_try(pending)

    def _no_join_in_sight(self, pending: PendingCall) -> None:
        pending.intend(Intent.LAST)
        self.matchmaker.remove(pending)
        _tell_coordinator(pending, messages.LAST)

    def _withdraw(self, pending: PendingCall) -> None:
        pending.intend(Intent.WITHDRAWN)
        _cancel_timer(pending)
        self.matchmaker.remove(pending)
        if pending.stage is Stage.SENT:
            _tell_coordinator(pending, messages.WITHDRAW)
        else:
            self.stopped(pending)

    # Ending

    def reply(self, pending: PendingCall, place: int, fields: dict[str, Any]) -> None:
        if pending.is_sync:
            fields = {"offer": place, **fields}
        notices = self._state.notices
        if notices.behind:
            notices.then(pending.agent.name, partial(pending.call.reply, fields))
        else:
            pending.call.reply(fields)
        self._end(pending)

    def fail(self, pending: PendingCall, error: PeerdError) -> None:
        self._state.notices.then(pending.agent.name, partial(pending.call.fail, error))
        self._end(pending)

    def stopped(self, pending: PendingCall) -> None:
        """It is certain that the call took part in nothing."""
        if pending.stop == "timeout":
            why = "no partner was ready in time" if pending.events else self._why_no_join()
            self.fail(pending, Timeout(why))
        else:
            self.fail(pending, Cancelled("the call was cancelled before it took part in anything"))

    def _why_no_join(self) -> str:
        message = "no agent joined in time"
        farthest = max((host.hops for host in self._state.streams.hosts.values()), default=0)
        if farthest > 1:
            message += f"; some hosts are {farthest} hops away, and to join there both sides must raise hops"
        if self.matchmaker.bidding.shelved:
            message += "; this host had no room for some adverts, so raise the limit on bytes"
        return message

    def disconnected(self, pending: PendingCall, sid: str, in_doubt: bool) -> None:
        if in_doubt:
            message = "a coordinator was lost, and agents out of reach may have seen this call happen"
        else:
            message = "the agent group split before this call happened; offer again to go on"
        self.fail(pending, Disconnected(message, sid=sid, in_doubt=in_doubt))

    def _end(self, pending: PendingCall) -> None:
        agent = pending.agent
        pending.enter(Stage.ENDED)
        del agent.calls[pending.number], self._state.calls[pending.number]
        self._state.account.release(pending.weight)
        if pending.timer is not None:
            pending.timer.cancel()
        if pending.joins:
            self._adverts -= sum(offer.advertises for offer in pending.joins)
            self.matchmaker.remove(pending)
        if not agent.clients:
            self._state.clock.call_soon(partial(agent.review, agent))


def _cancel_timer(pending: PendingCall) -> None:
    if pending.timer is not None:
        pending.timer.cancel()
        pending.timer = None


def _tell_coordinator(pending: PendingCall, kind: Kind) -> None:
    """A call that is not yet sent takes its intent along when it is."""
    if pending.stage is Stage.SENT:
        pending.agent.member.tell(kind, pending.number)
