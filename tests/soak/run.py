"""Runs the features in rounds at a steady pace, and samples the daemons between rounds.

a ---- b ---- c        b relays, and d comes and goes, so only a, b and c are sampled
       |
       d
"""

import asyncio
import contextlib
import os
import time
import traceback
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import peerd
from tests.soak.features import FEATURE_SECONDS, FEATURES, Turn, restart
from tests.support.daemons import Daemons

ROUND_SECONDS = 2.0
# Starts are costly. This is odd and no multiple of 3, so that each host meets both a stop and a kill.
RESTART_ROUNDS = 11
MOST_FAILURES = 5


@dataclass
class Outcome:
    series: dict = field(default_factory=lambda: defaultdict(list))
    failures: list = field(default_factory=list)
    requests: Counter = field(default_factory=Counter)
    rounds: int = 0
    cores: float = 0.0


def sample(daemon):
    """`objects` is what the daemon itself counts. It shows a leak that is too small to move the RSS."""
    process = Path(f"/proc/{daemon.process.pid}")
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    descriptors = len(os.listdir(process / "fd"))
    facts = daemon.call("inspect")
    counts = [facts["space"][name] for name in ("tuples", "outbox", "leases", "waiters", "lookups")]
    counts += [facts["sync"]["agents"], facts["sync"]["groups"], facts["clients"]["open_requests"]]
    counts += [facts["shared"][name] for name in ("watches", "large_values")]
    counts += facts["locks"].values()
    counts += [facts["files"][name] for name in ("files", "partial", "held", "fetches", "sending", "offers")]
    return {
        "RSS KiB": int(status["VmRSS"].split()[0]),
        "descriptors": descriptors,
        "threads": int(status["Threads"]),
        "objects": sum(counts),
    }


async def _round(number, hosts, clients, visitor, outcome):
    # The hosts take turns in each part, and the first is sometimes two hops from the second.
    order = [hosts[(number + step) % len(hosts)] for step in range(len(hosts))]
    for feature in (*FEATURES, *([restart] if number % RESTART_ROUNDS == 0 else [])):
        turn = Turn(f"{feature.__name__}-{number}", number, order, [clients[it] for it in order], visitor)
        try:
            async with asyncio.timeout(FEATURE_SECONDS):
                await feature(turn)
        except Exception as error:
            outcome.failures.append(f"{turn.name} failed: {error!r} at {_place(error)}")
        if len(outcome.failures) >= MOST_FAILURES:
            return


def _place(error):
    # A timeout's cause shows what was being waited for.
    chain = (error, error.__cause__ or error)
    frames = [frame for it in chain for frame in traceback.extract_tb(it.__traceback__)]
    return next(f"{it.filename}:{it.lineno}" for it in reversed(frames) if "soak" in it.filename)


async def _soak(hosts, visitor, seconds, round_seconds, outcome):
    # These last the whole run, so whatever a connection keeps of its requests shows.
    async with contextlib.AsyncExitStack() as stack:
        clients = {host: await stack.enter_async_context(peerd.connect_async(host.socket)) for host in hosts}
        end = time.monotonic() + seconds
        while (began := time.monotonic()) < end:
            await _round(outcome.rounds, hosts, clients, visitor, outcome)
            if len(outcome.failures) >= MOST_FAILURES:
                return
            await asyncio.sleep(began + round_seconds - time.monotonic())
            for host in hosts:
                for measure, value in sample(host).items():
                    outcome.series[host.name, measure].append(value)
            outcome.rounds += 1
    for host in hosts:
        outcome.requests.update(host.call("inspect")["requests"])


def run(seconds, round_seconds=ROUND_SECONDS):
    outcome, before = Outcome(), os.times()
    with Daemons() as daemons:
        hosts = []
        for name in "abc":
            hosts.append(daemons.start(name, "--http", "127.0.0.1:0", peers=hosts[-1:]))
        visitor = daemons.start("d", peers=[hosts[1]])
        for daemon in daemons.all:
            daemon.sees(*set("abcd") - {daemon.name})
        asyncio.run(_soak(hosts, visitor, seconds, round_seconds, outcome))
    # The daemons have been reaped, so their time is in ours.
    *cpu, elapsed = (now - then for now, then in zip(os.times(), before, strict=True))
    outcome.cores = sum(cpu) / elapsed
    return outcome
