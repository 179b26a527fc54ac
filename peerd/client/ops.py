"""The ops of the space and the mesh, written once for the blocking client, the async one and pipelines."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

from peerd.client import results
from peerd.client.connection.runner import Runner
from peerd.client.meeting.barriers import pass_barrier
from peerd.client.meeting.pipes import Sender
from peerd.client.results import (
    Change,
    Match,
    Member,
    Outbox,
    Peer,
    PeerEvent,
    Status,
    Stored,
    match,
    nothing,
    payload,
)
from peerd.client.signatures import Both, Caller, either, op
from peerd.client.wire import Message, any_request, query, with_options, write_pattern, write_tuple

if TYPE_CHECKING:
    from peerd.client.asynchronous import AsyncLease, AsyncLookup, AsyncStream, Entering
    from peerd.client.blocking import Lease, Lookup, Stream


def _query(name: str, pattern: tuple[object, ...], **options: object) -> Message:
    return with_options({"op": name, "pattern": write_pattern(pattern)}, **options)


class TupleOps:
    """The ops that a pipeline has too."""

    _call: Caller

    @op
    def out(
        self,
        *fields: object,
        host: str | None = None,
        group: str | None = None,
        reply: bool = False,
        priority: int | None = None,
        delay: float | None = None,
        ttl: float | None = None,
        keep: Literal["disk", "memory", "connection"] | None = None,
        key: str | None = None,
        max_deliveries: int | None = None,
        wait: bool = False,
        timeout: float | None = None,
    ) -> None:
        """Stores a tuple here, or sends it through the outbox to `host` or to one other member of `group`.

        With `reply` its result or dead form comes back to this host. Higher `priority` is taken first, and
        nobody sees it for `delay` seconds.
        It lasts `ttl` seconds. A repeated `key` makes the call do nothing, so that it can be retried.
        After `max_deliveries` failed leases it becomes `("peerd.dead", tuple)`.
        `wait` holds the call until the tuple has arrived, for `timeout` seconds at most.
        """
        request: Message = {"op": "out", "tuple": write_tuple(fields)}
        if ttl is None and type(keep) is str:
            request["keep"] = keep
        elif ttl is not None or keep is not None:
            with_options(request, ttl=ttl, keep=keep)
        if wait or (host, key, max_deliveries, timeout) != (None, None, None, None):
            with_options(
                request, host=host, key=key, max_deliveries=max_deliveries, wait=wait or None, timeout=timeout
            )
        if reply or group is not None or priority is not None or delay is not None:
            with_options(request, group=group, reply=reply or None, priority=priority, delay=delay)
        return self._call(request, nothing)

    @op
    def read(
        self,
        *pattern: object,
        where: str | None = None,
        host: str | None = None,
        group: str | None = None,
        timeout: float | None = None,
    ) -> Match:
        """Waits for a matching tuple here, on `host` or in `group`, and leaves it there."""
        return self._call(query("rd", pattern, where, host, group, timeout), match)

    @op
    def take(
        self,
        *pattern: object,
        where: str | None = None,
        host: str | None = None,
        group: str | None = None,
        timeout: float | None = None,
    ) -> Match:
        """Waits for a matching tuple here, on `host` or in `group`, and removes it."""
        return self._call(query("in", pattern, where, host, group, timeout), match)

    @op
    def reclaim(
        self,
        *pattern: object,
        host: str | None = None,
        group: str | None = None,
        where: str | None = None,
        force: bool = False,
    ) -> Match:
        """Takes back a tuple that waits in the outbox for `host` or `group`. One in doubt needs `force`."""
        request = _query("reclaim", pattern, host=host, group=group, where=where, force=force or None)
        return self._call(request, lambda reply: match({"host": host or ""} | reply))

    @op
    def drop(
        self,
        *pattern: object,
        where: str | None = None,
        host: str | None = None,
        timeout: float | None = None,
    ) -> int:
        """Removes every match that is not leased or shared, here or on `host`, and counts them."""
        return self._call(_query("drop", pattern, where=where, host=host, timeout=timeout), results.count)

    @op
    def set(
        self,
        *fields: object,
        group: str | None = None,
        ttl: float | None = None,
        keep: Literal["disk", "memory"] | None = None,
    ) -> None:
        """Sets a shared tuple, of which every host in `group`, or in the mesh, keeps a replica.

        It replaces the one that has the same fields but for the last.
        """
        request = with_options({"op": "set", "tuple": write_tuple(fields)}, group=group, ttl=ttl, keep=keep)
        return self._call(request, nothing)

    @op
    def unset(self, *pattern: object, where: str | None = None) -> int:
        """Removes the matching shared tuples from every replica, and counts them."""
        return self._call(_query("unset", pattern, where=where), results.count)

    @op
    def call(self, op: str, /, **fields: object) -> dict[str, Any]:
        """Any op of the socket protocol. Its fields and its reply are in the protocol's own form."""
        return self._call(any_request(op, fields), payload)


class ClientOps(TupleOps):
    _runner: Runner
    _lease: Callable[[Message, bool], Both[Any, Any]]
    _stream: Callable[[Message, Callable[[Message], Any]], Both[Any, Any]]
    _lookup: Callable[[Message, Callable[[Message], Any]], Both[Any, Any]]

    @either
    def lease(
        self,
        *pattern: object,
        seconds: float,
        where: str | None = None,
        host: str | None = None,
        group: str | None = None,
        tethered: bool = False,
        renew: bool = False,
        timeout: float | None = None,
    ) -> Both[Lease, Entering[AsyncLease]]:
        """Waits for a matching tuple and hides it for `seconds`, after which others can have it again.

        A `with` block acknowledges it on a clean exit and releases it on an exception.
        A `tethered` lease also ends with this client. With `renew` it renews itself until it is ended,
        and its `lost` and `wait_lost` tell if that fails.
        """
        # Without the field the daemon would remove the tuple for good.
        request = _query("in", pattern, lease=0 if seconds is None else seconds, tethered=tethered or None)
        return self._lease(with_options(request, where=where, host=host, group=group, timeout=timeout), renew)

    @either
    def scan(
        self, *pattern: object, where: str | None = None, limit: int | None = None
    ) -> Both[Stream[Stored], AsyncStream[Stored]]:
        """Yields this host's matching tuples, or all of them if there is no pattern."""
        request = _query("scan", pattern) if pattern else {"op": "scan"}
        return self._stream(with_options(request, where=where, limit=limit), results.stored)

    @either
    def watch(
        self, *pattern: object, where: str | None = None, timeout: float | None = None
    ) -> Both[Stream[Change], AsyncStream[Change]]:
        """Yields a `set` for each matching shared tuple, then `current`, and then each change."""
        return self._stream(_query("watch", pattern, where=where, timeout=timeout), results.change)

    @either
    def find(
        self,
        *pattern: object,
        group: str = "/",
        where: str | None = None,
        lifetime: float | None = None,
        gone: bool = False,
        timeout: float | None = None,
    ) -> Both[Lookup, AsyncLookup]:
        """Yields the matching tuples of every host in `group`, and leaves them where they are.

        With a `lifetime` it goes on to yield later tuples and those of later hosts. With `gone` it
        yields a tuple again, with its `gone` set, when it or its host goes.
        """

        def convert(event: Message) -> Match | None:
            if event["event"] == "gap":
                return None
            found = match(event)
            if "host_id" in event:
                found.host_id = event["host_id"]
            if event["event"] == "match":
                return found
            found.gone = True
            return found if gone and event["event"] == "gone" else None

        return self._lookup(
            _query("find", pattern, group=group, where=where, lifetime=lifetime, timeout=timeout), convert
        )

    @op
    def find_and_copy(
        self, *pattern: object, group: str = "/", where: str | None = None, lifetime: float | None = None
    ) -> None:
        """Starts a lookup that copies its matches to this host. It outlives the call and the client."""
        return self._call(
            _query("find", pattern, group=group, where=where, lifetime=lifetime, copy=True), nothing
        )

    @op
    def lookups(self, *, stop: str | None = None) -> list[dict[str, Any]]:
        """The open lookups that were asked here, or are held for an absent host. `lookup` is the id.

        With `stop`, ends the one with that id, and lists only that one.
        """
        return self._call(with_options({"op": "lookups"}, stop=stop), lambda reply: list(reply["lookups"]))

    @op
    def outbox(self, *, host: str | None = None, shorten: bool = False) -> Outbox:
        """The tuples that wait for `host`, or for any host. With `shorten`, only the start of large ones."""
        return self._call(with_options({"op": "outbox"}, host=host, shorten=shorten or None), results.outbox)

    @op
    def chgrp(self, group: str) -> None:
        """Moves this host to a group such as "home/upstairs"."""
        return self._call(with_options({"op": "chgrp"}, group=group), nothing)

    @op
    def status(self) -> Status:
        """This host, and how much it holds."""
        return self._call({"op": "status"}, results.record(Status))

    @op
    def peers(self) -> list[Peer]:
        """The other hosts that can be reached now."""
        return self._call({"op": "peers"}, lambda reply: [Peer(**peer) for peer in reply["peers"]])

    @either
    def follow_peers(
        self, *, timeout: float | None = None
    ) -> Both[Stream[PeerEvent], AsyncStream[PeerEvent]]:
        """Yields `up` for each host that is there, and then `up` and `down` as hosts come and go."""
        return self._stream(
            with_options({"op": "peers"}, follow=True, timeout=timeout),
            lambda event: None if event["event"] == "gap" else results.record(PeerEvent)(event),
        )

    @op
    def members(self) -> list[Member]:
        """Every host of the mesh: this one, those in reach, and those that are away."""
        return self._call({"op": "members"}, lambda reply: [Member(**host) for host in reply["members"]])

    @either
    def pair(
        self, *, role: Literal["admin", "member", "guest"] | None = None, timeout: float | None = None
    ) -> Both[Stream[str], AsyncStream[str]]:
        """Yields a code, and ends once a device has joined with it. Its `reply` then names that device."""
        request = with_options({"op": "pair"}, role=role, timeout=timeout)
        return self._stream(request, lambda event: event.get("code"))

    @op
    def expel(
        self, host: str, *also: str, stay: list[str] | None = None, force: bool = False
    ) -> dict[str, Any]:
        """Shuts hosts out for good, and with `stay` all others but those too.

        Without `force` it raises `Busy` if some host is too old to follow.
        """
        options = {"also": list(also) or None, "stay": stay, "force": force or None}
        return self._call(with_options({"op": "expel"}, host=host, **options), payload)

    @op
    def invite(self) -> str:
        """The token with which another host can join this mesh as an admin. Keep it secret."""
        return self._call({"op": "invite"}, lambda reply: str(reply["token"]))

    @op
    def join(self, token: str, *, timeout: float | None = None) -> None:
        """Joins the mesh that made the token, or the code."""
        return self._call(with_options({"op": "join"}, token=token, timeout=timeout), nothing)

    @op
    def rekey(self) -> None:
        """Makes a fresh mesh key. This host is alone until others join it."""
        return self._call({"op": "rekey"}, nothing)

    @op
    def groups(self) -> list[dict[str, Any]]:
        """The agent groups that have a member here: each tree, its coordinator, and who is waited for."""
        return self._call({"op": "groups"}, lambda reply: list(reply["groups"]))

    @op
    def barrier(self, name: str, *, parties: int, timeout: float | None = None) -> int:
        """Waits until `parties` callers in the mesh have come, and gives each its own number from 0."""
        return self._runner.run(pass_barrier(self._runner, name, parties, timeout))

    @op
    def send(
        self, topic: str, /, *messages: object, receivers: int = 1, timeout: float | None = None
    ) -> None:
        """Hands each message to every receiver of the topic, once there are at least `receivers`.

        `timeout` bounds the wait for each. An error's `details["sent"]` counts those that went before it.
        """
        return self._runner.run(Sender(self._runner, topic, receivers, timeout).send(messages))

    @either
    def stream(self, op: str, /, **fields: object) -> Both[Stream[Message], AsyncStream[Message]]:
        """Any streaming op of the socket protocol. Its fields and events are in the protocol's own form."""
        return self._stream(any_request(op, fields), payload)
