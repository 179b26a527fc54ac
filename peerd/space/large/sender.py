"""Sends a large value ahead of the message that it belongs to. `receiver` is the other half.

    sender                                      receiver
    large(digest, size)     ------------>       finds room, and what it has of a value with that digest
                            <------------       large.from(offset), or large.declined
    large.piece, ...        ------------>
                            <------------       large.whole
    large.use(message)      ------------>       handles the message, with the value in its place

Until the last step nothing has happened, so an upload can be dropped at any moment. A value is known by its
digest, so whoever sends it again, after a lost link or for a later request, goes on from the same offset.
"""

from __future__ import annotations

import hashlib
from collections import deque
from collections.abc import Hashable
from enum import StrEnum, auto
from functools import partial
from typing import Any

from peerd import limits
from peerd.data.long import cbor as long_cbor
from peerd.data.long.runs import Piece
from peerd.data.values import Value
from peerd.data.weights import Weight
from peerd.errors import BadRequest
from peerd.peer_messages import Handlers
from peerd.ports import Action, Clock, HostId, Message, Timer
from peerd.space import messages
from peerd.space.accounting import Accounting
from peerd.space.hosts import PIECES, Hosts
from peerd.states import Transitions
from peerd.work import WORK_SLICE_STEPS, Steps, Task, Work


class Step(StrEnum):
    WAITING = auto()  # for its turn, and not yet encoded
    HASHING = auto()
    OFFERED = auto()
    DECLINED = auto()  # it is offered again after a pause
    SENDING = auto()
    WHOLE = auto()  # the receiver has all of it
    OVER = auto()


_STEPS = Transitions(
    {
        Step.WAITING: (Step.HASHING, Step.OFFERED, Step.OVER),
        Step.HASHING: (Step.OFFERED, Step.OVER),
        Step.OFFERED: (Step.DECLINED, Step.SENDING, Step.OVER),
        Step.DECLINED: (Step.WAITING, Step.OVER),
        Step.SENDING: (Step.WHOLE, Step.OVER),
        Step.WHOLE: (Step.OVER,),
        Step.OVER: (),
    }
)


class Upload:
    """One value on its way to one host, in one period of the stream."""

    def __init__(self, id: int, host: HostId, value: Value, needs: list[Value] | None, then: Action) -> None:
        self.id = id
        self.host = host
        self.value = value
        self.needs = needs
        self.then: Action | None = then
        self.step = Step.WAITING
        self.parts: deque[Piece] = deque()  # its CBOR. Long bytes are views, and take no memory of their own.
        self.encoding: Task | None = None
        self.is_ready = False  # its parts begin at `offset`
        self.charged = 0
        self.digest = b""
        self.size = 0
        # Where the receiver said to start, and how far the sending has come, and when it last came further.
        self.start = self.offset = 0
        self.advanced_at = 0.0
        self.refusal: str | None = None
        self.pause = limits.TRANSFER_RETRY_SECONDS
        self.timer: Timer | None = None

    def enter(self, step: Step) -> None:
        self.step = _STEPS.step(self.step, step)

    def let_go(self) -> None:
        self.value = self.then = None
        if self.timer is not None:
            self.timer.cancel()

    def take(self, size: int) -> list[Piece]:
        """Removes the first bytes of its parts."""
        taken: list[Piece] = []
        while self.parts and size:
            part = memoryview(self.parts.popleft())
            if len(part) > size:
                self.parts.appendleft(part[size:])
            taken.append(part[:size])
            size -= len(taken[-1])
        return taken


class LargeSender:
    def __init__(self, hosts: Hosts, accounting: Accounting, clock: Clock, work: Work) -> None:
        self._work = work
        self._hosts = hosts
        self._accounting = accounting
        self._memory = accounting.budget.links
        self._clock = clock
        self._uploads: dict[HostId, dict[int, Upload]] = {}
        # Those that wait for a turn, and for each host the few that are encoded.
        self._waiting: dict[HostId, dict[Upload, None]] = {}
        self._active: dict[HostId, list[Upload]] = {}
        self._hashing: Upload | None = None
        # The uploads of `answer`, by host and key.
        self._answers: dict[tuple[HostId, Hashable], Upload] = {}
        self.handlers: Handlers = {
            messages.LARGE_FROM: self._from,
            messages.LARGE_DECLINED: self._declined,
            messages.LARGE_WHOLE: self._whole,
        }

    def __len__(self) -> int:
        return sum(map(len, self._uploads.values()))

    def is_large(self, host: HostId, weight: Weight) -> bool:
        """True for what would take the route more than about a second, if the host knows uploads."""
        hosts = self._hosts
        return weight > limits.FLOW_SMALL_BYTES and hosts.speaks(host, 2) and weight > hosts.soon_bytes(host)

    def answer(
        self, host: HostId, key: Hashable, message: Message, path: list[int], weight: Weight, flow: str
    ) -> None:
        """Sends a message that has a value of this weight at `path`. It replaces any under the same key."""
        self.take_back(host, key)
        if not self.is_large(host, weight):
            self._hosts.send_in(flow, host, message, key=key)
            return
        place: Any = message
        for index in path[:-1]:
            place = place[index]
        value, place[path[-1]] = place[path[-1]], None
        self._answers[host, key] = self.start(
            host, value, lambda: self.use(self._answers.pop((host, key)), message, path, flow)
        )

    def take_back(self, host: HostId, key: Hashable) -> None:
        """Nobody waits for this answer, so what has not left of it must not take up the link."""
        self._hosts.discard(host, key)
        if (host, key) in self._answers:
            self.drop(self._answers.pop((host, key)))

    def start(self, host: HostId, value: Value, then: Action, needs: list[Value] | None = None) -> Upload:
        """Calls `then` in a later turn, once the value is there, unless it is dropped or the host goes down.

        `needs` is the weight and `keep` of a tuple that the receiver's space must have room for.
        """
        upload = Upload(self._accounting.new_id(), host, value, needs, then)
        self._uploads.setdefault(host, {})[upload.id] = upload
        self._wait(upload)
        return upload

    def use(self, upload: Upload, message: Message, path: list[int], flow: str | None = None) -> None:
        """Sends a message that has null at `path`, where the receiver puts the value."""
        assert upload.step is Step.WHOLE
        self._end(upload)
        self._hosts.send_in(flow, upload.host, messages.LARGE_USE(upload.id, path, message))

    def drop(self, upload: Upload) -> None:
        if upload.step is not Step.OVER:
            if upload.step in (Step.OFFERED, Step.SENDING, Step.WHOLE):
                self._hosts.send(upload.host, messages.LARGE_DROP(upload.id))
            self._end(upload)

    def down(self, host: HostId) -> None:
        self._answers = {key: upload for key, upload in self._answers.items() if key[0] != host}
        self._waiting.pop(host, None)
        uploads = list(self._uploads.pop(host, {}).values())
        for upload in uploads:
            upload.step = Step.OVER  # which every step may lead to
        for upload in list(self._active.get(host, ())):
            self._end_turn(upload)
        self._work.for_each(uploads, Upload.let_go)

    def drained(self, host: HostId) -> None:
        self._send_pieces(host)

    # Turns

    def _wait(self, upload: Upload) -> None:
        if upload.host not in self._waiting:
            self._clock.call_soon(self._begin_next)
        self._waiting.setdefault(upload.host, {})[upload] = None

    def _begin_next(self) -> None:
        """Encodes one value at a time, while there is memory for it."""
        if self._hashing is not None or (self._active and not self._memory.admits(1)):
            return
        for host, waiting in self._waiting.items():
            if len(self._active.get(host, ())) < limits.HOST_UPLOADS:
                upload = next(iter(waiting))
                self._unwait(upload)
                self._begin(upload)
                self._clock.call_soon(self._begin_next)
                return

    def _unwait(self, upload: Upload) -> None:
        waiting = self._waiting.pop(upload.host)
        del waiting[upload]
        if waiting:
            self._waiting[upload.host] = waiting

    def _begin(self, upload: Upload) -> None:
        self._active.setdefault(upload.host, []).append(upload)
        upload.advanced_at = self._clock.now()
        if upload.digest:
            self._offer(upload)
        else:
            upload.enter(Step.HASHING)
            self._hashing = upload
            upload.encoding = self._work.start_later(self._hash(upload))

    def _encode(self, upload: Upload) -> Steps:
        for part in long_cbor.pieces(upload.value):
            if part:
                upload.parts.append(part)
            size = len(part) if type(part) is bytes else 0
            upload.charged += size
            self._memory.charge(size)
            # Even a short part may be a thousand values.
            if self._work.spend(WORK_SLICE_STEPS // 2):
                yield None

    def _hash(self, upload: Upload) -> Steps:
        yield from self._encode(upload)
        hashed, step = hashlib.sha256(), limits.UPLOAD_SLICE_BYTES
        for part in upload.parts:
            for start in range(0, len(part), step):
                piece = memoryview(part)[start : start + step]
                hashed.update(piece)
                if self._work.spend(len(piece) >> 4):
                    yield None
        upload.digest, upload.size = hashed.digest(), sum(map(len, upload.parts))
        self._hashing = None
        self._offer(upload)
        self._clock.call_soon(self._begin_next)

    def _offer(self, upload: Upload) -> None:
        upload.enter(Step.OFFERED)
        self._hosts.send(upload.host, messages.LARGE(upload.id, upload.digest, upload.size, upload.needs))

    def _end_turn(self, upload: Upload) -> None:
        active = self._active.get(upload.host, [])
        if upload in active:
            active.remove(upload)
            if not active:
                del self._active[upload.host]
            self._memory.release(upload.charged)
            self._work.end(upload.encoding)
            upload.parts, upload.charged = deque(), 0
            if self._hashing is upload:
                self._hashing = None
            if self._waiting:
                self._clock.call_soon(self._begin_next)

    def _end(self, upload: Upload) -> None:
        if upload.step is Step.WAITING:
            self._unwait(upload)
        upload.enter(Step.OVER)
        upload.let_go()
        self._end_turn(upload)
        del self._uploads[upload.host][upload.id]
        if not self._uploads[upload.host]:
            del self._uploads[upload.host]

    # Answers

    def _find(self, host: HostId, id: int, step: Step) -> Upload | None:
        upload = self._uploads.get(host, {}).get(id)
        return upload if upload is not None and upload.step is step else None

    def _declined(self, host: HostId, id: int, refusal: list[str]) -> None:
        if upload := self._find(host, id, Step.OFFERED):
            upload.enter(Step.DECLINED)
            upload.refusal = refusal[1]
            self._end_turn(upload)
            upload.timer = self._clock.call_later(upload.pause, partial(self._retry, upload))
            upload.pause = min(2 * upload.pause, limits.TRANSFER_RETRY_MOST_SECONDS)

    def _retry(self, upload: Upload) -> None:
        if upload.step is Step.DECLINED:
            upload.enter(Step.WAITING)
            self._wait(upload)

    def _from(self, host: HostId, id: int, offset: int) -> None:
        if upload := self._find(host, id, Step.OFFERED):
            if offset > upload.size:
                raise BadRequest("a host has more of a value than there is")
            upload.enter(Step.SENDING)
            upload.start = upload.offset = offset
            upload.refusal = None
            if offset < upload.size:
                upload.encoding = self._work.start(self._begin_sending(upload))

    def _begin_sending(self, upload: Upload) -> Steps:
        if not upload.parts:
            yield from self._encode(upload)
        upload.take(upload.offset)
        upload.is_ready = True
        self._send_pieces(upload.host)

    def _send_pieces(self, host: HostId) -> None:
        """The uploads to one host take turns, so a smaller one is not kept behind a larger."""
        active = self._active.get(host, [])
        while not self._hosts.congested(host, PIECES):
            upload = next((it for it in active if it.is_ready and it.parts), None)
            if upload is None:
                return
            active.remove(upload)
            active.append(upload)
            most = min(self._hosts.streams.window(host) // 2, limits.STREAM_CONGESTED_BYTES)
            piece = b"".join(upload.take(most))
            upload.offset += len(piece)
            upload.advanced_at = self._clock.now()
            self._hosts.send_in(PIECES, host, messages.LARGE_PIECE(upload.id, piece))

    def _whole(self, host: HostId, id: int) -> None:
        if upload := self._find(host, id, Step.SENDING):
            upload.enter(Step.WHOLE)
            self._end_turn(upload)
            assert upload.then is not None
            upload.then()
