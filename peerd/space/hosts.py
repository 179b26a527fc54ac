"""The other hosts as the space sees them: by name or id, and as somewhere to send messages."""

from __future__ import annotations

from typing import Any

from peerd.data.names import printable
from peerd.data.patterns import Pattern
from peerd.data.values import brief, read_tuple
from peerd.errors import AmbiguousHost, BadRequest, PeerdError, from_code
from peerd.ports import Host, HostId, Message, Streams
from peerd.space.entry import Fields

SERVICE = "space"


class Hosts:
    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self.me = streams.me.id
        self.my_name = streams.me.name

    def send(self, host: HostId, message: Message) -> None:
        self.streams.send(host, SERVICE, message)

    def is_up(self, host: HostId) -> bool:
        return host in self.streams.hosts

    def is_present(self, address: str) -> bool:
        return any(address in (host.id, host.name) for host in self.everyone())

    def everyone(self) -> list[Host]:
        return [self.streams.me, *self.streams.hosts.values()]

    def name_of(self, host: HostId) -> str:
        if host == self.me:
            return self.my_name
        known = self.streams.hosts.get(host)
        return host if known is None else known.name

    def resolve(self, address: str) -> HostId | None:
        """The id of the reachable host with this name or id, which may be this host."""
        if address == self.me or address in self.streams.hosts:
            return address
        ids = [host.id for host in self.everyone() if host.name == address]
        if len(ids) > 1:
            ids.sort()
            message = f"{len(ids)} hosts are named {brief(address)}; use an id: {', '.join(ids)}"
            raise AmbiguousHost(message, ids=ids)
        return ids[0] if ids else None

    def answers_to(self, host: HostId, address: str) -> bool:
        """True if `address` means `host` and no other."""
        try:
            return self.resolve(address) == host
        except AmbiguousHost:
            return False

    def error_from(self, host: HostId, refusal: list[str]) -> PeerdError:
        return from_code(refusal[0], f"on {self.name_of(host)}: {refusal[1]}")

    def absence(self, address: str) -> str:
        return f"host {brief(address)} is not reachable; `peerctl peers` lists those that are"


# Checks for the fields of peer messages.


def plain_tuple(value: Any) -> tuple[Fields, int]:
    return read_tuple(value, False)


def pattern(value: Any) -> Pattern:
    if type(value) is not list or len(value) != 2:
        raise BadRequest("expected a pattern and its guard")
    return Pattern(value[0], value[1])


def refusal(value: Any) -> list[str]:
    """An error's code and message."""
    if type(value) is not list or len(value) != 2 or value[0] not in ("full", "storage", "lease_expired"):
        raise BadRequest("expected an error's code and message")
    if type(value[1]) is not str or len(value[1]) > 1024:
        raise BadRequest("expected an error's message")
    return [value[0], printable(value[1])]
