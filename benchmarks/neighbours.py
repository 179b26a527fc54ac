"""Between two hosts: one small read at a time, and 64 KiB payloads in bulk."""

from __future__ import annotations

import asyncio
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import uvloop

import peerd
from benchmarks import rivals
from benchmarks.growth import latency_beside
from benchmarks.harness import TEXT, Crew, compare, free_port, rate, verdict
from peerd.mesh.identity.keys import Identity
from peerd.mesh.transports.tls import make_context
from tests.support.daemons import TOKEN, Daemons

PAYLOAD_BYTES = 64 * 1024
BATCH = 50


def _tls_end(folder: str, port: int, accepting: bool) -> Callable[[int, bool], None]:
    """One end of a plain stream, with the mesh's own TLS settings.

    The receiver only counts the bytes, or with `to_file` also appends them to a new file, and syncs that once
    at the end of the round.
    """
    context = make_context(Identity(Path(folder), TOKEN), accepting=accepting)
    runner = asyncio.Runner(loop_factory=uvloop.new_event_loop)
    payload = os.urandom(PAYLOAD_BYTES)

    class Counter(asyncio.Protocol):
        bytes = 0
        progress = asyncio.Event()
        file: Any = None

        def connection_made(self, transport: Any) -> None:
            ends.append(transport)

        def data_received(self, data: bytes) -> None:
            if Counter.file is not None:
                Counter.file.write(data)
            Counter.bytes += len(data)
            if Counter.bytes >= 0:
                Counter.progress.set()

    async def receive(count: int, to_file: bool) -> None:
        Counter.file = tempfile.TemporaryFile(buffering=0, dir=folder) if to_file else None  # noqa: SIM115
        Counter.bytes -= count * PAYLOAD_BYTES
        while Counter.bytes < 0:
            Counter.progress.clear()
            await Counter.progress.wait()
        if to_file:
            os.fsync(Counter.file.fileno())
        ends[0].write(b".")
        await asyncio.sleep(0)
        if to_file:
            Counter.file.close()

    ends: list[Any] = []

    async def send(count: int) -> None:
        if not ends:
            ends.extend(await asyncio.open_connection("127.0.0.1", port, ssl=context))
        reader, writer = ends
        for _ in range(count):
            writer.write(payload)
            await writer.drain()
        # The loop stops between rounds, so it must not stop with bytes unsent.
        await reader.readexactly(1)

    if accepting:
        runner.run(_listen(Counter, port, context))
    return lambda count, to_file: runner.run(receive(count, to_file) if accepting else send(count))


async def _listen(protocol: type[asyncio.Protocol], port: int, context: object) -> None:
    await asyncio.get_running_loop().create_server(protocol, "127.0.0.1", port, ssl=context)


def _peerd_end(socket: str, sending: bool) -> Callable[[int, str], None]:
    """`how` is "disk" or "memory" for `out` there and `in` here, or "rd" for reading from here."""
    space, payload = peerd.connect(socket), os.urandom(PAYLOAD_BYTES)
    if sending:
        space.out("resting", payload)

    def work(count: int, how: str) -> None:
        for _ in range(0 if sending and how == "rd" else count // BATCH):
            with space.pipeline() as pipe:
                for _ in range(BATCH):
                    if sending:
                        pipe.out("bulk", payload, host="b", keep=how)
                    elif how == "rd":
                        pipe.read("resting", bytes, host="a")
                    else:
                        pipe.take("bulk", bytes)

    return work


def main() -> None:
    with Daemons() as daemons, tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        a, b = daemons.chain("a", "b")
        b.call("out", tuple=["job", 1, TEXT])
        with peerd.connect(a.socket) as space, rivals.zenoh_query() as zenoh:
            contenders = {
                "peerd, over TLS": rate(lambda: space.read("job", int, str, host="b")),
                "Zenoh": zenoh,
            }
            ours, theirs = compare("rd on a neighbour", "round trips a second", contenders).values()
            verdict("peerd / Zenoh", ours / theirs, at_least=1)

        port, megabytes = free_port(), PAYLOAD_BYTES / 1e6
        with (
            Crew(_tls_end, [[one, port, True], [other, port, False]]) as tls,
            Crew(_peerd_end, [[a.socket, True], [b.socket, False]]) as crew,
            peerd.connect(b.socket) as space,
        ):
            rates = compare(
                "64 KiB payloads between two hosts",
                "MB a second",
                {
                    "plain TLS on uvloop": lambda: tls.rate(6000, False) * megabytes,
                    "plain TLS into a synced file": lambda: tls.rate(1000, True) * megabytes,
                    "rd": lambda: crew.rate(2000, "rd") * megabytes,
                    "out and in, keep=memory": lambda: crew.rate(2000, "memory") * megabytes,
                    "out and in, on disk": lambda: crew.rate(1000, "disk") * megabytes,
                },
            )
            for name in ("rd", "out and in, keep=memory"):
                verdict(f"{name} / plain TLS", rates[name] / rates["plain TLS on uvloop"], at_least=0.25)
            on_disk = rates["out and in, on disk"] / rates["plain TLS into a synced file"]
            verdict("out and in, on disk / plain TLS into a synced file", on_disk, at_least=0.3)
            latency_beside("that transfer, on disk", space, crew, 4000, "disk")
