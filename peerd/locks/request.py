"""One `lock` call, from its ticket to its release.

    draw   -> drawn      a ticket above any that a majority has seen, as in Lamport's bakery
    ask    -> vote       from each grantor, once no earlier ticket is in its queue
    store  -> granted    with a fence above any that the voters knew; a majority of these holds the lock

Any two majorities share a grantor, which has one vote and remembers the last fence.
"""

from __future__ import annotations

import logging
import math
from enum import StrEnum
from typing import Any, Protocol

from peerd.data.values import INT_MAX, brief
from peerd.errors import BadRequest, Full, LeaseExpired, PeerdError, StorageError, Timeout
from peerd.locks import bounds, messages
from peerd.locks.among import Listed, majority_of, memory_of, written
from peerd.locks.contacts import Contacts
from peerd.locks.seat import REFUSING, UNUSABLE, WITH_VOTE, Seat, Step
from peerd.ports import Call, Clock, HostId, Message, Stop, stop_error
from peerd.states import Transitions
from peerd.timers import Deadline

log = logging.getLogger(__name__)


class State(StrEnum):
    WAITING = "waiting"
    HELD = "held"
    STOPPING = "stopping"  # the call has ended, but the holder may not have
    OVER = "over"


_STATES = Transitions(
    {
        State.WAITING: (State.HELD, State.OVER),
        State.HELD: (State.STOPPING, State.OVER),
        State.STOPPING: (State.OVER,),
        State.OVER: (),
    }
)


class Owner(Protocol):
    """What the requests of one host share."""

    clock: Clock
    contacts: Contacts

    def next_ticket(self) -> int: ...

    def forget(self, request: Request) -> None: ...


class Request:
    """A caller's side of one lock, with a `Seat` for each host of its list."""

    def __init__(self, owner: Owner, id: int, call: Call, name: str, among: list[str]) -> None:
        self._owner = owner
        self._clock = owner.clock
        self._contacts = owner.contacts
        self._call = call
        self.id = id
        self.name = name
        self.seats = [Seat(address) for address in among]
        self.size = memory_of(name, [Listed(address, None) for address in among])
        self.state = State.WAITING
        self._majority = majority_of(len(among))
        self._ticket: int | None = None
        self._asked_at = math.inf
        self._fence = 0
        self._promised = -math.inf  # the latest that the client was told it could go on
        self._deadline = Deadline(self._clock.call_later)
        call.on_stop = self._stop

    @property
    def is_open(self) -> bool:
        return self.state in (State.WAITING, State.HELD)

    # Reaching the grantors

    def refresh(self) -> None:
        """Renews, and asks each grantor that has come, come back or refused."""
        for seat in self.seats:
            if self.is_open and (seat.contact is None or not seat.contact.open or seat.step in REFUSING):
                self._reach(seat)
            if self.is_open and seat.contact is not None:
                self._contacts.renew(seat.contact)
        self.advance()

    def seat_of(self, host: HostId) -> Seat | None:
        """The seat that a message from this host is about."""
        seat = next((seat for seat in self.seats if seat.host == host), None)
        if seat is None or not self.is_open:
            return None
        if seat.asked and (seat.contact is None or not seat.contact.open):
            # The grantor may be answering an `ask` that arrived just after it forgot the others.
            self._reach(seat, urgent=True)
        return seat if self.is_open and seat.contact is not None else None

    def _reach(self, seat: Seat, urgent: bool = False) -> None:
        """Starts afresh with one grantor. Unless it is `urgent`, a congested one is left for later."""
        if self.state is State.HELD:
            seat.earlier = seat.until
        seat.step, seat.contact = Step.AWAY, None
        try:
            self._identify(seat, urgent)
        except PeerdError as error:
            # A holder goes on with the grantors that it has.
            if self.state is State.WAITING:
                self._fail(error)
        if seat.contact is None:
            return
        if self._ticket is None:
            seat.step = Step.DRAWING
            self._send(seat, messages.DRAW(self.id))
        else:
            self._ask(seat)

    def _identify(self, seat: Seat, urgent: bool) -> None:
        contacts = self._contacts
        host = (seat.host and contacts.host(seat.host)) or contacts.resolve(seat.address)
        if not host:
            return
        for other in self.seats:
            if other is not seat and other.host == host.id:
                raise BadRequest(f"among: {brief(other.address)} and {brief(seat.address)} are the same host")
        seat.host, seat.alias = host.id, host.name if seat.address == host.id else host.id
        if contacts.is_too_old(host):
            seat.step = Step.TOO_OLD
        elif contacts.is_congested(host.id) and not urgent:
            seat.step = Step.CONGESTED
        else:
            seat.contact = contacts.reach(host.id)
            contacts.renew(seat.contact)

    def _ask(self, seat: Seat) -> None:
        seat.step, seat.asked = Step.ASKED, True
        among = [[each.address, each.alias] for each in self.seats]
        self._send(seat, messages.ASK(self.id, self.name, among, self._ticket))

    def _send(self, seat: Seat, message: Message) -> None:
        if seat.contact is not None and seat.contact.open:
            self._contacts.send(seat.contact.host, message)

    def _at(self, *steps: Step) -> list[Seat]:
        return [seat for seat in self.seats if seat.step in steps]

    # What they answer. `advance` follows each.

    def drawn(self, seat: Seat) -> None:
        if seat.step is Step.DRAWING:
            seat.step = Step.DRAWN

    def queued(self, seat: Seat) -> None:
        if seat.step is Step.ASKED:
            seat.step = Step.QUEUED

    def voted(self, seat: Seat, fence: int) -> None:
        if seat.asked:
            seat.step, seat.fence = Step.VOTED, fence

    def recalled(self, seat: Seat) -> None:
        # A single try that has a majority ends soon either way, so it can keep its votes.
        keeps = self.state is State.HELD or (self._call.once and seat.step is not Step.VOTED)
        if seat.step in WITH_VOTE and not keeps:
            seat.step = Step.QUEUED
            self._send(seat, messages.YIELD(self.id))

    def granted(self, seat: Seat, fence: int) -> None:
        # A new grant must not hide that the lock had run out, if the timer is late.
        if self.state is State.HELD:
            self._watch()
        if seat.step is Step.STORING and fence == self._fence:
            seat.step = Step.GRANTED

    def refused(self, seat: Seat, reason: str) -> None:
        seat.step = Step(reason)

    def differs(self, seat: Seat, among: list[str], use: str) -> None:
        host, lock = brief(seat.address), brief(self.name)
        lists = f"in use among {written(among)}, not {written(seat.address for seat in self.seats)}"
        if use == "unknown":
            reason = (
                f"host {host} last knew the lock {lock} {lists}, and cannot tell that this has ended; "
                "list the same hosts, try again once most of them are in its reach, or use another name"
            )
        else:
            reason = f"host {host} has the lock {lock} {lists}; all its callers must list the same hosts"
        if self.state is State.WAITING:
            self._fail(BadRequest(reason, among=among))
        elif use == "held":
            self._lose(reason)
        else:
            # No rival is known to hold it. Go on without this grantor, and ask it again as if it were full.
            seat.step = Step.FULL

    # Getting the lock

    def advance(self) -> None:
        if self.state is State.HELD:
            self._store(self._at(Step.VOTED))
        elif self.state is State.WAITING:
            if (error := self._obstacle()) is not None:
                self._fail(error)
            elif self._ticket is None:
                self._take_ticket()
            elif len(voters := self._at(*WITH_VOTE)) >= self._majority:
                self._use_votes(voters)

    def _obstacle(self) -> PeerdError | None:
        """Why there is no use in waiting."""
        spare = len(self.seats) - self._majority
        unusable = self._at(*UNUSABLE)
        if len(unusable) > spare:
            if len(self._at(Step.TOO_OLD)) > spare:
                return BadRequest(self._needs(unusable))
            # It could not get a majority, and the votes that it has would keep others from one.
            if refusing := self._at(*REFUSING):
                return (Full if refusing[0].step is Step.FULL else StorageError)(self._needs(unusable))
        if self._call.once and len(unusable) + len(self._at(Step.QUEUED)) > spare:
            return Timeout(self.waiting_for())
        return None

    def _take_ticket(self) -> None:
        if len(self._at(Step.DRAWN)) >= self._majority:
            self._ticket, self._asked_at = self._owner.next_ticket(), self._clock.now()
            for seat in self._at(Step.DRAWING, Step.DRAWN):
                self._ask(seat)

    def _use_votes(self, voters: list[Seat]) -> None:
        now = self._clock.now()
        # A grantor that has not answered yet may know the lock by another list.
        if now < self._asked_at + bounds.LOCK_ANSWER_SECONDS and any(map(self._may_answer, self.seats)):
            return
        fence = min(max(seat.fence for seat in voters) + 1, INT_MAX)
        if fence > self._fence:
            self._fence = fence
            self._store(voters)
        else:
            self._store(self._at(Step.VOTED))
        if self._until() > now + bounds.LOCK_FRESH_SECONDS:
            self._hold()

    def _may_answer(self, seat: Seat) -> bool:
        return (
            seat.step is Step.ASKED
            and seat.contact is not None
            and not self._contacts.is_silent(seat.contact)
        )

    def _store(self, seats: list[Seat]) -> None:
        for seat in seats:
            seat.step = Step.STORING
            self._send(seat, messages.STORE(self.id, self._fence))

    def _hold(self) -> None:
        self.state = _STATES.step(self.state, State.HELD)
        # It goes to the front of the other queues, so that it can then do without any one grantor.
        self._ticket = messages.HOLDER_TICKET
        for seat in self._at(Step.ASKED, Step.QUEUED, *REFUSING):
            self._ask(seat)
        self._watch()
        fields: dict[str, Any] = {"fence": self._fence, "lock": str(self.id)}
        if warnings := [seat.trouble for seat in self._at(Step.TOO_OLD)]:
            fields["warnings"] = warnings
        self._call.event("held", fields)

    # Holding it

    def _until(self) -> float:
        """How long a majority can be relied on."""
        return sorted(seat.until for seat in self.seats)[-self._majority]

    def _watch(self) -> None:
        now = self._clock.now()
        if (left := self._until() - now) > 0:
            self._deadline.set(left, self._watch)
        else:
            silent = written(seat.address for seat in self.seats if seat.until <= now)
            self._lose(f"{silent} did not renew it in time")

    def _lose(self, reason: str) -> None:
        error = LeaseExpired(f"the lock {brief(self.name)} was lost: {reason}")
        log.warning("%s", error.message)
        self._call.fail(error)
        self._let_stop()

    def describe(self, promise: bool) -> dict[str, Any]:
        """With `promise`, the lock is kept for the `seconds` given even if its client's connection closes."""
        held = self.state is State.HELD
        until = self._until()
        if held and promise:
            self._promised = max(self._promised, until)
        return {
            "lock": str(self.id),
            "name": self.name,
            "among": [seat.address for seat in self.seats],
            "fence": self._fence if held else None,
            "seconds": max(until - self._clock.now(), 0.0) if held else None,
            "waiting": None if held else self.waiting_for(),
        }

    def waiting_for(self) -> str:
        unusable = self._at(*UNUSABLE)
        if len(self.seats) - len(unusable) < self._majority:
            return self._needs(unusable)
        if self._at(Step.QUEUED):
            return f"another caller holds the lock {brief(self.name)}, or is next in turn"
        return self._needs([seat for seat in self.seats if seat.trouble])

    def _needs(self, troubled: list[Seat]) -> str:
        troubles = ", and ".join(str(seat.trouble) for seat in troubled) or "they answer too slowly"
        hosts = f"{self._majority} of its {len(self.seats)} hosts" if len(self.seats) > 1 else "its host"
        return f"the lock {brief(self.name)} needs {hosts}, but {troubles}"

    # Ending

    def try_for(self, seconds: float) -> None:
        self._deadline.set(seconds, lambda: self._fail(Timeout(self.waiting_for())))

    def _stop(self, reason: Stop) -> None:
        if self.state is State.WAITING:
            if not (reason == "timeout" and self._call.once):
                self._fail(stop_error(reason, self.waiting_for()))
        elif self.state is State.HELD and reason != "timeout":
            self._call.fail(stop_error(reason, f"the lock {brief(self.name)} was held"))
            if reason == "cancelled" and not self._call.client.closed:
                self._release()
            else:
                self._let_stop()

    def _let_stop(self) -> None:
        """Only `cancel` says that the holder has stopped. Otherwise it gets the time to."""
        self.state = _STATES.step(self.state, State.STOPPING)
        left = max(self._promised - self._clock.now(), 0)
        self._deadline.set(left + bounds.LOCK_STOP_SECONDS, self._release)

    def _fail(self, error: PeerdError) -> None:
        self._call.fail(error)
        self._release()

    def _release(self) -> None:
        self.state = _STATES.step(self.state, State.OVER)
        self._deadline.cancel()
        for seat in self.seats:
            if seat.asked and seat.host is not None and self._contacts.get(seat.host) is not None:
                self._contacts.send(seat.host, messages.RELEASE(self.id))
        self._owner.forget(self)
