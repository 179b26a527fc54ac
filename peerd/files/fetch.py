"""The fetch of one file: from one source at a time, in order, going on from whatever is on the disk.

    asker                                   source
    ask (unless a source is known) ------>
                                   <------  have | lack
    get(offset, check, limit)      ------>
                                   <------  data, data, ...
    check and write; more(limit)   ------>
    sync, and give it its name

A bad piece is asked for again. A source whose checks are false but fit its bytes is found out at the last
piece, whose check is the file's own hash. The next source then says that the start `differs`.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import StrEnum, auto
from functools import partial
from typing import TYPE_CHECKING

from peerd.data.files import digest_of, size_of
from peerd.errors import BadRequest, Full, NotFound, PeerdError, StorageError, Unreachable
from peerd.files import bounds, messages
from peerd.files.library import cannot_store, label
from peerd.files.pieces import PIECE, Chunk, Writer, require_room
from peerd.files.port import Folder
from peerd.ports import HostId, Timer
from peerd.states import Transitions
from peerd.timers import Deadline

if TYPE_CHECKING:
    from peerd.files.fetcher import Fetcher

# Credit is given in steps of this much.
_CREDIT_BYTES = bounds.FILE_WINDOW_BYTES // 4
# On a slow link a piece comes in many chunks. So many are written at once, even if they end no piece.
_GATHERED_CHUNKS = 16


class Want:
    """One party's wait for a file. If it is `patient`, it also waits for a host that has the file to come."""

    __slots__ = ("done", "key", "patient", "progress")

    def __init__(
        self,
        key: str,
        done: Callable[[PeerdError | None], object],
        patient: bool = False,
        progress: Callable[[int], object] | None = None,
    ) -> None:
        self.key = key
        self.done = done
        self.patient = patient
        self.progress = progress


class _Phase(StrEnum):
    SEEKING = auto()  # a source, or a place among the fetches that receive
    OPENING = auto()  # the disk is finding out where to go on
    RECEIVING = auto()
    FINISHING = auto()  # it is being synced and named, which nothing stops
    OVER = auto()


_PHASES = Transitions(
    {
        _Phase.SEEKING: (_Phase.OPENING, _Phase.OVER),
        _Phase.OPENING: (_Phase.RECEIVING, _Phase.FINISHING, _Phase.SEEKING, _Phase.OVER),
        _Phase.RECEIVING: (_Phase.FINISHING, _Phase.SEEKING, _Phase.OVER),
        _Phase.FINISHING: (_Phase.OVER,),
    }
)


class _Answer(StrEnum):
    """What is known of one host."""

    AWAITED = auto()
    HAVE = auto()
    MISSING = auto()
    DAMAGED = auto()  # it says so, or its pieces fail
    DIFFERS = auto()  # it is used only if no other is left, since that means starting again


class Fetch:
    def __init__(self, owner: Fetcher, key: str) -> None:
        self._owner = owner
        self._library = owner.library
        self._streams = owner.streams
        self._clock = owner.clock
        self.key = key
        self.size = size_of(key)
        self.wants: dict[Want, None] = {}
        self._phase = _Phase.SEEKING
        self._places = owner.large if self.size > bounds.FILE_READ_BYTES else owner.small
        self._timer = Deadline(self._clock.call_later)
        # Finding a source
        self._ask = owner.new_request(self)
        self._answers: dict[HostId, _Answer] = {}
        self._bad_pieces: dict[HostId, tuple[int, int]] = {}  # where each host last failed, and how often
        self._restarted_for: dict[HostId, None] = {}
        self._lost_until: float | None = None  # how long a source that has gone is waited for
        self._pause = bounds.FILE_RETRY_SECONDS
        # Receiving
        self._writer: Writer | None = None
        self._source: HostId = ""
        self._get = 0  # the request, which also tells the disk's answers for one source from another's
        self.received = self._limit = 0
        self._chunks: list[Chunk] = []
        self._is_writing = False
        self._write_timer: Timer | None = None

    def _enter(self, phase: _Phase) -> None:
        self._phase = _PHASES.step(self._phase, phase)
        self._timer.cancel()

    # Those who wait

    def add(self, want: Want, source: HostId | None) -> None:
        self.wants[want] = None
        if source is not None and self._answers.get(source) in (None, _Answer.MISSING, _Answer.AWAITED):
            self._answers[source] = _Answer.HAVE
        self._clock.call_soon(self._ask_again if source is None else self.seek)

    def remove(self, want: Want) -> None:
        del self.wants[want]
        if not self.wants:
            self.end(None)

    def end(self, error: PeerdError | None) -> None:
        if self._phase not in (_Phase.FINISHING, _Phase.OVER):
            self._leave_source()
            self._close(error)

    def _close(self, error: PeerdError | None) -> None:
        self._enter(_Phase.OVER)
        self._places.leave(self)
        if self._writer is not None:
            self._library.leave_partial(self.key, self.received > 0 or self._has_start)
        self._owner.end_request(self._ask)
        self._owner.forget(self)
        self._tell(list(self.wants), error)

    @property
    def _has_start(self) -> bool:
        return self._writer is not None and (self._writer.has_start or self._writer.size > 0)

    def _tell(self, wants: list[Want], error: PeerdError | None) -> None:
        for want in wants:
            del self.wants[want]
        self._owner.tell(wants, error)

    # Finding a source

    def down(self, host: HostId) -> None:
        if self._answers.pop(host, None) is _Answer.HAVE:
            self._lost_until = self._clock.now() + self._streams.patience(bounds.FILE_SOURCE_SECONDS)
        if host == self._source and self._phase in (_Phase.OPENING, _Phase.RECEIVING):
            self._give_up_source(None)

    def answered(self, host: HostId, request: int, reason: str) -> None:
        if request == self._ask and self._answers.get(host) is _Answer.AWAITED:
            self._answers[host] = _Answer(reason)
            self.seek()
        elif self._is_receiving(host, request) and reason != _Answer.HAVE:
            self._give_up_source(_Answer(reason))

    def _with(self, answer: _Answer) -> list[HostId]:
        return [host for host, its in self._answers.items() if its is answer and host in self._streams.hosts]

    def _ask_again(self) -> None:
        kept = (_Answer.HAVE, _Answer.AWAITED)
        self._answers = {host: answer for host, answer in self._answers.items() if answer in kept}
        self.seek()

    def seek(self) -> None:
        if self._phase is not _Phase.SEEKING:
            return
        hosts = self._streams.hosts
        if sources := self._with(_Answer.HAVE):
            self._timer.cancel()
            if self._places.take(self, self.seek):
                self._open(min(sources, key=lambda host: (host != self._source, hosts[host].hops)))
            return
        self._places.leave(self)
        new = [
            it.id for it in hosts.values() if it.protocol >= messages.PROTOCOL and it.id not in self._answers
        ]
        for host in new:
            self._answers[host] = _Answer.AWAITED
            self._owner.send(host, messages.ASK(self._ask, self.key))
        if new:
            self._timer.set(self._streams.patience(bounds.FILE_ANSWER_SECONDS), self._stop_awaiting)
        elif not self._with(_Answer.AWAITED):
            self._go_without()

    def _stop_awaiting(self) -> None:
        self._answers.update(dict.fromkeys(self._with(_Answer.AWAITED), _Answer.MISSING))
        self.seek()

    def _go_without(self) -> None:
        """No host in reach can go on from where the file stands."""
        writer = self._writer
        host = next((it for it in self._with(_Answer.DIFFERS) if it not in self._restarted_for), None)
        if host is not None and writer is not None:
            self._restarted_for[host] = None
            self._answers[host] = _Answer.HAVE
            self._library.jobs.run(self.key, lambda folder: writer.start_over(), bool)
            self.seek()
            return
        is_resumed = writer is None and self.key in self._library.partials
        if self._lost_until is None and is_resumed and not self._with(_Answer.DAMAGED):
            # Its source was lost earlier, perhaps as this host restarted.
            self._lost_until = self._clock.now() + self._streams.patience(bounds.FILE_ANSWER_SECONDS)
        pause, self._pause = self._pause, min(2 * self._pause, bounds.FILE_RETRY_MOST_SECONDS)
        left = 0 if self._lost_until is None else self._lost_until - self._clock.now()
        self._timer.set(min(pause, left) if left > 0 else pause, self._ask_again)
        if left <= 0:
            self._restarted_for.clear()
            self._tell([want for want in self.wants if not want.patient], self._why_not())
            if not self.wants:
                self.end(None)

    def _why_not(self) -> PeerdError:
        name, hosts = label(self.key), self._streams.hosts
        bad = [hosts[host].name for host in self._with(_Answer.DAMAGED) + self._with(_Answer.DIFFERS)]
        if (fault := self._library.damaged.get(self.key)) is not None:
            return StorageError(
                f"{name} {fault}, and no host in reach has a sound copy; put it again", damaged=True
            )
        if bad:
            return StorageError(
                f"{name} is damaged on {bad[0]}, and no host in reach has a sound copy", damaged=True
            )
        if self._lost_until is not None:
            return Unreachable(f"the host that has {name} went out of reach; try again, and it will resume")
        return NotFound(f"no host in reach has {name}; it may be on one that is away, or have been removed")

    # Receiving

    def _open(self, source: HostId) -> None:
        try:
            writer = self._writer = self._writer or self._library.claim_partial(self.key)
        except Full as error:
            self.end(error)
            return
        self._enter(_Phase.OPENING)
        self._source, self._get = source, self._owner.new_request(self)
        self._look(writer)

    def _look(self, writer: Writer) -> None:
        def job(folder: Folder) -> None:
            if writer.has_start:
                writer.recover(folder, self.size)
            if not writer.has_start:
                require_room(folder, self.size - writer.size)

        self._library.jobs.run(self.key, job, partial(self._opened, self._get, writer))

    def _opened(self, request: int, writer: Writer, outcome: OSError | None) -> None:
        if request != self._get:
            return
        if outcome is not None:
            self.end(cannot_store(outcome))
        elif writer.has_start:
            self._look(writer)
        elif writer.size == self.size:
            self._finish(writer)
        else:
            self._enter(_Phase.RECEIVING)
            self.received, self._limit = writer.size, _limit_from(writer.size)
            get = messages.GET(request, self.key, writer.size, writer.check, self._limit)
            self._owner.send(self._source, get)
            self._watch(-1)

    def _watch(self, before: int) -> None:
        if self.received == before and not self._is_writing:
            self._lost_until = self._clock.now()
            self._give_up_source(_Answer.MISSING)
        else:
            seconds = self._streams.patience(bounds.FILE_SOURCE_SECONDS)
            self._timer.set(seconds, partial(self._watch, self.received))

    def _is_receiving(self, host: HostId, request: int) -> bool:
        return self._phase is _Phase.RECEIVING and host == self._source and request == self._get

    def data(self, host: HostId, request: int, offset: int, data: bytes, check: bytes | None) -> None:
        if not self._is_receiving(host, request):
            return
        end, piece_end = offset + len(data), min((offset // PIECE + 1) * PIECE, self.size)
        if not self.received == offset < end <= min(piece_end, self._limit):
            raise BadRequest("part of a file came that was not asked for")
        if (check is None) == (end == piece_end):
            raise BadRequest("a check must come with the end of a piece")
        self._chunks.append(
            Chunk(offset, data, bytes.fromhex(digest_of(self.key)) if end == self.size else check)
        )
        self.received, self._lost_until = end, None
        self._owner.buffers.charge(len(data))
        self._plan_write()
        for want in self.wants:
            if want.progress is not None:
                want.progress(end)

    def _plan_write(self) -> None:
        chunks = self._chunks
        if self._is_writing or not chunks:
            return
        if (
            self.received == self.size
            or self.received - chunks[0].offset >= bounds.FILE_WRITE_BYTES
            or len(chunks) >= _GATHERED_CHUNKS
        ):
            self._write()
        elif self._write_timer is None and any(chunk.check for chunk in chunks):
            self._write_timer = self._clock.call_later(bounds.FILE_WRITE_SECONDS, self._write)

    def _write(self) -> None:
        if self._write_timer is not None:
            self._write_timer.cancel()
            self._write_timer = None
        chunks, self._chunks, writer = self._chunks, [], self._writer
        assert writer is not None
        self._is_writing = True
        done = partial(self._written, self._get, writer, sum(len(chunk.data) for chunk in chunks))
        self._library.jobs.run(self.key, partial(writer.receive, chunks=chunks), done)

    def _written(self, request: int, writer: Writer, size: int, outcome: bool | OSError) -> None:
        self._owner.buffers.release(size)
        if request != self._get:
            return
        self._is_writing = False
        if isinstance(outcome, OSError):
            self.end(cannot_store(outcome))
        elif not outcome:
            self._owner.bad_pieces += 1
            where, tries = self._bad_pieces.get(self._source, (0, 0))
            tries = tries + 1 if where >= writer.size else 1
            self._bad_pieces[self._source] = writer.size, tries
            self._give_up_source(_Answer.HAVE if tries < bounds.FILE_PIECE_TRIES else _Answer.DAMAGED)
        elif writer.size == self.size:
            self._finish(writer)
        else:
            if self._limit < self.size and (limit := _limit_from(writer.size)) >= self._limit + _CREDIT_BYTES:
                self._limit = limit
                self._owner.send(self._source, messages.MORE(request, limit))
            self._plan_write()

    def _leave_source(self) -> None:
        """What has come is still written, so that it need not come again."""
        if self._phase is _Phase.RECEIVING:
            self._owner.send(self._source, messages.STOP(self._get))
        if self._chunks:
            self._write()
        self._owner.end_request(self._get)
        self._get, self._is_writing = 0, False

    def _give_up_source(self, answer: _Answer | None) -> None:
        self._leave_source()
        if answer is not None:
            self._answers[self._source] = answer
        self._enter(_Phase.SEEKING)
        self.seek()

    def _finish(self, writer: Writer) -> None:
        self._enter(_Phase.FINISHING)
        self._owner.end_request(self._get)
        self._library.jobs.run(self.key, writer.finish, partial(self._synced, writer))

    def _synced(self, writer: Writer, outcome: str | OSError) -> None:
        if outcome == self.key:
            self._library.adopt(writer.name, self.key, partial(self._named, writer))
        elif isinstance(outcome, OSError):
            self._named(writer, cannot_store(outcome))
        else:
            self._named(writer, NotFound(f"what was stored of {label(self.key)} does not have that hash"))

    def _named(self, writer: Writer, error: PeerdError | None) -> None:
        writer.start_over()
        self.received = 0
        self._close(error)


def _limit_from(written: int) -> int:
    return written // PIECE * PIECE + bounds.FILE_WINDOW_BYTES
