"""The space as a whole: its parts wired together, its ops, and its service on the streams."""

from __future__ import annotations

from functools import partial
from random import Random
from typing import Any

from peerd import limits
from peerd.data.long.source import NoRoom
from peerd.data.names import is_host_id
from peerd.data.patterns import Pattern
from peerd.data.values import LIST_BYTES, Checked, Value, brief, read_tuple
from peerd.errors import BadRequest, TooLarge
from peerd.files.push import Pusher
from peerd.limits import Quotas
from peerd.ports import Call, Client, Clock, HostId, Message, Streams
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.entry import PLAIN, Traits
from peerd.space.hosts import Hosts
from peerd.space.idempotency import IdempotencyKeys
from peerd.space.job import NO_JOB, Job
from peerd.space.jobs.across import JobOps
from peerd.space.jobs.batches import TakeMore, ack_together
from peerd.space.jobs.here import JobsHere
from peerd.space.jobs.offline import ACK_STATE, OfflineAcks
from peerd.space.jobs.outcomes import Outcomes
from peerd.space.large.no_room import NoRoomAnswers
from peerd.space.large.receiver import LargeReceiver
from peerd.space.large.sender import LargeSender
from peerd.space.local.dead import dead_form
from peerd.space.local.leases import Leases, Release, home_of, no_such_lease
from peerd.space.local.space import LocalSpace
from peerd.space.lookup.copying import CopyingLookups
from peerd.space.lookup.held.holder import LookupHolder
from peerd.space.lookup.held.kept import KEPT_STATE
from peerd.space.lookup.requester import LookupRequester
from peerd.space.lookup.responder import LookupResponder
from peerd.space.lookup.shared import SharedLookups
from peerd.space.lookup.streaming import StreamingLookup
from peerd.space.ops.counts import Counts
from peerd.space.ops.drop import drop_here
from peerd.space.ops.in_and_rd import InAndRd, Want
from peerd.space.ops.out import OutOps
from peerd.space.ops.scan import Scan
from peerd.space.remote.drop import DropRequester, DropResponder
from peerd.space.remote.lease_requester import Done, LeaseRequester
from peerd.space.remote.lease_responder import LeaseResponder
from peerd.space.remote.requester import RemoteRequester
from peerd.space.remote.responder import RemoteResponder
from peerd.space.transfer.internal import InternalTuples
from peerd.space.transfer.outbox import Outbox
from peerd.space.transfer.receiver import Receiver
from peerd.space.transfer.sender import Sender
from peerd.space.transfer.transfer import Transfer
from peerd.store.port import Store


class Space:
    def __init__(
        self, streams: Streams, store: Store, files: Pusher, clock: Clock, random: Random, quotas: Quotas
    ) -> None:
        self._clock = clock
        hosts = self.hosts = Hosts(streams, messages.MESSAGES.service)
        accounting = self.accounting = Accounting(store, clock, quotas, files.references)
        local = self.local = LocalSpace(accounting, clock)
        keys = self._keys = IdempotencyKeys(accounting, clock, quotas)
        outbox = self._outbox = Outbox(hosts, local, accounting, keys, clock)
        outcomes = self._outcomes = Outcomes(hosts.me, local, outbox, accounting, clock)
        leases = self._leases = Leases(hosts, local, outcomes, accounting, clock, random)
        large = self._large = LargeSender(hosts, accounting, clock, local.work)
        self._arrivals = LargeReceiver(
            hosts, accounting, clock, local.work, lambda *given: self.receive(*given), self.no_room
        )
        self._lease_requester = LeaseRequester(hosts, large, files, accounting, local.work)
        self._lease_responder = LeaseResponder(
            hosts, leases, large, files, self._arrivals, accounting, local.work
        )
        self._offline = OfflineAcks(hosts, self._lease_requester, accounting, clock, local.work)
        jobs_here = JobsHere(hosts, local, leases, outbox, outcomes, self._offline, accounting, clock)
        self.jobs = JobOps(hosts, jobs_here, accounting, clock, local.work)
        self.internal = InternalTuples(outbox, accounting, clock)
        self._out = OutOps(hosts, local, outbox, keys, accounting, clock)
        self._in_and_rd = InAndRd(hosts, local, leases, accounting, clock)
        self._requester = RemoteRequester(
            hosts, local, self._in_and_rd, self._lease_requester, outbox, accounting, clock
        )
        self._responder = RemoteResponder(
            hosts, local, self._lease_responder, large, outbox, accounting, quotas
        )
        self._drops = DropRequester(hosts, accounting, local.work)
        self._sender = Sender(hosts, outbox, large, files, accounting, clock)
        self._receiver = Receiver(
            hosts, local, outbox, self.internal, self._arrivals, accounting, clock, self._requester.give_taken
        )
        self._answers = LookupResponder(hosts, local, large, accounting, clock, quotas, self._send)
        self._lookups = LookupRequester(hosts, self._answers, clock, quotas, self._send)
        self._copies = CopyingLookups(hosts, self._lookups, local, accounting, clock)
        self._holder = LookupHolder(
            hosts, local, large, self._answers, accounting, clock, quotas, self._copies.copy_kept
        )

        # The clients that own tuples or tethered leases, and for each the hosts that may hold its leases.
        self._numbers: dict[Client, int] = {}
        self._homes: dict[int, dict[HostId, None]] = {}
        self._requester.on_tethered = lambda client, host: self._homes[client].setdefault(host)

        parts = (
            large,
            self._arrivals,
            self._lease_requester,
            self._lease_responder,
            self._requester,
            self._responder,
            self._drops,
            self.jobs,
            DropResponder(hosts, local, accounting, quotas, outcomes.cancel),
            self._sender,
            self._receiver,
            self._answers,
            self._lookups,
            SharedLookups(hosts, self._lookups, accounting, clock, self._send),
            self._copies,
            self._holder,
        )
        self.receive = messages.MESSAGES.receiver(*[part.handlers for part in parts])
        streams.register(messages.MESSAGES.service, self)
        self._load()

    def _load(self) -> None:
        transfers, kept = [], []
        for entry, state in self.accounting.load():
            if "parcel" in state:
                transfers.append(Transfer.stored(entry, state["parcel"]))
            elif "mail" in state:
                self.internal.stored.append(entry)
            elif KEPT_STATE in state:
                kept.append((entry, state[KEPT_STATE]))
            elif ACK_STATE in state:
                self._offline.restore(entry, state[ACK_STATE])
            elif "deliveries" in state:
                self._leases.restore(entry, state)
            else:
                self.local.enter(entry)
        self._sender.restore(transfers)
        self._holder.restore(kept)
        self._copies.restore()

    # Ops

    def out(
        self,
        call: Call,
        tuple: Value,
        host: str | None = None,
        ttl: float | None = None,
        keep: str = "disk",
        key: str | None = None,
        max_deliveries: int | None = None,
        wait: bool = False,
        **job_fields: Any,
    ) -> None:
        fields, weight = read_tuple(tuple)
        # Each level of nesting weighs more than `LIST_BYTES`, so a light tuple is far from every limit.
        if max_deliveries is not None and weight >= limits.VALUE_DEPTH_LEVELS * LIST_BYTES:
            dead_form(fields, weight)
        if host is not None:
            if "group" in job_fields:
                raise BadRequest("give a host or a group, not both")
            if self.hosts.resolve(host) == self.hosts.me:
                host = None
        job = None
        if job_fields:
            job = self._new_job(host, **job_fields)
            host = job_fields.get("group", host)
        if keep == "connection" and host is not None:
            raise BadRequest(
                "keep=connection is for this host's own space; others can see it there with find"
            )
        if key is not None and keep == "connection":
            # The tuple goes with its client, so a retry on a new connection must count. No name has a tab.
            key = f"{self._number(call.client)}\t{key}"
        if key is not None and self._out.repeats(call, key, wait):
            return
        if ttl is None and max_deliveries is None and job is None and keep != "connection":
            traits = PLAIN[keep]
        else:
            expires = None if ttl is None else self._clock.now() + ttl
            owner = self._number(call.client) if keep == "connection" else None
            traits = Traits(keep, expires, max_deliveries=max_deliveries, owner=owner, job=job)
            if job is not None and host is not None and job.reply == self.hosts.me:
                self.accounting.check_room_for_job(weight, keep)
        if host is None:
            self._out.here(call, fields, weight, traits, key)
        else:
            self._out.away(call, host, fields, weight, traits, key, wait)

    def _new_job(
        self,
        host: str | None,
        group: str | None = None,
        reply: bool | HostId = False,
        priority: int = 0,
        delay: float = 0,
    ) -> Job | None:
        hosts, due = self.hosts, self._clock.now() + delay if delay else None
        job = Job(priority, due, hosts.me if reply is True else reply or None, group)
        if job == NO_JOB:
            return None
        if host is not None and (target := hosts.resolve(host)) is not None and not hosts.speaks(target, 2):
            raise hosts.too_old(target, "`reply`, `priority` and `delay`")
        return job

    def retrieve(
        self,
        call: Call,
        want: Want,
        host: str | None = None,
        group: str | None = None,
        tethered: bool = False,
        more: int = 0,
    ) -> None:
        """`in` and `rd`, with the fields that `in_and_rd.prepare` made."""
        if tethered:
            want = want._replace(client=self._number(call.client))
        if more:
            if want.lease is None or host is not None or group is not None:
                raise BadRequest("more needs a lease, and is only for this host: give no host or group")
            TakeMore(self.hosts, self.local, self._leases, self.accounting, self._clock, more).start(
                call, want
            )
        elif group is None and (host is None or self.hosts.resolve(host) == self.hosts.me):
            self._in_and_rd.start(call, want)
        else:
            self._requester.start(call, want, host, group)

    def ack(
        self,
        call: Call,
        lease: str,
        out: Value = None,
        ttl: float | None = None,
        offline: bool = False,
        also: list[str] | None = None,
    ) -> None:
        if out is not None and (
            type(out) is not list or any(type(item) not in (list, Checked) for item in out)
        ):
            raise BadRequest(
                f'out is a list of tuples such as [["done", 1]], not {brief(out)} of other values'
            )
        if len(out or ()) > limits.ACK_OUT_TUPLES:
            raise TooLarge(f"an ack stores at most {limits.ACK_OUT_TUPLES} tuples; put more in one as a list")
        results = [read_tuple(item) for item in out or ()]
        if also and (offline or not all(map(self._is_ours, [lease, *also]))):
            raise BadRequest("also is only for leases of this host's tuples, and not with offline")
        if self._is_ours(lease):
            if also:
                entering = ack_together(self._leases, self.local, [lease, *also], results, ttl)
            else:
                entering = self._leases.ack(lease, results, ttl, offline)
            if entering is None:
                self._acked(call, bool(results))
            else:
                call.on_stop = lambda reason: None
                self.local.work.after(entering, partial(self._acked, call, True))
        elif offline:
            self._offline.start(call, lease, results, ttl)
        else:
            self._lease_requester.ack(_ending(call), lease, results, ttl)

    def _acked(self, call: Call, has_results: bool) -> None:
        call.reply({})
        if has_results:
            self.accounting.commits.promise(call)

    def release(self, call: Call, lease: str, **fields: Any) -> None:
        how = Release(**fields)
        if how.unused and (how.dead or how.error is not None):
            raise BadRequest("an unused lease has not failed, so it takes neither `error` nor `dead`")
        if self._is_ours(lease):
            self._leases.release(lease, how)
            call.reply({})
        else:
            self._lease_requester.release(_ending(call), lease, how)

    def renew(self, call: Call, lease: str, seconds: float | None = None, offline: bool = False) -> None:
        if self._is_ours(lease):
            self._leases.renew(lease, seconds, self.hosts.me if offline else None)
            call.reply({})
        else:
            self._lease_requester.renew(_ending(call), lease, seconds, offline)

    def _is_ours(self, lease: str) -> bool:
        home = home_of(lease)
        # A lease granted before `--reset-identity` bears the old id.
        if home == self.hosts.me or lease in self._leases.by_token:
            return True
        if not is_host_id(home):
            raise no_such_lease()
        return False

    def scan(
        self, call: Call, pattern: Pattern | None = None, limit: int | None = None, counts: bool = False
    ) -> None:
        if counts:
            Counts(call, self.local, self.accounting, self._clock, pattern, limit).start()
        else:
            Scan(call, self.local, self._clock, pattern, limit, self.accounting.last_id).resume()

    def drop(self, call: Call, pattern: Pattern, host: str | None = None) -> None:
        if host is None or self.hosts.resolve(host) == self.hosts.me:
            drop_here(call, self.local, self.accounting, pattern, self._outcomes.cancel)
        else:
            self._drops.start(call, host, pattern)

    def find(
        self,
        call: Call,
        group: str,
        pattern: Pattern,
        lifetime: float = 0,
        copy: bool = False,
    ) -> None:
        self._lookups.check_room(pattern)
        until = self._clock.now() + lifetime if lifetime else None
        if copy:
            self._copies.start(group, pattern, until)
            call.reply({})
        else:
            find = StreamingLookup(call, self._lookups, self.accounting.new_id(), group, pattern, until)
            self._lookups.start(find.lookup)

    def lookups(self, call: Call, stop: str | None = None) -> None:
        if stop is None:
            call.reply(self._lookups.listing(self._holder.of_absent_askers()))
        else:
            call.reply(self._holder.stop(stop) or self._lookups.stop(stop))

    def list_outbox(self, call: Call, host: str | None = None, shorten: bool = False) -> None:
        self._out.list_outbox(call, host, shorten)

    def list_leases(self, call: Call) -> None:
        self._leases.start_listing(call)

    def reclaim(
        self,
        call: Call,
        pattern: Pattern,
        host: str | None = None,
        group: str | None = None,
        force: bool = False,
    ) -> None:
        self._out.reclaim(call, host, group, pattern, force)

    # Clients

    def _number(self, client: Client) -> int:
        if client not in self._numbers:
            number = self._numbers[client] = self.accounting.new_id()
            self._homes[number] = {}
            self.local.add_owner(number)
            client.on_close(partial(self._client_closed, client))
        return self._numbers[client]

    def _client_closed(self, client: Client) -> None:
        number = self._numbers.pop(client)
        self.local.remove_owner(number)
        self._leases.untether(self.hosts.me, number)
        for host in self._homes.pop(number):
            self.hosts.send(host, messages.UNTETHER(number))

    # The host

    def regroup(self) -> None:
        """This host's group has changed."""
        self._answers.regroup()
        self._holder.regroup()
        self._requester.hosts_changed()

    def stats(self) -> dict[str, int]:
        return {
            "tuples": self.local.count,
            "outbox": len(self._outbox.transfers),
            "bytes": self.accounting.bytes,
            "leases": len(self._leases.by_token),
            "acks": len(self._offline),
            "waiters": self.local.waiters,
            "lookups": len(self._lookups),
            "answers": len(self._answers),
            "keys": len(self._keys),
            "large_values": len(self._large) + len(self._arrivals),
            "marks": len(self._receiver.marks),
            **self._holder.stats(),
        }

    def warnings(self) -> list[str]:
        parts = (self.accounting.store, self._sender, self._copies, self._holder)
        return [warning for part in parts for warning in part.warnings()]

    # The streams

    def _send(self, host: HostId, message: Message) -> None:
        """Sends to any host. This one gets the message a turn later, as another would."""
        if host == self.hosts.me:
            self._clock.call_soon(partial(self.receive, host, message))
        else:
            self.hosts.send(host, message)

    def no_room(self, host: HostId, error: NoRoom) -> None:
        """In place of `receive`, for a message that was too large to decode."""
        answers = NoRoomAnswers(self.hosts, self.receive, self._receiver.refuse, self._copies.hold_up)
        answers.answer(host, error)

    def up(self, host: HostId) -> None:
        # Before any take is sent or served, so that a finished job is not run again.
        self._leases.up(host)
        self._offline.up(host)
        self._holder.up(host)
        self.changed(host)
        self._lease_responder.up(host)
        self._receiver.up(host)
        self._lookups.up(host)

    def down(self, host: HostId) -> None:
        undos = self.hosts.down(host)
        self._large.down(host)
        self._arrivals.down(host)
        # Its waiters go first, so that the tuples that come back are not given to them.
        self._responder.down(host)
        self._holder.down(host)
        self._answers.down(host)
        self.local.work.for_each(undos, lambda undo: undo())
        self._lease_responder.down(host)
        self._leases.untether(host)
        self._sender.down(host)
        self._receiver.down(host)
        self._lease_requester.down(host)
        self._requester.down(host)
        self._drops.down(host)
        self.jobs.down(host)
        self._lookups.down(host)

    def drained(self, host: HostId) -> None:
        self.hosts.drained(host)
        self._large.drained(host)
        self._sender.up(host)

    def changed(self, host: HostId) -> None:
        if self.hosts.met(host):
            self._sender.changed(host)
            self._requester.hosts_changed()
            self._drops.hosts_changed()
            self._holder.changed(host)


def _ending(call: Call) -> Done:
    """For an op that goes to a lease's home, and cannot be stopped."""
    call.on_stop = lambda reason: None
    return lambda error: call.reply({}) if error is None else call.fail(error)
