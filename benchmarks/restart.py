"""A daemon that holds many tuples: its garbage collections, and a restart on a tenth of a core."""

from __future__ import annotations

import os
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.harness import verdict
from tests.support.daemons import ANY, Daemon, Daemons, Wire, wait_for
from tests.support.garbage import Collections

TUPLES = int(os.environ.get("TUPLES", "100000"))
WAITERS = 16_000
PIPELINE_REQUESTS = 500
# The daemon runs for the first of these and is stopped for the second, as under CPUQuota=10%.
RUN_SECONDS, STOPPED_SECONDS = 0.01, 0.09
WATCH_SECONDS = 15

Request = tuple[str, dict[str, Any]]


def _out(number: int) -> Request:
    reading = {"room": f"room {number % 50}", "values": [number, number / 7], "tags": [["raw"]]}
    return "out", {"tuple": ["reading", number, reading], "ttl": 86400, "key": f"key {number}"}


def _turn_over(number: int) -> Request:
    return ("in", {"pattern": ["reading", ANY, ANY]}) if number % 2 else _out(TUPLES + number)


def _run(wire: Wire, request: Callable[[int], Request], count: int) -> None:
    for start in range(0, count, PIPELINE_REQUESTS):
        requests = [request(number) for number in range(start, min(start + PIPELINE_REQUESTS, count))]
        wire.sock.sendall(b"".join(wire.encode({"id": 0, "op": op, **fields}) for op, fields in requests))
        for _ in requests:
            reply = wire.read()
            assert reply["ok"], reply


def _memory(daemon: Daemon, name: str) -> int:
    found = re.search(rf"{name}:\s*(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())
    assert found
    return int(found[1]) * 1024


@contextmanager
def _throttled(daemon: Daemon) -> Iterator[None]:
    done = threading.Event()

    def throttle() -> None:
        while not done.wait(RUN_SECONDS):
            daemon.process.send_signal(signal.SIGSTOP)
            time.sleep(STOPPED_SECONDS)
            daemon.process.send_signal(signal.SIGCONT)

    thread = threading.Thread(target=throttle)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def main() -> None:
    with Daemons() as daemons:
        collections = Collections(daemons.directory)
        peer = daemons.start("peer")
        host = daemons.start("host", "--max-bytes", "4G", peers=[peer], env=collections.env)
        with host.connect("cbor") as wire:
            _run(wire, _out, TUPLES)
            _run(wire, _turn_over, TUPLES // 2)
            for number in range(WAITERS):
                wire.send("rd", pattern=["never", number])
            wire.call("status")
            _run(wire, lambda number: _turn_over(TUPLES + number), TUPLES // 5)
        host.stop()
        print(f"\n{TUPLES:,} nested tuples with a TTL and a key: stored, turned over, and then with waiters")
        verdict("longest collection, CPU ms", collections.longest_seconds * 1000, at_most=50)

        peer.sees()
        watcher = peer.connect()
        follow = watcher.start("peers", follow=True)
        host.launch()
        with _throttled(host):
            wait_for(host.socket.exists, 3600)
            peak, loaded = _memory(host, "VmHWM"), _memory(host, "VmRSS")
            peer.sees("host")
            end = time.monotonic() + WATCH_SECONDS
            with host.connect("cbor") as wire:
                while time.monotonic() < end:
                    _run(wire, lambda _: ("out", {"tuple": ["more", [[1]]]}), 100)
        watcher.call("cancel", request=follow)
        events = [event["event"] for event in watcher.finish(follow).get("events", [])]
        host.stop()
        print(f"\nthe same store, started on a tenth of a core, and written to for {WATCH_SECONDS} s")
        verdict("times that its peer lost it", events.count("down"), at_most=0)
        verdict("longest collection, CPU ms", collections.longest_seconds * 1000, at_most=50)
        verdict("resident MB once loaded", loaded / 1e6)
        verdict("most while loading / once loaded", peak / loaded, at_most=1.1)
