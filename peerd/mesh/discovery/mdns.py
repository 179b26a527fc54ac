"""Announces this host by multicast DNS on a few interfaces, and hears other hosts' announcements.

This is all of peerd that uses zeroconf.
"""

from __future__ import annotations

import ipaddress
import logging
import re
import socket
from collections.abc import Callable
from typing import NamedTuple

from zeroconf import (  # type: ignore[attr-defined]  # The first two are missing from its __all__.
    DNSOutgoing,
    DNSQuestion,
    RecordUpdate,
    RecordUpdateListener,
    ServiceInfo,
    Zeroconf,
)
from zeroconf.asyncio import AsyncZeroconf

from peerd import limits
from peerd.mesh.interfaces import Interface, Ip
from peerd.ports import HostId

# How long other programs may keep our records. Announcements come several times within it.
RECORD_LIFE_SECONDS = 120

SERVICE = "_peerd._tcp.local."
_NAME = re.compile(rf"([0-9a-f]{{16}})-([0-9a-f]{{8}})-[0-9]{{1,2}}\.{re.escape(SERVICE)}")
_GROUP_V4, _GROUP_V6, _PORT = "224.0.0.251", "ff02::fb", 5353
_TYPE_PTR, _CLASS_IN = 12, 1

# zeroconf logs a traceback for each socket that fails. `probe` finds the same faults, and names them.
logging.getLogger("zeroconf").setLevel(logging.CRITICAL)


class Announcement(NamedTuple):
    """All that a record shows. `run` is random, and the tags mark the id and run as a member's.

    `tag` is under the token, which is all that version 0.1.0 knows, and is empty if the host has none.
    """

    host: HostId
    run: str
    tag: str
    finder_tags: tuple[str, ...]
    port: int
    ips: tuple[Ip, ...]


class Responder(RecordUpdateListener):
    """`part` tells apart the responders of one host. Making one raises `OSError` or `RuntimeError`."""

    def __init__(
        self,
        interfaces: list[Interface],
        own: Announcement,
        part: int,
        on_heard: Callable[[Announcement], object],
    ) -> None:
        super().__init__()
        label = f"{own.host}-{own.run}-{part}"
        self._info = ServiceInfo(
            SERVICE,
            f"{label}.{SERVICE}",
            port=own.port,
            properties={"tag": own.tag, "finders": ",".join(own.finder_tags)},
            server=f"{label}.local.",
            addresses=[ip.packed for ip in own.ips[: limits.DISCOVERY_RECORD_ADDRESSES]],
            host_ttl=RECORD_LIFE_SECONDS,
            other_ttl=RECORD_LIFE_SECONDS,
        )
        self._on_heard = on_heard
        self._updated: dict[str, None] = {}
        senders = [sender for interface in interfaces for sender in _senders(interface)]
        self._engine = AsyncZeroconf(interfaces=senders)
        self._zeroconf = self._engine.zeroconf

    async def start(self) -> None:
        self._zeroconf.async_add_listener(self, None)
        await self._zeroconf.async_wait_for_start()
        # The name is random, so there is no need for the second or more of asking whether it is taken.
        self._zeroconf.registry.async_add(self._info)

    def announce(self) -> None:
        self._zeroconf.async_send(self._zeroconf.generate_service_broadcast(self._info, None))

    def ask(self) -> None:
        question = DNSOutgoing(0)
        question.add_question(DNSQuestion(SERVICE, _TYPE_PTR, _CLASS_IN))
        self._zeroconf.async_send(question)

    async def close(self) -> None:
        self._zeroconf.async_remove_listener(self)
        # One goodbye: zeroconf's three would hold up a restart, and the records soon expire anyway.
        if goodbye := self._zeroconf.generate_unregister_all_services():
            self._zeroconf.async_send(goodbye)
        await self._engine.async_close()

    def async_update_records(self, zc: Zeroconf, now: float, records: list[RecordUpdate]) -> None:
        # Unlike a browser, this also hears records that did not change: their host may have been away.
        for update in records:
            if update.new.key.endswith(SERVICE) and not update.new.is_expired(now):
                self._updated[update.new.key] = None

    def async_update_records_complete(self) -> None:
        names, self._updated = self._updated, {}
        for match in filter(None, map(_NAME.fullmatch, names)):
            info = ServiceInfo(SERVICE, match[0])
            if info.load_from_cache(self._zeroconf) and info.port:
                ips = tuple(
                    map(
                        ipaddress.ip_address,
                        info.parsed_scoped_addresses()[: limits.DISCOVERY_RECORD_ADDRESSES],
                    )
                )
                tag, finders = (
                    (info.properties.get(key) or b"").decode("ascii", "replace")
                    for key in (b"tag", b"finders")
                )
                tags = tuple(filter(None, finders.split(",")))
                self._on_heard(Announcement(match[1], match[2], tag, tags, info.port, ips))


def _senders(interface: Interface) -> list[str | int]:
    """How zeroconf names an interface: by an address for IPv4, and by its number for IPv6."""
    ipv4 = [str(ip) for ip in interface.ips if ip.version == 4]
    ipv6 = [interface.number] if interface.link_local else []
    return [*ipv4[:1], *ipv6]


def probe(interface: Interface) -> str | None:
    """Why nothing can be multicast on the interface, or None if something can."""
    reason = "it has no address to send from"
    for sender in _senders(interface):
        try:
            _send_empty_query(sender)
        except OSError as error:
            reason = error.strerror or str(error)
        else:
            return None
    return reason


def _send_empty_query(sender: str | int) -> None:
    with socket.socket(
        socket.AF_INET if isinstance(sender, str) else socket.AF_INET6, socket.SOCK_DGRAM
    ) as sock:
        sock.setblocking(False)
        if isinstance(sender, str):
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sender))
            sock.sendto(bytes(12), (_GROUP_V4, _PORT))
        else:
            sock.sendto(bytes(12), (_GROUP_V6, _PORT, 0, sender))
