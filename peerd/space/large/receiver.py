"""Gathers the pieces of large values. `sender` describes the protocol.

What has arrived of a value is kept for a while after its upload ended early. It is only in memory, and goes
first when room is needed.

A value is decoded and checked in slices before its sender hears that it is whole. So the message that uses
it is handled in one short turn, and keeps its place among the others. If the value outgrows the budget
meanwhile, it is given up, and that message is refused.
"""

from __future__ import annotations

import contextlib
import io
from collections.abc import Callable, Generator
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.long import cbor as long_cbor
from peerd.data.long.runs import check_tuple
from peerd.data.long.source import NoRoom, Tally
from peerd.data.slicing import in_slices
from peerd.data.values import Checked, Value
from peerd.errors import BadRequest, Full, PeerdError, StorageError
from peerd.peer_messages import Handlers
from peerd.ports import Clock, HostId, Message, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import Hosts
from peerd.work import WORK_SLICE_STEPS, Steps, Task, Work

# The sending host, the value's digest, and its size.
_Key = tuple[HostId, bytes, int]

_ACKS = (messages.ACK.name, messages.ACK_WITH.name)


class _Arriving:
    def __init__(self, key: _Key, data: io.BytesIO) -> None:
        self.key = key
        self.size = key[2]
        self.data = data
        self.charged = self.size
        self.reading: Task | None = None
        self.is_read = False
        # What reading gave, and the same value as a tuple and as a list of tuples, if it passes as those.
        self.value: Value = None
        self.tuple: Checked | None = None
        self.tuples: list[Checked] | None = None
        self.fault: str | None = None
        self.no_room: NoRoom | None = None  # if reading was given up

    def read(self, tally: Tally) -> Generator[None, None, None]:
        try:
            self.value = yield from long_cbor.decode(iter([self.data.getvalue()]), tally)
        except PeerdError as error:
            self.fault = error.message
        if type(self.value) is list:
            yield from in_slices(self._check)

    def _check(self) -> None:
        with contextlib.suppress(PeerdError):
            self.tuple = check_tuple(self.value, False)
        if len(self.value) <= limits.ACK_OUT_TUPLES and all(type(item) is list for item in self.value):
            with contextlib.suppress(PeerdError):
                self.tuples = [check_tuple(item, False) for item in self.value]


def _reset(host: HostId, error: NoRoom) -> None:
    raise error


class LargeReceiver:
    """`receive` handles a message once its value is in place, and `refuse` one whose value had no room."""

    def __init__(
        self,
        hosts: Hosts,
        accounting: Accounting,
        clock: Clock,
        work: Work,
        receive: Callable[[HostId, Message], None],
        refuse: Callable[[HostId, NoRoom], None] = _reset,
    ) -> None:
        self._hosts = hosts
        self._accounting = accounting
        self._memory = accounting.budget.links
        self._clock = clock
        self._work = work
        self._receive = receive
        self._refuse = refuse
        # By upload. Each is charged its whole size, so it cannot run out of room halfway.
        self._arriving: dict[HostId, dict[int, _Arriving]] = {}
        # The starts of values that nobody is sending now, oldest first. Each is charged what it holds.
        self._kept: dict[_Key, tuple[io.BytesIO, Timer]] = {}
        self._kept_bytes = 0
        # Those that are decoded, or being so, each with what ends when it goes.
        self._decoded: dict[_Arriving, Task] = {}
        self._in_use: _Arriving | None = None
        accounting.free_spare = self._free
        self.handlers: Handlers = {
            messages.LARGE: self._offered,
            messages.LARGE_PIECE: self._piece,
            messages.LARGE_USE: self._use,
            messages.LARGE_DROP: self._drop,
        }

    def __len__(self) -> int:
        return sum(map(len, self._arriving.values())) + len(self._kept)

    def down(self, host: HostId) -> None:
        for id in list(self._arriving.get(host, ())):
            self._drop(host, id)

    def expect_again(self) -> None:
        """The message that is being handled was turned down, so any large value in it will come again."""
        if self._in_use is not None:
            self._keep(self._in_use)
            self._in_use = None

    def _offered(self, host: HostId, id: int, digest: bytes, size: int, needs: list[Any] | None) -> None:
        if id in self._arriving.get(host, ()) or not 0 < size <= limits.PEER_MESSAGE_BYTES:
            raise BadRequest("an upload must be new, and fit into a message")
        key = host, digest, size
        arriving = _Arriving(key, self._take_kept(key))
        try:
            self._make_room(host, size, needs)
        except (Full, StorageError) as error:
            self._keep(arriving)
            self._hosts.send(host, messages.LARGE_DECLINED(id, [error.code, error.message]))
            return
        self._memory.charge(size)
        self._arriving.setdefault(host, {})[id] = arriving
        self._hosts.send(host, messages.LARGE_FROM(id, arriving.data.tell()))
        self._read_if_whole(host, id, arriving)

    def _make_room(self, host: HostId, size: int, needs: list[Any] | None) -> None:
        if len(self._arriving.get(host, ())) >= limits.HOST_ARRIVALS:
            raise Full("too many large values are arriving at once")
        if needs is not None:
            self._accounting.check_room(*needs)
        while self._kept and not self._memory.fits(size):
            self._take_kept(next(iter(self._kept)))
        # One value always gets in, or two full hosts could wait for each other.
        if self._arriving and not self._memory.admits(size):
            raise self._memory.full(size)

    def _free(self, size: int) -> bool:
        """Drops no start in vain, since what is refused comes again and again."""
        memory = self._memory
        if size > min(self._kept_bytes, memory.used - memory.reserve):
            return False
        most = self._kept_bytes - size
        while self._kept_bytes > most:
            self._take_kept(next(iter(self._kept)))
        return True

    def _piece(self, host: HostId, id: int, data: bytes) -> None:
        # `large.drop` travels in another flow, and can overtake the last pieces.
        arriving = self._arriving.get(host, {}).get(id)
        if arriving is not None:
            if not 0 < len(data) <= arriving.size - arriving.data.tell():
                raise BadRequest("a piece does not fit its value")
            arriving.data.write(data)
            self._read_if_whole(host, id, arriving)

    def _read_if_whole(self, host: HostId, id: int, arriving: _Arriving) -> None:
        if arriving.data.tell() == arriving.size:
            arriving.reading = self._work.start_later(self._read(host, id, arriving))

    def _read(self, host: HostId, id: int, arriving: _Arriving) -> Steps:
        # A value can take a hundred times its size. So they are read one by one, and only one may overshoot.
        while self._decoded:
            last = next(reversed(self._decoded))
            if last.is_read and self._memory.fits(arriving.size):
                break
            yield self._decoded[last] if last.is_read else last.reading
        self._decoded[arriving] = Task(iter(()))
        tally, budget = Tally(), self._memory.budget
        steps = arriving.read(tally)
        for _ in steps:
            self._charge(arriving, arriving.size + tally.memory)
            if tally.has_outgrown(budget.shared - arriving.size - budget.quotas.bytes):
                steps.close()
                arriving.no_room = NoRoom(budget.tuples.full(tally.memory).message, None, tally.memory)
                arriving.value, tally.memory = None, 0
                break
            if self._work.spend(WORK_SLICE_STEPS // 2):
                yield None
        self._charge(arriving, arriving.size + tally.memory)
        arriving.is_read = True
        self._hosts.send(host, messages.LARGE_WHOLE(id))

    def _charge(self, arriving: _Arriving, total: int) -> None:
        if total < arriving.charged:
            self._memory.release(arriving.charged - total)
        else:
            self._memory.charge(total - arriving.charged)
        arriving.charged = total

    def _use(self, host: HostId, id: int, path: list[int], message: Any) -> None:
        arriving = self._arriving.get(host, {}).get(id)
        if arriving is None or not arriving.is_read or self._in_use is not None:
            raise BadRequest("a message names a value that has not arrived")
        place = _list_at(message, path)
        if arriving.fault is not None:
            raise BadRequest(arriving.fault)
        if arriving.no_room is not None:
            self._drop(host, id)
            self._refuse(host, NoRoom(arriving.no_room.message, message, arriving.no_room.memory))
            return
        self._in_use = self._end(host, id)
        checked = arriving.tuples if message[0] in _ACKS else arriving.tuple
        place[path[-1]] = checked or arriving.value
        try:
            self._receive(host, message)
        finally:
            self._in_use = None

    def _drop(self, host: HostId, id: int) -> None:
        if id in self._arriving.get(host, ()):
            self._keep(self._end(host, id))

    def _end(self, host: HostId, id: int) -> _Arriving:
        arriving = self._arriving[host].pop(id)
        if not self._arriving[host]:
            del self._arriving[host]
        self._work.end(arriving.reading)
        self._work.end(self._decoded.pop(arriving, None))
        self._memory.release(arriving.charged)
        return arriving

    def _keep(self, arriving: _Arriving) -> None:
        key = arriving.key
        data = max(arriving.data, self._take_kept(key), key=io.BytesIO.tell)
        if data.tell():
            self._kept[key] = (
                data,
                self._clock.call_later(limits.UPLOAD_KEEP_SECONDS, partial(self._take_kept, key)),
            )
            self._kept_bytes += data.tell()
            self._memory.charge(data.tell())
        while self._kept_bytes > limits.UPLOAD_KEEP_BYTES or len(self._kept) > limits.UPLOAD_KEEP_VALUES:
            self._take_kept(next(iter(self._kept)))

    def _take_kept(self, key: _Key) -> io.BytesIO:
        if key not in self._kept:
            return io.BytesIO()
        data, timer = self._kept.pop(key)
        timer.cancel()
        self._kept_bytes -= data.tell()
        self._memory.release(data.tell())
        return data


def _list_at(message: Any, path: list[int]) -> list[Any]:
    """The list that the last index of `path` points into."""
    for depth, index in enumerate(path, 1):
        if type(message) is not list or index >= len(message):
            break
        if depth == len(path):
            return message
        message = message[index]
    raise BadRequest("a message has no place for its value")
