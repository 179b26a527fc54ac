"""The other hosts as the space sees them: by name or id, and as somewhere to send messages."""

from __future__ import annotations

from collections.abc import Callable

from peerd.data.values import brief
from peerd.errors import AmbiguousHost, PeerdError, from_code
from peerd.ports import Host, HostId, Streams
from peerd.send_queue import SendQueue


class Hosts:
    def __init__(self, streams: Streams, service: str) -> None:
        self.streams = streams
        self.me = streams.me.id
        self.my_name = streams.me.name
        self._known: dict[HostId, tuple[str, str]] = {}
        self._resolved: dict[str, HostId] = {}
        self._post = SendQueue(streams, service)
        self.send = self._post.send
        self.congested = self._post.congested
        self.drained = self._post.drained

    def met(self, host: HostId) -> bool:
        """Notes a host that came up or changed. False if only its distance did."""
        known = self.streams.hosts[host]
        before, self._known[host] = self._known.get(host), (known.name, known.group)
        self._resolved.clear()
        return before != self._known[host]

    def down(self, host: HostId) -> list[Callable[[], object]]:
        """Returns what to run for the messages that were never sent."""
        del self._known[host]
        self._resolved.clear()
        return self._post.down(host)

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
        if address in self._resolved:
            return self._resolved[address]
        ids = [host.id for host in self.everyone() if host.name == address]
        if len(ids) > 1:
            ids.sort()
            message = f"{len(ids)} hosts are named {brief(address)}; use an id: {', '.join(ids)}"
            raise AmbiguousHost(message, ids=ids)
        return self._resolved.setdefault(address, ids[0]) if ids else None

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
