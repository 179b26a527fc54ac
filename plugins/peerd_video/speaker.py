"""Sending: a source runs in a thread, and its packets go out on gate h while the member has the floor."""

from __future__ import annotations

import asyncio
import contextlib
import threading
from collections import Counter, deque
from collections.abc import Callable
from typing import Protocol

import peerd
from peerd.plugin import note
from peerd_video.member import Member
from peerd_video.packets import END, MICROSECONDS, VIDEO, Packet

# Unsent media at which the source is held back.
FEED_SECONDS = 1.0
FEED_BYTES = 4 * 1024 * 1024
# One event, unless its first packet is larger. It must cross a slow link well within a stall.
EVENT_BYTES = 128 * 1024
# When the speaker is stopped: for the viewers to hear so, and for the source to close.
GOODBYE_SECONDS = 1.0


class Stopped(Exception):
    """Raised in the source's thread when nobody wants its packets any more."""


class Feed:
    """Between the source's thread and the room. No encoded packet is dropped: the source is held back."""

    def __init__(self, ring: Callable[[], object]) -> None:
        self.made: Counter[str] = Counter()
        self.ended = False
        self.error: Exception | None = None
        self.joins = 0  # when it changes, the source should make a key frame
        self._ring = ring
        self._packets: deque[Packet] = deque()
        self._on_air = False
        self._stopped = False
        self._changed = threading.Condition()

    def _has_room(self) -> bool:
        if self._stopped:
            raise Stopped
        packets = self._packets
        seconds = (packets[-1].time - packets[0].time) / MICROSECONDS if packets else 0
        return self._on_air and seconds < FEED_SECONDS and sum(len(p.data) for p in packets) < FEED_BYTES

    def has_room(self, wait: bool) -> bool:
        with self._changed:
            return self._changed.wait_for(self._has_room, None if wait else 0)

    def put(self, kind: str, time: int, data: bytes, key: bool, sound: bool) -> None:
        with self._changed:
            self._packets.append(Packet(kind, self.made[kind], time, data, key, sound))
            self.made[kind] += 1
        self._ring()

    def fill(self, source: Source) -> None:
        try:
            source.play(self)
        except Stopped:
            pass
        except Exception as error:
            self.error = error
        self.ended = True
        self._ring()

    @property
    def is_empty(self) -> bool:
        return not self._packets

    def take(self) -> list[Packet]:
        batch: list[Packet] = []
        room = EVENT_BYTES
        with self._changed:
            while self._packets and (not batch or len(self._packets[0].data) <= room):
                batch.append(self._packets.popleft())
                room -= len(batch[-1].data)
            self._changed.notify()
        return batch

    def set_on_air(self, on_air: bool) -> None:
        with self._changed:
            self._on_air = on_air
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self._stopped = True
            self._changed.notify()


class Source(Protocol):
    def play(self, feed: Feed) -> None:
        """Puts packets into the feed until the source ends."""


async def speak(member: Member, source: Source, wait_for: int = 0, timeout: float | None = None) -> int:
    """Plays the source to the room, and returns the number of frames."""
    loop = asyncio.get_running_loop()

    def ring() -> None:
        # A source that was stuck in a read may outlive the loop.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(member.ring)

    feed = Feed(ring)
    thread = threading.Thread(target=feed.fill, args=[source], daemon=True)
    thread.start()
    try:
        await _start(member, feed, wait_for, timeout)
        await _send_all(member, feed)
    except asyncio.CancelledError:
        with contextlib.suppress(TimeoutError, peerd.PeerdError):
            await asyncio.wait_for(member.say([Packet(END)]), GOODBYE_SECONDS)
        raise
    finally:
        feed.stop()
        await asyncio.to_thread(thread.join, GOODBYE_SECONDS)
    if feed.error is not None:
        raise feed.error
    return feed.made[VIDEO]


async def _start(member: Member, feed: Feed, wait_for: int, timeout: float | None) -> None:
    def is_taken() -> bool:
        return member.speaker not in (None, member.id)

    try:
        async with asyncio.timeout(timeout):
            if wait_for:
                note(f"waiting for {wait_for} viewer{'s' * (wait_for != 1)} in {member.room}")
            await member.until(lambda: member.viewers >= wait_for or feed.ended)
            member.wants_floor = True
            await member.until(lambda: member.has_floor or is_taken() or feed.ended)
            if is_taken():
                note("someone else is talking; waiting for the floor")
            await member.until(lambda: member.has_floor or feed.ended)
    except TimeoutError:
        if member.wants_floor:
            raise peerd.Timeout(f"the floor of {member.room} did not come free in time") from None
        raise peerd.Timeout(f"{member.viewers} of {wait_for} viewers came in time") from None


async def _send_all(member: Member, feed: Feed) -> None:
    def is_over() -> bool:
        return feed.ended and feed.is_empty

    while not is_over():
        note(f"talking in {member.room}")
        feed.set_on_air(True)
        while member.has_floor and not is_over():
            feed.joins = member.joins
            if not feed.is_empty:
                await member.say(feed.take())
            await member.until(
                lambda: not feed.is_empty or feed.ended or not member.has_floor or feed.joins != member.joins
            )
        feed.set_on_air(False)
        if not is_over():
            note("someone else has the floor now; waiting for it")
            await member.until(lambda: member.has_floor)
    await member.say([Packet(END)])
