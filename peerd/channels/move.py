"""Moving an end. It is an internal tuple, so it is on one host or in one outbox. A FIFO's values follow it.

The old host serves nobody while the end is in its outbox, and points to the new one once it has arrived.
A host tells all others of each end that arrives, and tells each host that comes up of all that it holds,
so nobody depends on a host that an end has left.
"""

from __future__ import annotations

from functools import partial
from itertools import islice

from peerd import limits
from peerd.channels import messages
from peerd.channels.end_op import Done, EndOp, Place
from peerd.channels.end_queue import EndQueues
from peerd.channels.fifo import Fifo
from peerd.channels.naming import SINK, Ref, no_such_channel
from peerd.channels.registry import Channel, End, Registry
from peerd.channels.requester import Requester
from peerd.data.values import VALUE_WEIGHT
from peerd.errors import Timeout, Unreachable
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId
from peerd.space.accounting import Accounting
from peerd.space.entry import Fields
from peerd.space.hosts import Hosts
from peerd.space.transfer.internal import InternalTuples
from peerd.store.commits import cannot_write
from peerd.work import TRY_STEPS, Steps, Work


class _PendingMove:
    """A `move` whose end is on its way. It is answered when the end and its buffered values have arrived."""

    def __init__(self, op: EndOp) -> None:
        self.op = op
        self.arrived = False
        self.last: int | None = None  # the number of the last value that must follow the end
        self.flowing = False  # a value has left since `_watch` last looked


class Moves:
    """Sends ends to other hosts, takes in those that arrive, and keeps track of where the others are."""

    def __init__(
        self,
        hosts: Hosts,
        registry: Registry,
        queues: EndQueues,
        requester: Requester,
        fifo: Fifo,
        internal: InternalTuples,
        accounting: Accounting,
        clock: Clock,
        work: Work,
    ) -> None:
        self._hosts = hosts
        self._registry = registry
        self._queues = queues
        self._requester = requester
        self._fifo = fifo
        self._internal = internal
        self._accounting = accounting
        self._clock = clock
        self._work = work
        self._pending: dict[str, list[_PendingMove]] = {}
        self.handlers: Handlers = {
            messages.HOLDING: self._holding,
        }

    # Leaving

    def step(self, end: End, op: EndOp) -> None:
        target = op.ask.argument
        if target == self._hosts.me:
            op.finish(Done())
        elif not self._hosts.is_up(target):
            raise Unreachable(self._hosts.absence(target))
        elif op.aborted:
            raise Timeout("it is not yet known whether the last taker got its value")
        elif not self._accounting.store.writable:
            raise cannot_write()
        elif not end.unsettled:
            self._send_end(end, target)
            move = _PendingMove(op)
            self._pending.setdefault(end.channel.id, []).append(move)
            op.on_change = partial(self._review, end.channel)

    def _send_end(self, end: End, target: HostId) -> None:
        channel, side = end.channel, end.ref.side
        channel.involve(target)
        end.leaving = True
        self._registry.save(channel)
        places = [list(place) for place in channel.places]
        places[side] = [target, channel.places[side].moves + 1]
        about = [side, channel.name, channel.capacity, list(channel.hosts), places]
        state = [end.count, list(end.back), end.connected and list(end.connected)]
        weight = limits.CHANNEL_NOTE_BYTES + VALUE_WEIGHT * len(end.back)
        self._internal.send(target, [messages.END, channel.id, *about, *state], weight, express=True)

    def delivered(self, fields: Fields) -> None:
        _, id, side, _, _, _, places, *_ = fields
        if id in self._registry.channels:
            self.learn(Ref(id, side), Place(*places[side]))

    def learn(self, ref: Ref, place: Place) -> None:
        """Notes a place that is later than the one known, and sends there what waited for the end."""
        if place.host == self._hosts.me or place.moves <= self._registry.place(ref).moves:
            return
        channel = self._registry.channels.get(ref.channel)
        if channel is None:
            self._registry.hear(ref, place)
            self._requester.wake(ref)
            return
        end = channel.ends[ref.side]
        if end is None or end.leaving:
            channel.involve(place.host)
            self._relocate(channel, ref, place, None)

    def _relocate(self, channel: Channel, ref: Ref, place: Place, arrival: End | None) -> None:
        """Records an end's new place, and sends its values after it. `arrival` is the end, if it is here."""
        old = channel.ends[ref.side]
        channel.ends[ref.side], channel.places[ref.side] = arrival, place
        self._registry.save(channel)
        numbers: list[int] = []
        target = None
        if ref.side == SINK:
            numbers = sorted([*channel.outgoing, *(() if arrival else channel.buffer)])
        elif old is not None and arrival is None and not self._hosts.is_up(channel.places[SINK].host):
            # The values that cannot reach the sink are the source's buffer, and go with it.
            numbers = sorted(number for number, transfer in channel.outgoing.items() if transfer.host is None)
            target = place.host
        for move in self._pending.get(channel.id, ()):
            if move.op.ask.ref == ref and not move.arrived:
                move.arrived, move.last = True, numbers[-1] if numbers else None
                if numbers:
                    self._watch(channel, move)
        self._send_on(channel, numbers[::-1], target)
        if old is not None:
            self._queues.dismiss(old, place)
        self._requester.wake(ref)

    def _send_on(self, channel: Channel, numbers: list[int], target: HostId | None) -> None:
        """Readdresses values, a slice at a time, to `target` or else to wherever the sink is by then."""
        if self._registry.channels.get(channel.id) is not channel:
            return
        for _ in range(min(len(numbers), limits.SEARCH_SLICE_TUPLES)):
            number = numbers.pop()
            entry = channel.buffer.pop(number, None)
            if entry is None and number in channel.outgoing:
                entry = self._internal.recall(channel.outgoing[number])
                if entry is not None:
                    del channel.outgoing[number]
            if entry is None:
                continue
            if target is None or channel.ends[SINK] is not None:
                self._fifo.place(channel, entry)
            else:
                channel.outgoing[number] = self._internal.forward(entry, target)
        if numbers:
            # A commit for each slice, or the store would have to write them all in one turn.
            self._accounting.commits.after(lambda written: self._send_on(channel, numbers, target))
        self._review(channel)

    def value_left(self, channel: Channel) -> None:
        if channel.id in self._pending:
            for move in self._pending[channel.id]:
                move.flowing = True
            self._review(channel)

    def _watch(self, channel: Channel, move: _PendingMove) -> None:
        """Stops waiting for values that the new host refuses.

        That host may be full until this same client takes from the end, which it cannot do while it waits.
        """

        def look() -> None:
            if move.op.done:
                return
            oldest = islice(channel.outgoing.values(), 2 * limits.TRANSFER_WINDOW_TUPLES)
            flowing = move.flowing or any(transfer.is_moving for transfer in oldest)
            if flowing or not self._hosts.is_up(move.op.ask.argument):
                self._watch(channel, move)
            else:
                move.last = None
                self._review(channel)

        move.flowing = False
        self._clock.call_later(self._hosts.streams.patience(limits.CHANNEL_TRY_SECONDS), look)

    def _review(self, channel: Channel) -> None:
        """Answers the channel's moves that are complete or aborted."""
        for move in list(self._pending.get(channel.id, ())):
            op, transfer = move.op, channel.outgoing.get(-1 if move.last is None else move.last)
            is_behind = (transfer is not None and transfer.address == op.ask.argument) or (
                move.last in channel.buffer and channel.ends[SINK] is None
            )
            if op.done or not (op.aborted or (move.arrived and not is_behind)):
                continue
            self._pending[channel.id].remove(move)
            if not self._pending[channel.id]:
                del self._pending[channel.id]
            late = "the end has not arrived yet; it stays on its way until it does"
            op.finish(Done() if move.arrived else Unreachable(late, in_doubt=True))

    def destroyed(self, channel: Channel) -> None:
        for move in self._pending.pop(channel.id, ()):
            move.op.finish(no_such_channel())

    # Arriving

    def arrived(self, fields: Fields) -> None:
        _, id, side, name, capacity, hosts, places, count, back, connected = fields
        me, ref = self._hosts.me, Ref(id, side)
        channel = self._registry.channels.get(id)
        if channel is None:
            channel = Channel(id, name, capacity)
            self._registry.add(channel)
        for host in hosts:
            channel.involve(host)
        self.learn(Ref(id, 1 - side), Place(*places[1 - side]))
        old = channel.ends[side]
        if old is not None and not old.leaving:
            return
        end, place = End(channel, side), Place(me, places[side][1])
        end.count, end.back = count, sorted(back)
        if connected is not None and (connected[0] == me or self._hosts.is_up(connected[0])):
            end.connected = (connected[0], connected[1])
        for host in self._hosts.streams.hosts:
            self._hosts.send(host, messages.HOLDING([[ref.text, place.moves]]))
        self._relocate(channel, ref, place, end)
        if end.connected is not None:
            host, client = end.connected
            if host == me:
                self._requester.confirm(me, ref, client)
            else:
                self._hosts.send(host, messages.IS_CONNECTED(ref.text, client))

    def up(self, host: HostId) -> None:
        places = ((end, end.channel.places[end.ref.side]) for end in self._registry.held())
        if moved := [[end.ref.text, place.moves] for end, place in places if place.moves]:
            self._hosts.send(host, messages.HOLDING(moved))

    def readdress(self) -> None:
        """Values may still be addressed to a host that the sink has left, and that may never be back."""
        self._work.start(self._readdress([it for it in self._registry.channels.values() if it.outgoing]))

    def _readdress(self, channels: list[Channel]) -> Steps:
        for channel in channels:
            astray = []
            for number in list(channel.outgoing):
                host = channel.places[SINK].host
                address = channel.outgoing[number].address if number in channel.outgoing else host
                if address != host and not self._hosts.is_up(address):
                    astray.append(number)
                if self._work.spend(TRY_STEPS):
                    yield None
            if astray:
                self._clock.call_soon(partial(self._send_on, channel, sorted(astray, reverse=True), None))

    def _holding(self, host: HostId, ends: list[tuple[Ref, int]]) -> None:
        def learn(end: tuple[Ref, int]) -> None:
            self.learn(end[0], Place(host, end[1]))

        if len(ends) == 1:
            # An end that has just arrived. The answer to the `connected?` that follows must go there.
            learn(ends[0])
        else:
            self._work.for_each(ends, learn)
