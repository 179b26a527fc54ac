"""Plain messages between two hosts that cannot link: one that is pairing, or one that missed a new token.

An exchange begins with `EXCHANGE_MARK`, which neither TLS nor HTTP does. Then the two sides take turns, each
with one message of CBOR after four bytes of length. Anyone may be at the other end, so until it has proved
something it gets few bytes and little time.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from peerd import limits
from peerd.budget import Account
from peerd.data import cbor
from peerd.errors import BadRequest, PeerdError, Unreachable
from peerd.mesh.members import messages
from peerd.mesh.members.port import Carriers
from peerd.mesh.members.revocation import Revocation
from peerd.mesh.members.routine import Steps, Wait
from peerd.mesh.transports import EXCHANGE_MARK, Carrier
from peerd.peer_messages import Kind
from peerd.ports import Clock, Message, entry_point

# The most that any message holds: a `have`.
_MOST_VALUES = limits.FORMER_TOKENS + limits.HELD_REVOCATIONS + 8
LONGEST_BYTES = limits.REVOCATION_BYTES + limits.KIB


class Exchange:
    """The `CarrierReader` of one exchange."""

    def __init__(self, carrier: Carrier, owner: Exchanges) -> None:
        self.remote = carrier.remote
        self.clock = owner.clock
        self.is_pairing = False  # a code has been spent on it
        self.most_bytes = limits.EXCHANGE_STRANGER_BYTES
        self._carrier = carrier
        self._owner = owner
        self._buffer = bytearray()
        self._ended: PeerdError | None = None
        self._awaited: tuple[tuple[Kind, ...], Callable[[Any], None]] | None = None
        self._deadline = self.clock.call_later(limits.HANDSHAKE_SECONDS, self._expire)

    def extend(self, most_bytes: int = 0) -> None:
        """Gives the other side more time, and if it has proved that it belongs here, longer messages."""
        self.most_bytes = max(self.most_bytes, most_bytes)
        self._deadline.cancel()
        if self._ended is None:
            self._deadline = self.clock.call_later(limits.EXCHANGE_SECONDS, self._expire)

    def send(self, message: Message) -> None:
        # It has taken its turn without reading the last message.
        if self._carrier.congested:
            self.close()
        if self._ended is None:
            body = cbor.encode(message)
            self._carrier.write(len(body).to_bytes(4) + body)

    def receive(self, *kinds: Kind) -> Wait:
        """Gives the next message, checked, if it is of one of these kinds."""

        def wait(resume: Callable[[Any], None]) -> None:
            self._awaited = kinds, resume
            self.clock.call_soon(self._deliver)

        return wait

    def get(self, digest: bytes) -> Steps:
        self.send(messages.PLAIN_GET(digest))
        return (yield self.receive(messages.PLAIN_REVOCATION))[1]

    def serve(self, held: Mapping[bytes, Revocation]) -> Steps:
        """Answers each `get` until `done`."""
        for _ in range(len(held) + 1):
            kind, *asked = yield self.receive(messages.PLAIN_GET, messages.DONE)
            if kind == messages.DONE.name:
                return
            if asked[0] not in held:
                break
            self.send(messages.PLAIN_REVOCATION(held[asked[0]].data))
        raise BadRequest("the other host asked for more than it was offered")

    def close(self, error: PeerdError | None = None) -> None:
        """A message that has come whole is still delivered."""
        if self._ended is None:
            self._ended = error or Unreachable("the other host hung up")
            self._deadline.cancel()
            self._carrier.close()
            self._owner.ended(self, len(self._buffer))
            self.clock.call_soon(self._deliver)

    def _expire(self) -> None:
        self.close(Unreachable("the other host did not answer in time"))

    @entry_point
    def received(self, data: bytes | memoryview) -> None:
        if self._ended is not None:
            return
        if len(self._buffer) + len(data) > self.most_bytes:
            self.close(BadRequest("the other host sent too much"))
        else:
            self._buffer += data
            self._owner.memory.charge(len(data))
            self._deliver()

    def drained(self) -> None:
        """Nothing is sent before the answer to the last message."""

    @entry_point
    def closed(self) -> None:
        self.close()

    def _deliver(self) -> None:
        end = 4 + int.from_bytes(self._buffer[:4])
        is_whole = len(self._buffer) >= end
        if self._awaited is None or not (is_whole or self._ended):
            return
        (kinds, resume), self._awaited = self._awaited, None
        resume(self._read(kinds, end) if is_whole else self._ended)

    def _read(self, kinds: tuple[Kind, ...], end: int) -> Message | PeerdError:
        body = bytes(self._buffer[4:end])
        del self._buffer[:end]
        if self._ended is None:
            self._owner.memory.release(end)
        try:
            message = list(messages.PLAIN.check(cbor.decode(body, _MOST_VALUES)))
        except PeerdError as error:
            return error
        is_expected = any(message[0] == kind.name for kind in kinds)
        return message if is_expected else BadRequest("the other host spoke out of turn")


class Exchanges:
    """All that are open."""

    def __init__(self, carriers: Carriers, clock: Clock, memory: Account) -> None:
        self.clock = clock
        self.memory = memory
        self._carriers = carriers
        self._accepted: dict[Exchange, None] = {}  # oldest first
        self._dialled: dict[Exchange, None] = {}

    def __len__(self) -> int:
        return len(self._accepted) + len(self._dialled)

    def accept(self, carrier: Carrier, first: bytes) -> Exchange:
        others = [each for each in self._accepted if not each.is_pairing]
        if len(others) >= limits.EXCHANGE_CONNECTIONS:
            # As with handshakes: the busiest source loses its oldest, so that it cannot keep others out.
            load = Counter(each.remote for each in others)
            max(others, key=lambda each: load[each.remote]).close()
        exchange = Exchange(carrier, self)
        self._accepted[exchange] = None
        carrier.start(exchange)
        exchange.received(first[len(EXCHANGE_MARK) :])
        return exchange

    def dial(self, address: str, is_wanted: Callable[[], bool]) -> Steps:
        carrier = yield partial(self._carriers.connect, address)
        if not is_wanted():
            carrier.close()
            raise Unreachable("the connection is no longer needed")
        exchange = Exchange(carrier, self)
        self._dialled[exchange] = None
        carrier.start(exchange)
        carrier.write(EXCHANGE_MARK)
        return exchange

    def ended(self, exchange: Exchange, buffered: int) -> None:
        self._accepted.pop(exchange, None)
        self._dialled.pop(exchange, None)
        self.memory.release(buffered)

    def close_all(self, but: Exchange | None = None) -> None:
        for exchange in [*self._accepted, *self._dialled]:
            if exchange is not but:
                exchange.close()
