"""Members inside the test's own process."""

import asyncio
import contextlib
import os
from concurrent.futures import ThreadPoolExecutor

from peerd_video.member import SENDER, Member
from peerd_video.packets import END, VIDEO, Packet

from tests.support.daemons import PATIENCE_SECONDS


class Ear(Member):
    """`heard` has each speaker and packet."""

    def __init__(self, room, daemon, role="viewer"):
        super().__init__(room.name, role, self._keep, os.fspath(daemon.socket))
        self.heard = []

    def _keep(self, speaker, packets):
        self.heard += [(speaker, Packet(*packet)) for packet in packets]

    @property
    def frames(self):
        return [packet for _, packet in self.heard if packet.kind == VIDEO]

    async def sees(self, condition):
        assert await self.until(condition, PATIENCE_SECONDS)


@contextlib.contextmanager
def speaking(room, daemon):
    """Takes the floor once a viewer is there, and gives a function that sends anything as packets."""

    async def enter():
        member = await Ear(room, daemon, SENDER).__aenter__()
        await member.sees(lambda: member.viewers)
        member.wants_floor = True
        await member.sees(lambda: member.has_floor)
        return member

    def run(steps):
        return asyncio.run_coroutine_threadsafe(steps, loop).result()

    loop = asyncio.new_event_loop()
    with contextlib.closing(loop), ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as stack:
        pool.submit(loop.run_forever)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        member = run(enter())
        stack.callback(lambda: run(member.__aexit__()))
        yield lambda packets: run(member.say(packets))
        run(member.say([Packet(END)]))


def as_packets(frames, gop=10):
    return [Packet(VIDEO, at, at * 33333, data, at % gop == 0) for at, data in enumerate(frames)]
