"""A 2 GB file between two hosts, against plain TLS into a synced file. It needs 6 GB of disk for a moment.

`python -m benchmarks.files MEGABYTES [ROUNDS]` uses another size.
"""

from __future__ import annotations

import math
import os
import select
import socket
import ssl
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

import peerd
from benchmarks.harness import Crew, figure, free_port, verdict
from tests.support.daemons import Daemon, Daemons, wait_for

MIB = 1024 * 1024
PAUSE_SECONDS = 0.005


def _tls_receiver(port: int, pem: str, path: str) -> Callable[[], None]:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pem)
    listener = socket.create_server(("127.0.0.1", port))

    def receive() -> None:
        buffer = memoryview(bytearray(MIB))
        with (
            context.wrap_socket(listener.accept()[0], server_side=True) as link,
            open(path, "wb", MIB) as file,
        ):
            while count := link.recv_into(buffer):
                file.write(buffer[:count])
            file.flush()
            os.fsync(file.fileno())

    return receive


def _plain_tls(source: Path, pem: Path) -> float:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    port, copy = free_port(), source.with_name("copy")
    with Crew(_tls_receiver, [(port, str(pem), str(copy))]) as receiver, source.open("rb") as file:
        receiver.begin()
        start = time.perf_counter()
        with context.wrap_socket(socket.create_connection(("127.0.0.1", port))) as link:
            while chunk := file.read(MIB):
                link.sendall(chunk)
            link.shutdown(socket.SHUT_WR)
            receiver.results()
        seconds = time.perf_counter() - start
    assert copy.stat().st_size == source.stat().st_size
    copy.unlink()
    return seconds


def _memory(daemon: Daemon, field: str) -> int:
    status = Path(f"/proc/{daemon.process.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024


def _move(a: Daemon, b: Daemon, file: dict[str, object], times: dict[str, list[float]]) -> float:
    """The seconds until the tuple has arrived. Small requests run all the while."""
    with a.connect() as mover, peerd.connect(a.socket) as near, peerd.connect(b.socket) as far:
        requests = {
            "rd on the sender": lambda: near.read("small"),
            "out and in on the receiver": lambda: (far.out("t"), far.take("t")),
            "rd from the receiver to the sender": lambda: far.read("small", host="a"),
        }
        start = time.perf_counter()
        moving = mover.send("out", tuple=["video", file], host="b", wait=True)
        while True:
            for name, request in requests.items():
                asked = time.perf_counter()
                request()
                times.setdefault(name, []).append(time.perf_counter() - asked)
            if select.select([mover.sock], [], [], PAUSE_SECONDS)[0]:
                break
        assert mover.finish(moving)["ok"]
        seconds = time.perf_counter() - start
        far.take("video", dict)
    wait_for(lambda: b.ask("file.remove", file=file)["ok"])
    wait_for(lambda: not os.listdir(b.state_dir / "files"))
    return seconds


def main(megabytes: int = 2000, rounds: int = 3) -> None:
    with Daemons() as daemons:
        a, b = daemons.chain("a", "b")
        a.call("out", tuple=["small"])
        before = {daemon: _memory(daemon, "VmRSS") for daemon in (a, b)}
        source, block = daemons.directory / "source", os.urandom(10**6)
        with source.open("wb") as written:
            written.writelines(block for _ in range(megabytes))
            os.fsync(written.fileno())
        with peerd.connect(a.socket) as space:
            start = time.perf_counter()
            file = space.put_file(source)
            print(f"\nput_file of {megabytes} MB: {figure(megabytes / (time.perf_counter() - start))} MB/s")
        times: dict[str, list[float]] = {}
        pem = a.state_dir / "identity.pem"
        pairs = [(_plain_tls(source, pem), _move(a, b, file, times)) for _ in range(rounds)]
        for name, seconds in zip(
            ("plain TLS into a synced file", "peerd"), zip(*pairs, strict=True), strict=True
        ):
            print(f"  {name}: {', '.join(figure(megabytes / each) for each in seconds)} MB/s")
        verdict(
            "peerd's rate / that of plain TLS",
            statistics.median(tls / own for tls, own in pairs),
            at_least=0.5,
        )
        for daemon, resident in before.items():
            growth = (_memory(daemon, "VmHWM") - resident) / MIB
            verdict(f"growth of the {'sender' if daemon is a else 'receiver'}, MiB", growth, at_most=32)
        for name, seconds in times.items():
            p99 = sorted(seconds)[math.ceil(0.99 * len(seconds)) - 1]
            verdict(f"{name}, ms at p99 of {len(seconds)}", 1000 * p99, at_most=20)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
