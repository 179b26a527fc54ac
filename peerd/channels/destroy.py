"""Destroying a channel.

A host that has a record of it drops everything, and sends the same order to each host that the record
names. The order shares a lane with moving ends, so it catches up with an end wherever that has gone.
"""

from __future__ import annotations

from functools import partial

from peerd import limits
from peerd.channels import messages
from peerd.channels.end_op import Done, EndOp
from peerd.channels.end_queue import EndQueues
from peerd.channels.move import Moves
from peerd.channels.naming import no_such_channel
from peerd.channels.registry import Channel, Registry
from peerd.channels.requester import Requester
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry
from peerd.space.hosts import Hosts
from peerd.space.transfer.internal import InternalTuples
from peerd.space.transfer.transfer import Transfer
from peerd.work import TRY_STEPS, Steps, Work


class Destroyer:
    """Serves `channel.destroy`, and carries out the orders that come from other hosts."""

    def __init__(
        self,
        hosts: Hosts,
        registry: Registry,
        queues: EndQueues,
        requester: Requester,
        moves: Moves,
        internal: InternalTuples,
        accounting: Accounting,
        clock: Clock,
        work: Work,
    ) -> None:
        self._hosts = hosts
        self._registry = registry
        self._queues = queues
        self._requester = requester
        self._moves = moves
        self._internal = internal
        self._accounting = accounting
        self._clock = clock
        self._work = work
        # By channel: the op to answer, and the hosts, this one included, where it is not yet durable.
        self._waiting: dict[str, tuple[EndOp, list[HostId]]] = {}
        self.handlers: Handlers = {
            messages.DESTROYED: self._forget,
        }

    def start(self, channel: Channel, op: EndOp) -> None:
        """Answers once the hosts in reach have done it too, so that none shows the channel afterwards."""
        me = self._hosts.me
        self._finish(channel.id)
        self._waiting[channel.id] = (op, [me, *filter(self._hosts.is_up, channel.hosts)])
        self.destroy(channel)
        self._clock.call_later(
            self._hosts.streams.patience(limits.CHANNEL_TRY_SECONDS), partial(self._finish, channel.id)
        )

    def told(self, id: str, host: HostId) -> None:
        """The channel is durably gone from `host`."""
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
        self._work.start(self._drop_all(channel.id, [*channel.buffer.values()]))
        channel.buffer, channel.outgoing = {}, {}
        for host in channel.hosts:
            if host != self._hosts.me:
                order = [messages.DESTROY, channel.id]
                self._internal.send(
                    host, order, limits.CHANNEL_NOTE_BYTES, express=True, ttl=limits.CHANNEL_DESTROY_SECONDS
                )
        self._moves.destroyed(channel)
        for end in ends:
            self._queues.dismiss(end, no_such_channel())
        self._requester.destroyed(channel.id)
        self._accounting.store.sync(partial(self._announce, channel.id))

    def _drop_all(self, id: str, values: list[Entry | Transfer]) -> Steps:
        for transfer in list(self._internal.outgoing()):
            if _carries(transfer, id):
                values.append(transfer)
            if self._work.spend(TRY_STEPS):
                yield None
        self.drop_values(id, values)

    def drop_values(self, id: str, values: list[Entry | Transfer]) -> None:
        """Drops a slice of the values in each commit. What a crash leaves is dropped at the next start."""
        for _ in range(min(len(values), limits.SEARCH_SLICE_TUPLES)):
            value = values.pop()
            if isinstance(value, Entry):
                self._internal.drop(value)
            elif _carries(value, id):  # or else it has left meanwhile
                self._internal.discard(value)
        if values:
            self._accounting.commits.after(lambda written: self.drop_values(id, values))
        else:
            self._accounting.store.sync(partial(self.told, id, self._hosts.me))

    def _announce(self, id: str) -> None:
        for host in self._hosts.streams.hosts:
            self._hosts.send(host, messages.DESTROYED(id))

    def _forget(self, host: HostId, id: str) -> None:
        if id not in self._registry.channels:
            self._registry.forget_channel(id)
            self._requester.destroyed(id)


def _carries(transfer: Transfer, id: str) -> bool:
    return transfer.entry.fields[:2] == [messages.VALUE, id]
