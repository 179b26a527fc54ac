"""What is wrong with the mesh, in words that say what to do. Each is logged once, when it begins."""

from __future__ import annotations

import logging

from peerd import limits
from peerd.data.names import printable
from peerd.mesh.protocol.frames import HELLO_PROTOCOL
from peerd.mesh.protocol.routing import Routing
from peerd.ports import Clock, Host, HostId

log = logging.getLogger(__name__)


class Warnings:
    def __init__(self, me: Host, clock: Clock) -> None:
        self._me = me
        self._clock = clock
        self._versions: dict[HostId, tuple[float, str]] = {}
        self._clones: dict[HostId, None] = {}

    def clear(self) -> None:
        self._versions.clear()

    def linked(self, host: HostId) -> None:
        self._versions.pop(host, None)

    def other_version(self, host: HostId, address: str | None, protocol: int) -> None:
        self._expire()
        where = f" at {printable(address)}" if address else ""
        older = "this" if protocol > HELLO_PROTOCOL else "that"
        text = (
            f"cannot link to host {host}{where}: its links start in peer protocol {protocol}, and this "
            f"host's in {HELLO_PROTOCOL}. Upgrade peerd on {older} host"
        )
        if host in self._versions or len(self._versions) < limits.VERSION_NOTICE_HOSTS:
            if host not in self._versions:
                log.warning("%s", text)
            self._versions[host] = (self._clock.now(), text)

    def _expire(self) -> None:
        oldest = self._clock.now() - limits.VERSION_NOTICE_SECONDS
        self._versions = {host: notice for host, notice in self._versions.items() if notice[0] > oldest}

    def follow(self, routing: Routing) -> None:
        for host in routing.clones:
            if host not in self._clones:
                log.warning("%s", self._clone(host, routing))
        self._clones = routing.clones

    def _clone(self, host: HostId, routing: Routing) -> str:
        if host == self._me.id:
            who = "this host and another device"
        else:
            who = f"two devices ({printable(routing.records[routing.lives[host]].name)}, id {host})"
        return (
            f"{who} have the same key, as happens when an SD card is cloned, so the mesh talks to neither. "
            "Run `peerd --reset-identity` on one of them"
        )

    def warnings(self, routing: Routing) -> list[str]:
        self._expire()
        found = [self._clone(host, routing) for host in routing.clones]
        found += [text for _, text in self._versions.values()]
        if routing.flooding.overflowed:
            found.append(
                f"this mesh has more than {limits.MESH_RECORDS} hosts, so some cannot be reached. "
                "Split it into several meshes with `peerctl rekey`"
            )
        return found
