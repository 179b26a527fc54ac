"""How time and memory grow with the space: a million tuples, and ten thousand waiters."""

from __future__ import annotations

import random
import statistics
import time
from collections.abc import Callable
from functools import partial

import peerd
from benchmarks.footprint import resident_bytes
from benchmarks.harness import TEXT, Crew, compare, microseconds, verdict
from tests.support.daemons import ANY, Daemon, Daemons

MILLION = 1_000_000


def fill(space: peerd.Client, count: int) -> None:
    """Every tuple has a number and a text of its own, which is the most that the indexes can cost."""
    for start in range(0, count, 1000):
        with space.pipeline() as pipe:
            for number in range(start, start + 1000):
                pipe.out("job", number, f"{number:032}")


def drain(space: peerd.Client, count: int) -> float:
    start = time.perf_counter()
    for _ in range(count // 200):
        with space.pipeline() as pipe:
            for _ in range(200):
                pipe.take("job", int, str)
    return (time.perf_counter() - start) / count * 1e6


def _read_by(space: peerd.Client, count: int, field: int) -> Callable[[], object]:
    return [
        lambda: space.read("job", int, str),
        lambda: space.read(str, random.randrange(count), str),
        lambda: space.read(str, int, f"{random.randrange(count):032}"),
    ][field]


def reading(small: peerd.Client, large: peerd.Client) -> None:
    for field in range(3):
        contenders = {
            "among 1,000": microseconds(_read_by(small, 1000, field)),
            "among 1,000,000": microseconds(_read_by(large, MILLION, field)),
        }
        few, many = compare(f"rd by a literal in field {field + 1}", "microseconds", contenders).values()
        verdict("1,000,000 / 1,000", many / few, at_most=2)


def latency_beside(what: str, space: peerd.Client, crew: Crew, *arguments: object) -> None:
    """Small requests, a millisecond apart, for as long as another process does heavy work."""
    crew.begin(*arguments)
    times = []
    while not crew.finished():
        start = time.perf_counter()
        space.out("small", 1, keep="memory", ttl=0.01)
        times.append((time.perf_counter() - start) * 1000)
        time.sleep(0.001)
    crew.results()
    print(f"\nsmall requests beside {what} (milliseconds, of {len(times):,})")
    p99 = statistics.quantiles(times, n=100, method="inclusive")[98]
    print(f"  median {statistics.median(times):.2f}, p99 {p99:.2f}, most {max(times):.1f}", flush=True)


def _scanner(socket: str) -> Callable[[str | None], object]:
    space = peerd.connect(socket)
    return lambda where: sum(1 for _ in space.scan("job", peerd.named("n"), str, where=where))


def a_million(daemons: Daemons) -> None:
    few, many = daemons.start("few"), daemons.start("many")
    with peerd.connect(few.socket) as small, peerd.connect(many.socket) as large:
        fill(small, 1000)
        empty = resident_bytes(many)
        fill(large, MILLION)
        print("\nmemory")
        verdict("bytes for each of 1,000,000 tuples", (resident_bytes(many) - empty) / MILLION, at_most=700)
        reading(small, large)
        with Crew(_scanner, [[many.socket]]) as crew:
            latency_beside("a scan of 1,000,000 tuples", large, crew, None)
            latency_beside("a guarded scan that matches none of them", large, crew, "n < 0")
        drain(small, 1000)

    with peerd.connect(few.socket) as small, peerd.connect(many.socket) as large:

        def short_queue() -> float:
            fill(small, 10_000)
            return drain(small, 10_000)

        # The long queue is drained once, a tenth in each round.
        tenths: list[float] = []
        contenders = {
            "a queue of 10,000": short_queue,
            "a queue of 1,000,000": lambda: tenths.append(drain(large, MILLION // 10)) or tenths[-1],
        }
        short = compare("draining", "microseconds for each tuple", contenders, rounds=9)["a queue of 10,000"]
        verdict("the whole long queue / the short one", statistics.mean(tenths) / short, at_most=1.5)


def _crowd(daemon: Daemon) -> None:
    """Waiters and lookups with the same length and first field as the tuples that will come."""
    wire = daemon.connect("cbor")
    for number in range(1, 5001):
        wire.send(("in", "rd")[number % 2], pattern=["job", -number, ANY])
        wire.send("find", group="/", pattern=["job", ANY, f"other {number}"], lifetime=3600)
    wire.call("status")


def waiters(daemons: Daemons) -> None:
    quiet, crowded = daemons.start("quiet"), daemons.start("crowded")
    _crowd(crowded)
    with peerd.connect(quiet.socket) as alone, peerd.connect(crowded.socket) as among:
        contenders = {
            "with none": microseconds(partial(alone.out, "job", 1, TEXT)),
            "with 10,000 waiters and lookups": microseconds(partial(among.out, "job", 1, TEXT)),
        }
        none, many = compare("out", "microseconds", contenders).values()
        verdict("10,000 / none", many / none, at_most=1.5)


def main() -> None:
    for measure in (waiters, a_million):
        with Daemons() as daemons:
            measure(daemons)
