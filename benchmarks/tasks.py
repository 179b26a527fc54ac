"""10,000 empty tasks, run by two workers, and each result read.

peerd has three daemons, and hands the jobs to a group of two, one call at a time or all with `map`.
In chunks, several tasks share a job, which the others cannot do.
huey and RQ have one Redis, which appends to a
file as peerd does. Each has two worker processes that run one task at a time, in its quickest way: threads
for huey, and for RQ its worker that does not fork. huey takes a job off the list, so a crash loses it.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from functools import partial
from typing import Any

import peerd
from benchmarks.harness import compare, verdict
from tests.support.daemons import Daemons, wait_for

TASKS = int(os.environ.get("BENCH_TASKS", 10_000))
ROUNDS = 3
CHUNK = 10
# RQ is slow enough for fewer to show its rate.
RQ_SHARE = 10


def empty(n: int) -> int:
    # huey stores no result for None.
    return 0


def _huey(port: int) -> tuple[Any, Any]:
    import huey

    queue = huey.RedisHuey("tasks", host="127.0.0.1", port=port)
    return queue, queue.task(name="empty")(empty)


def _rq(port: int) -> Any:
    import redis
    import rq

    return rq.Queue(connection=redis.Redis("127.0.0.1", port))


def work(system: str, address: str) -> None:
    if system == "peerd":
        worker = peerd.Worker(peerd.connect(address), group="farm")
        worker.task(empty)
        worker.run()
    elif system == "huey":
        _huey(int(address))[0].create_consumer(workers=1, periodic=False).run()
    else:
        import rq

        queue = _rq(int(address))
        rq.SimpleWorker([queue], connection=queue.connection).work(logging_level="ERROR")


@contextlib.contextmanager
def _workers(system: str, *addresses: object) -> Iterator[None]:
    script = "import sys, benchmarks.tasks as suite; suite.work(*sys.argv[1:])"
    with contextlib.ExitStack() as stack:
        for address in addresses:
            process = subprocess.Popen([sys.executable, "-c", script, system, str(address)])
            stack.callback(stack.enter_context(process).kill)
        yield


def _rate(count: int, run: Callable[[int], list[int]]) -> float:
    start = time.perf_counter()
    results = run(count)
    seconds = time.perf_counter() - start
    assert results == [0] * count
    return count / seconds


def _submit(space: peerd.Client, count: int) -> list[peerd.JobFuture]:
    return [space.submit("empty", n, group="farm") for n in range(count)]


def _map(space: peerd.Client, count: int, chunksize: int = 1) -> list[peerd.JobFuture]:
    return space.map("empty", range(count), group="farm", chunksize=chunksize)


@contextlib.contextmanager
def peerd_farm() -> Iterator[dict[str, Callable[[], float]]]:
    with Daemons() as daemons:
        laptop = daemons.start("laptop")
        a = daemons.start("a", "--group", "farm", peers=[laptop])
        b = daemons.start("b", "--group", "farm", peers=[laptop, a])
        laptop.sees("a", "b")

        def measure(submit: Callable[[peerd.Client, int], list[peerd.JobFuture]]) -> float:
            with peerd.connect(laptop.socket) as space:
                rate = _rate(TASKS, lambda count: [it.result() for it in as_completed(submit(space, count))])
                space.drop("peerd.result", peerd.ANY)
                return rate

        with _workers("peerd", a.socket, b.socket):
            yield {
                "peerd, submit": partial(measure, _submit),
                "peerd, map": partial(measure, _map),
                f"peerd, map in chunks of {CHUNK}": partial(measure, partial(_map, chunksize=CHUNK)),
            }


def main() -> None:
    from benchmarks import rivals

    with rivals.redis_server() as port, peerd_farm() as ours:
        task, queue = _huey(port)[1], _rq(port)

        def in_huey(count: int) -> list[int]:
            return [result.get(blocking=True, max_delay=0.1) for result in [task(n) for n in range(count)]]

        def in_rq(count: int) -> list[int]:
            jobs = [queue.enqueue("benchmarks.tasks.empty", n) for n in range(count)]
            return [wait_for(job.latest_result, 300).return_value for job in jobs]

        with _workers("huey", port, port), _workers("rq", port, port):
            contenders = {
                **ours,
                "huey": lambda: _rate(TASKS, in_huey),
                "RQ": lambda: _rate(TASKS // RQ_SHARE, in_rq),
            }
            rates = compare(f"{TASKS:,} empty tasks on two workers", "tasks a second", contenders, ROUNDS)
    for name in ours:
        for rival in ("huey", "RQ"):
            verdict(f"{name} / {rival}", rates[name] / rates[rival], at_least=1)
