"""What all clients together hold: requests that are arriving or wait for their commit, and unsent replies.

While the clients' account has room, everyone is read at full speed. Without room it is *tight*: each client
keeps a little of its own, so short requests go on as before. Long ones take turns: one client is read until
its request is through, which cannot deadlock however many are half sent. A client that stalls while others
lack room loses its half-sent request, or after much longer its connection, if that frees enough.

An unread reply to a take keeps its tuple, which weighs many times the reply. That tuple only keeps the room
that it had in the space, so it may make the account tight, but does not stop its client's next request.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import partial
from typing import Protocol

from peerd import limits
from peerd.api.slices import Slices
from peerd.budget import Budget, RoomRequest
from peerd.data.long.runs import weigh
from peerd.data.values import Value
from peerd.errors import Full
from peerd.ports import Clock

_log = logging.getLogger(__name__)

# Stalls are counted in looks, not by the clock, so that a daemon that was itself held up blames nobody.
_LOOK_SECONDS = 0.5


class Holder(Protocol):
    """One client, as its `Intake`."""

    @property
    def moved(self) -> int:
        """The bytes that it has sent and read so far."""

    @property
    def unread(self) -> int:
        """The size of the replies that wait for it to read."""

    @property
    def charged(self) -> int:
        """Its part of the account, apart from its `pins`."""

    def pins(self) -> set[Pin]: ...

    @property
    def awaits_daemon(self) -> bool:
        """True while it is the daemon that holds it up, with a decoding or a commit."""

    def resume(self) -> None:
        """What it waited for may have come."""

    def refuse_unfinished(self, error: Full) -> None:
        """Gives up the long requests that only the client itself holds up."""

    def disconnect(self) -> None: ...


class Pin:
    """A long value that replies keep alive. It is charged once, however many they are."""

    def __init__(self, value: Value) -> None:
        self.value = value
        self.replies = 0
        self.charged = 0
        self.is_taken = False
        self.parts: Iterator[int] = weigh(value)


class Buffers:
    def __init__(self, budget: Budget, clock: Clock) -> None:
        self._budget = budget
        self._clock = clock
        self.account = budget.clients
        self.slices = Slices(clock)
        self.turn: Holder | None = None  # it is read although there is no room
        self._parked: dict[Holder, None] = {}  # they wait for room or for the turn
        self._room: RoomRequest | None = None
        self._decoders: dict[Holder, None] = {}  # the first may go on
        # Those that hold more than their own share: what each had moved, and how many looks ago.
        self._watched: dict[Holder, tuple[int, int]] = {}
        self._looking = False
        self._refusals = 0
        self._pins: dict[int, Pin] = {}
        self.taken = 0  # the part of the account that is tuples which unread replies may have to put back

    @property
    def tight(self) -> bool:
        return not self.account.fits(limits.CLIENT_READ_BYTES)

    @property
    def overdrawn(self) -> bool:
        return self._is_past(self.account.reserve + limits.CLIENT_OVERDRAFT_BYTES)

    @property
    def stops_requests(self) -> bool:
        """True if a client that is behind must read before its next request is run."""
        return self._is_past(self.account.reserve - limits.CLIENT_READ_BYTES)

    def _is_past(self, size: int) -> bool:
        account, budget = self.account, self._budget
        if account.used <= size or not self.tight:
            return False
        # Taken tuples fill the reserve first, and new tuples may have had the room that this made.
        is_in_budget = budget.shared <= budget.quotas.bytes + account.reserve
        return account.used - self.taken > size or not is_in_budget

    def recharge(self, holder: Holder, old: int, new: int) -> None:
        if new > old:
            self.account.charge(new - old)
        elif new < old:
            self.account.release(old - new)
        if new <= limits.CLIENT_OWN_BYTES:
            self._watched.pop(holder, None)
        elif holder not in self._watched:
            self._watched[holder] = holder.moved, 0
            self._look_later()

    # Reading

    def ask_turn(self, holder: Holder) -> bool:
        """True if the holder has the turn now. Otherwise it is resumed when it has, or there is room."""
        if self.turn is None:
            self.turn = holder
        elif self.turn is not holder:
            self._parked[holder] = None
            if self._room is None:
                self._room = self.account.when_room(limits.CLIENT_READ_BYTES, self._room_came, strict=True)
        return self.turn is holder

    def end_turn(self, holder: Holder) -> None:
        """It needs the turn no longer, whether it had it or waited for it."""
        self._parked.pop(holder, None)
        if self.turn is holder:
            self.turn = next(iter(self._parked), None)
            if self.turn is not None:
                del self._parked[self.turn]
                self._clock.call_soon(self.turn.resume)

    def _room_came(self) -> None:
        self._room = None
        for holder in list(self._parked):
            holder.resume()

    # Decoding

    def may_decode(self, holder: Holder, memory: int) -> bool:
        """A request can decode to seventy times its length, so large ones go on one at a time."""
        if holder not in self._decoders and memory <= limits.FRAME_PARALLEL_BYTES and not self.tight:
            return True
        self._decoders[holder] = None
        return next(iter(self._decoders)) is holder

    def end_decoding(self, holder: Holder) -> None:
        if holder in self._decoders:
            del self._decoders[holder]
            if self._decoders:
                self._clock.call_soon(next(iter(self._decoders)).resume)

    # Replies

    def pin(self, value: Value, is_taken: bool) -> Pin:
        pin = self._pins.get(id(value))
        if pin is None:
            pin = self._pins[id(value)] = Pin(value)
            self._weigh(pin)
        if is_taken and not pin.is_taken:
            pin.is_taken = True
            self.taken += pin.charged
        pin.replies += 1
        return pin

    def _weigh(self, pin: Pin) -> None:
        for count, part in enumerate(pin.parts):
            pin.charged += part
            self.taken += part if pin.is_taken else 0
            self.account.charge(part)
            # A few long strings are charged at once, before anything else can take their tuple's place.
            if count > 4 and not self.slices.may_go_on(partial(self._weigh, pin)):
                return

    def unpin(self, pin: Pin) -> None:
        pin.replies -= 1
        if not pin.replies:
            del self._pins[id(pin.value)]
            pin.value, pin.parts = None, iter(())
            self.taken -= pin.charged if pin.is_taken else 0
            self.account.release(pin.charged)

    # Stalls

    def _look_later(self) -> None:
        if self._watched and not self._looking:
            self._looking = True
            self._clock.call_later(_LOOK_SECONDS, self._look)

    def _look(self) -> None:
        self._looking = False
        refused, self._refusals = self._refusals != self._budget.refusals, self._budget.refusals
        wanted = self._parked or (refused and self.account.used > self.account.reserve)
        deaf = []
        for holder, (moved, looks) in list(self._watched.items()):
            waits = holder in self._parked or holder.awaits_daemon
            if waits or holder.moved - moved >= limits.CLIENT_PROGRESS_BYTES:
                moved, looks = holder.moved, -1
            self._watched[holder] = moved, looks + 1
            stalled = (looks + 1) * _LOOK_SECONDS
            if stalled >= limits.CLIENT_SENDING_STALL_SECONDS and wanted:
                self._clock.call_soon(partial(holder.refuse_unfinished, _stalled()))
            if stalled >= limits.CLIENT_READING_STALL_SECONDS and holder.unread:
                deaf.append(holder)
            if holder.unread:
                self._clock.call_soon(holder.resume)
        # What fits the reserve takes no tuple's room, and others' requests get past it by turns.
        if wanted and _memory(deaf) > self.account.reserve:
            _log.warning("dropped a client that had stopped reading its replies, since others lack memory")
            max(deaf, key=lambda holder: _memory([holder])).disconnect()
        self._look_later()


def _memory(holders: list[Holder]) -> int:
    pins = {pin for holder in holders for pin in holder.pins()}
    return sum(holder.charged for holder in holders) + sum(pin.charged for pin in pins)


def _stalled() -> Full:
    return Full(
        "this request stopped arriving while others lacked memory, so it was not carried out; "
        "send it again without a pause, or raise --max-bytes"
    )
