"""FIFO channels. The source numbers each value and sends it to the sink, which hands them out by number.

A value is an internal tuple, which moves exactly once, so it is on one host at a time. The numbers restore
the order whichever way it came. A value for a taker on another host is a loan: that host sends back a
receipt, or the value if the taker has gone. Until then the sink serves only a taker who shows that it got
the last value, so a value that comes back is still the oldest.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from functools import partial

from peerd import limits
from peerd.channels.end_op import ROOM, Done, EndOp, InnerCall
from peerd.channels.end_queue import EndQueues
from peerd.channels.messages import BACK, LOAN, RECEIPT, VALUE
from peerd.channels.naming import SINK, SOURCE, Ref
from peerd.channels.registry import Channel, End, Registry
from peerd.channels.requester import DAEMON, Requester
from peerd.data.long.runs import write_later
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import Cancelled, PeerdError, Timeout
from peerd.ports import Call, Clock, HostId
from peerd.space.accounting import Accounting
from peerd.space.entry import Entry, Fields
from peerd.space.remote.responder import cannot_move
from peerd.space.transfer.internal import InternalTuples
from peerd.space.transfer.transfer import Transfer


class Fifo:
    """Serves the FIFO ends that are here, and handles the values and loans that reach this host."""

    def __init__(
        self,
        me: HostId,
        registry: Registry,
        queues: EndQueues,
        requester: Requester,
        internal: InternalTuples,
        accounting: Accounting,
        clock: Clock,
    ) -> None:
        self._me = me
        self._registry = registry
        self._queues = queues
        self._requester = requester
        self._internal = internal
        self._accounting = accounting
        self._clock = clock

    def recover(self, channel: Channel) -> None:
        """Brings the counts up to date after a start. To store them with every value would double its cost.

        A source's count is stored before a value beyond it leaves this host, so later values are still here.
        A sink stores `covered`: every value below it has been in the buffer, so a missing one was taken.
        """
        source, sink = channel.ends
        if source is not None:
            source.count = max([source.count - 1, *channel.buffer, *channel.outgoing]) + 1
        if sink is not None:
            while sink.count < sink.covered and sink.count not in channel.buffer:
                sink.count += 1

    # The source

    def write(self, end: End, op: EndOp) -> None:
        if self._has_room(end, op):
            self._accept(end, *op.ask.argument)
            op.finish(Done())

    def write_now(self, call: Call, client: int, ref: Ref, value: Value, weight: Weight) -> bool:
        """The usual case, which needs no op: the source is here, free, and has room."""
        end = self._requester.free_end(client, ref)
        if end is None or end.count - end.freed >= (end.channel.capacity or math.inf):
            return False
        self._accept(end, value, weight)
        call.reply({})
        self._accounting.commits.promise(call)
        return True

    def _accept(self, end: End, value: Value, weight: Weight) -> None:
        self._accounting.check_room(weight, "disk")
        channel, number = end.channel, end.count
        end.count += 1
        fields, host = [VALUE, channel.id, number, value], channel.places[SINK].host
        if host == self._me:
            self.place(channel, self._internal.keep(fields, weight))
        else:
            channel.outgoing[number] = self._internal.send(host, fields, weight)

    def _has_room(self, end: End, op: EndOp) -> bool:
        """True if the FIFO is below its capacity. If it seems full, asks the sink to say when it is not."""
        capacity = end.channel.capacity
        while capacity is not None and end.count - end.freed >= capacity:
            if op.inner is None:
                op.inner = InnerCall(partial(self._clock.call_soon, op.on_change))
                sink = Ref(end.channel.id, SINK)
                self._requester.start(op.inner, DAEMON, sink, ROOM, end.count - capacity + 1)
            op.inner.follow(op)
            result = op.inner.result
            if result is None:
                return False
            if isinstance(result, Timeout | Cancelled):
                raise Timeout(f"the channel is at its capacity of {capacity}, and nobody took a value")
            if isinstance(result, PeerdError):
                raise result
            end.freed, op.inner = result["value"], None
        return True

    # Values on their way

    def place(self, channel: Channel, entry: Entry) -> None:
        """Puts a value that is stored here into the sink's buffer, or sends it on to the sink's host."""
        number, host, sink = entry.fields[2], channel.places[SINK].host, channel.ends[SINK]
        is_past = sink is not None and not sink.leaving and number < sink.count and number not in sink.back
        if is_past or number in channel.buffer:
            # Only a store that was restored from a backup repeats a number.
            self._internal.drop(entry)
        elif host != self._me:
            # This may replace an earlier transfer of the same value, which came back before that transfer
            # was acknowledged. The earlier one then finishes by itself.
            channel.outgoing[number] = self._internal.forward(entry, host)
        else:
            channel.buffer[number] = entry
            if sink is not None and sink.current is not None:
                self._queues.serve(sink)

    def delivered(self, channel: Channel, number: int, transfer: Transfer) -> None:
        """A value that this host sent has arrived."""
        if channel.outgoing.get(number) is transfer:
            del channel.outgoing[number]
        source = channel.ends[SOURCE]
        if source is not None and number >= source.covered:
            source.covered = source.count
            self._registry.save(channel)

    def needs(self, fields: Fields) -> bool:
        """True for a value that fills a gap near the head of the buffer, which a full host must let in.

        The values that fill the host come after it, and none of them can be taken first.
        """
        sink = self._registry.end(Ref(fields[1], SINK)) if fields[0] == VALUE else None
        if sink is None or not sink.channel.buffer:
            return False
        buffer, first = sink.channel.buffer, sink.next
        if fields[2] >= first + limits.CHANNEL_GAP_VALUES or all(number <= fields[2] for number in buffer):
            return False
        return (
            sum(buffer[n].weight for n in range(first, fields[2]) if n in buffer) < limits.CHANNEL_GAP_BYTES
        )

    # The sink

    def take(self, end: End, op: EndOp) -> None:
        in_turn = _is_in_turn(end, op.ask.argument)
        if in_turn and end.next in end.channel.buffer and not op.aborted:
            self._hand_out(end, op)
        elif op.aborted and not in_turn:
            raise Timeout("it is not yet known whether the last taker got its value")
        elif op.once and in_turn:
            raise Timeout("no value came in time")

    def take_now(self, call: Call, client: int, ref: Ref) -> bool:
        """The usual case, which needs no op: the sink is here, free, and has a value."""
        end = self._requester.free_end(client, ref)
        if end is None or end.next not in end.channel.buffer:
            return False
        if not _is_in_turn(end, self._requester.last_taken.get((client, ref))):
            return False
        self._requester.note_taken(client, ref, end.next)
        self._give(end, self._remove(end, is_loan=False), call)
        return True

    def _hand_out(self, end: End, op: EndOp) -> None:
        ask, number = op.ask, end.next
        is_loan = ask.who[0] != self._me
        if is_loan and not self._accounting.store.writable:
            raise cannot_move()
        entry = self._remove(end, is_loan)
        op.finish(None)
        if is_loan:
            loan = [LOAN, *entry.fields[1:], self._me, ask.id]
            self._internal.send(ask.who[0], loan, entry.weight, express=True)
        elif not self._requester.finish_take(ask.id, ask.ref, number, partial(self._give, end, entry)):
            self._settled_here(end, entry, False)

    def _give(self, end: End, entry: Entry, call: Call) -> None:
        _reply(call, entry.fields[3], entry.weight, partial(self._settled_here, end, entry))

    def _remove(self, end: End, is_loan: bool) -> Entry:
        """Takes the next value out of the buffer. It is unsettled until the taker is known to have it."""
        number = end.next
        entry = end.channel.buffer.pop(number)
        self._internal.drop(entry)
        must_save = is_loan or bool(end.back) or number >= end.covered
        if end.back:
            del end.back[0]
        else:
            end.count += 1
        end.last = number
        end.lent += is_loan
        end.unwritten += not is_loan
        if must_save:
            end.covered = max(end.covered, end.count)
            most = end.count + limits.SEARCH_SLICE_TUPLES
            while end.covered < most and end.covered in end.channel.buffer:
                end.covered += 1
            self._registry.save(end.channel)
        return entry

    def _settled_here(self, end: End, entry: Entry, written: bool) -> None:
        """A reply to a taker on this host was written, or never will be, and then the value goes back."""
        end.unwritten -= 1
        if end.held and not written:
            self._restore(end, entry.fields[2], entry.fields[3], entry.weight)
        if end.current or end.watchers:
            self._queues.serve(end)

    def _restore(self, end: End, number: int, value: Value, weight: Weight) -> None:
        channel = end.channel
        if number < end.count and number not in channel.buffer:
            bisect.insort(end.back, number)
            channel.buffer[number] = self._internal.keep([VALUE, channel.id, number, value], weight)
        end.last = None
        self._registry.save(channel)

    def room(self, end: End, op: EndOp) -> None:
        """Answers a full FIFO's source once as many values have been taken as it asks for."""
        if end.taken >= op.ask.argument:
            op.finish(Done(end.taken))
        elif op.aborted or (op.once and not (end.unsettled or end.leaving)):
            raise Timeout("nobody took a value")

    # Loans

    def loan_arrived(self, loan: Entry) -> None:
        """A value has come for a taker on this host. It goes back if the taker has gone."""
        _, channel, number, _, _, attempt = loan.fields
        self._internal.drop(loan)
        if not self._requester.finish_take(
            attempt, Ref(channel, SINK), number, partial(self._give_loan, loan)
        ):
            self._return_loan(loan)

    def _give_loan(self, loan: Entry, call: Call) -> None:
        # The receipt is stored before the reply leaves. After a crash nobody knows whether the reply was
        # written, and the value must then count as taken, or it could be taken twice.
        _, channel, _, value, lender, _ = loan.fields
        receipt = self._internal.keep([RECEIPT, channel, lender], limits.CHANNEL_NOTE_BYTES)

        def settled(written: bool) -> None:
            if written:
                self._internal.forward(receipt, lender, express=True)
            else:
                self._internal.drop(receipt)
                self._return_loan(loan)

        _reply(call, value, loan.weight, settled)

    def _return_loan(self, loan: Entry) -> None:
        _, channel, number, value, lender, _ = loan.fields
        self._internal.send(lender, [BACK, channel, number, value], loan.weight, express=True)

    def loan_answered(self, entry: Entry) -> None:
        """Handles a returned value or a receipt. A receipt found after a restart goes on to its lender."""
        fields = entry.fields
        if fields[0] == RECEIPT and fields[2] != self._me:
            self._internal.forward(entry, fields[2], express=True)
            return
        self._internal.drop(entry)
        sink = self._registry.end(Ref(fields[1], SINK))
        if sink is not None and sink.lent:
            sink.lent -= 1
            if fields[0] == BACK:
                self._restore(sink, fields[2], fields[3], entry.weight)
            else:
                self._registry.save(sink.channel)
            self._queues.serve(sink)


def _reply(call: Call, value: Value, weight: Weight, settled: Callable[[bool], None]) -> None:
    """Later calls `settled(True)` if the client got the value, and `settled(False)` if it never will."""
    call.reply({"value": write_later(value, weight)}, partial(settled, False), partial(settled, True))


def _is_in_turn(end: End, had: int | None) -> bool:
    """True if a taker may have the next value now. `had` is the number of the last one that it got.

    While a value may still come back, only the taker who shows that it got that value may have another.
    """
    return not end.unsettled or (had is not None and had == end.last and end.lent < limits.CHANNEL_LOANS)
