"""Shared tuples: latency beside Mosquitto's, traffic, a million updates, and the longest turn of a loop.

Each part can run alone: `python -m benchmarks.shared latency catch_up idle updates stalls`.
"""

from __future__ import annotations

import contextlib
import json
import os
import re
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import peerd
from benchmarks.harness import Crew, free_port, server, verdict
from benchmarks.relays import relays
from benchmarks.stalls import CROWD, MILLION, Bench, Client, N
from tests.support.daemons import ANY, Daemon, Daemons, wait_for

# The contenders take many short turns, so that a slow spell of the machine falls on all.
TURNS = 41
SAMPLES = 25
# Between two samples, so that each finds everything at rest.
PAUSE_SECONDS = 0.002
TUPLES = 100_000
UPDATES = 1_000_000
IDLE_SECONDS = 10

# Latency. The sender puts the time into the value, and the receiver is another process on the same clock.


def _watcher(socket: str) -> Callable[[], float]:
    events = iter(peerd.connect(socket).watch("temp", "kitchen", float))
    next(events)

    def receive() -> float:
        times = []
        while sent := next(events).tuple[2]:
            times.append(_since(sent))
        return statistics.median(times)

    return receive


def _since(sent: float) -> float:
    return 1e6 * (time.monotonic() - sent)


def _mqtt_client(port: int):  # type: ignore[no-untyped-def]
    import socket

    import paho.mqtt.client as mqtt

    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while not client.is_connected():
        client.loop()
    return client


def _subscriber(port: int) -> Callable[[], float]:
    """Both of paho's clients run their loop on the calling thread, which is its quickest way."""
    client, times, subscribed = _mqtt_client(port), [], []
    client.on_message = lambda client, data, message: times.append(_since(json.loads(message.payload)))
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.subscribe("temp/kitchen", qos=1)
    while not subscribed:
        client.loop()

    def receive() -> float:
        times.clear()
        while len(times) <= SAMPLES:
            client.loop()
        return statistics.median(times[:-1])

    return receive


@contextlib.contextmanager
def _mosquitto() -> Iterator[int]:
    """With persistence, which by default saves every 30 minutes."""
    program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        sys.exit("mosquitto is missing: apt-get install mosquitto")
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"listener {port} 127.0.0.1", "allow_anonymous true", "set_tcp_nodelay true"]
        settings += ["persistence true", f"persistence_location {folder}/"]
        Path(folder, "conf").write_text("\n".join([*settings, ""]))
        with server(port, program, "-c", Path(folder, "conf")):
            yield port


def _timed(receiver: Crew, send: Callable[[float], object]) -> Callable[[], float]:
    def measure() -> float:
        receiver.begin()
        for _ in range(SAMPLES):
            time.sleep(PAUSE_SECONDS)
            send(time.monotonic())
        # The end is marked, because a watcher on a busy machine may skip values.
        time.sleep(PAUSE_SECONDS)
        send(0.0)
        return float(receiver.results()[0])

    return measure


def latency() -> None:
    with Daemons() as daemons, _mosquitto() as port, contextlib.ExitStack() as stack:
        here, there = daemons.chain("here", "there")
        publisher = _mqtt_client(port)

        def publish(now: float) -> None:
            sent = publisher.publish("temp/kitchen", json.dumps(now), qos=1, retain=True)
            while not sent.is_published():
                publisher.loop()

        def clients(near: Path, far: Path) -> tuple[Crew, Callable[..., None]]:
            watcher = stack.enter_context(Crew(_watcher, [[str(far)]]))
            return watcher, partial(stack.enter_context(peerd.connect(near)).set, "temp", "kitchen")

        watcher, send = clients(here.socket, there.socket)
        contenders = {
            "peerd, disk": _timed(watcher, send),
            "peerd, memory": _timed(watcher, partial(send, keep="memory")),
            "two empty relays, TLS": _timed(*clients(*stack.enter_context(relays(tls=True)))),
            "two empty relays, plain": _timed(*clients(*stack.enter_context(relays(tls=False)))),
            "Mosquitto, retained QoS 1": _timed(stack.enter_context(Crew(_subscriber, [[port]])), publish),
        }
        turns = [[measure() for measure in contenders.values()] for _ in range(TURNS + 1)][1:]
    print(f"\nFrom set to a neighbour's watch (microseconds; medians of {TURNS} turns of {SAMPLES})")
    for name, times in zip(contenders, zip(*turns, strict=True), strict=True):
        print(f"  {name:34} {statistics.median(times):10,.0f}")
    for place, name in enumerate(list(contenders)[:-1]):
        ratio = statistics.median(it[place] / it[-1] for it in turns)
        verdict(f"{name}, against Mosquitto", ratio, at_most=1 if name.startswith("peerd") else None)


# Traffic


def _link_bytes(daemon: Daemon) -> int:
    traffic = daemon.call("inspect")["traffic"]
    return int(traffic["bytes_in"] + traffic["bytes_out"])


def _pipeline(daemon: Daemon, op: str, requests: list[dict[str, object]]) -> None:
    with daemon.connect("cbor") as wire:
        for start in range(0, len(requests), 500):
            batch = requests[start : start + 500]
            wire.sock.sendall(b"".join(wire.encode({"op": op, **fields}) for fields in batch))
            for _ in batch:
                assert wire.read()["ok"]


def _rest(*daemons: Daemon) -> None:
    """Waits until they hold as many as each other, and have nothing more to say."""
    said = []

    def is_over() -> bool:
        time.sleep(0.3)
        facts = [daemon.call("inspect") for daemon in daemons]
        said.append([it["traffic"]["messages_out"] for it in facts])
        is_even = len({it["shared"]["tuples"] for it in facts}) == 1 and all(it["links"] for it in facts)
        return (
            is_even and said[-2:] == [said[-1]] * 2 and not any(it["shared"]["catching_up"] for it in facts)
        )

    wait_for(is_over, seconds=600)


def catch_up() -> None:
    with Daemons() as daemons:
        here = daemons.start("here", "--max-bytes", "512M")
        _pipeline(here, "set", [{"tuple": ["temp", f"room {number}", 20.5]} for number in range(TUPLES)])
        there = daemons.start("there", "--max-bytes", "512M", peers=[here])
        _rest(here, there)
        whole, token = _link_bytes(there), here.call("invite")["token"]
        print(f"\nBytes on the link, both ways, until {TUPLES:,} tuples are alike again")
        print(f"  {'a host that joins':34} {whole:>10,}")
        costs = {}
        for at, (op, changes) in enumerate(
            [("set", 0), ("set", 100), ("set", 10_000), ("unset", 100), ("unset", 2000)]
        ):
            # With another key it is out of reach, and keeps all else.
            there.call("rekey")
            wait_for(lambda: not here.peers())
            rooms = [f"room {at + number * (TUPLES // changes)}" for number in range(changes)]
            key, last = ("tuple", 21.5 + at) if op == "set" else ("pattern", ANY)
            _pipeline(here, op, [{key: ["temp", room, last]} for room in rooms])
            before = _link_bytes(there)
            there.call("join", token=token)
            _rest(here, there)
            costs[op, changes] = _link_bytes(there) - before
            print(f"  {f'after {changes:,} of {op}':34} {costs[op, changes]:>10,}", flush=True)
            probe = ["temp", (rooms or ["room 0"])[-1], ANY]
            assert there.tuples(pattern=probe) == here.tuples(pattern=probe)
    for op in ("set", "unset"):
        verdict(f"100 of {op}, in percent of a join", 100 * costs[op, 100] / whole, at_most=1)


def idle() -> None:
    with Daemons() as daemons:
        plain, sharing = daemons.chain("a", "b"), daemons.chain("c", "d")
        _pipeline(sharing[0], "set", [{"tuple": ["t", number, 0], "ttl": 600} for number in range(1000)])
        _rest(*sharing)

        def counters() -> list[tuple[int, int]]:
            facts = [pair[0].call("inspect")["traffic"] for pair in (plain, sharing)]
            return [
                (it["bytes_in"] + it["bytes_out"], it["messages_in"] + it["messages_out"]) for it in facts
            ]

        before = counters()
        time.sleep(IDLE_SECONDS)
        without, shared = [
            (now[0] - was[0], now[1] - was[1]) for now, was in zip(counters(), before, strict=True)
        ]
    print(f"\nBytes in {IDLE_SECONDS} idle s: {shared[0]} with 1,000 shared tuples, {without[0]} with none")
    verdict("messages", shared[1], at_most=without[1])


# Growth


def _resident_mib(daemon: Daemon) -> float:
    found = re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{daemon.process.pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def _disk_mib(daemon: Daemon) -> float:
    return float(daemon.call("inspect")["store"]["bytes"] / 2**20)


def updates() -> None:
    with Daemons() as daemons:
        pair, samples = daemons.chain("here", "there"), []
        print("\nUpdates of one name (MiB resident, and of the database and its log: here, there)")
        for tenth in range(1, 11):
            numbers = range((tenth - 1) * UPDATES // 10, tenth * UPDATES // 10)
            _pipeline(pair[0], "set", [{"tuple": ["temp", "kitchen", number]} for number in numbers])
            pair[1].call("rd", pattern=["temp", "kitchen", numbers[-1]])
            samples.append([measure(daemon) for measure in (_resident_mib, _disk_mib) for daemon in pair])
            print(f"  {numbers.stop:>10,}", *(f"{it:8.1f}" for it in samples[-1]), flush=True)
    growth = [last - first for first, last in zip(samples[0], samples[-1], strict=True)]
    verdict("MiB of memory gained after the first tenth", max(*growth[:2], 0), at_most=2)
    # The log is folded into the database each time that it passes 4 MiB.
    verdict("most MiB on disk", max(max(sample[2:]) for sample in samples), at_most=7)


# Stalls


def stalls() -> None:
    print("\nThe longest turn of a loop (CPU milliseconds; without garbage collections; all turns)")
    with Daemons() as daemons:
        bench = Bench(daemons, sys.executable)
        here, client, everything = bench.a, bench.client, ["t", ANY, ANY]

        @contextlib.contextmanager
        def measured(title: str) -> Iterator[None]:
            bench.begin()
            yield
            turn, own, total = (1000 * seconds for seconds in bench.figures())
            print(f"  {title:38} {turn:8.1f} {own:8.1f} {total:8.0f}", flush=True)
            longest.append(turn)

        longest: list[float] = []
        there = bench.start("b", here)
        there.call("rekey")
        with measured("100,000 are set"):
            client.send({"op": "set", "tuple": ["t", number, 0]} for number in range(TUPLES))
            client.expect("ok", TUPLES)
        with measured("a host fetches them"):
            there.call("join", token=here.call("invite")["token"])
            _rest(here, there)
        with measured("a watch begins"):
            watcher = Client(there)
            watcher.send([{"op": "watch", "pattern": everything}])
            watcher.expect("current", 1)
        with measured("all are unset under it"):
            here.call("unset", pattern=everything)
            watcher.expect("unset", TUPLES)
        with measured("a watch hears of 20,000 updates"):
            client.send({"op": "set", "tuple": ["t", number % 100, number]} for number in range(20_000))
            there.call("rd", pattern=["t", 99, 19_999])
            here.call("unset", pattern=everything)
        crowd = Client(there)
        with measured("16,384 watches begin"):
            crowd.send([{"op": "watch", "pattern": ["crowd", ANY]}] * CROWD)
        with measured("they hear of one"):
            here.call("set", tuple=["crowd", 1])
            crowd.expect("set", CROWD)
        watcher.send([{"op": "watch", "pattern": ["long", N], "where": "-1 in n or n == n"}])
        with measured("a million numbers, under a guard"):
            client.send([{"op": "set", "tuple": ["long", list(range(MILLION))]}])
            wait_for(lambda: there.status()["shared"] == 2, seconds=120)
    verdict("the longest", max(longest), at_most=50)


PARTS = {part.__name__: part for part in (latency, catch_up, idle, updates, stalls)}


def main(*names: str) -> None:
    for name in names or PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main(*sys.argv[1:])
