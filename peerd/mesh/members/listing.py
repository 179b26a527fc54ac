"""Keeps the member lists of all hosts alike.

A host that is up speaks for itself, in its `hello`. So two that meet name only the others: those that are
away, and those of 0.1.0. Each then asks for the entries that it lacks.

Signatures are checked only where it matters, since that takes a process: when two certificates of one host
differ, and before a new token is granted.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterable
from functools import partial
from typing import Any

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.identity.credentials import GUEST, Credential
from peerd.mesh.members import messages
from peerd.mesh.members.directory import OLD_VERSION, Directory, Entry
from peerd.mesh.members.revocations import FORGERY_PAUSE_SECONDS, Revocations
from peerd.mesh.members.routine import Steps, pause
from peerd.mesh.protocol.mesh import Mesh
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message, Timer
from peerd.version import VERSION

# New certificates are gathered for this long, and then named to the neighbours, or in a small mesh to all.
GATHER_SECONDS = 0.1
SMALL_MESH_HOSTS = 16

_SERVICE = messages.MESSAGES.service


def _mark(entry: Entry) -> int:
    return 0 if entry.credential is None else zlib.crc32(entry.credential.certificate) + 1


class Listing:
    def __init__(self, mesh: Mesh, directory: Directory, revocations: Revocations, clock: Clock) -> None:
        self._mesh = mesh
        self._directory = directory
        self._revocations = revocations
        self._clock = clock
        self._news: dict[HostId, None] = {}
        self._timer: Timer | None = None
        self._checking: dict[HostId, None] = {}
        self._hellos: dict[
            HostId, tuple[str, Credential, HostId | None, bytes | None]
        ] = {}  # the last of each
        self._greeted: dict[HostId, str] = {}  # the issuer under which each was told of the others
        directory.on_news = self._gather
        self.handlers: Handlers = {
            messages.KNOWN: self._known,
            messages.WHO: self._who,
            messages.LISTED: self._listed,
        }

    def listeners(self) -> list[HostId]:
        everyone = (*self._mesh.hosts.values(), *self._mesh.guests.values())
        return [host.id for host in everyone if host.protocol >= messages.PROTOCOL]

    def send(self, host: HostId, message: Message) -> None:
        self._mesh.send(host, _SERVICE, message)

    def greet(self, hosts: Iterable[HostId]) -> None:
        standing = self._revocations.standing
        paired_by = self._directory.entries[self._mesh.me.id].paired_by
        first = standing.finders[0] if len(standing.finders) > 1 else None
        hello = messages.HELLO(
            VERSION, standing.credential.certificate, paired_by, first, list(self._revocations.held)
        )
        for host in hosts:
            self.send(host, hello)

    # At first hand

    def met(self, host: HostId) -> None:
        """It has come up or changed."""
        directory, known, proved = self._directory, self._directory.present(host), self._mesh.credential(host)
        assert known is not None
        is_old = known.protocol < messages.PROTOCOL and host in self._mesh.hosts
        if proved is not None and directory.is_valid(proved):
            entry = directory.add(host, known.name, self._clock.now(), OLD_VERSION if is_old else None)
            self._consider(entry, proved, True)
        elif is_old and host not in directory.entries and self._revocations.membership.is_settled:
            directory.add(host, known.name, self._clock.now(), OLD_VERSION, is_old=True)
        if (listed := directory.entries.get(host)) is not None:
            if is_old or listed.version == OLD_VERSION:
                listed.version = OLD_VERSION if is_old else None
            directory.sighted(listed)

    def down(self, host: HostId) -> None:
        self._hellos.pop(host, None)
        self._greeted.pop(host, None)
        if host in self._directory.entries:
            self._directory.sighted(self._directory.entries[host])

    def hello(
        self,
        host: HostId,
        version: str,
        credential: Credential,
        paired_by: HostId | None,
        first: bytes | None,
    ) -> None:
        directory, known = self._directory, self._directory.present(host)
        is_guest = host in self._mesh.guests
        if known is None or credential.host != host or (is_guest and credential.role != GUEST):
            raise BadRequest("a host showed a certificate that is not its own")
        self._hellos[host] = version, credential, paired_by, first
        if not directory.is_valid(credential):
            return
        entry = directory.add(host, known.name, self._clock.now(), version)
        entry.version, entry.paired_by = version, entry.paired_by or paired_by
        self._consider(entry, credential, False)
        directory.sighted(entry)
        if first is not None and not is_guest:
            self._revocations.heard_of_first(first)
        if self._greeted.get(host) != credential.issuer:
            self._greeted[host] = credential.issuer
            silent = [
                it for it in directory.entries.values() if it.version == OLD_VERSION or directory.away(it)
            ]
            self._name(silent, [host])

    def review(self) -> None:
        """Hosts that followed a new token sooner than this one have said hello already."""
        for host, said in list(self._hellos.items()):
            if self._greeted.get(host) != self._revocations.issuer or host not in self._directory.entries:
                self.hello(host, *said)

    def _consider(self, entry: Entry, credential: Credential, is_checked: bool) -> None:
        """Of two true certificates the higher role counts, since its host cannot be made to forget it."""
        directory, held = self._directory, entry.credential
        if held == credential:
            entry.is_checked |= is_checked
        elif held is None or not directory.is_valid(held) or (is_checked and credential.rank >= held.rank):
            directory.certify(entry, credential, is_checked)
        elif entry.is_checked and credential.rank <= held.rank:
            return
        elif entry.host not in self._checking and self._revocations.has_room(False):
            self._checking[entry.host] = None
            steps = self._choose(entry, [held, credential])
            self._revocations.take_turn(steps, partial(self._chosen, entry.host), False)

    def _choose(self, entry: Entry, rivals: list[Credential]) -> Steps:
        revocations, directory = self._revocations, self._directory
        verdicts = yield revocations.compute(
            "certified", revocations.authority, [it.certificate for it in rivals]
        )
        true = [
            it for it, is_true in zip(rivals, verdicts, strict=True) if is_true and directory.is_valid(it)
        ]
        if true and directory.entries.get(entry.host) is entry and entry.credential == rivals[0]:
            directory.certify(entry, max(true, key=lambda it: it.rank), True)
        if len(true) < len(rivals):
            yield pause(self._clock.call_later, FORGERY_PAUSE_SECONDS)

    def _chosen(self, host: HostId, outcome: Any) -> None:
        del self._checking[host]

    # At second hand

    def _gather(self, host: HostId) -> None:
        self._news[host] = None
        if self._timer is None:
            self._timer = self._clock.call_later(GATHER_SECONDS, self._spread)

    def _spread(self) -> None:
        news, self._news, self._timer = self._news, {}, None
        entries, hosts = self._directory.entries, self.listeners()
        if len(hosts) > SMALL_MESH_HOSTS:
            hosts = [host for host in hosts if self._mesh.credential(host) is not None]
        self._name([entries[host] for host in news if host in entries], hosts)

    def _passes_on(self, entry: Entry) -> bool:
        return entry.credential is None or self._directory.is_valid(entry.credential)

    def _name(self, entries: list[Entry], hosts: list[HostId]) -> None:
        directory = self._directory
        named = [[it.host, _mark(it), round(directory.away(it), 3)] for it in entries if self._passes_on(it)]
        for host in () if self._mesh.is_guest else hosts:
            if others := [it for it in named if it[0] != host]:
                self.send(host, messages.KNOWN(self._revocations.issuer, others))

    def _known(self, host: HostId, issuer: str, named: list[Any]) -> None:
        directory, wanted = self._directory, []
        room = limits.LISTED_HOSTS - len(directory.entries)
        for other, mark, away in named if issuer == self._revocations.issuer else ():
            entry = directory.entries.get(other)
            if entry is None:
                if other not in self._revocations.membership.expelled and (room := room - 1) >= 0:
                    wanted.append(other)
                continue
            if other != self._mesh.me.id and (mark not in (0, _mark(entry)) or entry.name == other):
                wanted.append(other)
            if self._clock.now() - away > entry.seen + 1:
                entry.seen = self._clock.now() - away
                directory.save_later(entry)
        for start in range(0, len(wanted), messages.BATCH_HOSTS):
            self.send(host, messages.WHO(wanted[start : start + messages.BATCH_HOSTS]))

    def _who(self, host: HostId, wanted: list[HostId]) -> None:
        directory = self._directory
        entries = [directory.entries[it] for it in wanted if it in directory.entries]
        described = [
            [
                it.host,
                it.name,
                it.version,
                it.credential and it.credential.certificate,
                directory.away(it),
                it.paired_by,
            ]
            for it in entries
            if self._passes_on(it)
        ]
        # A guest must not fill this host's memory by asking without reading.
        if host in self._mesh.hosts or not self._mesh.congested(host, _SERVICE):
            self.send(host, messages.LISTED(self._revocations.issuer, described))

    def _listed(self, host: HostId, issuer: str, described: list[Any]) -> None:
        directory, revocations = self._directory, self._revocations
        if issuer != revocations.issuer:
            return
        for other, name, version, credential, away, paired_by in described:
            if credential is None:
                is_valid = other not in revocations.membership.expelled and revocations.membership.is_settled
            else:
                is_valid = credential.host == other and directory.is_valid(credential)
            has_room = other in directory.entries or len(directory.entries) < limits.LISTED_HOSTS
            if not is_valid or not has_room or other == self._mesh.me.id:
                continue
            entry = directory.add(other, name, self._clock.now() - away, version, is_old=credential is None)
            if entry.name == other and not directory.present(other):
                # Until now it was known only from a grant.
                entry.name, entry.version, entry.seen = name, version, self._clock.now() - away
            entry.paired_by = entry.paired_by or paired_by
            directory.save(entry)
            if credential is not None:
                self._consider(entry, credential, False)
