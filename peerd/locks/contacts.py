"""The grantors as a requester sees them: which host a name means, and when each last answered a renewal."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from peerd.data.values import brief
from peerd.errors import AmbiguousHost
from peerd.locks import bounds, messages
from peerd.locks.among import Listed
from peerd.ports import Clock, Host, HostId, Message, Streams


class Contact:
    """One grantor, for as long as it remembers this host's requests."""

    __slots__ = ("host", "open", "renewed", "sent", "unanswered")

    def __init__(self, host: HostId) -> None:
        self.host = host
        self.open = True
        # These are times at which renewals were sent, so no delay on the way can stretch a grant.
        self.sent = -math.inf  # the last renewal
        self.renewed = -math.inf  # the last that was answered
        self.unanswered: deque[float] = deque()


class Contacts:
    def __init__(self, streams: Streams, send: Callable[[HostId, Message], None], clock: Clock) -> None:
        self._streams = streams
        self._clock = clock
        self._open: dict[HostId, Contact] = {}
        self._named: dict[str, list[Host]] | None = None
        self.send = send
        self.patience = streams.patience

    def host(self, id: HostId) -> Host | None:
        """None unless it is in reach."""
        me = self._streams.me
        return me if id == me.id else self._streams.hosts.get(id)

    def _find(self, address: str) -> list[Host]:
        """The hosts in reach that have this id or this name."""
        if (host := self.host(address)) is not None:
            return [host]
        if self._named is None:
            self._named = {}
            for host in (self._streams.me, *self._streams.hosts.values()):
                self._named.setdefault(host.name, []).append(host)
        return self._named.get(address, [])

    def reaches(self, listed: Listed) -> bool:
        """True if that host is in reach, and not known to be silent."""
        hosts = (host.id for address in listed if address is not None for host in self._find(address))
        return any(host not in self._open or not self.is_silent(self._open[host]) for host in hosts)

    def resolve(self, address: str) -> Host | None:
        hosts = self._find(address)
        ids = sorted({*(host.id for host in hosts), *self._streams.directory.namesakes(address)})
        if len(ids) > 1:
            message = f"{len(ids)} hosts are named {brief(address)}; use an id: {', '.join(ids)}"
            raise AmbiguousHost(message, ids=ids)
        return hosts[0] if hosts else None

    def is_too_old(self, host: Host) -> bool:
        return host.protocol < messages.PROTOCOL and host.id != self._streams.me.id

    def is_congested(self, host: HostId) -> bool:
        return self._streams.congested(host, messages.MESSAGES.service)

    def is_silent(self, contact: Contact) -> bool:
        """True if it seems to be in reach but does not answer, as when it is frozen."""
        return (
            bool(contact.unanswered)
            and self._clock.now() > contact.unanswered[0] + bounds.LOCK_ANSWER_SECONDS
        )

    def get(self, host: HostId) -> Contact | None:
        return self._open.get(host)

    def reach(self, host: HostId) -> Contact:
        return self._open.get(host) or self._open.setdefault(host, Contact(host))

    def renew(self, contact: Contact) -> None:
        """Does nothing if that was just done for another request."""
        now = self._clock.now()
        due = now >= contact.sent + bounds.LOCK_RENEW_SECONDS / 2
        if due and len(contact.unanswered) < bounds.LOCK_UNANSWERED_RENEWALS:
            contact.sent = now
            contact.unanswered.append(now)
            self.send(contact.host, messages.RENEW())

    def renewed(self, host: HostId) -> None:
        contact = self._open.get(host)
        if contact is not None and contact.unanswered:
            contact.renewed = contact.unanswered.popleft()

    def expired(self, host: HostId) -> None:
        if (old := self.close(host)) is not None:
            # The stream goes on, so these will still be answered.
            self.reach(host).unanswered = old.unanswered

    def close(self, host: HostId) -> Contact | None:
        contact = self._open.pop(host, None)
        if contact is not None:
            contact.open = False
        return contact

    def changed(self) -> None:
        self._named = None
