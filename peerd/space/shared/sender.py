"""Tells the other members of a group what this host has.

A host sends its own writes straight to each member, and nobody passes them on, so a `set` costs one message
for each. What it learns in any other way, it announces by a digest to a few partners. They fetch what they
lack and announce it in turn. Hosts that meet also send each other their digests.
"""

from __future__ import annotations

from peerd.data.names import group_holds
from peerd.ports import Clock, HostId, Timer
from peerd.space.hosts import Hosts
from peerd.space.shared import bounds, messages
from peerd.space.shared.messages import FIRST, JOINED, LEAVING
from peerd.space.shared.replica import Replica
from peerd.space.shared.responder import Batch
from peerd.space.shared.spans import Spans
from peerd.space.shared.writes import Origin, Write, Writer
from peerd.work import RECORD_STEPS, SEND_STEPS, Steps, Task, Work, unfinished

# News is gathered for this long for each member, since a larger group has more of it.
GATHER_SECONDS = 0.004
# Expiries are announced this much later, when they are over on every host that has timed them.
EXPIRY_GATHER_SECONDS = 5.0
# The most writes in a push. The member fetches a longer backlog, at its own pace and in another flow.
PUSH_WRITES = 32
# With more members than this, sending to each is work for several slices.
AT_ONCE_MEMBERS = 64


class _Member:
    __slots__ = ("pushed", "told", "writes_as")

    def __init__(self, pushed: dict[Writer, int]) -> None:
        # For each of this host's writers, the first counter that the member was not sent. Nothing is queued
        # for a slow member: when it can take more, it gets what is still held from there on.
        self.pushed = pushed
        self.told: bytes | None = None  # the last digest that it was sent
        self.writes_as: dict[str, bytes] = {}  # by `keep`, the id of the writer whose writes it pushes


class Sender:
    def __init__(self, replica: Replica, hosts: Hosts, work: Work, clock: Clock) -> None:
        self._replica = replica
        self._hosts = hosts
        self._work = work
        self._clock = clock
        self.members: dict[HostId, _Member] = {}  # the others that are up
        self._pushing: Task | None = None
        self._has_written = False
        self._timer: Timer | None = None
        self._expiry_timer: Timer | None = None
        replica.on_lapse, replica.on_old_expiry = self.announce, self._gather_expiries

    # Members

    def review(self, host: HostId) -> None:
        """The host came, went or changed."""
        replica, known = self._replica, self._hosts.reader(host)
        is_member = known is not None and known.protocol >= 2 and group_holds(replica.group, known.group)
        if is_member and host not in self.members:
            self.members[host] = _Member({writer: writer.seen.end for writer in replica.own.values()})
            if replica.writers:
                self.tell(host)
        elif not is_member and host in self.members:
            del self.members[host]
            replica.may_be_held_away()
            # Its last writes may have reached only some.
            self.announce()

    def is_direct(self, origin: Origin) -> bool:
        """True if the writer's host is up and sends each write to every member, so that none is news."""
        member = self.members.get(origin.host)
        return member is not None and member.writes_as.get(origin.keep) == origin.id

    def partners(self) -> list[HostId]:
        """In a small group, everyone. Otherwise those 1, 2, 4, ... places away on a ring, both ways."""
        if len(self.members) < bounds.SHARED_SMALL_GROUP_HOSTS:
            return list(self.members)
        # Guests pass nothing on, so they would be gaps in it.
        guests = [host for host in self.members if host in self._hosts.streams.guests]
        ring = sorted({self._hosts.me, *self.members}.difference(guests))
        me, steps = ring.index(self._hosts.me), [2**it for it in range((len(ring) // 2).bit_length())]
        return [*{ring[(me + way * step) % len(ring)]: None for step in steps for way in (1, -1)}, *guests]

    # Digests

    def tell(self, host: HostId, why: str = FIRST, digest: bytes | None = None) -> None:
        if host in self.members:
            group, why = self._replica.group, why if self._replica.is_member else LEAVING
            digest = self.members[host].told = digest or self._replica.digest()
            self._hosts.send(host, messages.DIGEST(group, digest, why), key=(group, why))

    def was_told(self, host: HostId, digest: bytes | None) -> bool:
        return host in self.members and self.members[host].told == digest

    def tell_all(self) -> None:
        """This host has joined or left the group."""
        digest = self._replica.digest()
        for host in self.members:
            self.tell(host, JOINED, digest)

    def announce(self) -> None:
        """This host may know something that its writer did not tell every member."""
        if self._timer is None and self.members and self._replica.writers:
            self._timer = self._clock.call_later(GATHER_SECONDS * len(self.members), self._announce)

    def announce_again(self) -> None:
        for member in self.members.values():
            member.told = None
        self.announce()

    def _gather_expiries(self) -> None:
        if self._expiry_timer is None and self.members:
            self._expiry_timer = self._clock.call_later(EXPIRY_GATHER_SECONDS, self._announce_expiries)

    def _announce_expiries(self) -> None:
        self._expiry_timer = None
        self.announce()

    def _announce(self) -> None:
        self._timer = None
        digest = self._replica.digest()
        for host in self.partners() if self._replica.is_member else ():
            if self.members[host].told != digest:
                self.tell(host, FIRST, digest)

    # Writes

    def send_at_once(self, write: Write, ttl: float | None) -> bool:
        """Sends a new value ahead of the replica's own work on it. False if some member needs `wrote`."""
        writer, counter, members = write.writer, write.counter, self.members
        is_plain = write.weight <= bounds.SHARED_SMALL_BYTES and len(write.rank) == 1
        if not is_plain or len(members) > AT_ONCE_MEMBERS or self._work.exhausted:
            return False
        id, _, _, keep = writer.origin
        message = messages.SET(self._replica.group, id, keep, counter, write.rank[0], ttl, write.fields)
        has_reached_all = True
        for host, member in members.items():
            if member.pushed.get(writer, 0) == counter and not self._hosts.congested(host):
                self._hosts.streams.send(host, messages.MESSAGES.service, message)
                member.pushed[writer] = counter + 1
            else:
                has_reached_all = False
        self._work.spend(SEND_STEPS * len(members))
        return has_reached_all

    def wrote(self) -> None:
        """Sends each member the writes that it has not been sent."""
        self._has_written = True
        if self.members and not unfinished(self._pushing):
            self._pushing = self._work.start(self._push_all())

    def drained(self, host: HostId) -> None:
        if host in self.members:
            self._push(host)

    def _push_all(self) -> Steps:
        while self._has_written:
            self._has_written = False
            for host in list(self.members):
                if host in self.members:
                    self._push(host)
                if self._work.spend(SEND_STEPS):
                    yield None

    def _push(self, host: HostId) -> None:
        replica, pushed = self._replica, self.members[host].pushed
        for writer in replica.own.values():
            start, end = pushed.get(writer, 0), writer.seen.end
            if start == end or self._hosts.congested(host):
                continue
            pushed[writer] = end
            most = min(PUSH_WRITES, bounds.SHARED_BATCH_WRITES)
            batch = Batch(self._clock.now(), most, self._hosts.streams.window(host))
            rest = batch.add(writer, Spans((start, end)))
            self._work.spend(2 * RECORD_STEPS * batch.writes)
            self._hosts.send(host, messages.PUSH(replica.group, replica.floor, batch.parts))
            # The digest makes it fetch the rest, and look for values whose removal is forgotten already.
            if rest is not None or writer.forgotten > start:
                self.tell(host)
