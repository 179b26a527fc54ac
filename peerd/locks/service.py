"""The lock ops, and their two sides wired together. docs/locks.md describes them.

Every host is a `requester` for its own clients, and a `grantor` for any request that lists it.
"""

from __future__ import annotations

from functools import partial

from peerd.budget import Budget
from peerd.limits import Quotas
from peerd.locks import bounds, messages
from peerd.locks.contacts import Contacts
from peerd.locks.grantor import Grantor
from peerd.locks.remembered import RememberedLists
from peerd.locks.requester import Requester
from peerd.locks.stored import StoredGrants
from peerd.ports import Call, Clock, HostId, Message, Streams
from peerd.store.commits import Commits
from peerd.store.port import Store


class Locks:
    def __init__(
        self, streams: Streams, store: Store, commits: Commits, clock: Clock, quotas: Quotas
    ) -> None:
        self._streams = streams
        self._clock = clock
        self._me = streams.me.id
        memory = Budget.of(quotas, clock).waiters
        self._contacts = Contacts(streams, self._send, clock)
        self._requester = Requester(self._contacts, clock, memory, store.first_id)
        stored = StoredGrants(store, commits)
        self._remembered = RememberedLists(self._contacts, stored, clock, memory)
        self._grantor = Grantor(self._send, stored, self._remembered, clock, memory)
        self.receive = messages.MESSAGES.receiver(self._requester.handlers, self._grantor.handlers)
        streams.register(messages.MESSAGES.service, self)

    def _send(self, host: HostId, message: Message) -> None:
        if host == self._me:
            self._clock.call_soon(partial(self.receive, host, message))
        else:
            self._streams.send(host, messages.MESSAGES.service, message)

    # Ops

    def lock(self, call: Call, name: str, among: list[str]) -> None:
        self._requester.start(call, name, among, self._streams.patience(bounds.LOCK_TRY_SECONDS))

    def list_locks(self, call: Call, lock: str | None = None) -> None:
        requests = self._requester.requests
        if lock is None:
            found = [request for request in requests.values() if request.is_open]
        else:
            request = requests.get(int(lock)) if lock.isascii() and lock.isdigit() else None
            found = [request] if request is not None and request.is_open else []
        listed = [
            request.describe(promise=lock is not None) for request in found[: bounds.LOCK_LISTED_REQUESTS]
        ]
        call.reply(
            {"locks": listed} | ({"more": len(found) - len(listed)} if len(found) > len(listed) else {})
        )

    def stats(self) -> dict[str, int]:
        """All fall to zero once no lock is held or waited for, and the hosts are in touch."""
        return {
            "requests": len(self._requester.requests),
            "queues": len(self._grantor.locks),
            "places": len(self._grantor.places),
            "remembered": len(self._remembered),
        }

    # The streams

    def up(self, host: HostId) -> None:
        self.changed(host)

    def down(self, host: HostId) -> None:
        self._grantor.down(host)
        self._contacts.close(host)
        self.changed(host)

    def drained(self, host: HostId) -> None:
        """The next renewal asks a grantor that was congested."""

    def changed(self, host: HostId) -> None:
        self._contacts.changed()
        self._requester.refresh()
