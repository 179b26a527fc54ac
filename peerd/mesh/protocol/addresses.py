"""The addresses that this host may dial, and how each has fared."""

from __future__ import annotations

import math
from collections.abc import Iterable

from peerd import limits
from peerd.data.names import is_host_id
from peerd.mesh.protocol.frames import Life
from peerd.ports import HostId


def usable(addresses: Iterable[str]) -> list[str]:
    """The first few addresses that are safe to log and to send, each once."""
    good = (text for text in addresses if 0 < len(text) <= limits.NAME_CHARS and text.isprintable())
    return list(dict.fromkeys(good))[: limits.HOST_ADDRESSES]


class Address:
    __slots__ = ("due", "failures", "host", "life", "proved", "reason", "refusals", "rest_until", "text")

    def __init__(self, text: str, host: HostId | None = None) -> None:
        self.text = text
        self.host = host
        self.life: Life = b""  # who last answered there
        self.proved = False  # `host` answered there
        self.reason: str | None = None
        self.retry()

    def retry(self) -> None:
        self.due = -math.inf
        self.rest_until = -math.inf  # heeded only while the host can be done without
        self.failures = self.refusals = 0


class Known:
    """Discovered and remembered hosts. Anyone can announce one, so none displaces a proven member."""

    def __init__(self) -> None:
        self.hosts: dict[HostId, list[Address]] = {}
        self.addresses: dict[str, Address] = {}
        self._members: dict[HostId, None] = {}  # the most recently linked last
        self._strangers: dict[HostId, None] = {}

    def announced(self, host: HostId, texts: Iterable[str]) -> None:
        if not is_host_id(host):
            return
        texts = usable(texts)
        for address in list(self.hosts.get(host, ())):
            # Several sources may each know some addresses, so only one that has failed gives way.
            if address.text not in texts and address.failures > 1 and not address.proved:
                self.remove(address)
        for text in texts:
            old = self.addresses.get(text)
            if old is None or (old.host != host and not old.proved and old.host not in self._members):
                self._add(host, text)
            elif old.host == host and not old.refusals:
                old.retry()

    def prove(self, host: HostId, text: str) -> Address:
        """`host` answered at an address that was discovered, perhaps as another's."""
        address = self.addresses[text]
        if address.host != host:
            self.remove(address)
            fresh = self._add(host, text)
            fresh.due, fresh.failures = address.due, address.failures
            address = fresh
        address.proved = True
        others = [other for other in self.hosts[host] if other is not address]
        for other in [other for other in others if other.proved][limits.REMEMBERED_ADDRESSES - 1 :]:
            other.proved = False
        self.hosts[host] = [address, *others]
        return address

    def vouch(self, host: HostId) -> None:
        """A link showed that `host` is a member."""
        if host in self.hosts:
            self._strangers.pop(host, None)
            self._members.pop(host, None)
            self._members[host] = None
            self._trim(self._members)

    def distrust(self) -> None:
        """The key changed, so earlier proofs mean nothing."""
        self._strangers.update(self._members)
        self._members.clear()
        for address in self.addresses.values():
            address.proved = False
        self._trim(self._strangers)

    def latest_first(self) -> list[HostId]:
        return [*reversed(self._members), *reversed(self._strangers)]

    def remembered(self) -> dict[HostId, list[str]]:
        return {
            host: [address.text for address in self.hosts[host][: limits.REMEMBERED_ADDRESSES]]
            for host in list(self._members)[-limits.REMEMBERED_HOSTS :]
        }

    def _add(self, host: HostId, text: str) -> Address:
        if text in self.addresses:
            self.remove(self.addresses[text])
        held = self.hosts.setdefault(host, [])
        if len(held) >= limits.HOST_ADDRESSES:
            self.remove(next(address for address in held if not address.proved))
        address = self.addresses[text] = Address(text, host)
        held.append(address)
        if host not in self._members:
            self._strangers[host] = None
            self._trim(self._strangers)
        return address

    def remove(self, address: Address) -> None:
        host = address.host or ""
        del self.addresses[address.text]
        self.hosts[host].remove(address)
        if not self.hosts[host]:
            del self.hosts[host]
            self._members.pop(host, None)
            self._strangers.pop(host, None)

    def _trim(self, hosts: dict[HostId, None]) -> None:
        while len(hosts) > limits.KNOWN_HOSTS:
            for address in list(self.hosts[next(iter(hosts))]):
                self.remove(address)
