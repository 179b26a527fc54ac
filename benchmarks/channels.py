"""A FIFO between two hosts, beside the remote `out` and `in` that carry the same values."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import peerd
from benchmarks.harness import TEXT, Crew, compare, verdict
from tests.support.daemons import Daemons

# The sender's and the receiver's way to pass one value, by the name of the contender.
Steps = dict[str, Callable[[], object]]


def _worker(socket: str, sends: bool, ends: dict[str, tuple[str, str]]) -> Callable[[int, str], None]:
    space = peerd.connect(socket)
    steps: Steps
    if sends:
        steps = {"out": lambda: space.out("job", TEXT, host="b"), "in": lambda: space.out("job", TEXT)}
        steps |= {name: partial(space.end(source).write, TEXT) for name, (source, _) in ends.items()}
    else:
        steps = {"out": lambda: space.take("job", str), "in": lambda: space.take("job", str, host="a")}
        steps |= {name: space.end(sink).take for name, (_, sink) in ends.items()}

    def work(count: int, name: str) -> None:
        step = steps[name]
        for _ in range(count):
            step()

    return work


def main() -> int:
    with ExitStack() as stack:
        a, b = stack.enter_context(Daemons()).chain("a", "b")
        space = stack.enter_context(peerd.connect(a.socket))
        channels = {name: space.create_channel("fifo") for name in ("moved", "stayed")}
        channels["sync"] = space.create_channel("sync")
        for name in ("moved", "sync"):
            channels[name][1].move("b")
        ends = {name: (str(source), str(sink)) for name, (source, sink) in channels.items()}
        sides = [(str(a.socket), True, ends), (str(b.socket), False, ends)]
        crew = stack.enter_context(Crew(_worker, sides))

        pushed = compare(
            "A writer on a and a taker on b, with the values kept on b",
            "values a second",
            {"fifo": lambda: crew.rate(3000, "moved"), "out to b, in": lambda: crew.rate(3000, "out")},
        )
        ratio = pushed["fifo"] / pushed["out to b, in"]
        verdict("a FIFO, over remote out", ratio, at_least=0.5)
        pulled = compare(
            "The same with the values kept on a, so that each take crosses the link",
            "values a second",
            {
                "fifo": lambda: crew.rate(200, "stayed"),
                "out, in from a": lambda: crew.rate(200, "in"),
                "sync channel": lambda: crew.rate(200, "sync"),
            },
        )
        verdict("a FIFO, over remote in", pulled["fifo"] / pulled["out, in from a"], at_least=0.5)
    return ratio < 0.5 or pulled["fifo"] < pulled["out, in from a"] / 2


if __name__ == "__main__":
    raise SystemExit(main())
