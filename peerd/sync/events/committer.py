"""The coordinator's steady work: it holds the pending calls of an epoch, and commits events."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol

from peerd import limits
from peerd.data.long.runs import has_many_values
from peerd.data.values import Value
from peerd.errors import BadRequest
from peerd.ports import HostId
from peerd.sync import messages
from peerd.sync.events.offer_index import IndexedCall, OfferIndex, Part
from peerd.sync.events.search import PAUSE_STEPS, Event, Search, plain_event
from peerd.sync.offers import EventOffer
from peerd.sync.records import Commit, Tally, View
from peerd.sync.state import SyncState

# Smaller values cost less to send back to their sender than to leave out.
_ECHO_BYTES = 1024


class _Polled(NamedTuple):
    """An event that waits until each silent host has answered the poll with this number."""

    cluster: Part
    event: Event
    number: int
    hosts: list[HostId]


class OwnMember(Protocol):
    """The coordinator's own part in the epoch, which hears of outcomes without a message."""

    view: View
    seq: int

    def deliver(self, commit: Commit) -> None: ...

    def ended(self, number: int, reason: str, sid: str | None) -> None: ...


class Committer:
    """`wake` asks for a call of `work`."""

    def __init__(self, state: SyncState, member: OwnMember, wake: Callable[[], None]) -> None:
        self._state = state
        self._member = member
        self._epoch, _, self._tree = member.view
        self._wake = wake
        self.seq = member.seq
        self.tally: Tally = {}
        self.index = OfferIndex(self._tree, state.random)
        self.calls: dict[tuple[HostId, int], IndexedCall] = {}
        self._last: dict[IndexedCall, None] = {}
        self._search: tuple[Search, Generator[None, None, Event | None]] | None = None
        self._pauses = 0
        self._polled: list[_Polled] = []
        self._poll_number = 0
        self._answered: dict[HostId, int] = {}
        # The commits in other hosts' logs, with their weights and hosts, and what each host has seen.
        self._window: deque[tuple[int, int, list[HostId]]] = deque()
        self._window_weight = 0
        self._seen: dict[HostId, int] = {}
        self._chased: dict[HostId, None] = {}

    def offer(
        self,
        host: HostId,
        seen: int,
        number: int,
        leaf: int,
        parties: int,
        held: bool,
        offers: tuple[list[EventOffer], int],
    ) -> None:
        owner = self._tree.leaves.get(leaf)
        if owner is None or owner.host != host or (host, number) in self.calls or not parties:
            raise BadRequest("an offer must be new, and from its agent's host")
        self._seen[host] = seen
        call = self.calls[host, number] = IndexedCall(host, number, leaf, parties, offers[0])
        state = self._state
        if host != state.me:
            call.weight = offers[1]
            fits = state.account.fits(call.weight)
            state.account.charge(call.weight)
            if len(self.calls) > state.quotas.waiters or not fits:
                self.end(call, "crowded")
                return
        if not held:
            self.index.add(call)
        if self.index.due:
            self._wake()

    def release(self, host: HostId, number: int) -> None:
        call = self.calls.get((host, number))
        if call is not None and not call.parts:
            self.index.add(call)
            self._wake()

    def last(self, host: HostId, number: int) -> None:
        if (host, number) in self.calls:
            self._last[self.calls[host, number]] = None
            self._wake()

    def polled(self, host: HostId, number: int, seen: int) -> None:
        self._answered[host] = number
        self._seen[host] = seen
        self._chased.pop(host, None)
        self._wake()

    def end(self, call: IndexedCall, reason: str, sid: str | None = None) -> None:
        self._remove(call)
        if reason == "doubt":
            self.tally[call.host] = self.tally.get(call.host, 0) + 1
        if call.host == self._state.me:
            self._member.ended(call.number, reason, sid)
        else:
            self._state.send(call.host, messages.ENDED(self._epoch, call.number, reason, sid))

    def _remove(self, call: IndexedCall) -> None:
        del self.calls[call.host, call.number]
        self._last.pop(call, None)
        if call.weight:
            self._state.account.release(call.weight)
        self.index.remove(call)

    def shut(self) -> None:
        for call in self.calls.values():
            self._state.account.release(call.weight)
            call.weight = 0

    def work(self) -> None:
        """One slice: commits what can happen now, and ends the single tries that found nothing."""
        clock = self._state.clock
        deadline = clock.now() + limits.EVENT_SLICE_SECONDS
        for _ in range(limits.EVENT_SLICE_ROUNDS):
            if self._window and not self._has_room():
                break
            if not ((self._polled and self._commit_polled()) or self._advance_search()):
                break
            if clock.now() > deadline:
                self._wake()
                break
        else:
            self._wake()
        for call in list(self._last) if self._last else ():
            if not any(part.cluster.due or part.cluster.paused for part in call.parts):
                self.end(call, "stopped")

    def _advance_search(self) -> bool:
        if self._search is None:
            cluster = self.index.take_due() if self.index.due else None
            if cluster is None:
                return False
            if (event := plain_event(cluster)) is not None:
                self._poll_or_commit(cluster, event)
                return True
            search = Search(cluster, self._state.random)
            self._search, self._pauses = (search, search.run()), 0
        search, steps = self._search
        try:
            next(steps)
        except StopIteration as stop:
            self._search = None
            if stop.value is None:
                self.index.resume(search.cluster, False)
            else:
                self._poll_or_commit(search.cluster, stop.value)
            return True
        self._pauses += search.is_combining
        if self._pauses > limits.EVENT_SEARCH_STEPS // PAUSE_STEPS:
            self._search = None
            for call, _ in search.options:
                if call.live:
                    self.end(call, "hard")
            self.index.resume(search.cluster, False)
        return True

    def _poll_or_commit(self, cluster: Part, event: Event) -> None:
        state, silent = self._state, []
        # A poll queues behind what waits for its host, so commits cannot pile up for a slow one.
        silence, behind = state.streams.silence, state.send_queue.waiting
        for call, _ in event.parties:
            host = call.host
            is_silent = host != state.me and (silence(host) > limits.EVENT_FRESH_SECONDS or host in behind)
            if is_silent and host not in silent:
                silent.append(host)
        if silent:
            self._polled.append(_Polled(cluster, event, self._poll(silent), silent))
        else:
            self._commit(cluster, event)

    def _poll(self, hosts: list[HostId]) -> int:
        self._poll_number += 1
        for host in hosts:
            self._state.send(host, messages.POLL(self._epoch, self._poll_number))
        return self._poll_number

    def _commit_polled(self) -> bool:
        # One round of polls is enough. A second would find other hosts silent, for ever on a slow network.
        for index, (cluster, event, number, hosts) in enumerate(self._polled):
            if all(self._answered.get(host, 0) >= number for host in hosts):
                del self._polled[index]
                self._commit(cluster, event)
                return True
        return False

    def _commit(self, cluster: Part, event: Event) -> None:
        for call, _ in event.parties:
            if not call.live:
                break
        else:
            self.seq += 1
            parties: list[int] = []
            hosts: dict[HostId, None] = {}
            for call, offer in event.parties:
                parties += (call.leaf, call.number, offer.place)
                hosts[call.host] = None
                self._remove(call)
            here = self._state.me in hosts
            hosts.pop(self._state.me, None)
            self._send_commit(event, parties, list(hosts))
            if here:
                self._member.deliver(Commit(self.seq, parties, event.values, event.weight))
        self.index.resume(cluster, True)

    def _send_commit(self, event: Event, parties: list[int], hosts: list[HostId]) -> None:
        if len(hosts) > 1 or (hosts and self._window):
            # With one host there is nobody to keep it for, but that host logs all that follows `stable`.
            self._window.append((self.seq, event.weight, hosts if len(hosts) > 1 else []))
            self._window_weight += event.weight
        stable = self._window[0][0] - 1 if self._window else self.seq
        for host in hosts:
            self.tally[host] = self.tally.get(host, 0) + 1
            values, holes = _for_host(event, host) if event.weight > _ECHO_BYTES else (event.values, [])
            self._state.send(host, messages.COMMIT(self._epoch, self.seq, stable, parties, values, holes))

    def _has_room(self) -> bool:
        window = self._window
        while window:
            seq, weight, hosts = window[0]
            behind = [host for host in hosts if self._seen[host] < seq]
            if behind:
                fill = max(
                    len(window) / limits.EVENT_LOG_COMMITS, self._window_weight / limits.EVENT_LOG_BYTES
                )
                if fill >= 0.25 and (unasked := [host for host in behind if host not in self._chased]):
                    self._chased |= dict.fromkeys(unasked)
                    self._poll(unasked)
                return fill < 1
            window.popleft()
            self._window_weight -= weight
        return True


def _for_host(event: Event, host: HostId) -> tuple[list[Value], list[list[int]]]:
    """The values without those that `host` offered, and where it finds them."""
    holes: dict[int, list[int]] = {}
    for call, offer in event.parties:
        fields = offer.fields
        if call.host == host and fields.mask:
            if fields.weight > limits.VALUE_MANY_BYTES and has_many_values(event.values):
                # Equal ones with many values are one object, and comparing the others would take long.
                supplied = sum(1 << at for at, output in fields.outputs.items() if output is event.values[at])
            else:
                supplied = fields.supplies(event.values) or 0
            holes |= {at: [at, call.number, offer.place] for at in fields.outputs if supplied >> at & 1}
    return [None if at in holes else value for at, value in enumerate(event.values)], list(holes.values())
