"""The side of a host that is listed in `among`: a queue for each lock in use, and one vote.

A vote is only in memory, and nobody relies on it. It becomes a grant when it is stored with a fence. The
promise that holders rely on: unless its requester gives it back, a grant lasts until LOCK_GRANT_SECONDS after
the last renewal from that host arrived, whatever happens to the stream or to this daemon.
"""

from __future__ import annotations

import itertools
from bisect import bisect_left, insort
from collections.abc import Callable
from functools import partial

from peerd.budget import Account
from peerd.locks import bounds, messages
from peerd.locks.among import Listed, memory_of, same_hosts
from peerd.locks.remembered import RememberedLists
from peerd.locks.stored import Grant, StoredGrants
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message, Timer


class _Asker:
    """A host with requests here, until it goes down or silent. Then it is closed, and is sent nothing."""

    __slots__ = ("heard", "host", "open", "places", "timer")

    def __init__(self, host: HostId, heard: float) -> None:
        self.host = host
        self.heard = heard
        self.open = True
        self.places: dict[int, _Place] = {}
        self.timer: Timer | None = None


class _Lock:
    """A lock that has requests here."""

    __slots__ = ("among", "name", "queue", "recalled", "voted", "was_held")

    def __init__(self, name: str, among: list[Listed]) -> None:
        self.name = name
        self.among = among
        self.queue: list[_Place] = []  # in turn, with the one that has the vote
        self.voted: _Place | None = None
        self.recalled = False  # the vote has been asked back
        self.was_held = False  # so its list is no slip of the keyboard, and is worth remembering

    @property
    def is_granted(self) -> bool:
        return self.voted is not None and self.voted.grant is not None


class _Place:
    """One request in a lock's queue."""

    __slots__ = ("answered", "asker", "grant", "lock", "request", "size", "synced", "ticket")

    def __init__(self, asker: _Asker, request: int, lock: _Lock, ticket: int) -> None:
        self.asker = asker
        self.request = request
        self.lock = lock
        self.ticket = ticket
        self.size = memory_of(lock.name, lock.among)
        self.answered = False  # it has been sent `vote` or `queued`
        self.grant: Grant | None = None  # its record in the store
        self.synced = False

    def turn(self) -> tuple[int, HostId, int]:
        return self.ticket, self.asker.host, self.request


class Grantor:
    def __init__(
        self,
        send: Callable[[HostId, Message], None],
        stored: StoredGrants,
        remembered: RememberedLists,
        clock: Clock,
        memory: Account,
    ) -> None:
        self._send = send
        self._stored = stored
        self._remembered = remembered
        self._clock = clock
        self._memory = memory
        self._askers: dict[HostId, _Asker] = {}  # the open ones
        self._ticket = 0
        self.locks: dict[str, _Lock] = {}
        self.places: dict[tuple[HostId, int], _Place] = {}
        self.handlers: Handlers = {
            messages.DRAW: self._draw,
            messages.ASK: self._ask,
            messages.STORE: self._store,
            messages.YIELD: self._yield,
            messages.RELEASE: self._release,
            messages.RENEW: self._renew,
        }
        self._recover()

    def _recover(self) -> None:
        """There is no telling how long this host was off, so each grant gets its whole time again."""
        for grant in list(self._stored.read()):
            if (grant.host, grant.request) in self.places:
                self._stored.delete(grant.name)
                continue
            lock = self.locks[grant.name] = _Lock(grant.name, grant.among)
            lock.voted = self._add(self._asker(grant.host), grant.request, lock, messages.HOLDER_TICKET)
            lock.voted.grant, lock.was_held = grant, True
        for asker in self._askers.values():
            asker.open = False
        self._askers.clear()

    # Messages

    def _draw(self, host: HostId, request: int) -> None:
        self._send(host, messages.DRAWN(request, self._ticket))

    def _ask(self, host: HostId, request: int, name: str, among: list[Listed], ticket: int) -> None:
        place = self.places.get((host, request))
        if place is None:
            lock = self.locks.get(name) or _Lock(name, among)
            if differs := self._differs(request, lock, among):
                self._send(host, differs)
                return
            if lack := self._lack(host, lock):
                if ticket == messages.HOLDER_TICKET:
                    self._remembered.keep(name, among)
                self._send(host, messages.REFUSED(request, lack))
                return
            self.locks[name] = lock
            place = self._add(self._asker(host), request, lock, ticket)
        else:
            self._dequeue(place)
            place.ticket = ticket
            insort(place.lock.queue, place, key=_Place.turn)
            if not place.asker.open:
                self._resume(place)
        self._ticket = max(self._ticket, ticket)
        place.lock.was_held |= ticket == messages.HOLDER_TICKET
        self._advance(place.lock)
        self._answer(place)

    def _differs(self, request: int, lock: _Lock, among: list[Listed]) -> Message | None:
        if lock.queue:
            known, use = lock.among, "held" if lock.is_granted else "wanted"
        else:
            known, use = self._remembered.get(lock.name) or among, "unknown"
        if same_hosts(known, among):
            return None
        return messages.DIFFERS(request, [listed.address for listed in known], use)

    def _lack(self, host: HostId, lock: _Lock) -> str | None:
        """Why there is no room for another request."""
        if not self._stored.writable:
            return "storage"
        crowded = host in self._askers and len(self._askers[host].places) >= bounds.LOCK_REQUESTS
        return "full" if crowded or not self._memory.fits(memory_of(lock.name, lock.among)) else None

    def _resume(self, place: _Place) -> None:
        """Its host is back, and has forgotten what it was told."""
        self._detach(place)
        place.asker, place.answered = self._asker(place.asker.host), False
        place.asker.places[place.request] = place
        if place.lock.voted is place:
            self._vote(place)

    def _store(self, host: HostId, request: int, fence: int) -> None:
        place = self._with_vote(host, request)
        if place is None:
            return
        if place.grant is None or place.grant.fence != fence:
            place.grant = Grant(place.lock.name, place.lock.among, host, request, fence)
            place.synced, place.lock.was_held = False, True
            self._stored.write(place.grant, partial(self._committed, place, place.grant))
            self._advance(place.lock)
        elif place.synced:
            self._tell(place, messages.GRANTED(request, fence))
        else:
            self._stored.sync(partial(self._synced, place, place.grant))

    def _committed(self, place: _Place, grant: Grant, written: bool) -> None:
        if written:
            self._stored.sync(partial(self._synced, place, grant))
        elif place.grant is grant and not place.synced:
            self._tell(place, messages.REFUSED(place.request, "storage"))
            self._evict(place)

    def _synced(self, place: _Place, grant: Grant) -> None:
        # Not `==`: if the grant was deleted and written again meanwhile, this sync may not cover that.
        if place.grant is grant:
            place.synced = True
            self._tell(place, messages.GRANTED(place.request, grant.fence))

    def _yield(self, host: HostId, request: int) -> None:
        if (place := self._with_vote(host, request)) is not None:
            self._take_vote(place)
            self._advance(place.lock)

    def _release(self, host: HostId, request: int) -> None:
        if (host, request) in self.places:
            self._remove(self.places[host, request])

    def _renew(self, host: HostId) -> None:
        if host in self._askers:
            self._askers[host].heard = self._clock.now()
        self._send(host, messages.RENEWED())

    def _with_vote(self, host: HostId, request: int) -> _Place | None:
        place = self.places.get((host, request))
        return place if place is not None and place.asker.open and place.lock.voted is place else None

    def _tell(self, place: _Place, message: Message) -> None:
        if place.asker.open:
            self._send(place.asker.host, message)

    # The queues

    def _add(self, asker: _Asker, request: int, lock: _Lock, ticket: int) -> _Place:
        place = asker.places[request] = self.places[asker.host, request] = _Place(
            asker, request, lock, ticket
        )
        self._memory.charge(place.size)
        insort(lock.queue, place, key=_Place.turn)
        return place

    def _remove(self, place: _Place) -> None:
        lock = place.lock
        if lock.voted is place:
            self._take_vote(place)
        self._dequeue(place)
        self._detach(place)
        del self.places[place.asker.host, place.request]
        self._memory.release(place.size)
        if lock.queue:
            self._advance(lock)
            return
        del self.locks[lock.name]
        if lock.was_held and self._remembered.is_cut_off(lock.among):
            self._remembered.keep(lock.name, lock.among)

    def _evict(self, place: _Place) -> None:
        """Removes a request that was not released, and so may go on with the other grantors."""
        if place.lock.was_held:
            self._remembered.keep(place.lock.name, place.lock.among)
        self._remove(place)

    def _dequeue(self, place: _Place) -> None:
        del place.lock.queue[bisect_left(place.lock.queue, place.turn(), key=_Place.turn)]

    def _advance(self, lock: _Lock) -> None:
        """Gets the vote to the earliest ticket. All grantors agree on that, so split votes never last."""
        first = lock.queue[0]
        if lock.voted is None:
            # A request of a closed asker is about to be removed.
            if first.asker.open:
                self._vote(first)
        elif lock.voted is not first and not lock.recalled:
            lock.recalled = True
            self._tell(lock.voted, messages.RECALL(lock.voted.request))
        # These two may not have been answered: the first, and the one that was first until now.
        for place in lock.queue[:2]:
            self._answer(place)

    def _answer(self, place: _Place) -> None:
        """Tells a request, once, that it must wait.

        `queued` ends a `timeout: 0`. So the first in the queue is not sent it while a mere vote is being
        recalled for it, or callers who try at the same moment could all give up.
        """
        if not place.answered and (place is not place.lock.queue[0] or place.lock.is_granted):
            place.answered = True
            self._tell(place, messages.QUEUED(place.request))

    def _vote(self, place: _Place) -> None:
        place.lock.voted, place.lock.recalled, place.answered = place, False, True
        self._tell(place, messages.VOTE(place.request, self._stored.fence))

    def _take_vote(self, place: _Place) -> None:
        if place.grant is not None:
            self._stored.delete(place.lock.name)
        place.lock.voted, place.grant, place.synced = None, None, False

    # The askers

    def _asker(self, host: HostId) -> _Asker:
        if host not in self._askers:
            asker = self._askers[host] = _Asker(host, self._clock.now())
            self._watch(asker)
        return self._askers[host]

    def _detach(self, place: _Place) -> None:
        asker = place.asker
        del asker.places[place.request]
        if not asker.places:
            self._close(asker)
            if asker.timer is not None:
                asker.timer.cancel()

    def _close(self, asker: _Asker) -> None:
        if asker.open:
            asker.open = False
            del self._askers[asker.host]

    def _watch(self, asker: _Asker) -> None:
        left = asker.heard + bounds.LOCK_GRANT_SECONDS - self._clock.now()
        if left > 0:
            asker.timer = self._clock.call_later(left, partial(self._watch, asker))
            return
        if asker.open:
            self._send(asker.host, messages.EXPIRED())
            self._close(asker)
        self._drop(asker, list(asker.places.values()))

    def down(self, host: HostId) -> None:
        """Its grants stay until their time is up: it may still be running, or its clients may."""
        if (asker := self._askers.get(host)) is not None:
            self._close(asker)
            self._drop(asker, [place for place in asker.places.values() if place.grant is None])

    def _drop(self, asker: _Asker, places: list[_Place]) -> None:
        """In slices. A request that has been made again meanwhile belongs to another asker."""
        for place in itertools.islice(places, bounds.LOCK_SLICE_REQUESTS):
            if asker.places.get(place.request) is place:
                self._evict(place)
        if rest := places[bounds.LOCK_SLICE_REQUESTS :]:
            self._clock.call_soon(partial(self._drop, asker, rest))
