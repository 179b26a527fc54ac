"""Answers a message that was given up halfway through its decoding, because this host has no room for it.

Only its first fields are known, and they are unchecked. Whoever waits for its outcome gets `full`.
"""

from __future__ import annotations

from collections.abc import Callable

from peerd.data.checks import count, one_of
from peerd.data.long.source import NoRoom, first_items
from peerd.data.names import read_host_id, read_name
from peerd.ports import HostId, Message
from peerd.space import messages
from peerd.space.hosts import Hosts

_lane = one_of(*messages.LANES.values())


class NoRoomAnswers:
    """`receive` handles a message as if the host had sent it. `refuse_move` is the `Receiver`'s.

    `hold_up` notes why one of this host's copying lookups cannot take a host's kept results.
    """

    def __init__(
        self,
        hosts: Hosts,
        receive: Callable[[HostId, Message], None],
        refuse_move: Callable[[HostId, str, int, list[str]], None],
        hold_up: Callable[[HostId, int, str], None],
    ) -> None:
        self._hosts = hosts
        self._receive = receive
        self._refuse_move = refuse_move
        self._hold_up = hold_up

    def answer(self, host: HostId, error: NoRoom) -> None:
        """Raises the error if the message has no answer that says so. The stream is then reset."""
        name, first, second, third = first_items(error.start, 4)
        refusal = [error.code, error.message]
        # This host tells its own client, in the other's name.
        own = [error.code, f"it has a match, but on {self._hosts.my_name} {error.message}"]
        if name in (messages.MOVE.name, messages.MOVE_UNSYNCED.name):
            _, kind, request = first_items(third[-1] if type(third) is list and third else None, 3)
            if kind == messages.TAKEN:
                self._receive(host, messages.REFUSED(request, own, False))
                # The tuple goes home with the stream's end, and the takes behind it are asked again.
                raise error
            self._refuse_move(host, _lane(first), count(second), refusal)
        elif name in (messages.TUPLE.name, messages.SHARED_TUPLE.name, messages.LEASED.name):
            self._receive(host, messages.REFUSED(first, own, False))
            if third is not None:
                self._hosts.send(host, messages.REVOKE(read_name(third)))
        elif name == messages.FOUND.name:
            self._receive(host, messages.UNANSWERED(first, own))
            self._hosts.send(host, messages.ENOUGH(first))
        elif name in (messages.WANT.name, messages.ACK.name, messages.ACK_WITH.name):
            self._hosts.send(host, messages.REFUSED(count(first), refusal, False))
        elif name in (messages.FIND.name, messages.FIND_SHARED.name):
            self._hosts.send(host, messages.UNANSWERED(count(first), refusal))
        elif name == messages.DROP.name:
            self._hosts.send(host, messages.DROPPED(count(first), 0, refusal))
        elif name == messages.JOBS.name:
            self._hosts.send(host, messages.JOBS_REPORT(count(first), None))
        elif name == messages.HOLD_LOOKUP.name:
            if first == host:
                self._hosts.send(host, messages.HOLDING(count(second), refusal))
        elif name == messages.RESULTS.name:
            request, asker, lookup = count(first), read_host_id(second), count(third)
            self._hosts.send(host, messages.RESULTS_HAVE(request, asker, lookup, 0, 0, refusal))
            if asker == self._hosts.me:
                self._hold_up(host, lookup, error.message)
        else:
            raise error
