"""The member list: every host of the mesh that this one has met or heard of, also those that are away.

An entry's certificate is an admin's signature on its key and role. The rest is hearsay, which decides
nothing. The list is kept in the store, and passed on by `listing`.
"""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from peerd import limits
from peerd.data import cbor
from peerd.data.values import brief
from peerd.mesh.identity.credentials import ADMIN, GUEST, MEMBER, Credential, read_credential
from peerd.mesh.members.revocations import Revocations
from peerd.mesh.protocol.mesh import Mesh
from peerd.ports import Clock, Host, HostId, Timer
from peerd.store.port import Store
from peerd.version import VERSION

# That a host came or went is written this much later, and that it is still there this seldom. A crash then
# makes it seem to have been away for longer, which is better than wearing out a card.
SIGHTING_SECONDS = 60.0
PRESENCE_SECONDS = 3600.0
# The expelled hosts whose names are kept.
EXPELLED_NAMES = 64
# The only version that speaks protocol 1.
OLD_VERSION = "0.1.0"

_HOSTS, _NAMES, _HOLDERS, _MESH = "members", "members.expelled", "members.holders", "members.mesh"
# Writes that wait for a revocation to be stored. Past this many they are made all the same.
_WAITING_WRITES = 4 * limits.LISTED_HOSTS
# So that suggesting a name takes about a millisecond, however many there are.
_COMPARED_NAMES, _COMPARED_CHARS = 16, 32

log = logging.getLogger(__name__)


class Entry:
    def __init__(self, host: HostId, name: str, seen: float) -> None:
        self.host = host
        self.name = name
        self.seen = seen  # when any host last had it up
        self.version: str | None = None
        self.credential: Credential | None = None  # a host of 0.1.0 shows it only to its neighbours
        self.is_checked = False  # the certificate is known not to be forged
        self.was_old = False  # it ran 0.1.0, and so had the token, whatever it shows now
        self.addresses: list[str] = []
        self.paired_by: HostId | None = None
        self.vouched: str | None = None  # its role, if this very host paired it
        self.shared_name: str | None = None  # the name that it had while another host that was up had it too

    @property
    def role(self) -> str:
        return ADMIN if self.credential is None else self.credential.role

    @property
    def had_token(self) -> bool:
        return self.was_old or self.role == ADMIN

    def encode(self, offset: float) -> bytes:
        certificate = self.credential and self.credential.certificate
        hearsay = [self.name, self.seen + offset, self.version, self.addresses, self.paired_by, self.was_old]
        return cbor.encode([*hearsay, certificate, self.is_checked, self.vouched, self.shared_name])

    @staticmethod
    def decode(host: HostId, data: bytes, offset: float) -> Entry:
        name, seen, *rest = cbor.decode_trusted(data)
        it = Entry(host, name, seen - offset)
        it.version, it.addresses, it.paired_by, it.was_old = rest[:4]
        certificate, it.is_checked, it.vouched, it.shared_name = rest[4:]
        it.credential = certificate and read_credential(certificate)
        return it


class Directory:
    """Also the `Directory` port. `on_news` hears of each host whose certificate is new to this one."""

    def __init__(self, mesh: Mesh, store: Store, revocations: Revocations, clock: Clock) -> None:
        self.entries: dict[HostId, Entry] = {}
        self.on_news: Callable[[HostId], None] = lambda host: None
        self.forgotten = 0
        # Hosts that had the token, and were expelled by an admin that did not know it.
        self.holders: dict[HostId, None] = {}
        self._mesh = mesh
        self._store = store
        self._revocations = revocations
        self._clock = clock
        self._expelled_names: dict[HostId, str] = {}
        self._unsaved: dict[HostId, None] = {}
        self._waiting: dict[tuple[str, str], bytes | None] = {}  # by kind and key
        self._timer: Timer | None = None
        self._mark: bytes | None = None  # tells which mesh the stored list is of
        self._issuer = revocations.issuer  # as of the last review

    def load(self) -> None:
        store = self._store
        for host, data in store.records(_HOSTS):
            self.entries[host] = Entry.decode(host, data, store.time_offset)
        self._expelled_names = {host: name.decode() for host, name in store.records(_NAMES)}
        self.holders = dict.fromkeys(host for host, _ in store.records(_HOLDERS))
        self._mark = dict(store.records(_MESH)).get("")
        self.review()
        self._clock.call_later(PRESENCE_SECONDS, self._note_presence)

    def review(self) -> None:
        """The membership, or this host's own standing, has changed."""
        revocations, me = self._revocations, self._mesh.me
        membership, marks = revocations.membership, revocations.standing.marks
        self._write_waiting()
        if self._mark not in marks:
            self._clear()
        if self._mark != marks[-1]:
            self._mark = marks[-1]
            self._write(_MESH, "", self._mark)
        for entry in list(self.entries.values()):
            if entry.host in membership.expelled:
                self._note_expelled(entry)
                self.remove(entry)
            elif entry.host != me.id and not self._stays(entry):
                self.remove(entry)
        for host in [it for it in self.holders if it in membership.holders or it not in membership.expelled]:
            del self.holders[host]
            self._write(_HOLDERS, host, None)
        self._issuer = revocations.issuer
        for host, credential in membership.kept.items():
            entry = self.entries.get(host) or self._add(host, host, self._clock.now())
            if entry.credential != credential and not (entry.credential and self.is_valid(entry.credential)):
                entry.credential, entry.is_checked = credential, True
                self.save(entry)
        own = self.entries.get(me.id) or self._add(me.id, me.name, self._clock.now())
        own.name, own.version, own.credential, own.is_checked = me.name, VERSION, revocations.me, True

    def _stays(self, entry: Entry) -> bool:
        if entry.vouched or entry.host in self._revocations.membership.kept:
            return True
        if entry.credential is None:
            return self._issuer == self._revocations.issuer
        return self.is_valid(entry.credential)

    def is_valid(self, credential: Credential) -> bool:
        """Unless it is forged, it is from the present authority, and its host is in."""
        revocations = self._revocations
        return credential.issuer == revocations.issuer and revocations.membership.admits(credential)

    def _clear(self) -> None:
        for entry in list(self.entries.values()):
            self.remove(entry)
        while self._expelled_names:
            self._write(_NAMES, self._expelled_names.popitem()[0], None)

    def _note_expelled(self, entry: Entry) -> None:
        if entry.had_token:
            self.holders[entry.host] = None
            self._write(_HOLDERS, entry.host, b"\1")
        self._expelled_names[entry.host] = entry.name
        self._write(_NAMES, entry.host, entry.name.encode())
        if len(self._expelled_names) > EXPELLED_NAMES:
            oldest = next(iter(self._expelled_names))
            del self._expelled_names[oldest]
            self._write(_NAMES, oldest, None)

    # Entries

    def _add(self, host: HostId, name: str, seen: float) -> Entry:
        if len(self.entries) >= limits.LISTED_HOSTS:
            self.remove(
                max((it for it in self.entries.values() if it.host != self._mesh.me.id), key=self.away)
            )
            self.forgotten += 1
        entry = self.entries[host] = Entry(host, name, seen)
        return entry

    def add(self, host: HostId, name: str, seen: float, version: str | None, is_old: bool = False) -> Entry:
        entry = self.entries.get(host)
        if entry is None:
            entry = self._add(host, name, seen)
            entry.version, entry.was_old = version, is_old
            self.save(entry)
        return entry

    def remove(self, entry: Entry) -> None:
        del self.entries[entry.host]
        self._write(_HOSTS, entry.host, None)

    def certify(self, entry: Entry, credential: Credential, is_checked: bool) -> None:
        before, entry.credential, entry.is_checked = entry.credential, credential, is_checked
        if before is None or before.role != credential.role:
            log.info("host %s (%s) is on the member list, as %s", entry.name, entry.host, credential.role)
        self.save(entry)
        if before != credential:
            self.on_news(entry.host)

    def credential_of(self, host: HostId) -> Credential | None:
        return self.entries[host].credential if host in self.entries else None

    def present(self, host: HostId) -> Host | None:
        mesh = self._mesh
        return mesh.me if host == mesh.me.id else mesh.hosts.get(host) or mesh.guests.get(host)

    def away(self, entry: Entry) -> float:
        if self.present(entry.host):
            return 0.0
        return min(max(self._clock.now() - entry.seen, 0.001), limits.DURATION_SECONDS)

    def name_of(self, host: HostId) -> str:
        return self.entries[host].name if host in self.entries else self._expelled_names.get(host, host)

    # Sightings

    def sighted(self, entry: Entry) -> None:
        """It has come, changed or gone."""
        entry.seen, known = self._clock.now(), self.present(entry.host)
        if known is not None:
            entry.addresses = self._mesh.addresses(entry.host)[: limits.REMEMBERED_ADDRESSES]
            entry.name = known.name
            self._note_namesakes(entry, True)
        self.save_later(entry)

    def _note_namesakes(self, entry: Entry, may_wait: bool) -> None:
        """A host whose link has just died is still up for a while, perhaps beside its card's next life."""
        mesh = self._mesh
        named = [it for it in (mesh.me, *mesh.hosts.values()) if it.name == entry.name]
        if len(named) < 2:
            return
        alive = [it.id for it in named if it is mesh.me or not mesh.conditions(it.id).lagging]
        for each in [self.entries[host] for host in alive if host in self.entries] if len(alive) > 1 else ():
            if each.shared_name != entry.name:
                each.shared_name = entry.name
                self.save(each)
        if may_wait and len(alive) < len(named):
            later = mesh.patience(limits.CLONE_PROOF_SECONDS)
            self._clock.call_later(later, partial(self._note_namesakes, entry, False))

    # The store

    def _write(self, kind: str, key: str, value: bytes | None) -> None:
        """The stored list must not get ahead of `identity.pem`, or a restart would find it all invalid."""
        self._waiting[kind, key] = value
        self._write_waiting()

    def _write_waiting(self) -> None:
        if self._revocations.is_stored or len(self._waiting) > _WAITING_WRITES:
            waiting, self._waiting = self._waiting, {}
            for (kind, key), value in waiting.items():
                self._store.set_record(kind, key, value)

    def save(self, entry: Entry) -> None:
        self._write(_HOSTS, entry.host, entry.encode(self._store.time_offset))

    def save_later(self, entry: Entry) -> None:
        self._unsaved[entry.host] = None
        if self._timer is None:
            self._timer = self._clock.call_later(SIGHTING_SECONDS, self._save_sightings)

    def _save_sightings(self) -> None:
        unsaved, self._unsaved, self._timer = self._unsaved, {}, None
        for host in unsaved:
            if host in self.entries:
                self.save(self.entries[host])

    def _note_presence(self) -> None:
        self._clock.call_later(PRESENCE_SECONDS, self._note_presence)
        self.flush()

    def flush(self) -> None:
        for entry in self.entries.values():
            if entry.host != self._mesh.me.id and self.present(entry.host):
                entry.seen = self._clock.now()
                self._unsaved[entry.host] = None
        self._save_sightings()

    # The port

    def _meant_by(self, address: str) -> list[Entry]:
        if address in self.entries:
            return [self.entries[address]]
        return [entry for entry in self.entries.values() if entry.name == address]

    def namesakes(self, name: str) -> list[HostId]:
        found = [it.host for it in self.entries.values() if it.shared_name == name == it.name]
        return found if len(found) > 1 else []

    def aliases(self, address: str) -> list[str]:
        known = [(entry.host, entry.name) for entry in self.entries.values()]
        return [it for pair in (*known, *self._expelled_names.items()) if address in pair for it in pair]

    def is_guest(self, address: str) -> bool:
        meant = self._meant_by(address)
        return bool(meant) and all(entry.role == GUEST for entry in meant)

    def doubt(self, address: str) -> str | None:
        if self.is_guest(address):
            return "it is a guest, and takes none; `peerctl reclaim` gives them back"
        if self._meant_by(address) or any(address in (it.id, it.name) for it in self._mesh.hosts.values()):
            return None
        if address in self._revocations.membership.expelled or address in self._expelled_names.values():
            return "it was expelled; `peerctl reclaim` gives back what waits for it"
        close = _closest(address[:_COMPARED_CHARS], tuple(entry.name for entry in self.entries.values()))
        advice = f"did you mean {brief(close)}?" if close else "`peerctl members` lists those that have"
        return f"no such host has been in this mesh; {advice}"

    # The `members` op

    def listing(self) -> dict[str, Any]:
        mesh = self._mesh
        rows = [self._describe(entry) for entry in self.entries.values()]
        # Their first message is still on its way.
        for role, hosts in ((MEMBER, mesh.hosts), (GUEST, mesh.guests)):
            for host in [host for host in hosts.values() if host.id not in self.entries]:
                rows.append(self._describe(Entry(host.id, host.name, 0)) | {"role": role})
        rows.sort(key=lambda row: (row["id"] != mesh.me.id, not row["reachable"], row["name"], row["id"]))
        expelled = self._revocations.membership.expelled.items()
        names = self._expelled_names
        return {
            "members": rows,
            "expelled": [{"id": it, "name": names.get(it), "by": by} for it, by in expelled],
        }

    def _describe(self, entry: Entry) -> dict[str, Any]:
        is_present = self.present(entry.host) is not None
        addresses = self._mesh.addresses(entry.host) if is_present else entry.addresses
        return {
            "name": entry.name,
            "id": entry.host,
            "role": entry.role,
            "reachable": is_present,
            "away": round(self.away(entry), 3),
            "version": entry.version,
            "addresses": addresses[: limits.REMEMBERED_ADDRESSES],
            "paired_by": entry.paired_by,
        }

    def warnings(self) -> list[str]:
        shared = dict.fromkeys(it.name for it in self.entries.values() if it.shared_name == it.name)
        found = [
            f"{len(ids)} hosts are named {brief(name)} ({', '.join(sorted(ids)[:8])}), so only their ids "
            "reach them; start all but one with another --name"
            for name in list(shared)[: limits.VERSION_NOTICE_HOSTS]
            if (ids := self.namesakes(name))
        ]
        if self.forgotten and len(self.entries) >= limits.LISTED_HOSTS:
            found.append(
                f"the member list is full at {limits.LISTED_HOSTS} hosts, so those away longest are "
                "forgotten, and would miss a new token; look for strangers in `peerctl members`"
            )
        return found


@lru_cache(maxsize=_COMPARED_NAMES)
def _closest(typed: str, names: tuple[str, ...]) -> str | None:
    import difflib

    letters = set(typed)
    likely = sorted(names, key=lambda name: len(letters ^ set(name[:_COMPARED_CHARS])))[:_COMPARED_NAMES]
    close = difflib.get_close_matches(typed, [name[:_COMPARED_CHARS] for name in likely], n=1, cutoff=0.65)
    return close[0] if close else None
