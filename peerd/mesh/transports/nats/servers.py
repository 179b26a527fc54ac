"""The NATS servers among the `--peer` addresses.

A server is no host, so the mesh's dial of one never gives a link. It lasts as long as the connection,
and the mesh's next dial reconnects. Each member found there is a discovered host at `nats://SERVER/ID`,
which the mesh dials or not as its cap allows.

Two hosts that are pairing share no key yet. Each makes one more connection, whose subjects come from the
code's label.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.errors import Unreachable
from peerd.mesh.hostport import Url
from peerd.mesh.identity.keys import Identity
from peerd.mesh.transports import Carrier
from peerd.mesh.transports.nats.presence import Presence
from peerd.mesh.transports.refusals import QuietLog

if TYPE_CHECKING:
    from peerd.mesh.protocol.mesh import Mesh


class NatsServers:
    def __init__(self, identity: Identity, mesh: Mesh, on_carrier: Callable[[Carrier], None]) -> None:
        self._identity = identity
        self._mesh = mesh
        self._on_carrier = on_carrier
        self._log = QuietLog(asyncio.get_running_loop().time)
        self._presences: dict[Url, Presence] = {}
        # The other servers of each one's cluster, as it last named them.
        self._clusters: dict[Url, list[str]] = {}
        self._labels: list[str] = []
        self._pairing: dict[str, Presence] = {}  # by `nats://SERVER/LABEL`
        self._stays: set[asyncio.Task[None]] = set()

    def attend(self, url: Url) -> None:
        standing = self._identity.standing
        self._presences[url] = Presence(
            url,
            self._clusters.get(url, []),
            self._identity.id,
            [*filter(None, [standing.secret]), *standing.announced_finders],
            on_host=lambda host: self._mesh.discovered(host, [f"{url}/{host}"]),
            on_carrier=self._on_carrier,
        )
        self._start(self._stay(url, self._presences[url]))

    def _start(self, stay: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(stay)
        self._stays.add(task)
        task.add_done_callback(self._stays.discard)

    async def _stay(self, url: Url, presence: Presence) -> None:
        while not (await asyncio.wait([presence.ended], timeout=limits.NATS_TICK_SECONDS))[0]:
            if url in self._wanted():
                presence.tick()
            else:
                presence.leave("it is no longer a --peer")
        del self._presences[url]
        self._clusters[url], wanted = presence.connection.cluster, self._wanted()
        self._clusters = {each: cluster for each, cluster in self._clusters.items() if each in wanted}
        if not presence.leaving:
            self._log.warn(f"cannot use {url}: {presence.ended.result()}")
        self._mesh.dial_failed(url, presence.ended.result())

    def _wanted(self) -> list[str]:
        return [dial["address"] for dial in self._mesh.dials() if dial["pinned"]]

    def dial(self, address: str) -> Carrier:
        server, _, host = address.rpartition("/")
        for url, presence in self._presences.items():
            if url == server and presence.connected:
                return presence.dial(host)
        if server in self._pairing:
            return self._pairing[server].dial(host)
        raise Unreachable("this host is not connected to that NATS server")

    def meet_at(self, labels: list[str]) -> None:
        self._labels = labels
        urls = [
            it for it in (self._wanted() if labels else ()) if isinstance(it, Url) and it.scheme == "nats"
        ]
        wanted = {f"{url}/{label}": (url, label) for url in urls for label in labels}
        for place in [place for place in self._pairing if place not in wanted]:
            self._pairing.pop(place).leave("the pairing is over")
        for place, (url, label) in wanted.items():
            if place not in self._pairing:
                self._pairing[place] = Presence(
                    url,
                    self._clusters.get(url, []),
                    self._identity.id,
                    [b"peerd pairing " + label.encode()],
                    on_host=lambda host: None,
                    on_carrier=self._on_carrier,
                )
                self._start(self._stay_for_pairing(place, self._pairing[place]))

    async def _stay_for_pairing(self, place: str, presence: Presence) -> None:
        while not (await asyncio.wait([presence.ended], timeout=limits.NATS_TICK_SECONDS))[0]:
            presence.tick()
        if not presence.leaving:
            await asyncio.sleep(limits.NATS_TICK_SECONDS)
        if self._pairing.get(place) is presence:
            del self._pairing[place]
            self.meet_at(self._labels)

    def pairing_hosts(self) -> list[str]:
        return [f"{place}/{host}" for place, presence in self._pairing.items() for host in presence.hosts]

    def key_changed(self) -> None:
        """The next connections have the new key's subjects."""
        for presence in self._presences.values():
            presence.leave("this host's mesh key changed")

    async def close(self) -> None:
        self.meet_at([])
        for presence in self._presences.values():
            presence.leave("this host is stopping")
        if self._stays:
            for stay in (await asyncio.wait(self._stays, timeout=2 * limits.NATS_CLOSE_SECONDS))[1]:
                stay.cancel()

    def report(self) -> list[dict[str, Any]]:
        """The servers that this host is connected to."""
        return [
            {"address": str(url), "hosts": list(presence.hosts), "dropped": presence.connection.dropped}
            for url, presence in self._presences.items()
            if presence.connected
        ]
