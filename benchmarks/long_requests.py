"""How long the largest values hold a daemon's loop, on each way that they can take.

`python -m benchmarks.long_requests [VALUE [WAY...]]` runs only those ways, for values with that word.
With `--why` it also shows what the longest turns did.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from benchmarks.harness import verdict
from benchmarks.release import released
from benchmarks.stalls import PATIENCE_SECONDS, Bench
from peerd.data import jsontext
from peerd.limits import MIB
from tests.support.daemons import ANY, Daemon, Daemons, Wire, wait_for

SIZE = 16 * MIB - 256
VALUES: dict[str, Callable[[], Any]] = {
    "16 MiB of bytes": lambda: bytes(SIZE),
    "16 MiB with an emoji": lambda: "😀" + "x" * (SIZE - 4),
    "a million floats": lambda: [n + 0.5 for n in range(1_048_000)],
    "a map of half a million": lambda: {f"k{n}": n for n in range(524_000)},
    "200,000 small maps": lambda: [{"x": n, "y": 1.5} for n in range(209_000)],
}
LONG = ["long", ANY]


def _connect(daemon: Daemon, framing: str = "cbor") -> Wire:
    wire = daemon.connect(framing)
    wire.sock.settimeout(PATIENCE_SECONDS)
    if framing == "json":
        wire.encode = lambda message: (jsontext.encode(message) + "\n").encode()
    return wire


def _pair(bench: Bench) -> tuple[Wire, Wire]:
    b = bench.start("b", bench.a)
    b.sees("a")
    bench.a.sees("b")
    bench.begin()
    return _connect(bench.a), _connect(b)


def local(bench: Bench, value: Any, framing: str = "cbor") -> None:
    wire = _connect(bench.a, framing)
    bench.begin()
    wire.call("out", tuple=["long", value])
    wire.call("rd", pattern=LONG)
    wire.call("in", pattern=LONG)


def goes_back(bench: Bench, value: Any) -> None:
    """A taker leaves with its reply unread, and then the tuple becomes a dead one."""
    wire, taker = _connect(bench.a), _connect(bench.a)
    bench.begin()
    wire.call("out", tuple=["long", value], max_deliveries=1)
    taker.send("in", pattern=LONG)
    wait_for(lambda: not bench.a.status()["tuples"], PATIENCE_SECONDS)
    taker.close()
    wire.call("release", lease=wire.call("in", pattern=LONG, lease=600)["lease"])


def remote(bench: Bench, value: Any) -> None:
    a, b = _pair(bench)
    a.call("out", tuple=["job"])
    b.call("ack", lease=b.call("in", pattern=["job"], host="a", lease=600)["lease"], out=[["long", value]])
    b.call("in", pattern=LONG, host="a")


def old_host(bench: Bench, value: Any) -> None:
    old = released().start(bench.daemons, "old", "--max-bytes", "1G", peers=[bench.a])
    old.sees("a")
    wire = _connect(old)
    bench.begin()
    wire.call("out", tuple=["long", value], host="a", wait=True)
    wire.call("in", pattern=LONG, host="a")


def pattern(bench: Bench, value: Any) -> None:
    a, b = _pair(bench)
    a.call("out", tuple=["long", value])
    b.call("rd", pattern=["long", {"$literal": value}], host="a")


def event(bench: Bench, value: Any) -> None:
    a, b = _pair(bench)
    advert = a.send("advertise", agent="p", gates=["g"])
    b.call("participate", agent="q", gates=["g"])
    a.finish(advert)
    for giver, taker in (("p", "q"), ("q", "p")):
        wires = {"p": a, "q": b}
        giving = wires[giver].send("sync", agent=giver, offers=[{"gate": "g", "fields": [value]}])
        wires[taker].call("sync", agent=taker, offers=[{"gate": "g", "fields": [ANY]}])
        assert wires[giver].finish(giving)["ok"]


def channel(bench: Bench, value: Any, kind: str = "fifo") -> None:
    a, b = _pair(bench)
    source, sink = a.call("channel.create", type=kind)["ends"]
    writing = b.send("channel.write", end=source, value=value)
    b_taker = _connect(bench.daemons.all[-1])
    b_taker.call("channel.take", end=sink)
    assert b.finish(writing)["ok"]


WAYS: dict[str, Callable[[Bench, Any], None]] = {
    "cbor": local,
    "json": lambda bench, value: local(bench, value, "json"),
    "back": goes_back,
    "remote": remote,
    "0.1.0": old_host,
    "pattern": pattern,
    "event": event,
    "fifo": channel,
    "sync": lambda bench, value: channel(bench, value, "sync"),
}


def main(only: str = "", *chosen: str, why: bool = False) -> None:
    ways = {name: way for name, way in WAYS.items() if name in chosen or not chosen}
    print("\nthe longest turn of a loop (CPU milliseconds; in brackets, without garbage collections)")
    print(" " * 26 + "".join(f"{name:>10}" for name in ways))
    longest = []
    for name, make in VALUES.items():
        if only not in name:
            continue
        print(f"  {name:24}", end="")
        value, turns = make(), ""
        for way_name, way in ways.items():
            with Daemons() as daemons:
                bench = Bench(daemons, sys.executable, why)
                way(bench, value)
                turn, own, _ = (1000 * seconds for seconds in bench.figures())
                turns += f"    {way_name}\n{bench.longest_turns()}" if why else ""
            print(f"{f'{turn:.0f} ({own:.0f})':>10}", end="", flush=True)
            longest.append(turn)
        print(f"\n{turns}", end="", flush=True)
    verdict("the longest", max(longest), at_most=50)


if __name__ == "__main__":
    main(*(word for word in sys.argv[1:] if word != "--why"), why="--why" in sys.argv)
