"""The mesh's hands: it listens, dials, and gives the mesh tunnels to members and addresses to try."""

from __future__ import annotations

import asyncio
import errno
import importlib
import ipaddress
from collections import Counter
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from peerd import limits
from peerd.data.names import printable
from peerd.errors import BadRequest, Busy, Denied, PeerdError, Unreachable
from peerd.mesh.discovery.address_cache import AddressCache
from peerd.mesh.hostport import DEFAULT_PORT, Url, check_address, check_listen, join_address, split_address
from peerd.mesh.identity.keys import Identity
from peerd.mesh.interfaces import InterfaceWatcher, reachable_ips
from peerd.mesh.protocol.tunnel import TunnelReader
from peerd.mesh.transports import Carrier, tcp
from peerd.mesh.transports.nats.servers import NatsServers
from peerd.mesh.transports.refusals import QuietLog, Refusals, dial_reason
from peerd.mesh.transports.tls import Cause, TlsTunnel, make_context
from peerd.ports import Clock, HostId

if TYPE_CHECKING:
    from peerd.mesh.discovery.service import Discovery, Heard
    from peerd.mesh.protocol.mesh import Mesh

__all__ = ["Network", "check_address", "check_listen"]

# By then a neighbour has been asked for its record three times.
MULTICAST_PATIENCE_SECONDS = 4.0


class _Reader:
    """A link, whose input is followed up at once."""

    def __init__(self, link: TunnelReader, clock: Clock) -> None:
        self.received = partial(clock.handle, link.received)
        self.drained, self.closed = link.drained, link.closed


class Network:
    """Also the member list's `Carriers`."""

    def __init__(
        self,
        identity: Identity,
        state_dir: Path,
        *,
        listen: str | None,
        peers: list[str],
        discovery: bool,
        interfaces: list[str],
    ) -> None:
        self.listen: list[str] = []
        self.on_exchange: Callable[[Carrier, bytes], None] | None = None
        self._identity = identity
        self._wanted = None if listen is None else check_listen(listen)
        self._peers = [check_address(peer) for peer in peers]
        self._discovers = discovery
        self._chosen = list(interfaces)
        self._remembered = AddressCache(Path(state_dir))
        self._listener: tcp.Listener | None = None
        self._discovery: Discovery | None = None
        self._dials: set[asyncio.Task[None]] = set()
        # Oldest first.
        self._handshakes: dict[TlsTunnel, None] = {}
        # When each was made.
        self._tunnels: dict[TlsTunnel, float] = {}

    async def start(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._now = asyncio.get_running_loop().time
        self._refusals = Refusals(self._now, lambda: bool(self._identity.standing.revocations))
        self._log = QuietLog(self._now)
        self._watcher = InterfaceWatcher(self._interfaces_changed)
        self._nats = NatsServers(self._identity, mesh, partial(self._accept, upgradable=False))
        self.load_keys()
        self._remembered.load()
        self._listener = await self._bind()
        self.listen = self._listener.addresses
        self._port = self._remembered.port = self._listener.port
        self._remembered.save()
        self._bound = [ipaddress.ip_address(host) for host in self._listener.hosts]
        mesh.direct_links = self._discovers
        if self._discovers or not all(ip.is_loopback for ip in self._bound):
            self._watcher.start()
        if self._discovers:
            self._start_discovery()
        self._publish_addresses()
        mesh.start()
        for address in self._peers:
            mesh.add_peer(address)
        if self._discovers:
            mesh.on_remembered = self._remember
            for host, addresses in list(self._remembered.peers.items()):
                mesh.discovered(host, addresses)

    async def close(self) -> None:
        listener, self._listener = self._listener, None
        if listener is None:
            return
        listener.close()
        self._watcher.close()
        self._mesh.stop()
        for tunnel in [*self._handshakes, *self._tunnels]:
            tunnel.close()
        self._handshakes.clear()
        await self._nats.close()
        for dial in self._dials:
            dial.cancel()
        await asyncio.gather(*self._dials, return_exceptions=True)
        if self._discovery is not None:
            await self._discovery.close()
        await self._remembered.close()

    def key_changed(self) -> None:
        """Call it after `Identity.join` or `rekey`. Nothing proved with the old key outlives the call."""
        self.load_keys()
        for tunnel in list(self._handshakes):
            tunnel.refuse("key_changed")
        self._refusals.clear()
        self._mesh.reset()
        for tunnel in list(self._tunnels):
            tunnel.closed()
        self._remembered.peers = {}
        self._remembered.save()
        self.finders_changed()

    def finders_changed(self) -> None:
        self._nats.key_changed()
        if self._discovery is not None:
            self._discovery.key_changed()

    def load_keys(self) -> None:
        """Tunnels that are open stay so."""
        self._accepting = make_context(self._identity, accepting=True)
        self._dialling = make_context(self._identity, accepting=False)

    # Listening and dialling

    async def _bind(self) -> tcp.Listener:
        host, port = split_address(self._wanted or ":0")
        # Peers remember the port, so a free one is the same as last time if it can be.
        preferred = [] if port else [0 if self._wanted else DEFAULT_PORT, self._remembered.port]
        for candidate in filter(None, preferred):
            try:
                return await tcp.listen(join_address(host, candidate), self._accept, self._cannot_accept)
            except OSError:
                continue
        try:
            return await tcp.listen(join_address(host, port), self._accept, self._cannot_accept)
        except OSError as error:
            raise _listen_error(join_address(host, port), error) from None

    def _accept(self, carrier: Carrier, upgradable: bool = True) -> None:
        strangers = [tunnel for tunnel in self._handshakes if tunnel.address is None]
        if len(strangers) >= limits.HANDSHAKE_CONNECTIONS:
            # Turning the newcomer away would let idle connections lock members out. The busiest source
            # loses its oldest instead, a silent one if it has any.
            load = Counter(tunnel.remote for tunnel in strangers)
            max(strangers, key=lambda tunnel: (load[tunnel.remote], not tunnel.handshake_bytes)).refuse(
                "crowded"
            )
        self._shake_hands(TlsTunnel(carrier, self._accepting, None, self, upgradable=upgradable))

    def _cannot_accept(self, error: OSError) -> None:
        self._log.warn(f"cannot accept connections: {error.strerror}; if it lasts, raise `ulimit -n`")

    def dial(self, address: str) -> None:
        if self._listener is None:
            return
        if isinstance(address, Url) and address.scheme == "nats":
            self._nats.attend(address)
        else:
            self._start_dial(self._dial(address))

    def _start_dial(self, dial: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(dial)
        self._dials.add(task)
        task.add_done_callback(self._dials.discard)

    async def _dial(self, address: str) -> None:
        try:
            carrier = await self._connect(address)
        except PeerdError as error:
            self._mesh.dial_failed(address, error.message)
        except OSError as error:
            self._mesh.dial_failed(address, dial_reason(error))
        else:
            self._shake_hands(TlsTunnel(carrier, self._dialling, address, self))

    async def _connect(self, address: str) -> Carrier:
        if address.startswith("nats://"):
            return self._nats.dial(address)
        checked = check_address(address)
        if not isinstance(checked, Url):
            return await tcp.dial(checked)
        # WebSocket's libraries would take a tenth of every start, and would hold the loop.
        await asyncio.to_thread(importlib.import_module, "peerd.mesh.transports.web")
        from peerd.mesh.transports import web

        return await web.dial(checked)

    def _shake_hands(self, tunnel: TlsTunnel) -> None:
        self._handshakes[tunnel] = None
        tunnel.start()

    def proved(self, tunnel: TlsTunnel) -> TunnelReader:
        del self._handshakes[tunnel]
        self._tunnels[tunnel] = self._now()
        self._refusals.forget(tunnel.remote, tunnel.address)
        return _Reader(self._mesh.attach(tunnel), self._mesh.clock)

    def refused(self, tunnel: TlsTunnel, cause: Cause) -> None:
        del self._handshakes[tunnel]
        reason = self._refusals.add(
            tunnel.address or tunnel.remote, cause, dialled=tunnel.address is not None
        )
        if tunnel.address is not None:
            self._mesh.dial_failed(tunnel.address, reason)

    def ended(self, tunnel: TlsTunnel) -> None:
        del self._tunnels[tunnel]

    # Plain exchanges

    def diverted(self, tunnel: TlsTunnel, carrier: Carrier, first: bytes) -> None:
        del self._handshakes[tunnel]
        if self.on_exchange is None:
            carrier.close()
        else:
            self.on_exchange(carrier, first)

    def connect(self, address: str, done: Callable[[Carrier | PeerdError], None]) -> None:
        async def dial() -> None:
            outcome: Carrier | PeerdError
            try:
                outcome = await self._connect(address)
            except PeerdError as error:
                outcome = error
            except OSError as error:
                outcome = Unreachable(dial_reason(error))
            self._mesh.clock.call_soon(partial(done, outcome))

        if self._listener is not None:
            self._start_dial(dial())

    def nearby(self) -> list[str]:
        pinned = [dial["address"] for dial in self._mesh.dials() if dial["pinned"]]
        heard = [it for host in (self._discovery.heard() if self._discovery else ()) for it in host.addresses]
        direct = [address for address in pinned if not address.startswith("nats://")]
        return list(dict.fromkeys([*direct, *self._nats.pairing_hosts(), *heard]))

    def meet_at(self, labels: list[str]) -> None:
        if self._listener is not None:
            self._nats.meet_at(labels)

    def reached(self, host: HostId) -> None:
        if self._refusals:
            dialled = [dial["address"] for dial in self._mesh.dials() if dial["host"] == host]
            for address in (*self._mesh.addresses(host), *dialled):
                self._refusals.forget(address.rpartition(":")[0].strip("[]"), address)

    def recognised(self, where: str) -> None:
        self._refusals.recognise(where)

    # Addresses

    def _start_discovery(self) -> None:
        from peerd.mesh.discovery.service import Discovery  # Without discovery, zeroconf is never loaded.

        self._discovery = Discovery(
            self._identity,
            self._chosen,
            self._bound,
            self._port,
            self._heard,
            lambda: not self._tunnels,
            lambda host: not self._mesh.is_guest and bool(self._mesh.directory.aliases(host)),
        )

    def _interfaces_changed(self) -> None:
        self._publish_addresses()
        self._mesh.network_changed()

    def _publish_addresses(self) -> None:
        interfaces = self._watcher.interfaces
        outward = [
            each for each in interfaces if not each.loopback and each.name in (self._chosen or [each.name])
        ]
        ips = reachable_ips(outward, self._bound) or [ip for ip in self._bound if ip.is_loopback]
        self._mesh.set_addresses([join_address(str(ip), self._port) for ip in ips[: limits.OWN_ADDRESSES]])
        if self._discovery is not None:
            self._discovery.update(interfaces)

    def _heard(self, host: Heard) -> None:
        if self._listener is None or self._mesh.is_barred(host.id):
            return
        if host.member:
            self._mesh.discovered(host.id, host.addresses)
        elif not self._tunnels:
            self._log.warn(self._refusals.strangers_nearby(host.addresses[:1]))

    def _remember(self) -> None:
        if self._listener is not None:
            # A NATS server tells afresh who is there.
            direct = {
                host: kept
                for host, addresses in self._mesh.remembered().items()
                if (kept := [address for address in addresses if "://" not in address])
            }
            self._remembered.add(direct)

    # Diagnosis

    def warnings(self) -> list[str]:
        found = self._refusals.warnings()
        if self._discovery is None:
            return found
        # A host that has its own mesh has no reason to mind the neighbours'.
        if not self._tunnels and (strangers := [host for host in self._discovery.heard() if not host.member]):
            found.append(self._refusals.strangers_nearby([host.addresses[0] for host in strangers]))
        if self._multicast_blocked():
            found.append(
                "multicast seems blocked: this host has links on its own network, but discovery hears "
                "nobody. Unless those hosts run with --no-discovery, allow multicast on the access point "
                "and UDP port 5353 in firewalls, or give new hosts --peer HOST:PORT"
            )
        return found + self._discovery.warnings()

    def report(self) -> dict[str, Any]:
        """Plain values for `peerctl doctor`."""
        heard = self._discovery.heard() if self._discovery else []
        states = self._discovery.states if self._discovery else {}
        return {
            "listen": self.listen,
            "discovery": self._discovers,
            "interfaces": [
                {
                    "name": printable(interface.name),
                    "addresses": [str(address) for address in interface.addresses],
                    "multicast": states.get(interface.name, "not used"),
                }
                for interface in self._watcher.interfaces
            ],
            "heard": [{"id": host.id, "addresses": host.addresses, "member": host.member} for host in heard],
            "other_key": sum(not host.member for host in heard),
            "refusals": self._refusals.report(),
            "multicast_blocked": self._multicast_blocked(),
            "nats": self._nats.report(),
        }

    def _multicast_blocked(self) -> bool:
        """True if a neighbour is surely there, on a network where discovery runs, and nobody is heard."""
        if self._discovery is None or self._discovery.heard():
            return False
        settled = self._now() - MULTICAST_PATIENCE_SECONDS
        for tunnel, since in self._tunnels.items():
            try:
                ip = ipaddress.ip_address(tunnel.remote)
            except ValueError:
                continue
            nearby = any(interface.reaches(ip) for interface in self._discovery.used)
            if since < settled and nearby and not tunnel.maybe_proxied:
                return True
        return False


def _listen_error(address: str, error: OSError) -> PeerdError:
    start = f"cannot listen on {address}"
    if error.errno == errno.EADDRINUSE:
        return Busy(f"{start}: another program has that port; stop it, or use --listen with another port")
    if error.errno == errno.EACCES:
        return Denied(f"{start}: ports below 1024 are for root; use --listen with a higher port")
    cause = "this machine has no such address" if error.errno == errno.EADDRNOTAVAIL else dial_reason(error)
    return BadRequest(f"{start}: {cause}; leave the host out (--listen :PORT) to listen on every address")
