"""The other hosts as the space sees them: by name or id, and as somewhere to send messages."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from peerd import limits
from peerd.compiling import mypyc_attr
from peerd.data.names import group_holds
from peerd.data.patterns import Pattern
from peerd.data.values import brief
from peerd.data.weights import Weight
from peerd.errors import AmbiguousHost, BadRequest, PeerdError, from_code
from peerd.ports import Action, Host, HostId, Message, Streams
from peerd.send_queue import SendQueue

# The flows of the space beside its main one, which is kept for small messages. Each lane has one too.
VALUES, PIECES, RESULTS = "values", "pieces", "results"

# What stands for the answer of a host that does not know the rest wildcard.
NO_REST = ["bad_request", "its peerd is too old for the rest wildcard; upgrade it"]


@mypyc_attr(native_class=False)
class _Guest(AmbiguousHost):
    """As with a name that several hosts have, there is no one host to send to, and waiting will not help."""

    code = "denied"


class Hosts:
    def __init__(self, streams: Streams, service: str) -> None:
        self.streams = streams
        self.me = streams.me.id
        self.my_name = streams.me.name
        self._known: dict[HostId, tuple[str, str]] = {}
        self._resolved: dict[str, HostId] = {}
        self._service = service
        self._main = SendQueue(streams, service)
        self._flows: dict[str, SendQueue] = {}
        self.send = self._main.send

    # Sending

    def speaks(self, host: HostId, protocol: int) -> bool:
        """False too if the host is not up."""
        known = self.streams.hosts.get(host) or self.streams.guests.get(host)
        return known is not None and known.protocol >= protocol

    def understands(self, host: HostId, pattern: Pattern) -> bool:
        return not pattern.has_rest or host == self.me or self.speaks(host, 2)

    def _queue(self, host: HostId, flow: str | None) -> SendQueue:
        if flow is None:
            return self._main
        known = self.streams.hosts.get(host) or self.streams.guests.get(host)
        if known is None or known.protocol < 2:
            return self._main
        if flow not in self._flows:
            self._flows[flow] = SendQueue(self.streams, self._service, flow)
        return self._flows[flow]

    def send_in(
        self,
        flow: str | None,
        host: HostId,
        message: Message,
        if_unsent: Action | None = None,
        key: Hashable = None,
    ) -> None:
        self._queue(host, flow).send(host, message, if_unsent, key)

    def discard(self, host: HostId, key: Hashable) -> None:
        """Takes back the message with this key, if it still waits."""
        for queue in (self._main, *self._flows.values()):
            if queue.waiting:
                queue.discard(host, key)

    def congested(self, host: HostId, flow: str | None = None) -> bool:
        return self._queue(host, flow).congested(host)

    def is_slow(self, host: HostId, weight: Weight, flow: str) -> bool:
        """True if small messages would get to the host well before one of this weight."""
        return (
            weight > limits.FLOW_SMALL_BYTES
            and self.speaks(host, 2)
            and (weight > self.streams.window(host) or self.congested(host, flow))
        )

    def soon_bytes(self, host: HostId) -> int:
        """What the route to the host carries in about a second, or less on a fast one."""
        return limits.UPLOAD_WINDOWS * self.streams.window(host)

    def drained(self, host: HostId) -> None:
        for queue in (self._main, *self._flows.values()):
            queue.drained(host)

    # Who is there

    def reader(self, host: HostId) -> Host | None:
        """A host that is up, even if it is a guest, which may only read."""
        return self.streams.hosts.get(host) or self.streams.guests.get(host)

    def met(self, host: HostId) -> bool:
        """Notes a host that came up or changed. False if only its distance did."""
        known = self.reader(host)
        assert known is not None
        before, self._known[host] = self._known.get(host), (known.name, known.group)
        self._resolved.clear()
        return before != self._known[host]

    def down(self, host: HostId) -> list[Callable[[], object]]:
        """Returns what to run for the messages that were never sent."""
        del self._known[host]
        self._resolved.clear()
        return [undo for queue in (self._main, *self._flows.values()) for undo in queue.down(host)]

    def is_up(self, host: HostId) -> bool:
        return host in self.streams.hosts or host in self.streams.guests

    def is_present(self, address: str) -> bool:
        return any(address in (host.id, host.name) for host in self.everyone())

    def everyone(self) -> list[Host]:
        return [self.streams.me, *self.streams.hosts.values()]

    def members(self, group: str) -> list[Host]:
        """The other hosts of a group that are up."""
        return [host for host in self.streams.hosts.values() if group_holds(group, host.group)]

    def name_of(self, host: HostId) -> str:
        if host == self.me:
            return self.my_name
        known = self.reader(host)
        return host if known is None else known.name

    def resolve(self, address: str) -> HostId | None:
        """The id of the reachable host with this name or id, which may be this host."""
        if address == self.me or address in self.streams.hosts:
            return address
        if address in self._resolved:
            return self._resolved[address]
        ids = [host.id for host in self.everyone() if host.name == address]
        directory = self.streams.directory
        ids = sorted({*ids, *directory.namesakes(address)})
        if not ids and directory.is_guest(address):
            raise _Guest(f"host {brief(address)} is a guest: it can read other hosts, and serves none")
        if len(ids) > 1:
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

    def too_old(self, host: HostId, feature: str) -> BadRequest:
        return BadRequest(f"host {brief(self.name_of(host))} is too old for {feature}; upgrade it")

    def silence_of(self, hosts: list[HostId]) -> str:
        names = ", ".join(sorted(brief(self.name_of(host)) for host in hosts[:3]))
        more = f" and {len(hosts) - 3} more" if len(hosts) > 3 else ""
        return f"host {names}{more} did not answer in time; the link may be slow or stalled"

    def absence(self, address: str) -> str:
        doubt = self.streams.directory.doubt(address) or "`peerctl peers` lists those that are"
        return f"host {brief(address)} is not reachable; {doubt}"


def flow_for(weight: Weight) -> str | None:
    """The flow for a message with values of this weight, if its order does not matter."""
    return VALUES if weight > limits.FLOW_SMALL_BYTES else None
