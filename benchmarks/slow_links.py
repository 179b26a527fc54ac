"""A 16 MiB tuple over 1 Mbit/s: small requests beside it, and what stalls cost. It takes about four minutes.

Real daemons, with a proxy on loopback as the slow link. The scenarios run side by side, as they mostly wait.
"""

from __future__ import annotations

import math
import os
import statistics
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from random import Random
from typing import NamedTuple

from benchmarks.harness import figure, verdict
from peerd import limits
from tests.support.daemons import Daemon, Daemons, Wire
from tests.support.slow_link import SlowLink

BYTES_PER_SECOND = 125_000
# The largest tuple, less room for its tag.
VALUE_BYTES = limits.TUPLE_BYTES - 16
STALL_SECONDS, PERIOD_SECONDS = 5, 20
# Between two small requests of one kind, on average.
PAUSE_SECONDS = 0.25
GIVE_UP_SECONDS = 2.5 * VALUE_BYTES / BYTES_PER_SECOND


class Route(NamedTuple):
    sender: Daemon
    receiver: Daemon
    link: SlowLink  # the last hop, and the only slow one


class Transfer(NamedTuple):
    seconds: float  # infinite if it did not arrive
    wire_bytes: int  # both ways, with TLS


@contextmanager
def _route(relayed: bool) -> Iterator[Route]:
    with Daemons() as daemons:
        receiver = daemons.start("receiver")
        with SlowLink(receiver.address, BYTES_PER_SECOND) as link:
            relay = daemons.start("relay", peers=[link]) if relayed else None
            sender = daemons.start("sender", peers=[relay or link])
            sender.sees("receiver", *["relay"] * relayed)
            receiver.sees("sender", *["relay"] * relayed)
            yield Route(sender, receiver, link)


def _connect(daemon: Daemon) -> Wire:
    wire = daemon.connect("cbor")
    wire.sock.settimeout(2 * GIVE_UP_SECONDS)
    return wire


def _transfer(route: Route) -> Transfer:
    fields, wire = ["photo", os.urandom(VALUE_BYTES)], _connect(route.sender)
    start, before = time.perf_counter(), route.link.bytes
    reply = wire.ask("out", tuple=fields, host="receiver", wait=True, timeout=GIVE_UP_SECONDS)
    seconds, wire_bytes = time.perf_counter() - start, route.link.bytes - before
    if not reply["ok"]:
        return Transfer(math.inf, wire_bytes)
    arrived = _connect(route.receiver).call("rd", pattern=["photo", {"$any": True}], timeout=0)
    assert arrived["tuple"] == fields, "the tuple was changed on its way"
    return Transfer(seconds, wire_bytes)


def _small_requests(route: Route) -> dict[str, Callable[[], object]]:
    reader, holder, here, there = map(_connect, [*[route.sender] * 3, route.receiver])
    for tag in ("small", "job"):
        route.receiver.call("out", tuple=[tag])
    lease = holder.call("in", host="receiver", pattern=["job"], lease=3600)["lease"]
    join = {"agent": "a", "gates": ["g"], "hops": 2}
    advert = there.start("advertise", **join)
    here.call("participate", **join)
    there.finish(advert)

    def meet() -> None:
        offer = {"agent": "a", "offers": [{"gate": "g"}], "parties": 2}
        theirs = there.send("sync", **offer)
        here.call("sync", **offer)
        assert there.finish(theirs)["ok"]

    return {
        "remote rd": partial(reader.call, "rd", host="receiver", pattern=["small"]),
        "lease renewal": partial(holder.call, "renew", lease=lease, seconds=3600),
        "rendezvous": meet,
    }


def _timed(request: Callable[[], object], done: Callable[[], bool]) -> list[float]:
    """At random moments, so that requests do not fall into step with the transfer's window."""
    random, times = Random(), []
    while True:
        time.sleep(random.uniform(0.5, 1.5) * PAUSE_SECONDS)
        if times and done():
            return times
        start = time.perf_counter()
        request()
        times.append(time.perf_counter() - start)


def beside_bulk(route: Route) -> tuple[Transfer, dict[str, list[float]]]:
    requests = _small_requests(route)
    with ThreadPoolExecutor(1 + len(requests)) as pool:
        transfer = pool.submit(_transfer, route)
        times = {name: pool.submit(_timed, request, transfer.done) for name, request in requests.items()}
    return transfer.result(), {name: future.result() for name, future in times.items()}


def with_stalls(route: Route) -> Transfer:
    route.link.stall_every(PERIOD_SECONDS, STALL_SECONDS)
    return _transfer(route)


def _took(transfer: Transfer) -> str:
    if transfer.seconds == math.inf:
        return f"it had not arrived after {GIVE_UP_SECONDS:.0f} s"
    return f"it took {transfer.seconds:.0f} s"


def main() -> None:
    ways = {"directly": False, "through a relay": True}
    with ExitStack() as stack, ThreadPoolExecutor(2 * len(ways)) as pool:
        routes = {way: [stack.enter_context(_route(ways[way])) for _ in range(2)] for way in ways}
        steady = {way: pool.submit(beside_bulk, routes[way][0]) for way in ways}
        stalling = {way: pool.submit(with_stalls, routes[way][1]) for way in ways}
        for way in ways:
            transfer, times = steady[way].result()
            print(f"\n16 MiB at 1 Mbit/s, {way}, beside small requests: {_took(transfer)}")
            share = VALUE_BYTES / transfer.seconds / BYTES_PER_SECOND
            verdict("the transfer's share of the link, %", 100 * share, at_least=85)
            for name, seconds in times.items():
                print(f"  {name}: {len(seconds)} of them, median {figure(statistics.median(seconds))} s")
                p99 = sorted(seconds)[math.ceil(0.99 * len(seconds)) - 1]
                verdict(f"{name}, seconds at p99", p99, at_most=1)
        for way in ways:
            transfer = stalling[way].result()
            print(f"\nthe same, {way}, stalled for {STALL_SECONDS} s in {PERIOD_SECONDS}: {_took(transfer)}")
            ratio = transfer.wire_bytes / VALUE_BYTES if transfer.seconds < math.inf else math.inf
            verdict("bytes on the wire / size", ratio, at_most=1.3)
