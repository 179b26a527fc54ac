"""Destroying a channel.

A host that has a record of it drops everything, and mails the same order to each host that the record
names. The order shares a lane with moving ends, so it catches up with an end wherever that has gone.
"""

from __future__ import annotations

from functools import partial

from peerd import limits
from peerd.channels import letters
from peerd.channels.end_op import Done, Visit
from peerd.channels.end_queue import Desk
from peerd.channels.move import Moves
from peerd.channels.naming import no_such_channel, read_id
from peerd.channels.registry import Channel, Registry
from peerd.channels.requester import Lines
from peerd.data import messages
from peerd.ports import Clock, HostId
from peerd.space.accounting import Ledger
from peerd.space.entry import Entry
from peerd.space.hosts import Hosts
from peerd.space.transfer.internal import Mail
from peerd.space.transfer.transfer import Parcel


class Removal:
    def __init__(
        self,
        hosts: Hosts,
        registry: Registry,
        desk: Desk,
        lines: Lines,
        moves: Moves,
        mail: Mail,
        ledger: Ledger,
        clock: Clock,
    ) -> None:
        self._hosts = hosts
        self._registry = registry
        self._desk = desk
        self._lines = lines
        self._moves = moves
        self._mail = mail
        self._ledger = ledger
        self._clock = clock
        # By channel: the visit to answer, and the hosts, this one included, where it is not yet durable.
        self._waiting: dict[str, tuple[Visit, list[HostId]]] = {}
        self.messages: messages.Table = {"destroyed": (self._forget, (read_id,))}

    def start(self, channel: Channel, visit: Visit) -> None:
        """Answers once the hosts in reach have done it too, so that none shows the channel afterwards."""
        me = self._hosts.me
        self._finish(channel.id)
        self._waiting[channel.id] = (visit, [me, *filter(self._hosts.is_up, channel.hosts)])
        self.destroy(channel)
        self._clock.call_later(limits.CHANNEL_TRY_SECONDS, partial(self._finish, channel.id))

    def told(self, id: str, host: HostId) -> None:
        if id in self._waiting and host in (hosts := self._waiting[id][1]):
            hosts.remove(host)
            if not hosts:
                self._finish(id)

    def _finish(self, id: str) -> None:
        if id in self._waiting:
            self._waiting.pop(id)[0].finish(Done())

    def destroy(self, channel: Channel) -> None:
        ends = [end for end in channel.ends if end is not None]
        self._registry.remove(channel)
        parcels = [it for it in self._mail.outgoing() if _carries(it, channel.id)]
        self.drop_values(channel.id, [*channel.buffer.values(), *parcels])
        channel.buffer, channel.outgoing = {}, {}
        for host in channel.hosts:
            if host != self._hosts.me:
                order = [letters.DESTROY, channel.id]
                self._mail.send(
                    host, order, limits.CHANNEL_NOTE_BYTES, express=True, ttl=limits.CHANNEL_DESTROY_SECONDS
                )
        self._moves.destroyed(channel)
        for end in ends:
            self._desk.dismiss(end, no_such_channel())
        self._lines.destroyed(channel.id)
        self._ledger.store.sync(partial(self._announce, channel.id))

    def drop_values(self, id: str, values: list[Entry | Parcel]) -> None:
        """A slice for each commit. Those that outlast the daemon are dropped when it starts."""
        for _ in range(min(len(values), limits.SEARCH_SLICE_TUPLES)):
            value = values.pop()
            if isinstance(value, Entry):
                self._mail.drop(value)
            elif _carries(value, id):  # or else it has left meanwhile
                self._mail.discard(value)
        if values:
            self._ledger.after_commit(lambda written: self.drop_values(id, values))
        else:
            self._ledger.store.sync(partial(self.told, id, self._hosts.me))

    def _announce(self, id: str) -> None:
        for host in self._hosts.streams.hosts:
            self._hosts.send(host, ["destroyed", id])

    def _forget(self, host: HostId, id: str) -> None:
        if id not in self._registry.channels:
            self._registry.forget_channel(id)
            self._lines.destroyed(id)


def _carries(parcel: Parcel, id: str) -> bool:
    return parcel.entry.fields[:2] == [letters.VALUE, id]
