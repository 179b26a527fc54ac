"""Shared tuples as a whole: a replica for each group, their ops, and their service on the streams."""

from __future__ import annotations

from collections.abc import Generator
from functools import partial
from random import Random
from typing import Any, Protocol

from peerd import limits
from peerd.data.long.source import NoRoom, first_items
from peerd.data.names import ROOT_GROUP, group_holds, groups_holding
from peerd.data.patterns import Pattern
from peerd.data.values import Value, brief, read_tuple
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.peer_messages import Handlers, Kind
from peerd.ports import Action, Call, Clock, HostId, Streams
from peerd.send_queue import SendQueue
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields
from peerd.space.hosts import Hosts
from peerd.space.large.receiver import LargeReceiver
from peerd.space.large.sender import LargeSender
from peerd.space.local.index import START
from peerd.space.local.space import LocalSpace
from peerd.space.shared import messages, outlines, storage
from peerd.space.shared.catch_up import CatchUp
from peerd.space.shared.receiver import is_plain_update
from peerd.space.shared.replica import WRITE_STEPS, Replica
from peerd.space.shared.responder import Responder
from peerd.space.shared.sender import Sender
from peerd.space.shared.spans import Spans
from peerd.space.shared.watch import Watches
from peerd.space.shared.writes import Origin, Rank, Write, name_of
from peerd.work import SEND_STEPS, Steps, Task

# Removed by `unset` in one slice.
_SLICE_TUPLES = 32


class Replies(Protocol):
    """Keeps the disk out of the way from `set` to `watch`."""

    def without_commit(self, action: Action) -> None:
        """What the action sends leaves as soon as it is through, unless earlier replies wait."""


class _Hosts(Hosts):
    """Its flows are its own, so that the space's large values cannot crowd out these."""

    def _queue(self, host: HostId, flow: str | None) -> SendQueue:
        return super()._queue(host, flow and f"shared.{flow}")


class _Group:
    """A group that this host is in, or has left while it has writes that no member is known to have."""

    def __init__(self, replica: Replica, sender: Sender) -> None:
        self.replica = replica
        self.sender = sender
        self.catch_up: CatchUp | None = None  # while this host is a member
        self.change: Task | None = None  # shows, hides or clears the replica


def _finish_update(replica: Replica, write: Write, held: Write | None) -> None:
    replica.table.see(write.writer, write.counter, write.counter + 1)
    replica.finish_put(write, held)
    replica.save()


class SharedTuples:
    def __init__(
        self,
        streams: Streams,
        local: LocalSpace,
        accounting: Accounting,
        clock: Clock,
        random: Random,
        replies: Replies,
    ) -> None:
        self._replies = replies
        self._streams = streams
        self._local = local
        self._work = local.work
        self._accounting = accounting
        self._clock = clock
        self._random = random
        hosts = self._hosts = _Hosts(streams, messages.MESSAGES.service)
        self._groups: dict[str, _Group] = {}
        self._watches = Watches(local, accounting.budget.lookups, clock, self._write_of)
        self._large = LargeSender(hosts, accounting, clock, local.work)
        free_of_space = accounting.free_spare
        self._arrivals = LargeReceiver(
            hosts, accounting, clock, local.work, lambda *it: self.receive(*it), self._no_room
        )
        free_of_mine = accounting.free_spare
        accounting.free_spare = lambda size: free_of_space(size) or free_of_mine(size)
        responder = Responder(hosts, self._large, local.work, clock, self._replica_of)
        handlers: Handlers = {
            messages.SET: self._was_set,
            messages.PUSH: self._pushed,
            messages.DIGEST: self._told,
            messages.KEPT: self._kept,
            messages.UNEXPIRED: self._unexpired,
            messages.WRITERS: partial(self._answered, messages.WRITERS),
            messages.FETCHED: partial(self._answered, messages.FETCHED),
            messages.AUDITED: partial(self._answered, messages.AUDITED),
        }
        self.receive = messages.MESSAGES.receiver(
            handlers, responder.handlers, self._large.handlers, self._arrivals.handlers
        )
        streams.register(messages.MESSAGES.service, self)
        stored = storage.load(accounting)
        self.regroup()
        for path in stored:
            (self._groups.get(path) or self._add(path)).replica.restore(stored[path])

    # Ops

    def set(
        self, call: Call, tuple: Value, group: str = ROOT_GROUP, ttl: float | None = None, keep: str = "disk"
    ) -> None:
        fields, weight = read_tuple(tuple)
        name, me = name_of(group, fields), self._streams.me
        if not group_holds(group, me.group):
            raise BadRequest(
                f"this host is in the group {brief(me.group)}, so it can set tuples there and above, "
                f"but not in {brief(group)}; `peerctl chgrp` moves it"
            )
        replica, sender = self._groups[group].replica, self._groups[group].sender
        replica.check_room(name, weight, keep, ttl is not None)
        write = replica.new_write(me, self._random, name, fields, weight, keep, ttl)
        has_reached_all = sender.send_at_once(write, ttl)
        self._streams.hurry()
        call.reply({})
        replica.put_next(write)
        replica.save()
        if keep == "disk":
            self._accounting.commits.promise(call)
        if not has_reached_all:
            sender.wrote()

    def unset(self, call: Call, pattern: Pattern) -> None:
        # `cancelled` would promise that nothing happened.
        call.on_stop = lambda reason: None
        self._work.start(self._unset(call, pattern, self._accounting.last_id))

    def _unset(self, call: Call, pattern: Pattern, newest: int) -> Steps:
        """It spares what is set after it began."""
        count, cursor = 0, START
        has_confirmed = yield from self._confirm_expiries(pattern)
        while True:
            found, after = self._local.replicas.search(pattern, cursor, _SLICE_TUPLES, self._clock.now())
            changed: dict[_Group, None] = {}
            for replica, write in [self._write_of(entry) for entry in found if entry.row <= newest]:
                if replica.is_member:
                    replica.put_next(replica.new_write(self._streams.me, self._random, write.name, None))
                    changed[self._groups[replica.group]] = None
                    count += 1
            for group in changed:
                group.replica.save()
                group.sender.wrote()
            if after is None or after >= newest:
                break
            cursor = after
            if self._work.spend(WRITE_STEPS * len(found)):
                yield None
        call.reply({"count": count})
        if (count or has_confirmed) and self._accounting.store.dirty:
            self._accounting.commits.promise(call)

    def _confirm_expiries(self, pattern: Pattern) -> Generator[None, None, bool]:
        """What has expired by an estimate could come back, and `unset` beats all that its host has seen."""
        groups, has_confirmed = [it for it in self._groups.values() if it.replica.lapsed], False
        for group in groups:
            replica, fits = group.replica, outlines.fits(pattern)
            self._work.spend(4 * len(replica.lapsed))
            for lapsed in [it for it, outline in replica.lapsed.items() if fits(outline)]:
                if replica.is_member and lapsed in replica.lapsed:
                    replica.confirm_expiry(self._streams.me, self._random, lapsed)
                    replica.save()
                    group.sender.wrote()
                    has_confirmed = True
                if self._work.spend(WRITE_STEPS):
                    yield None
        return has_confirmed

    def watch(self, call: Call, pattern: Pattern) -> None:
        self._watches.start(call, pattern, self._accounting.last_id)

    def _write_of(self, entry: Entry) -> tuple[Replica, Write]:
        replica = self._groups[entry.traits.group or ROOT_GROUP].replica
        return replica, replica.write_of(entry)

    # Groups

    def _add(self, path: str) -> _Group:
        replica = Replica(path, self._local, self._accounting, self._clock, self._watches.changed)
        group = self._groups[path] = _Group(replica, Sender(replica, self._hosts, self._work, self._clock))
        for host in (*self._streams.hosts, *self._streams.guests):
            group.sender.review(host)
        return group

    def _replica_of(self, path: str) -> Replica | None:
        return self._groups[path].replica if path in self._groups else None

    def regroup(self) -> None:
        """This host's group has changed."""
        paths = groups_holding(self._streams.me.group)
        for path in paths:
            if path not in self._groups:
                self._add(path)
        for path, group in list(self._groups.items()):
            replica, is_member = group.replica, path in paths
            if is_member == replica.is_member:
                continue
            replica.is_member = is_member
            if group.catch_up is not None:
                group.catch_up.stop()
            parts = replica, group.sender, self._hosts, self._accounting, self._work, self._clock
            group.catch_up = CatchUp(*parts) if is_member else None
            self._work.end(group.change)
            group.change = self._work.start(replica.show_or_hide())
            if not is_member and replica.writers and self._streams.directory.is_guest(self._hosts.me):
                # It has no writes of its own, and no member would answer it.
                self._work.end(group.change)
                group.change = self._work.start(self._clear(group))
            elif is_member or replica.writers:
                # Also on joining with nothing: others may not notice a host that leaves and is back at once.
                group.sender.tell_all()
            else:
                del self._groups[path]

    def _kept(self, host: HostId, path: str, digest: bytes) -> None:
        group = self._groups.get(path)
        if group is not None and not group.replica.is_member and group.sender.was_told(host, digest):
            self._work.end(group.change)
            group.change = self._work.start(self._clear(group))

    def _clear(self, group: _Group) -> Steps:
        yield from group.replica.clear()
        del self._groups[group.replica.group]

    # The host

    def stopping(self) -> None:
        """A member may be away, and this host will not be there to notice."""
        for group in self._groups.values():
            group.replica.may_be_held_away()

    def stats(self) -> dict[str, int]:
        groups = self._groups.values()
        return {
            "tuples": sum(group.replica.count for group in groups if group.replica.is_member),
            "removals": sum(len(group.replica.writes) - group.replica.count for group in groups),
            "writers": sum(len(group.replica.writers) for group in groups),
            "watches": len(self._watches.watches),
            "catching_up": sum(group.catch_up is not None and group.catch_up.is_busy for group in groups),
            "large_values": len(self._large) + len(self._arrivals),
        }

    def warnings(self) -> list[str]:
        found, old = [], {}
        for path, group in self._groups.items():
            count = group.replica.count
            if group.catch_up is None and count:
                found.append(
                    f"this host has left the group {brief(path)}, but keeps its shared tuples ({count}) "
                    "hidden until a member has them; to be rid of them, go back with `chgrp` and `unset` them"
                )
            elif group.catch_up is not None and group.catch_up.room.shortage is not None:
                reason = group.catch_up.room.shortage.reason
                found.append(
                    f"this host is full, and lacks shared tuples of the group {brief(path)}: {reason}"
                )
            for host in self._streams.hosts.values() if count and group.catch_up is not None else ():
                if host.protocol < 2 and group_holds(path, host.group):
                    old[host.id] = host.name
        for name in sorted(old.values())[: limits.VERSION_NOTICE_HOSTS]:
            found.append(
                f"host {brief(name)} gets no shared tuples, because its peerd is too old; upgrade it"
            )
        return found

    # The streams

    def _catch_up_of(self, path: str) -> CatchUp | None:
        return self._groups[path].catch_up if path in self._groups else None

    def _was_set(
        self,
        host: HostId,
        path: str,
        id: bytes,
        keep: str,
        counter: int,
        date: int,
        ttl: float | None,
        value: tuple[Fields, Weight],
    ) -> None:
        """An update of a value takes a short way, on which watchers hear of it before it is stored."""
        fields, weight = value
        name, group = name_of(path, fields), self._groups.get(path)
        if group is None or group.catch_up is None:
            return
        replica, member = group.replica, group.sender.members.get(host)
        if member is not None and id in replica.writers and ttl != 0:
            now, held = self._clock.now(), replica.writes.get(name)
            expires = None if ttl is None else now + ttl
            write = Write(replica.writers[id], counter, name, (date,), now, expires, fields, weight)
            if is_plain_update(replica, write):
                self._replies.without_commit(partial(replica.begin_put, write, held))
                self._replies.without_commit(partial(_finish_update, replica, write, held))
                member.writes_as[keep] = id
                self._work.spend(SEND_STEPS)
                return
        origin = Origin(id, host, self._hosts.name_of(host), keep)
        arrival = messages.Arrival(
            counter, (date,), 0, ttl, name, None if ttl == 0 else fields, weight, False
        )
        part = messages.Part(origin, 0, Spans((counter, counter + 1)), [arrival], False)
        self._pushed(host, path, (), [part])

    def _pushed(self, host: HostId, path: str, floor: Rank, parts: list[messages.Part]) -> None:
        if (catch_up := self._catch_up_of(path)) is not None:
            # Nobody here was promised that these are stored, so watchers need not wait for the disk.
            self._replies.without_commit(partial(catch_up.pushed, host, floor, parts))

    def _told(self, host: HostId, path: str, digest: bytes, why: str) -> None:
        if (catch_up := self._catch_up_of(path)) is not None:
            catch_up.told(host, digest, why)

    def _unexpired(self, host: HostId, path: str, id: bytes, counters: list[int]) -> None:
        if (catch_up := self._catch_up_of(path)) is not None:
            catch_up.unexpired(host, id, counters)

    def _answered(self, kind: Kind, host: HostId, path: str, request: int, *answer: Any) -> None:
        if (catch_up := self._catch_up_of(path)) is not None:
            catch_up.answered(kind, host, request, *answer)

    def _no_room(self, host: HostId, error: NoRoom) -> None:
        """A large value was given up as it was decoded. That is as if its host had not sent it."""
        name, path, request = first_items(error.start, 3)
        if name != messages.FETCHED.name:
            raise error
        self.receive(host, messages.FETCHED(path, request, [], [], None, error.memory))

    def up(self, host: HostId) -> None:
        self.changed(host)

    def changed(self, host: HostId) -> None:
        if self._hosts.met(host):
            for group in self._groups.values():
                group.sender.review(host)

    def down(self, host: HostId) -> None:
        self._hosts.down(host)
        self._large.down(host)
        self._arrivals.down(host)
        for group in self._groups.values():
            group.sender.review(host)
            if group.catch_up is not None:
                group.catch_up.down(host)

    def drained(self, host: HostId) -> None:
        self._hosts.drained(host)
        self._large.drained(host)
        for group in self._groups.values():
            group.sender.drained(host)
