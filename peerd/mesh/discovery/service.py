"""Discovery: where and when this host announces itself, and what it makes of the hosts that it hears.

It only supplies addresses. Anyone can send a record, so nothing here decides who is in the mesh.
"""

from __future__ import annotations

import asyncio
import contextlib
import ipaddress
import os
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from peerd import limits
from peerd.data.names import printable
from peerd.mesh.discovery import mdns
from peerd.mesh.hostport import join_address
from peerd.mesh.identity.keys import Identity
from peerd.mesh.identity.standing import tag
from peerd.mesh.interfaces import Interface, Ip, reachable_ips
from peerd.mesh.transports.refusals import listed

# Between announcements. A host with no link announces more often, so a network that heals is soon noticed.
ANNOUNCE_SECONDS = 30.0
ANNOUNCE_ALONE_SECONDS = 3.0
# The pauses after the first few announcements, each of which also asks for everyone else's.
ANNOUNCE_FIRST_SECONDS = (0.25, 1.0, 2.0)
# A host that missed three announcements is no longer counted as heard.
HEARD_SECONDS = 100.0
# The same record comes by IPv4 and IPv6 and on several interfaces. Within this time it counts once.
HEARD_AGAIN_SECONDS = 1.0

ON = "on"
_NOT_CHOSEN = "not used"


class Heard(NamedTuple):
    id: str
    member: bool
    addresses: list[str]
    time: float


class Discovery:
    """`chosen` names the interfaces to use, and is empty for all. `bound` is where this host listens."""

    def __init__(
        self,
        identity: Identity,
        chosen: list[str],
        bound: list[Ip],
        port: int,
        on_heard: Callable[[Heard], object],
        alone: Callable[[], bool],
        is_listed: Callable[[str], bool],
    ) -> None:
        self.states: dict[str, str] = {}
        self.used: list[Interface] = []
        self._identity = identity
        self._chosen = chosen
        self._bound = bound
        self._port = port
        self._on_heard = on_heard
        self._alone = alone
        self._is_listed = is_listed
        self._loop = asyncio.get_running_loop()
        self._interfaces: list[Interface] = []
        # The last few, since this host may hear its own record late and must not take it for a clone's.
        self._runs: deque[str] = deque(maxlen=8)
        self._heard: dict[bool, dict[str, Heard]] = {True: {}, False: {}}
        self._stale = asyncio.Event()
        self._failure: str | None = None
        self._task = self._loop.create_task(self._serve())

    def update(self, interfaces: list[Interface]) -> None:
        self._interfaces = interfaces
        self._stale.set()

    def key_changed(self) -> None:
        self._heard = {True: {}, False: {}}
        self._stale.set()

    async def close(self) -> None:
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    def heard(self) -> list[Heard]:
        since = self._loop.time() - HEARD_SECONDS
        return [host for table in self._heard.values() for host in table.values() if host.time > since]

    def warnings(self) -> list[str]:
        if self._failure:
            return [f"discovery cannot start ({self._failure}); until it can, use --peer HOST:PORT"]
        found = [
            f"--interface {printable(name)} is missing, down or without an address; `ip address` lists them"
            for name in self._chosen
            if all(interface.name != name for interface in self._interfaces)
        ]
        if failed := self._failed():
            found.append(
                f"discovery cannot multicast on {listed(failed)}; reach hosts there with "
                "--peer HOST:PORT, or allow UDP port 5353 in this host's firewall"
            )
        if len(self.used) > limits.RESPONDER_INTERFACES and not self._chosen:
            found.append(
                f"discovery runs on {len(self.used)} interfaces, which is wasteful; name the ones that "
                "lead to other hosts with --interface"
            )
        return found

    async def _serve(self) -> None:
        # Starting afresh after each change also drops the records of networks that this host has left.
        while True:
            self._stale.clear()
            self._failure = None
            try:
                async with contextlib.AsyncExitStack() as running:
                    await self._announce(await self._start_responders(running))
            except Exception as error:  # zeroconf raises many kinds, and each means "try again".
                self._failure = printable(str(error) or type(error).__name__)
                await self._pause(ANNOUNCE_ALONE_SECONDS)

    async def _start_responders(self, running: contextlib.AsyncExitStack) -> list[mdns.Responder]:
        self.states = self._survey()
        self.used = [interface for interface in self._interfaces if self.states[interface.name] == ON]
        # With a new name each time, no cache can mix old addresses with new, and a clone's name is not ours.
        self._runs.append(run := os.urandom(4).hex())
        me = self._identity.id
        own = mdns.Announcement(me, run, *self._tags(me + run), self._port, ())
        responders = []
        for part, start in enumerate(range(0, len(self.used), limits.RESPONDER_INTERFACES)):
            interfaces = self.used[start : start + limits.RESPONDER_INTERFACES]
            ips = tuple(reachable_ips(interfaces, self._bound))
            responder = mdns.Responder(interfaces, own._replace(ips=ips), part, self._hear)
            running.push_async_callback(responder.close)
            await responder.start()
            responders.append(responder)
        return responders

    def _tags(self, text: str) -> tuple[str, tuple[str, ...]]:
        standing = self._identity.standing
        by_token = "" if standing.secret is None else tag(standing.secret, text)
        return by_token, tuple(tag(finder, text) for finder in standing.announced_finders)

    def _is_member(self, heard: mdns.Announcement) -> bool:
        by_token, by_finders = self._tags(heard.host + heard.run)
        if heard.finder_tags:
            return any(each in heard.finder_tags for each in by_finders)
        # It runs 0.1.0, and a host without the token cannot check its tag.
        return heard.tag == by_token if by_token else self._is_listed(heard.host)

    async def _announce(self, responders: list[mdns.Responder]) -> None:
        """Returns when the responders must start afresh."""
        pauses = list(ANNOUNCE_FIRST_SECONDS)
        due = 0.0
        while not self._stale.is_set():
            if pauses or self._alone() or self._loop.time() >= due:
                due = self._loop.time() + ANNOUNCE_SECONDS
                # A firewall can open without notice.
                if not pauses and self._failed() and self._survey() != self.states:
                    return
                for responder in responders:
                    responder.announce()
                    if pauses:
                        responder.ask()
            await self._pause(pauses.pop(0) if pauses else ANNOUNCE_ALONE_SECONDS)

    def _failed(self) -> list[str]:
        return [f"{name} ({state})" for name, state in self.states.items() if state not in (ON, _NOT_CHOSEN)]

    async def _pause(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._stale.wait()

    def _survey(self) -> dict[str, str]:
        """The state of each interface: on, not used, or why it cannot multicast."""
        states = {}
        count = 0
        for interface in self._interfaces:
            if not self._wants(interface, others=count):
                state = _NOT_CHOSEN
            elif count >= limits.DISCOVERY_INTERFACES:
                state = f"more than {limits.DISCOVERY_INTERFACES} interfaces"
            elif not interface.multicast:
                state = "multicast is switched off"
            else:
                state = mdns.probe(interface) or ON
            count += state == ON
            states[interface.name] = state
        return states

    def _wants(self, interface: Interface, others: int) -> bool:
        if self._chosen:
            return interface.name in self._chosen
        if all(ip.is_loopback for ip in self._bound):
            return interface.loopback
        # Loopback comes last. It lets daemons on a machine with no network find each other.
        if interface.loopback:
            return not others
        return not interface.tunnel or interface.multicast

    def _hear(self, announcement: mdns.Announcement) -> None:
        host, run, _, _, port, ips = announcement
        if host == self._identity.id and run in self._runs:
            return
        member = self._is_member(announcement)
        ranked = sorted(filter(None, map(self._place, ips)), key=lambda placed: placed[0])
        addresses = list(dict.fromkeys(join_address(text, port) for _, text in ranked))[
            : limits.DISCOVERY_ADDRESSES
        ]
        table, now = self._heard[member], self._loop.time()
        last = table.get(host)
        if not addresses or (last and last.addresses == addresses and now - last.time < HEARD_AGAIN_SECONDS):
            return
        if member:
            self._heard[False].pop(host, None)
        table.pop(host, None)
        table[host] = Heard(host, member, addresses, now)
        if len(table) > limits.DISCOVERY_HOSTS:
            del table[next(iter(table))]
        self._on_heard(table[host])

    def _place(self, ip: Ip) -> tuple[int, str] | None:
        """How promising an announced address is, lowest first, and how to dial it. None if not at all."""
        if ip.is_multicast or ip.is_unspecified or getattr(ip, "ipv4_mapped", None):
            return None
        if isinstance(ip, ipaddress.IPv6Address) and ip.is_link_local:
            bare = str(ip).partition("%")[0]
            near = [each for each in self.used if each.link_local and ip.scope_id in (None, str(each.number))]
            if not near:
                return None
            return 2, f"{bare}%{near[0].name}" if len(near) == 1 else bare
        if any(ip in interface.ips for interface in self._interfaces) and not ip.is_loopback:
            # Another daemon on this machine, or a container bridge that both machines happen to have.
            return 3, str(ip)
        if any(interface.reaches(ip) for interface in self.used):
            return (0 if ip.version == 4 else 1), str(ip)
        return None if ip.is_loopback or self._chosen else (4, str(ip))
