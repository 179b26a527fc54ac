"""The ops about this host and its mesh."""

from __future__ import annotations

import logging
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

from peerd import limits
from peerd.data import cbor
from peerd.data.names import ROOT_GROUP, printable
from peerd.errors import BadRequest
from peerd.mesh.members.port import Carriers, Keyring
from peerd.ports import Call, Host, HostId, Message, Stop, entry_point, stop_error
from peerd.store.port import Store
from peerd.version import PEER_PROTOCOL, SOCKET_PROTOCOL, VERSION
from peerd.work import Work

if TYPE_CHECKING:
    from peerd.api.node import Node

_log = logging.getLogger(__name__)

_KIND, _GROUP = "host", "group"


class Platform(Protocol):
    """What only the real daemon knows or can do."""

    @property
    def listen(self) -> list[str]: ...

    @property
    def keyring(self) -> Keyring: ...

    @property
    def carriers(self) -> Carriers: ...

    def change_key(self, token: str | None) -> bool:
        """Writes the keys for the mesh of `token`, or with None for a new one. False if it had them."""

    def warnings(self) -> list[str]: ...

    def report(self) -> dict[str, Any]:
        """Facts for `peerctl doctor`."""


def starting_group(store: Store, configured: str | None) -> str:
    """`chgrp` lasts across restarts, until the group in the settings is changed."""
    stored = dict(store.records(_KIND)).get(_GROUP)
    if stored is not None:
        was_configured, chosen = cbor.decode_trusted(stored)
        if was_configured == configured:
            return str(chosen)
        store.set_record(_KIND, _GROUP, None)
    return configured or ROOT_GROUP


def _describe(host: Host, is_guest: bool) -> dict[str, Any]:
    described = {"name": host.name, "id": host.id, "group": host.group, "hops": host.hops}
    return described | {"guest": True} if is_guest else described


class HostOps:
    def __init__(self, node: Node, platform: Platform, configured_group: str | None) -> None:
        self._node = node
        self.clock = node.clock
        self._mesh = node.mesh
        self._platform = platform
        self._configured_group = configured_group
        self._started = node.clock.now()
        self._work = Work(node.clock)
        self._followers: dict[Call, None] = {}
        self._known: dict[HostId, tuple[Host, bool]] = {}  # and whether it is a guest
        self._mesh.register("host", self)

    def status(self, call: Call) -> None:
        me, node = self._mesh.me, self._node
        stats = node.space.stats()
        call.reply(
            {
                "name": me.name,
                "id": me.id,
                "host_id": me.id,
                "group": me.group,
                "listen": self._platform.listen,
                "role": node.members.role,
                "peers": len(self._known),
                **{key: stats[key] for key in ("tuples", "outbox", "leases", "acks", "bytes")},
                "shared": node.shared.stats()["tuples"],
                **node.files.status(),
                "memory": node.budget.report(),
                "uptime": round(node.clock.now() - self._started, 3),
                "version": VERSION,
                "protocol": SOCKET_PROTOCOL,
                "limits": {
                    "tuple_bytes": limits.TUPLE_BYTES,
                    "tuple_values": limits.TUPLE_VALUES,
                    "depth": limits.VALUE_DEPTH_LEVELS,
                    "frame_bytes": limits.FRAME_BYTES,
                    "key_seconds": limits.OUT_KEY_SECONDS,
                    "link_timeout": self._mesh.longest_timeout(),
                    **vars(node.quotas),
                    **node.files.limits(),
                },
                "warnings": self.warnings(),
            }
        )

    def warnings(self) -> list[str]:
        node = self._node
        parts = node.members, node.space, node.shared, node.files, self._mesh, self._platform
        found = [warning for part in parts for warning in part.warnings()]
        # A path may hold bytes that are not UTF-8, which no reply can carry.
        return list(dict.fromkeys(map(printable, found)))

    def inspect(self, call: Call) -> None:
        node, mesh = self._node, self._mesh
        call.reply(
            {
                "peer_protocol": PEER_PROTOCOL,
                "peer_protocols": {host.id: host.protocol for host, _ in self._known.values()},
                "members": node.members.stats(),
                "space": node.space.stats(),
                "shared": node.shared.stats(),
                "sync": node.sync.stats(),
                "channels": node.channels.stats(),
                "locks": node.locks.stats(),
                "files": node.files.stats() | node.files.counters(),
                "clients": {"connections": len(node.sessions), "open_requests": node.open_calls},
                "requests": {name: count for name, count in node.requests.items() if count},
                "traffic": mesh.counters(),
                "links": mesh.links(),
                "dials": mesh.dials(),
                "topology": mesh.topology(),
                **self._platform.report(),
            }
        )

    def chgrp(self, call: Call, group: str) -> None:
        self._node.store.set_record(_KIND, _GROUP, cbor.encode([self._configured_group, group]))
        self._move_to(group)
        call.reply({})

    @entry_point
    def configure_group(self, group: str | None) -> None:
        """The group in the settings has changed."""
        self._configured_group = group
        self._node.store.set_record(_KIND, _GROUP, None)
        self._move_to(group or ROOT_GROUP)

    def _move_to(self, group: str) -> None:
        self._mesh.set_group(group)
        self._node.space.regroup()
        self._node.shared.regroup()

    def peers(self, call: Call, follow: bool = False) -> None:
        hosts = sorted(self._known.values(), key=lambda it: (it[0].hops, it[0].name, it[0].id))
        if not follow:
            call.reply({"peers": [_describe(*host) for host in hosts]})
            return
        self._followers[call] = None
        call.on_stop = partial(self._unfollow, call)
        for host in hosts:
            self._announce(call, "up", host)

    def _unfollow(self, call: Call, reason: Stop) -> None:
        self._followers.pop(call, None)
        call.fail(stop_error(reason, "the time for following peers is over"))

    def _announce(self, call: Call, event: str, known: tuple[Host, bool]) -> None:
        call.event(event, _describe(*known) | {"host_id": known[0].id})

    def up(self, host: HostId) -> None:
        self.changed(host)
        known = self._known[host]
        came = known[0]
        way = "by a direct link" if came.hops == 1 else f"{came.hops} hops away"
        _log.info("host %s (%s) is up, %s, with peer protocol %d", came.name, host, way, came.protocol)
        self._work.for_each(list(self._followers), lambda call: self._announce(call, "up", known))

    def down(self, host: HostId) -> None:
        gone = self._known.pop(host)
        _log.info("host %s (%s) is down", gone[0].name, host)
        self._work.for_each(list(self._followers), lambda call: self._announce(call, "down", gone))

    def changed(self, host: HostId) -> None:
        guests = self._mesh.guests
        self._known[host] = guests.get(host) or self._mesh.hosts[host], host in guests

    def drained(self, host: HostId) -> None:
        """This service sends nothing."""

    def receive(self, host: HostId, message: Message) -> None:
        raise BadRequest("the host service takes no messages")
