"""Video to three viewers. The target is no frame lost, and under 50 ms at the 95th percentile.

Four daemons on loopback are all linked to each other. A sender on the first encodes the test picture as
1280x720 H.264 at 30 frames a second, with its sound, and a viewer on each of the others decodes every frame.
Each is a process of its own and runs the code of `peerctl video`. A frame's latency runs from the moment
the encoder returns it to the moment a viewer is about to give it to its decoder, on the monotonic clock
that the processes share. The percentiles are over all frames of all viewers, with no warm-up left out.

Then, with a small picture, it times three disturbances as a member sees them, and prints the worst of
`--trials`: from entering a room to the first key frame; the longest gap between frames after another viewer
gets SIGSTOP; and from SIGSTOP of the speaker's daemon to the first frame of a sender that was waiting.
The exit status is 1 if any target is missed.

    python -m benchmarks.video_latency [--seconds 20] [--trials 3]
"""

from __future__ import annotations

import argparse
import asyncio
import contextlib
import itertools
import multiprocessing
import signal
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from time import monotonic

import av
from peerd_video.encoding import Settings
from peerd_video.member import SENDER, Member
from peerd_video.packets import VIDEO, Packet
from peerd_video.sources import open_source
from peerd_video.speaker import speak
from peerd_video.viewer import Viewer, watch

from tests.support.daemons import Daemons

VIEWERS = 3
PATIENCE_SECONDS = 60
P95_TARGET_SECONDS = 0.05
DISTURBANCE_TARGET_SECONDS = {"late joiner": 1, "frozen viewer": 3, "vanished speaker": 5}


class TimedSource:
    def __init__(self, seconds):
        self.times, self.bytes = [], 0
        self._source = open_source("test", Settings(duration=seconds))

    def play(self, feed):
        put = feed.put

        def timed_put(kind, time, data, key, sound):
            if kind == VIDEO:
                self.times.append(monotonic())
                self.bytes += len(data)
            put(kind, time, data, key, sound)

        feed.put = timed_put
        self._source.play(feed)


def send(socket, seconds):
    source = TimedSource(seconds)

    async def steps():
        async with Member("benchmark", SENDER, socket=socket) as member:
            await speak(member, source, VIEWERS, PATIENCE_SECONDS)

    asyncio.run(steps())
    return source.times, source.bytes


def view(socket):
    """When each frame that could be decoded reached the decoder, by its number."""
    times, decoder, viewer = {}, av.CodecContext.create("h264", "r"), Viewer(behind_seconds=2)

    def decode(packets):
        for packet in packets:
            now = monotonic()
            if packet.kind == VIDEO and decoder.decode(av.Packet(packet.data)):
                times[packet.number] = now

    asyncio.run(watch(Member("benchmark", "viewer", viewer.hear, socket), viewer, decode, PATIENCE_SECONDS))
    return times


def measure_latency(hosts, seconds):
    with ProcessPoolExecutor(1 + VIEWERS, multiprocessing.get_context("spawn")) as pool:
        viewers = [pool.submit(view, str(host.socket)) for host in hosts[1:]]
        sent, size = pool.submit(send, str(hosts[0].socket), seconds).result()
        delays = [at - sent[number] for viewer in viewers for number, at in viewer.result().items()]
    lost, cuts = VIEWERS * len(sent) - len(delays), statistics.quantiles(delays, n=100)
    took = sent[-1] - sent[0]
    print(
        f"sent {len(sent)} frames at {(len(sent) - 1) / took:.1f} a second, {size * 8e-6 / took:.1f} Mbit/s"
    )
    print(f"frames lost: {lost} of {VIEWERS * len(sent)}")
    print(
        f"latency: p50 {cuts[49] * 1e3:.1f} ms, p95 {cuts[94] * 1e3:.1f} ms, most {max(delays) * 1e3:.1f} ms"
    )
    return lost == 0 and cuts[94] < P95_TARGET_SECONDS


class Witness(Member):
    """`frames` has the time, the speaker and whether it was a key frame."""

    def __init__(self, room, host):
        super().__init__(room, "viewer", self._note, str(host.socket))
        self.frames = []

    def _note(self, speaker, packets):
        self.frames += [
            (monotonic(), speaker, it.key) for it in map(Packet._make, packets) if it.kind == VIDEO
        ]

    async def sees(self, condition):
        if not await self.until(condition, PATIENCE_SECONDS):
            raise SystemExit("the room did not recover")


async def disturb(hosts, room, start):
    picture = "--source", "test", "--size", "320x180"
    async with Witness(room, hosts[3]) as witness:
        start(hosts[0], "send", room, *picture)
        await witness.sees(lambda: witness.frames)
        start(hosts[1], "send", room, *picture)
        viewer = start(hosts[2], "watch", room, "--output", "-")
        await witness.sees(lambda: witness.viewers == 2 and len(witness.frames) > 90)

        began = monotonic()
        async with Witness(room, hosts[2]) as late:
            await late.sees(lambda: any(key for _, _, key in late.frames))
            joining = monotonic() - began

        before = len(witness.frames)
        viewer.send_signal(signal.SIGSTOP)
        await witness.sees(lambda: len(witness.frames) > before + 60)
        stall = max(after[0] - last[0] for last, after in itertools.pairwise(witness.frames[before - 1 :]))

        speaker, began = witness.speaker, monotonic()
        hosts[0].freeze()
        await witness.sees(lambda: witness.frames[-1][1] != speaker)
        takeover = monotonic() - began
        await asyncio.to_thread(hosts[3].sees, *(host.name for host in hosts[1:3]))
        hosts[0].thaw()
    return joining, stall, takeover


def trial(hosts, number):
    with contextlib.ExitStack() as stack:

        def start(host, *words):
            command = [sys.executable, "-m", "peerd.cli", "--socket", host.socket, "video", *words]
            process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        return asyncio.run(disturb(hosts, f"trial {number}", start))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--trials", type=int, default=3)
    args = parser.parse_args()
    with Daemons() as daemons:
        hosts = []
        for name in "abcd":
            hosts.append(daemons.start(name, peers=hosts))
        met = measure_latency(hosts, args.seconds)
        trials = [trial(hosts, number) for number in range(args.trials)]
    for index, (name, target) in enumerate(DISTURBANCE_TARGET_SECONDS.items() if trials else ()):
        worst = max(times[index] for times in trials)
        print(f"{name}: {worst:.2f} s (target: under {target} s)")
        met &= worst < target
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
