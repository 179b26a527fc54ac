"""`out`, here or to another host, and the ops that look into the outbox."""

from __future__ import annotations

from functools import partial
from typing import Any

from peerd import limits
from peerd.data.patterns import Pattern
from peerd.data.values import brief, write_value
from peerd.errors import Busy, NotFound, Unreachable
from peerd.ports import Call, Clock, Stop, stop_error
from peerd.space.accounting import Ledger, cannot_write
from peerd.space.entry import Entry, Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.local.space import LocalSpace
from peerd.space.ops.idempotency import Keys
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import OUT, Parcel


class Posting:
    def __init__(
        self, hosts: Hosts, local: LocalSpace, outbox: Outbox, keys: Keys, ledger: Ledger, clock: Clock
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._outbox = outbox
        self._keys = keys
        self._ledger = ledger
        self._clock = clock

    def repeats(self, call: Call, key: str, wait: bool) -> bool:
        """Answers an `out` whose key has been seen, as the first would be answered now."""
        row = self._keys.row_of(key)
        if row is None:
            self._keys.check_room()
            return False
        if wait and row in self._outbox.parcels:
            self._await_arrival(call, self._outbox.parcels[row], first=False)
        else:
            if row in self._outbox.parcels:
                self._outbox.parcels[row].promised = True
            call.reply({})
            self._ledger.if_unwritten.append(lambda: call.retract(cannot_write(in_doubt=True)))
        return True

    def here(self, call: Call, fields: Fields, weight: int, traits: Traits, key: str | None) -> None:
        ledger = self._ledger
        ledger.check_room(weight, traits.keep)
        entry = ledger.create(fields, weight, traits)
        if key is not None:
            self._keys.remember(key, entry.row, traits.keep == "disk")
        if traits.keep == "disk":
            ledger.if_unwritten.append(partial(self._unput, call, entry, key))
        call.reply({})
        self._local.enter(entry)

    def _unput(self, call: Call, entry: Entry, key: str | None) -> None:
        """The disk refused the tuple. If someone has it already, it happened but may not last."""
        untouched = bool(entry.fields) and not entry.leased
        if untouched:
            self._local.remove(entry)
            self._keys.forget(key, entry.row)
        call.retract(cannot_write(in_doubt=not untouched))

    def away(
        self,
        call: Call,
        address: str,
        fields: Fields,
        weight: int,
        traits: Traits,
        key: str | None,
        wait: bool,
    ) -> None:
        self._ledger.check_room(weight, traits.keep)
        parcel = Parcel(OUT, address, key=key)
        self._outbox.hold(parcel, fields, weight, traits)
        if key is not None:
            self._keys.remember(key, parcel.entry.row, traits.keep == "disk")
        self._outbox.post(parcel)
        if wait:
            self._await_arrival(call, parcel, first=True)
        else:
            call.reply({})
        if traits.keep == "disk":
            self._ledger.if_unwritten.append(partial(self._unpost, call, parcel))
            if wait:
                self._ledger.after_commit(lambda written: None)

    def _unpost(self, call: Call, parcel: Parcel) -> None:
        if parcel.entry.fields and not parcel.sent:
            answered = call.done
            self._outbox.withdraw(parcel, cannot_write())
            if answered:
                call.retract(cannot_write())

    def _await_arrival(self, call: Call, parcel: Parcel, first: bool) -> None:
        parcel.waiting.append(call)
        call.on_stop = partial(self._stop, call, parcel, first)

    def _stop(self, call: Call, parcel: Parcel, first: bool, reason: Stop) -> None:
        if reason != "closed" and not (reason == "timeout" and call.once):
            self._give_up(call, parcel, first, reason)
            return
        # One try, which takes as long as the move does.
        give_up = partial(self._give_up, call, parcel, first, reason)
        if self._hosts.is_present(parcel.address):
            self._clock.call_later(limits.ROUND_TRIP_SECONDS, give_up)
        else:
            give_up()

    def _give_up(self, call: Call, parcel: Parcel, first: bool, reason: Stop) -> None:
        """`timeout` and `cancelled` promise that nothing happened, so they need the tuple back."""
        if call.done:
            return
        parcel.waiting.remove(call)
        late = f"the tuple has not arrived at {brief(parcel.address)}"
        if first and not (parcel.sent or parcel.waiting or parcel.promised) and reason != "closed":
            error = stop_error(
                reason, f"{late}, so it was withdrawn; without `wait` it would stay in the outbox"
            )
            self._outbox.withdraw(parcel, error)
            call.fail(error)
        else:
            call.fail(Unreachable(f"{late}; it stays in the outbox until it does", in_doubt=True))

    def list_outbox(self, call: Call, host: str | None) -> None:
        parcels = list(self._outbox.bound_for(host))
        listed: list[dict[str, Any]] = []
        size = 0
        for parcel in parcels:
            size += parcel.entry.weight + limits.TUPLE_OVERHEAD_BYTES
            if listed and size > limits.LISTING_BYTES:
                break
            name = self._hosts.name_of(parcel.address)
            listed.append({"tuple": write_value(parcel.entry.fields), "host": name, "in_doubt": parcel.sent})
        more = len(parcels) - len(listed)
        call.reply({"tuples": listed, "more": more} if more else {"tuples": listed})

    def reclaim(self, call: Call, host: str, pattern: Pattern, force: bool) -> None:
        doubtful = None
        for parcel in self._outbox.bound_for(host):
            if pattern.matches(parcel.entry.fields):
                if not parcel.sent:
                    self._take_back(call, parcel)
                    return
                doubtful = doubtful or parcel
        if doubtful is None:
            raise NotFound(f"no tuple in the outbox for {brief(host)} matches; `peerctl outbox` lists them")
        if not force:
            raise Busy(
                "the matching tuple was sent and may have arrived; wait for the host, "
                "or use `force` and risk having it twice",
                in_doubt=True,
            )
        self._take_back(call, doubtful)

    def _take_back(self, call: Call, parcel: Parcel) -> None:
        entry, fields = parcel.entry, parcel.entry.fields
        self._outbox.withdraw(parcel, NotFound("the tuple was reclaimed from the outbox"), reclaimed=True)
        reply = {"tuple": write_value(fields), **entry.traits.extras(self._clock.now())}
        call.reply(reply, partial(self._repost, parcel, fields))

    def _repost(self, old: Parcel, fields: Fields) -> None:
        parcel = Parcel(old.kind, old.address)
        self._outbox.hold(parcel, fields, old.entry.weight, old.entry.traits, old.entry.order)
        self._outbox.not_delivered(parcel)
