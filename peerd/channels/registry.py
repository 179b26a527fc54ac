"""What this host knows of channels: the ends that it holds, and where the others are.

A place is a host and the number of moves that took the end there. It is told to others only once the end is
durable there. So the host that a place names either holds the end, or knows a later place, or has destroyed
the channel. A search that goes from place to place therefore cannot loop.

A host stores a record of each channel that it made or has held an end of, until that is destroyed:
`[name, capacity, hosts, places, ends]`, where an end is null or `[count, covered, back, lent, leaving]`.
"""

from __future__ import annotations

from collections.abc import Iterator

from peerd import limits
from peerd.channels.end_op import EndOp, Place, Who
from peerd.channels.naming import Ref, maker_of
from peerd.data import cbor
from peerd.ports import HostId
from peerd.space.entry import Entry
from peerd.space.transfer.transfer import Transfer
from peerd.store.port import Store

_KIND = "channel"


class End:
    """An end that this host holds."""

    def __init__(self, channel: Channel, side: int) -> None:
        self.channel = channel
        self.ref = Ref(channel.id, side)
        self.leaving = False  # it is in the outbox, and serves nobody
        self.connected: Who | None = None
        self.current: EndOp | None = None
        self.waiting: list[EndOp] = []
        self.watchers: list[EndOp] = []  # the source's requests to be told of room
        self.serving = self.changed = False  # see `EndQueues.serve`
        # The rest is a FIFO's. Values are numbered from 0.
        self.count = 0  # how many were written, or how many were handed to takers
        self.covered = 0  # the stored record accounts for the values below this: see `Fifo.recover`
        self.back: list[int] = []  # those handed out that have come back
        self.lent = 0  # those with another host that has yet to say what became of them
        self.unwritten = 0  # those in replies that this host has yet to write
        self.last: int | None = None  # the latest handed out, unless any came back since
        self.freed = 0  # at the source: how many are known to be taken

    @property
    def held(self) -> bool:
        return self.channel.ends[self.ref.side] is self

    @property
    def next(self) -> int:
        return self.back[0] if self.back else self.count

    @property
    def unsettled(self) -> int:
        """How many values were handed out and may yet come back."""
        return self.lent + self.unwritten

    @property
    def taken(self) -> int:
        return self.count - len(self.back) - self.unsettled


class Channel:
    """This host's record of a channel. `places` and `ends` are by side, and an end elsewhere is None."""

    def __init__(self, id: str, name: str | None, capacity: int | None) -> None:
        self.id = id
        self.name = name
        self.capacity = capacity
        self.hosts = [maker_of(id)]  # those that may have a record of it
        self.places = [Place(maker_of(id), 0)] * 2
        self.ends: list[End | None] = [None, None]
        # A FIFO's values on this host, by number: at rest, and on their way to the sink.
        self.buffer: dict[int, Entry] = {}
        self.outgoing: dict[int, Transfer] = {}

    def involve(self, host: HostId) -> None:
        if host not in self.hosts:
            self.hosts.append(host)


class Registry:
    """The stored records of channels, and a bounded cache of places for channels that have none here."""

    def __init__(self, me: HostId, store: Store) -> None:
        self._me = me
        self._store = store
        self.channels = {id: self._read(id, record) for id, record in store.records(_KIND)}
        self._heard: dict[Ref, Place] = {}

    def _read(self, id: str, record: bytes) -> Channel:
        name, capacity, hosts, places, ends = cbor.decode_trusted(record)
        channel = Channel(id, name, capacity)
        channel.hosts, channel.places = hosts, [Place(*place) for place in places]
        for side, state in enumerate(ends):
            if state is not None:
                end = channel.ends[side] = End(channel, side)
                end.count, end.covered, end.back, end.lent, end.leaving = state
                if channel.places[side].host != self._me and not end.leaving:
                    # After `--reset-identity` the end has, to others, moved to a new host.
                    channel.places[side] = Place(self._me, channel.places[side].moves + 1)
        return channel

    def save(self, channel: Channel) -> None:
        ends = [end and [end.count, end.covered, end.back, end.lent, end.leaving] for end in channel.ends]
        places = [list(place) for place in channel.places]
        record = [channel.name, channel.capacity, channel.hosts, places, ends]
        self._store.set_record(_KIND, channel.id, cbor.encode(record))

    def add(self, channel: Channel) -> None:
        self.channels[channel.id] = channel
        channel.places = [self._heard.pop(Ref(channel.id, side), channel.places[side]) for side in (0, 1)]

    def remove(self, channel: Channel) -> None:
        del self.channels[channel.id]
        channel.ends = [None, None]
        self._store.set_record(_KIND, channel.id, None)

    def end(self, ref: Ref) -> End | None:
        channel = self.channels.get(ref.channel)
        return None if channel is None else channel.ends[ref.side]

    def held(self) -> Iterator[End]:
        return iter([end for channel in self.channels.values() for end in channel.ends if end is not None])

    def place(self, ref: Ref) -> Place:
        channel = self.channels.get(ref.channel)
        if channel is not None:
            return channel.places[ref.side]
        return self._heard.get(ref) or Place(maker_of(ref.channel), 0)

    def hear(self, ref: Ref, place: Place) -> None:
        """Notes a place of a channel that has no record here."""
        self._heard[ref] = place
        if len(self._heard) > limits.CHANNEL_PLACES:
            del self._heard[next(iter(self._heard))]

    def forget_channel(self, id: str) -> None:
        for side in (0, 1):
            self._heard.pop(Ref(id, side), None)

    def forget_host(self, host: HostId) -> None:
        """Drops the cached places on a host that went down. It says again what it holds when it is back."""
        self._heard = {ref: place for ref, place in self._heard.items() if place.host != host}
