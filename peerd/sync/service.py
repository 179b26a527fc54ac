"""The rendezvous ops. docs/rendezvous.md describes them, and docs/rendezvous-protocol.md what lies below."""

from __future__ import annotations

from random import Random

from peerd.data.checks import count
from peerd.data.long.source import NoRoom, first_items
from peerd.data.values import brief
from peerd.errors import Cancelled, Full, NotFound, Timeout
from peerd.limits import Quotas
from peerd.ports import Call, Clock, HostId, Stop, Streams
from peerd.sync import messages
from peerd.sync.agents import Agents
from peerd.sync.calls import Calls
from peerd.sync.epoch.dispatch import Dispatch
from peerd.sync.epoch.table import Epochs
from peerd.sync.groups import Surveys
from peerd.sync.state import Offers, SyncState


class Rendezvous:
    """The parts of rendezvous wired together, its ops, and its service on the streams."""

    def __init__(self, streams: Streams, clock: Clock, random: Random, quotas: Quotas) -> None:
        state = self._state = SyncState(streams, clock, random, quotas, lambda *given: self.receive(*given))
        calls = self._calls = Calls(state)
        epochs = self._epochs = Epochs(state, calls)
        dispatch = self._dispatch = Dispatch(state, epochs)
        self._matchmaker = calls.matchmaker
        self._agents = Agents(state, calls, epochs)
        self._surveys = Surveys(state, epochs, dispatch, calls.matchmaker.bidding)
        self.receive = messages.MESSAGES.receiver(
            dispatch.handlers, calls.matchmaker.handlers, self._surveys.handlers
        )
        streams.register(messages.MESSAGES.service, self)

    # Ops

    def join(self, call: Call, agent: str, offers: Offers) -> None:
        """`advertise` and `participate`."""
        self._offer(call, agent, offers, 2, False)

    def sync(self, call: Call, agent: str, offers: Offers, parties: int = 2) -> None:
        """`offers` is as `offers.prepare` made it."""
        self._offer(call, agent, offers, parties, True)

    def _offer(self, call: Call, name: str, offers: Offers, parties: int, is_sync: bool) -> None:
        self._check_room()
        self._calls.check_room(offers)
        self._calls.start(call, self._agents.use(name, call.client), offers, parties, is_sync)

    def _check_room(self) -> None:
        most = self._state.quotas.waiters
        if len(self._state.calls) + self._agents.open_calls >= most:
            raise Full(f"{most} rendezvous calls are pending; cancel some, or raise the limit on waiters")

    def disc(self, call: Call, agent: str, sid: str) -> None:
        self._check_room()
        known = self._agents.by_name.get(agent)
        if known is None or known.member.tree.side_of(sid, known.member.leaf(known)) is None:
            error = NotFound(
                f"agent {brief(agent)} is on neither side of a join {brief(sid)}; groups lists its joins"
            )
            if known is None:
                raise error
            # The notice of the split that took the join away comes first.
            call.on_stop = lambda reason: None
            self._state.notices.then(known.name, lambda: call.fail(error))
            return
        self._agents.use(agent, call.client)
        self._await_change(call, known.discs.setdefault(sid, []))
        known.member.tell(messages.DISC, known.member.leaf(known), sid)

    def leave(self, call: Call, agent: str) -> None:
        known = self._agents.by_name.get(agent)
        if known is None:
            call.reply({})
            return
        if known.leaves:
            self._check_room()
        self._agents.use(agent, call.client)
        self._await_change(call, known.leaves)
        if known.alone:
            self._agents.review(known)
        else:
            self._agents.leave(known)

    def _await_change(self, call: Call, waiting: list[Call]) -> None:
        # A `disc` or `leave` cannot be cancelled. It needs no timeout: a lost coordinator ends the epoch too.
        call.on_stop = lambda reason: None
        waiting.append(call)
        self._agents.open_calls += 1

    def agent(self, call: Call, agent: str, linger: float | None = None) -> None:
        created = agent not in self._agents.by_name
        known = self._agents.use(agent, call.client)
        if linger is not None:
            known.linger = linger
        call.reply({"linger": known.linger, "created": created})

    def notices(self, call: Call, agent: str) -> None:
        self._check_room()
        known = self._agents.use(agent, call.client)
        notices = known.notices

        def stop(reason: Stop) -> None:
            if call in notices:
                del notices[call]
                self._agents.open_calls -= 1
                error = Timeout("the time ran out") if reason == "timeout" else Cancelled("no more notices")
                self._state.notices.then(known.name, lambda: call.fail(error))

        notices[call] = None
        self._agents.open_calls += 1
        call.on_stop = stop

    def groups(self, call: Call) -> None:
        self._surveys.start(call)

    def stats(self) -> dict[str, int]:
        """`events` counts up from the start. The rest are what is held now, and fall to zero at rest."""
        state, epochs = self._state, self._epochs
        return {
            "agents": len(self._agents.by_name),
            "groups": sum(1 for member in epochs.members.values() if member.tree.nodes),
            "events": state.event_count,
            "calls": len(state.calls) + self._agents.open_calls + len(self._surveys.open),
            "adverts": sum(map(len, self._matchmaker.bidding.heard.values())),
            "epochs": len(epochs.members) + len(epochs.history.epochs),
            "commits": sum(len(member.log) for member in epochs.members.values()),
        }

    # The streams

    def no_room(self, host: HostId, error: NoRoom) -> None:
        """In place of `receive`, for a message that was too large to decode.

        Adverts and bids come again on every new stream, so to reset the stream for one would never end.
        """
        name, call, place = first_items(error.start, 3)
        # Decoding cannot use this account's reserve.
        needed = error.memory + self._state.account.reserve
        if name == messages.ADVERT.name:
            self._matchmaker.bidding.shelve(host, (count(call), count(place)), needed)
        elif name == messages.BID.name:
            self._matchmaker.put_off_bid(host, (count(call), count(place)), needed)
        else:
            self._dispatch.no_room(host, error)

    def up(self, host: HostId) -> None:
        self._matchmaker.changed(host)

    def changed(self, host: HostId) -> None:
        self._matchmaker.changed(host)

    def drained(self, host: HostId) -> None:
        self._state.send_queue.drained(host)

    def down(self, host: HostId) -> None:
        self._state.send_queue.down(host)
        self._matchmaker.down(host)
        self._epochs.down(host)
