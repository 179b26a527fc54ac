"""One member of a room. page/member.js is the same for browsers, and docs/video.md gives the protocol.

Every event needs every member, so one whose process is frozen would hold up the room for ever, and nobody
can take another's agent out of an agent group. The others move instead: when events stop, each takes a new
agent, and those merge. Offers to merge run out sooner than that, so none can meet the stalled group again.
"""

from __future__ import annotations

import asyncio
import contextlib
import secrets
from collections.abc import Callable, Coroutine, Sequence
from time import monotonic
from typing import Any, Self

import peerd
from peerd import Offer
from peerd_video import rooms
from peerd_video.packets import Packet

# Between events on g. They are the room's pulse, so one comes even while nobody speaks.
BEAT_SECONDS = 0.25
# The same for a new agent, since each step of a merge waits for an event.
BEAT_HURRIED_SECONDS = 0.05
# With no event for this long the members move to new agents. Below the mesh's 3 s for a silent host.
STALL_SECONDS = 2.0
# An offer to merge ends this long after the last event. Twice this must be less than a stall.
MERGE_SECONDS = 0.9
# A new agent has this long to find the room before it asks for the floor.
SETTLE_SECONDS = 1.0
# After a stall, how long the speaker holds its media for the others to come back.
GATHER_SECONDS = 0.5
# Calls on h that stand ready, so that a short pause in one member delays nobody.
READY_CALLS = 8
# Longer than any route.
ROOM_HOPS = 1_000_000

SENDER = "sender"

Hear = Callable[[str, list[Any]], None]


class _Seat:
    """One agent's stay. It has a connection of its own, whose closing ends all its calls."""

    def __init__(self, client: peerd.AsyncClient, name: str, expected: int) -> None:
        self.client = client
        self.agent = client.agent(name)
        self.expected = expected  # members likely to come along from the last seat
        self.members = [name]
        self.since = self.last_event = monotonic()
        self.events = 0

    @property
    def age(self) -> float:
        return monotonic() - self.since

    @property
    def quiet(self) -> float:
        return monotonic() - self.last_event


class Member:
    """In the room during its `async with`. `hear` gets a speaker's id and packets; it must not wait."""

    def __init__(self, room: str, role: str, hear: Hear | None = None, socket: str | None = None) -> None:
        self.id = f"{role}-{secrets.token_hex(6)}"
        self.room = room
        self.wants_floor = False
        self.speaker: str | None = None
        self.joins = 0  # rises when someone may have come who needs a key frame
        self._topic = rooms.topic_of(room)
        self._hear = hear
        self._socket = socket
        self._beats_held = 0
        self._seats = 0
        self._leaving = False
        self._bell = asyncio.Event()
        self._failure: BaseException | None = None
        self._tasks: set[asyncio.Task[Any]] = set()

    async def __aenter__(self) -> Self:
        self._client = await peerd.connect_async(self._socket)
        await self._take_seat(expected=1)
        self._chores = [self._spawn(self._watch_for_stalls()), self._spawn(self._stay_listed())]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._leaving = True
        for chore in self._chores:
            chore.cancel()
        self.ring()
        await asyncio.gather(self._seat.client.close(), self._client.close())
        await asyncio.gather(*self._tasks, return_exceptions=True)

    @property
    def viewers(self) -> int:
        return sum(not name.startswith(SENDER) for name in self._seat.members)

    @property
    def has_floor(self) -> bool:
        return self.wants_floor and self.speaker == self.id

    def ring(self) -> None:
        """Makes every `until` look again."""
        self._bell.set()
        self._bell = asyncio.Event()

    async def until(self, condition: Callable[[], object], timeout: float | None = None) -> bool:
        """False if the time ran out. Raises whatever has put the member out of the room."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while self._failure is None and not condition():
                    await self._bell.wait()
        if self._failure is not None:
            raise self._failure
        return bool(condition())

    async def say(self, packets: Sequence[Packet]) -> None:
        """Returns when the members have the packets, or the floor is lost. They may get them twice."""
        while self.has_floor and not await self._try_to_say(self._seat, packets):
            pass

    async def _try_to_say(self, seat: _Seat, packets: Sequence[Packet]) -> bool:
        await self.until(lambda: len(seat.members) >= seat.expected or seat.age > GATHER_SECONDS)
        call = self._spawn(self._sync(seat, Offer("h", self.id, packets)), seat)
        await self.until(lambda: call.done() or not self._is_in(seat))
        return call.done() and call.exception() is None and call.result() is not None

    def _is_in(self, seat: _Seat) -> bool:
        return seat is self._seat and not self._leaving

    def _spawn(self, steps: Coroutine[Any, Any, Any], seat: _Seat | None = None) -> asyncio.Task[Any]:
        def ended(task: asyncio.Task[Any]) -> None:
            self._tasks.discard(task)
            error = None if task.cancelled() else task.exception()
            if self._is_in(seat or self._seat):
                self._failure = self._failure or error
            self.ring()

        task = asyncio.create_task(steps)
        self._tasks.add(task)
        task.add_done_callback(ended)
        return task

    async def _take_seat(self, expected: int) -> None:
        self._seats += 1
        client = await peerd.connect_async(self._socket)
        seat = self._seat = _Seat(client, f"{self.id}.{self._seats}", expected)
        loops = [self._follow, self._beat, self._merge, *[self._listen] * READY_CALLS]
        for loop in loops:
            self._spawn(loop(seat), seat)

    async def _watch_for_stalls(self) -> None:
        while True:
            seat = self._seat
            while seat.quiet < STALL_SECONDS:
                await asyncio.sleep(STALL_SECONDS - seat.quiet)
            if seat.quiet > STALL_SECONDS + SETTLE_SECONDS:
                # This process was the frozen one, and the floor may have passed on.
                self.speaker, self._beats_held = None, 0
            await self._take_seat(expected=len(seat.members) - 1)
            self._spawn(seat.client.close(), seat)

    async def _sync(self, seat: _Seat, *offers: Offer, timeout: float | None = None) -> peerd.Event | None:
        """None if no event came of it. With one party, a member that is alone has events too."""
        try:
            event = await seat.agent.sync(*offers, parties=1, timeout=timeout)
        except (peerd.Timeout, peerd.Disconnected):
            return None
        # What a frozen process reads when it wakes says nothing about the room now.
        if seat.quiet < STALL_SECONDS:
            seat.last_event = monotonic()
            seat.events += 1
        return event

    async def _follow(self, seat: _Seat) -> None:
        async for notice in seat.agent.notices():
            seat.members = [member["agent"] for member in notice.members]
            self.joins += notice.event == "join"
            self.ring()

    async def _merge(self, seat: _Seat) -> None:
        """A call of its own, since events that are always ready would starve the joins in a shared one."""
        terms: dict[str, Any] = {"topic": self._topic, "hops": ROOM_HOPS}
        offers = Offer.advertise("g", "h", **terms), Offer.participate("g", "h", **terms)
        joined_at = -1

        def is_lively() -> bool:
            return seat.events > joined_at and seat.quiet < MERGE_SECONDS / 2

        while await self.until(lambda: is_lively() or not self._is_in(seat)) and self._is_in(seat):
            with contextlib.suppress(peerd.Timeout, peerd.Disconnected):
                await seat.agent.sync(*offers, timeout=max(MERGE_SECONDS - seat.quiet, 0))
                joined_at = seat.events

    def _claim(self, seat: _Seat) -> int:
        """0 listens, 1 asks to talk, and more has been talking for that many beats."""
        settled = seat.age > SETTLE_SECONDS or (self._seats == 1 and len(seat.members) > 1)
        return 1 + self._beats_held if self.wants_floor and (self._beats_held or settled) else 0

    async def _beat(self, seat: _Seat) -> None:
        """Chooses between `g!id` and `g?id`. Nobody accepts a lower claim, so a highest one wins."""
        due = True
        while self._is_in(seat):
            claim = self._claim(seat)
            offers = [Offer("g", str, peerd.named("claim", int), where=f"claim >= {claim}")]
            if due:
                offers.append(Offer("g", self.id, claim))
            pause = BEAT_HURRIED_SECONDS if seat.age < SETTLE_SECONDS else BEAT_SECONDS
            event = await self._sync(seat, *offers, timeout=None if due else pause)
            due = event is None
            if event is not None and self._is_in(seat):
                winner, claim = event.values
                # A new agent may not have met the speaker again yet.
                if claim or seat.age > SETTLE_SECONDS:
                    self.speaker = winner if claim else None
                self._beats_held = self._beats_held + 1 if self.has_floor else 0
                self.ring()

    async def _listen(self, seat: _Seat) -> None:
        while self._is_in(seat):
            if event := await self._sync(seat, Offer("h", str, list)):
                speaker, packets = event.values
                if self._hear is not None and self.speaker in (None, speaker):
                    self._hear(speaker, packets)
                self.ring()

    async def _stay_listed(self) -> None:
        def has_changed() -> bool:
            return self.has_floor != speaking

        while True:
            speaking = self.has_floor
            await rooms.announce(self._client, self.room, self.id, speaking)
            await self.until(has_changed, rooms.PRESENCE_REFRESH_SECONDS)
