"""Runs contenders in turn, and prints medians, spreads and ratios."""

from __future__ import annotations

import contextlib
import multiprocessing
import socket
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from tests.support.daemons import wait_for

ROUNDS = 7
TEXT = "x" * 32

_SPAWN = multiprocessing.get_context("spawn")


def rate(step: Callable[[], object], operations: int = 1, seconds: float = 0.4) -> Callable[[], float]:
    """A measurement of operations a second, where each `step` does `operations` of them."""

    def measure() -> float:
        steps, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds:
            step()
            steps += 1
        return steps * operations / elapsed

    return measure


def microseconds(step: Callable[[], object], operations: int = 1) -> Callable[[], float]:
    return lambda: 1e6 / rate(step, operations)()


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def compare(
    title: str, unit: str, contenders: Mapping[str, Callable[[], float]], rounds: int = ROUNDS
) -> dict[str, float]:
    """Each contender's median. They take turns, so that a slow spell of the machine falls on all."""
    samples: dict[str, list[float]] = {name: [] for name in contenders}
    for turn in range(rounds + 1):
        for name, measure in contenders.items():
            value = measure()
            if turn:  # The first round warms up.
                samples[name].append(value)
    print(f"\n{title} ({unit}; median, and least to most, of {rounds})")
    for name, values in samples.items():
        spread = f"{figure(min(values))} to {figure(max(values))}"
        print(f"  {name:34} {figure(statistics.median(values)):>10}   {spread}", flush=True)
    return {name: statistics.median(values) for name, values in samples.items()}


def verdict(what: str, value: float, *, at_least: float | None = None, at_most: float | None = None) -> None:
    if at_least is not None:
        target = f"target at least {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    elif at_most is not None:
        target = f"target at most {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    else:
        target = "no target"
    print(f"  => {what}: {figure(value)} ({target})", flush=True)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_for_port(port: int) -> None:
    def listens() -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    wait_for(listens, what=f"a server on port {port}")


@contextlib.contextmanager
def server(port: int, *command: object) -> Iterator[None]:
    process = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        wait_for_port(port)
        yield
    finally:
        process.kill()
        process.wait()


def _serve(prepare: Callable[..., Callable[..., Any]], arguments: Sequence[object], pipe: Any) -> None:
    work = prepare(*arguments)
    pipe.send(None)
    with contextlib.suppress(EOFError):
        while True:
            pipe.send(work(*pipe.recv()))


class Crew(contextlib.AbstractContextManager["Crew"]):
    """Processes that each run `work = prepare(*its_arguments)` once, and then `work` on demand."""

    def __init__(
        self, prepare: Callable[..., Callable[..., Any]], arguments: Sequence[Sequence[object]]
    ) -> None:
        self._processes, self._pipes = [], []
        for own in arguments:
            ours, theirs = _SPAWN.Pipe()
            self._processes.append(_SPAWN.Process(target=_serve, args=(prepare, own, theirs), daemon=True))
            self._processes[-1].start()
            theirs.close()
            self._pipes.append(ours)
        self.results()

    def begin(self, *arguments: object) -> None:
        for pipe in self._pipes:
            pipe.send(arguments)

    def finished(self) -> bool:
        return all(pipe.poll() for pipe in self._pipes)

    def results(self) -> list[Any]:
        for pipe in self._pipes:
            if not pipe.poll(300):
                raise TimeoutError("a benchmark's process does not answer")
        return [pipe.recv() for pipe in self._pipes]

    def rate(self, count: int, *arguments: object) -> float:
        """How many times a second all of them do their work, when each is asked for `count`."""
        start = time.perf_counter()
        self.begin(count, *arguments)
        self.results()
        return count / (time.perf_counter() - start)

    def __exit__(self, *_: object) -> None:
        for process in self._processes:
            process.kill()
            process.join()
