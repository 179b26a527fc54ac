"""Events among hosts beside a Redis barrier, events among many agents, and joins."""

from __future__ import annotations

import asyncio
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import peerd
from benchmarks import rivals
from benchmarks.harness import Crew, compare, figure, microseconds, verdict
from peerd import limits
from tests.support.daemons import Daemon, Daemons

# The last to arrive lets the others go. Rounds use alternate lists, so that none takes another's token.
_BARRIER = """
local parties = tonumber(ARGV[1])
if redis.call("INCR", KEYS[1]) % parties ~= 0 then return 0 end
for _ = 2, parties do redis.call("RPUSH", KEYS[2], "") end
return 1
"""

# The sizes in the thesis's tables 3.2 and 3.3.
THESIS_BYTES = (0, 1024, 5120, 10240, 15360)
# Long enough for the coordinator to poll the hosts that wait.
LATE_SECONDS = 2 * limits.EVENT_FRESH_SECONDS
LATE_ROUNDS = 6


def _rounds(meet: Callable[[int], object], count: int, late: float | None) -> list[tuple[float, float]]:
    """With `late`, the seconds to wait before each round, it notes when the party arrived and left."""
    times = []
    for turn in range(count):
        if late is None:
            meet(turn)
        else:
            time.sleep(late)
            arrived = time.monotonic()
            meet(turn)
            times.append((arrived, time.monotonic()))
    return times


def _redis_party(port: int, number: int, parties: int) -> Callable[..., object]:
    redis = rivals.redis_client(port)
    arrive = redis.register_script(_BARRIER)

    def meet(turn: int) -> None:
        tokens = f"go {parties} {turn % 2}"
        if not arrive([f"arrived {parties}", tokens], [parties]):
            redis.blpop([tokens])

    def work(count: int, size: None = None, waits: bool = False) -> object:
        return _rounds(meet, count, _lateness(number) if waits else None)

    return work


def _lateness(number: int) -> float:
    """The first party, whose host is the coordinator, comes long after the others."""
    return 0 if number else LATE_SECONDS


def _peerd_party(socket: str, number: int, parties: int) -> Callable[..., object]:
    agent = peerd.connect(socket).agent(f"party {parties}")
    for _ in range(1 if number else parties - 1):
        (agent.participate if number else agent.advertise)("g", topic=str(parties))
    while True:
        try:
            agent.sync(peerd.Offer("g"), parties=parties)
            break
        except peerd.Disconnected:
            continue

    def work(count: int, size: int | None = None, waits: bool = False) -> object:
        offer = peerd.Offer("g") if size is None else peerd.Offer("g", bytes if number else bytes(size))
        return _rounds(
            lambda _: agent.sync(offer, parties=parties), count, _lateness(number) if waits else None
        )

    return work


def _hosts(daemons: Daemons, count: int) -> list[Daemon]:
    hosts: list[Daemon] = []
    for number in range(count):
        hosts.append(daemons.start(f"h{number}", peers=hosts))
    for host in hosts:
        host.sees(*(other.name for other in hosts if other is not host))
    return hosts


def _parties(hosts: list[Daemon]) -> Crew:
    return Crew(_peerd_party, [[host.socket, number, len(hosts)] for number, host in enumerate(hosts)])


def _messages(hosts: list[Daemon]) -> int:
    return sum(host.call("inspect")["traffic"]["services"]["sync"]["messages_out"] for host in hosts)


def _release_time(crew: Crew) -> float:
    """Microseconds from the last arrival until all have left."""
    crew.begin(LATE_ROUNDS, None, True)
    rounds = zip(*crew.results(), strict=True)
    return 1e6 * statistics.median(max(left for _, left in times) - times[0][0] for times in rounds)


def barriers(hosts: list[Daemon], port: int) -> None:
    count, rounds = len(hosts), 4000 // len(hosts)

    def messages_each(run: Callable[[], object], rounds: int) -> float:
        before = _messages(hosts)
        run()
        return round((_messages(hosts) - before) / rounds / (count - 1), 2)

    with _parties(hosts) as ours, Crew(_redis_party, [[port, n, count] for n in range(count)]) as theirs:
        contenders = {"peerd": partial(ours.rate, rounds), "Redis barrier": partial(theirs.rate, rounds)}
        peerd_rate, redis_rate = compare(f"rendezvous of {count} hosts", "a second", contenders).values()
        verdict("peerd / Redis", peerd_rate / redis_rate, at_least=0.5)
        verdict("messages for each other host", messages_each(contenders["peerd"], rounds), at_most=2)
        contenders = {"peerd": partial(_release_time, ours), "Redis barrier": partial(_release_time, theirs)}
        title = "the same when all but one have waited, from the last arrival until all have left"
        peerd_time, redis_time = compare(title, "microseconds", contenders, rounds=3).values()
        verdict("peerd's time / Redis's", peerd_time / redis_time)
        verdict("messages for each other host", messages_each(contenders["peerd"], LATE_ROUNDS))


def thesis_grid(hosts: list[Daemon]) -> None:
    print("\nevents a second, and in brackets Mbit/s to each receiver (median of 3)")
    print("  hosts " + "".join(f"{f'{size} bytes':>16}" for size in THESIS_BYTES))
    for count in (2, 3, 4):
        with _parties(hosts[:count]) as crew:
            rates = [statistics.median(crew.rate(500, size) for _ in range(3)) for size in THESIS_BYTES]
        cells = [
            f"{figure(rate)} ({figure(rate * size * 8e-6)})"
            for rate, size in zip(rates, THESIS_BYTES, strict=True)
        ]
        print(f"  {count:5} " + "".join(f"{cell:>16}" for cell in cells), flush=True)


def joins(a: Daemon, b: Daemon) -> None:
    with peerd.connect(a.socket) as here, peerd.connect(b.socket) as there, ThreadPoolExecutor(1) as pool:
        advertiser, participant = here.agent("advertiser"), there.agent("participant")

        def join() -> float:
            times = []
            for _ in range(30):
                waiting = pool.submit(advertiser.advertise, "g", topic="joins")
                time.sleep(0.005)
                start = time.perf_counter()
                sid = participant.participate("g", topic="joins").sid
                times.append(time.perf_counter() - start)
                waiting.result()
                participant.disc(sid)
            return statistics.median(times) * 1000

        compare("joining an agent that advertises on a neighbour", "milliseconds", {"peerd": join})


def many_agents(host: Daemon) -> None:
    """Every agent has four offers on a gate that all share. Exactly one combination agrees."""

    async def gather(space: peerd.AsyncClient, count: int) -> Callable[[], object]:
        first, *others = agents = [space.agent(f"{count}/{number}") for number in range(count)]
        for other in others:
            await asyncio.gather(first.advertise("g", topic="many"), other.participate("g", topic="many"))
        offers = [
            [peerd.Offer("g", f"{n} {k}") for k in range(3)] + [peerd.Offer("g", "all")] for n in range(count)
        ]

        async def event() -> None:
            await asyncio.gather(
                *[a.sync(*own, parties=count) for a, own in zip(agents, offers, strict=True)]
            )

        return lambda: runner.run(event())

    async def connect() -> peerd.AsyncClient:
        return await peerd.connect_async(host.socket)

    with asyncio.Runner() as runner:
        space = runner.run(connect())
        contenders = {f"{count} agents": microseconds(runner.run(gather(space, count))) for count in (8, 64)}
        few, many = compare("one event, 4 offers each", "microseconds", contenders).values()
        verdict("64 / 8", many / few, at_most=12)
        runner.run(space.close())


def main() -> None:
    with Daemons() as daemons, rivals.redis_server() as port:
        hosts = _hosts(daemons, 8)
        for count in (2, 4, 8):
            barriers(hosts[:count], port)
        many_agents(hosts[0])
        joins(*hosts[:2])
        thesis_grid(hosts)
