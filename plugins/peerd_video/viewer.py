"""Watching: one speaker's packets are checked and queued, and a thread hands them to a sink."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from time import monotonic
from typing import Any

import peerd
from peerd.plugin import note
from peerd_video.member import BEAT_SECONDS, Member
from peerd_video.packets import AUDIO, END, VIDEO, Corrupt, Packet, read_packet

# Unwritten packets at which a viewer gives them up, however young they are.
BEHIND_BYTES = 32 * 1024 * 1024
BEHIND_PACKETS = 16384
# A speaker that is not heard of for this long is gone. A stall and the merge after it are shorter.
GONE_SECONDS = 5.0
# Between two notes about the same trouble.
COMPLAINT_SECONDS = 5.0
# When the viewer is stopped, for the sink to finish.
FINISH_SECONDS = 5.0

Sink = Callable[[Iterator[Packet]], None]


class Complaints:
    """Notes that could otherwise come with every frame."""

    def __init__(self) -> None:
        self._last: dict[str, float] = {}

    def note(self, subject: str, message: str) -> None:
        if monotonic() - self._last.get(subject, -COMPLAINT_SECONDS) >= COMPLAINT_SECONDS:
            self._last[subject] = monotonic()
            note(message)


class Viewer:
    """Follows the first speaker that it hears. `hear` never waits, so a slow sink holds up nobody.

    Frames are queued only in unbroken runs that start at a key frame.
    """

    def __init__(self, behind_seconds: float) -> None:
        self.speaker: str | None = None
        self.ended = False
        self.dropped = 0  # frames since the first that never reached the sink
        self._behind_seconds = behind_seconds
        self._next: dict[str, int] = {}
        self._needs_key = True
        self._queue: deque[tuple[float, Packet]] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._complaints = Complaints()

    def hear(self, speaker: str, packets: list[Any]) -> None:
        for wire in packets if self.speaker in (None, speaker) else ():
            try:
                packet = read_packet(wire)
            except Corrupt as error:
                self._complaints.note("corrupt", f"skipped a corrupt packet: {error}")
                continue
            if self.speaker is None and packet.kind == VIDEO and packet.key:
                self.speaker = speaker
            if self.speaker is not None and not self.ended:
                with self._changed:
                    self._accept(packet)
                    self._changed.notify()

    def _accept(self, packet: Packet) -> None:
        self.ended = packet.kind == END
        missed = packet.number - self._next.get(packet.kind, packet.number)
        if packet.kind not in (VIDEO, AUDIO) or missed < 0:
            return
        self._next[packet.kind] = packet.number + 1
        if self._is_behind():
            self._give_up_queue()
        if packet.kind == VIDEO:
            self._needs_key = (self._needs_key or missed > 0) and not packet.key
            self.dropped += missed + self._needs_key
            if self._needs_key:
                return
        self._queue.append((monotonic(), packet))
        self._bytes += len(packet.data)

    def _is_behind(self) -> bool:
        late = bool(self._queue) and monotonic() - self._queue[0][0] > self._behind_seconds
        return late or self._bytes > BEHIND_BYTES or len(self._queue) > BEHIND_PACKETS

    def _give_up_queue(self) -> None:
        self._complaints.note("slow", "the output is too slow; dropping frames up to the next key frame")
        self.dropped += sum(packet.kind == VIDEO for _, packet in self._queue)
        self._queue.clear()
        self._bytes, self._needs_key = 0, True

    def end(self) -> None:
        with self._changed:
            self.ended = True
            self._changed.notify()

    def packets(self) -> Iterator[Packet]:
        """For the sink's thread."""
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._queue or self.ended)
                if not self._queue:
                    return
                _, packet = self._queue.popleft()
                self._bytes -= len(packet.data)
            yield packet


async def watch(member: Member, viewer: Viewer, sink: Sink, timeout: float | None = None) -> None:
    """Enters the room and runs the sink until the speaker ends. The member must hear through `viewer`."""
    errors: list[Exception] = []

    def drain() -> None:
        try:
            sink(viewer.packets())
        except Exception as error:
            errors.append(error)
        viewer.end()

    # Not an executor's thread: a player that never reads again must not keep the process alive.
    thread = threading.Thread(target=drain, daemon=True)
    thread.start()
    patience: float | None = FINISH_SECONDS
    try:
        async with member:
            await _follow(member, viewer, timeout)
        patience = None
    finally:
        viewer.end()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience):
                while thread.is_alive():
                    await asyncio.to_thread(thread.join, BEAT_SECONDS)
    if errors:
        raise errors[0]


async def _follow(member: Member, viewer: Viewer, timeout: float | None) -> None:
    note(f"waiting for a speaker in {member.room}")
    if not await member.until(lambda: viewer.speaker or viewer.ended, timeout):
        raise peerd.Timeout(f"nobody spoke in {member.room} in time; `peerctl video rooms` lists live rooms")
    note(f"watching {member.room}")
    # Counted in steps, so that time in which this process was frozen is not held against the speaker.
    absent = 0.0
    while not await member.until(lambda: viewer.ended, BEAT_SECONDS):
        absent = 0 if member.speaker == viewer.speaker else absent + BEAT_SECONDS
        if absent >= GONE_SECONDS:
            note("the speaker is gone")
            return
