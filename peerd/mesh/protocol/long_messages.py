"""Encodes, decodes and checks the messages that would hold the loop if that were done at once.

Order is kept. Later messages of a flow wait behind one that is being encoded, and a stream delivers nothing
while one of its messages is read. They are read one at a time, since one can take a hundred times its length.
One that outgrows the budget is given up, and its service gets `NoRoom` in its place.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from functools import partial
from typing import TypeVar

from peerd import limits
from peerd.budget import Account
from peerd.data import cbor
from peerd.data.long import cbor as long_cbor
from peerd.data.long.runs import has_many_values
from peerd.data.long.source import NoRoom, Tally
from peerd.data.slicing import in_slices
from peerd.data.values import Value
from peerd.errors import BadRequest, PeerdError
from peerd.mesh.protocol.flows import Incoming
from peerd.mesh.protocol.stream import Stream
from peerd.peer_messages import MessageSet
from peerd.ports import Clock, Message
from peerd.work import SEND_STEPS, Steps, Task, Work

_Result = TypeVar("_Result")


def not_a_message() -> BadRequest:
    return BadRequest("a message between hosts is a list that starts with its kind")


def decode_if_quick(service: str, body: bytes) -> Message | None:
    """A message of some length, unless it has to be read in slices."""
    if len(body) > limits.VALUE_MANY_BYTES:
        return None
    # A shorter one is quick to decode whatever it holds, and counting first would cost more.
    if len(body) > limits.VALUE_SHORT_BYTES and not cbor.has_at_most(body, limits.VALUE_MANY_VALUES):
        return None
    message = cbor.decode(body, limits.PEER_MESSAGE_VALUES)
    if type(message) is not list or not message:
        raise not_a_message()
    declared = MessageSet.by_service.get(service)
    is_quick = not has_many_values(message) and (declared is None or declared.is_quick(message))
    return message if is_quick else None


class LongMessages:
    def __init__(self, clock: Clock, memory: Account, recount: Callable[[Stream], None]) -> None:
        self._memory = memory
        self._recount = recount
        self._work = Work(clock)
        self._last_read: Task | None = None
        self._last_write: Task | None = None

    def write(self, stream: Stream, flow_name: str, message: Message, then: Callable[[bytes], None]) -> None:
        """Calls `then` with the encoding in a later turn, unless the stream's period ends first."""
        outgoing = stream.outgoing
        flow = outgoing.flow(flow_name)
        # A short message may change once it is sent.
        body = None if has_many_values(message) else cbor.encode(message)

        def steps() -> Steps:
            yield None
            if stream.outgoing is outgoing:
                encoded = body or (yield from self._work.drive(long_cbor.encode(message)))
                self._work.spend(SEND_STEPS)
                if stream.outgoing is outgoing:
                    outgoing.unencoded -= 1
                    flow.unencoded -= 1
                    then(encoded)

        outgoing.unencoded += 1
        flow.unencoded += 1
        self._last_write = self._work.start(steps(), (self._last_write,))

    def read(
        self, stream: Stream, service: str, body: bytes, then: Callable[[Message | PeerdError], None]
    ) -> None:
        """Calls `then` with the checked message in a later turn, unless the stream's period ends first."""
        incoming = stream.incoming
        incoming.reading = len(body)

        def steps() -> Steps:
            yield None
            outcome: Message | PeerdError
            try:
                outcome = yield from self._read(stream, incoming, service, body)
            except PeerdError as error:
                # Its traceback holds the values.
                error.__traceback__ = error.__context__ = error.__cause__ = None
                outcome = error
            yield None
            if stream.incoming is incoming:
                # Its memory must not count against its own tuple.
                incoming.reading = 0
                self._recount(stream)
                then(outcome)

        self._last_read = self._work.start(steps(), (self._last_read,))

    def _read(
        self, stream: Stream, incoming: Incoming, service: str, body: bytes
    ) -> Generator[None, None, Message]:
        tally = Tally(limits.PEER_MESSAGE_VALUES)
        decoding = long_cbor.decode(iter([body]), tally)
        message = yield from self._work.drive(
            self._charged(stream, incoming, len(body), tally, decoding, None)
        )
        if type(message) is not list or not message:
            raise not_a_message()
        if service not in MessageSet.by_service:
            return message
        check = in_slices(partial(_check, MessageSet.by_service[service], message, tally))
        return (
            yield from self._work.drive(self._charged(stream, incoming, len(body), tally, check, message))
        )

    def _charged(
        self,
        stream: Stream,
        incoming: Incoming,
        length: int,
        tally: Tally,
        steps: Generator[None, None, _Result],
        message: Value,
    ) -> Generator[None, None, _Result]:
        """Charges what the steps decode, and gives them up if there is no room or the period ends."""
        budget = self._memory.budget
        while stream.incoming is incoming:
            try:
                next(steps)
            except StopIteration as end:
                result: _Result = end.value
                return result
            finally:
                incoming.reading = length + tally.memory
                self._recount(stream)
            if tally.has_outgrown(budget.shared - length - budget.quotas.bytes):
                steps.close()
                raise NoRoom(budget.tuples.full(tally.memory).message, message or tally.start(), tally.memory)
            yield
        steps.close()
        raise not_a_message()


def _check(declared: MessageSet, message: Message, tally: Tally) -> Message:
    """A field may be CBOR in its turn, as a pattern is."""
    token = long_cbor.paced_tally.set(tally)
    try:
        return declared.check(message)
    finally:
        long_cbor.paced_tally.reset(token)
