"""`out`, here or to another host or a group, and the ops that look into the outbox."""

from __future__ import annotations

from functools import partial
from typing import Any

from peerd import limits
from peerd.data.long.runs import write_later
from peerd.data.patterns import Pattern
from peerd.data.values import Value, brief, write_value
from peerd.data.weights import Weight
from peerd.errors import BadRequest, Busy, NotFound, Unreachable
from peerd.ports import Call, Clock, Stop, gets_last_try, stop_error
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields, Traits
from peerd.space.hosts import Hosts
from peerd.space.idempotency import IdempotencyKeys
from peerd.space.local.space import LocalSpace
from peerd.space.messages import (
    OUT,
)
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.transfer import Transfer
from peerd.store.commits import cannot_write
from peerd.work import RECORD_STEPS, TRY_STEPS, Steps, Task, takes_long

# A shortened tuple keeps this many fields, and this much of each, which together weigh about so much.
_SHORTENED_FIELDS, _SHORTENED_CHARS, _SHORTENED_BYTES = 8, 60, limits.KIB


def _shortened(fields: Fields) -> list[Value]:
    return [_shortened_field(field) for field in fields[:_SHORTENED_FIELDS]]


def _shortened_field(field: Value) -> Value:
    if type(field) is str:
        return field if len(field) <= _SHORTENED_CHARS else field[:_SHORTENED_CHARS] + "..."
    if type(field) is bytes:
        return f"<{len(field)} bytes>"
    return f"<{brief(field)} of {len(field)}>" if isinstance(field, (list, dict)) else write_value(field)


class OutOps:
    def __init__(
        self,
        hosts: Hosts,
        local: LocalSpace,
        outbox: Outbox,
        keys: IdempotencyKeys,
        accounting: Accounting,
        clock: Clock,
    ) -> None:
        self._hosts = hosts
        self._local = local
        self._outbox = outbox
        self._keys = keys
        self._accounting = accounting
        self._clock = clock
        self._walk: Task | None = None

    def repeats(self, call: Call, key: str, wait: bool) -> bool:
        """Answers an `out` whose key has been seen, as the first would be answered now."""
        row = self._keys.row_of(key)
        if row is None:
            self._keys.check_room()
            return False
        if wait and row in self._outbox.transfers:
            self._await_arrival(call, self._outbox.transfers[row], first=False)
        else:
            if row in self._outbox.transfers:
                self._outbox.transfers[row].promised = True
            call.reply({})
            self._accounting.commits.promise(call)
            self._accounting.commits.after(partial(self._confirm_repeat, call, key, row))
        return True

    def _confirm_repeat(self, call: Call, key: str, row: int, written: bool) -> None:
        """The first `out` may have been in an earlier batch, which failed and was undone meanwhile."""
        if written and self._keys.row_of(key) != row:
            call.retract(cannot_write(in_doubt=True))

    def here(self, call: Call, fields: Fields, weight: Weight, traits: Traits, key: str | None) -> None:
        accounting = self._accounting
        accounting.check_room(weight, traits.keep)
        entry = accounting.create(fields, weight, traits)
        if key is not None:
            self._keys.remember(key, entry.row, traits.keep == "disk")
        if traits.keep == "disk":
            accounting.commits.on_failure(partial(self._unput, call, entry, key))
        call.reply({})
        self._local.enter(entry)

    def _unput(self, call: Call, entry: Entry, key: str | None) -> None:
        """The disk refused the tuple. If someone has it already, it happened but may not last."""
        untouched = bool(entry.fields) and (not entry.leased or entry in self._local.delayed)
        if untouched:
            self._local.remove(entry)
            self._keys.forget(key, entry.row)
        call.retract(cannot_write(in_doubt=not untouched))

    def away(
        self,
        call: Call,
        address: str,
        fields: Fields,
        weight: Weight,
        traits: Traits,
        key: str | None,
        wait: bool,
    ) -> None:
        self._accounting.check_room(weight, traits.keep)
        transfer = Transfer(OUT, address, key=key)
        self._outbox.hold(transfer, fields, weight, traits)
        if key is not None:
            self._keys.remember(key, transfer.entry.row, traits.keep == "disk")
        self._outbox.post(transfer)
        if wait:
            self._await_arrival(call, transfer, first=True)
        else:
            call.reply({})
        if traits.keep == "disk":
            self._accounting.commits.on_failure(partial(self._unpost, call, transfer))
            if wait:
                # No reply is waiting, so nothing else would ask for the commit.
                self._accounting.commits.after(lambda written: None)

    def _unpost(self, call: Call, transfer: Transfer) -> None:
        if transfer.entry.fields and not transfer.sent:
            answered = call.done
            self._outbox.withdraw(transfer, cannot_write())
            if answered:
                call.retract(cannot_write())

    def _await_arrival(self, call: Call, transfer: Transfer, first: bool) -> None:
        transfer.waiting.append(call)
        call.on_stop = partial(self._stop, call, transfer, first)

    def _stop(self, call: Call, transfer: Transfer, first: bool, reason: Stop) -> None:
        if not gets_last_try(call, reason):
            self._give_up(call, transfer, first, reason)
            return
        # One try, which takes as long as the move does.
        give_up = partial(self._give_up, call, transfer, first, reason)
        group = transfer.group
        if self._hosts.is_present(transfer.address) if group is None else self._hosts.members(group):
            self._clock.call_later(self._hosts.streams.patience(limits.ROUND_TRIP_SECONDS), give_up)
        else:
            give_up()

    def _give_up(self, call: Call, transfer: Transfer, first: bool, reason: Stop) -> None:
        """`timeout` and `cancelled` promise that nothing happened, so they need the tuple back."""
        if call.done:
            return
        transfer.waiting.remove(call)
        place = brief(transfer.address) if transfer.group is None else f"a member of {brief(transfer.group)}"
        late = f"the tuple has not arrived at {place}"
        if first and not (transfer.sent or transfer.waiting or transfer.promised) and reason != "closed":
            error = stop_error(
                reason, f"{late}, so it was withdrawn; without `wait` it would stay in the outbox"
            )
            self._outbox.withdraw(transfer, error)
            call.fail(error)
        else:
            call.fail(Unreachable(f"{late}; it stays in the outbox until it does", in_doubt=True))

    def _in_turn(self, call: Call, steps: Steps) -> None:
        """One walk through the outbox at a time, since each holds a list of it."""

        def stop(reason: Stop) -> None:
            if reason == "cancelled":
                call.fail(stop_error(reason, ""))

        call.on_stop = stop
        self._walk = self._local.work.start(steps, (self._walk,))

    def list_outbox(self, call: Call, host: str | None, shorten: bool) -> None:
        self._in_turn(call, self._list(call, host, shorten))

    def _list(self, call: Call, host: str | None, shorten: bool) -> Steps:
        listed: list[dict[str, Any]] = []
        size = more = 0
        for transfer in () if call.done else self._outbox.bound_for(host):
            entry = transfer.entry
            if not entry.fields:
                continue
            is_cut = shorten and entry.weight > _SHORTENED_BYTES
            weight = _SHORTENED_BYTES if is_cut else entry.weight
            size += weight + limits.TUPLE_OVERHEAD_BYTES
            if listed and size > limits.LISTING_BYTES:
                more += 1
            else:
                name = self._hosts.name_of(transfer.address) if transfer.has_host else ""
                listed.append(
                    {
                        "tuple": _shortened(entry.fields) if is_cut else write_later(entry.fields, weight),
                        "host": name,
                        "in_doubt": transfer.sent,
                    }
                    | ({} if transfer.group is None else {"group": transfer.group})
                    | ({"shortened": True} if is_cut else {})
                    | transfer.describe_progress()
                )
            if self._local.work.spend(TRY_STEPS if more else RECORD_STEPS + (weight >> 6)):
                yield None
        call.reply({"tuples": listed, "more": more} if more else {"tuples": listed})

    def reclaim(self, call: Call, host: str | None, group: str | None, pattern: Pattern, force: bool) -> None:
        if (host is None) == (group is None):
            raise BadRequest("reclaim needs the field 'host', or else 'group'")
        self._in_turn(call, self._reclaim(call, host, group, pattern, force))

    def _reclaim(
        self, call: Call, host: str | None, group: str | None, pattern: Pattern, force: bool
    ) -> Steps:
        work, matches = self._local.work, []
        for transfer in () if call.done else self._outbox.bound_for(host, group):
            entry = transfer.entry
            if entry.fields and takes_long(pattern, entry.weight):
                yield from work.decide(pattern, entry.fields, entry.weight)
            if entry.fields and work.matches(pattern, entry.fields, entry.weight):
                matches.append(transfer)
                if not transfer.sent:
                    break
            if work.spend(TRY_STEPS):
                yield None
            if call.done:
                return
        # One that was sent may have arrived meanwhile, or have come back.
        found = min((it for it in matches if it.entry.fields), key=lambda it: it.sent, default=None)
        if found is None:
            reason = f"no tuple in the outbox for {brief(host or group)} matches; `peerctl outbox` lists them"
            call.fail(NotFound(reason))
        elif found.sent and not force:
            reason = (
                "the matching tuple was sent and may have arrived; wait for the host, "
                "or use `force` and risk having it twice"
            )
            call.fail(Busy(reason, in_doubt=True))
        else:
            self._take_back(call, found)

    def _take_back(self, call: Call, transfer: Transfer) -> None:
        entry, fields = transfer.entry, transfer.entry.fields
        self._outbox.withdraw(transfer, NotFound("the tuple was reclaimed from the outbox"), reclaimed=True)
        reply = {"tuple": write_later(fields, entry.weight), **entry.traits.extras(self._clock.now())}
        call.reply(reply, partial(self._repost, transfer, fields))

    def _repost(self, old: Transfer, fields: Fields) -> None:
        transfer = Transfer(old.kind, old.address)
        self._outbox.hold(transfer, fields, old.entry.weight, old.entry.traits, old.entry.order)
        self._outbox.not_delivered(transfer)
