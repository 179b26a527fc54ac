"""The process that runs a host's guests. The daemon starts it under --accept-agents, and ends it.

It keeps one forked child waiting for the next arrival. That child then runs the guest within the budgets, so
no guest can hurt another, and each holds a tethered lease on its own tuple: one that comes up for a second
delivery was cut short, and is put aside as `peerd.dead` instead of being run again.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import resource
import select
import signal
import sys
from typing import NamedTuple, NoReturn

from peerd import limits
from peerd.client.connection.plain import Message
from peerd.data.names import printable
from peerd.data.values import Value, brief, read_value
from peerd.errors import Denied, Full, NoDaemon, PeerdError
from peerd.lotos import grammar, moves, tags
from peerd.lotos.asking import Chosen, located
from peerd.lotos.connection import Job, SharedConnection, Waiting
from peerd.lotos.expressions import World
from peerd.lotos.library import Processes
from peerd.lotos.runner import Runner
from peerd.lotos.states import Hole
from peerd.lotos.steps import Step
from peerd.memory import resident_bytes

# Between two looks for children that have ended.
_REAP_SECONDS = 0.5

_RESERVED = (tags.MOVE, tags.WELCOME[0], tags.GUEST, tags.EVICT, tags.DEAD)


class Budgets(NamedTuple):
    steps: int
    bytes: int
    seconds: int


def _log(message: str) -> None:
    """The daemon logs each line."""
    os.write(sys.stdout.fileno(), f"{printable(message)[:1000]}\n".encode())


class _NoEnvironment:
    """Every gate of a guest is hidden, so only the values of its exit come here."""

    def write(self, agent: str, gate: str, values: list[Value]) -> None:
        return None

    def peek(self, agent: str, steps: list[Step], world: World) -> Chosen | None:
        return None

    def consume(self) -> None:
        return None

    def has_ended(self) -> bool:
        return True

    def note(self, message: str) -> None:
        _log(message)


class Guest(Runner):
    most_steps = 0

    def _take(self, step: Step, values: list[Value]) -> None:
        if self.steps_taken >= self.most_steps:
            raise Full(f"it used up its {self.most_steps} steps (--guest-steps)")
        super()._take(step, values)

    def _perform(self, step: Step) -> Waiting[None]:
        if step.kind == "chgrp":
            raise located(step, Denied("a guest cannot change its host's group"))
        if step.kind == "out":
            _refuse_reserved(step)
        return super()._perform(step)

    def _query(self, step: Step) -> Message:
        _refuse_reserved(step)
        fields = super()._query(step)
        if type(step.fields[0]) is Hole:
            fields["pattern"][0]["$as"] = "v0"
            fields["where"] = f"v0 not in {_RESERVED!r} and ({fields['where'] or True})"
        return fields


def _refuse_reserved(step: Step) -> None:
    if step.fields[0] in _RESERVED:
        raise located(step, Denied(f"a guest cannot use the tuples that start with {step.fields[0]}"))


def _serve_one(socket: str, budgets: Budgets, busy: int) -> None:
    """The lease has a connection of its own, since a guest may be ended in the middle of a request."""
    keeper = SharedConnection(socket)
    taking = {"lease": limits.DURATION_SECONDS, "tethered": True}
    found = keeper.run(keeper.call("in", pattern=[tags.MOVE, tags.ANY, tags.ANY], **taking))
    os.write(busy, os.getpid().to_bytes(4))
    _, id, luggage = found["tuple"]
    if found["deliveries"] > 1:
        ended, news = False, "it was cut short when its process or this daemon ended"
    else:
        ended, news = _visit(SharedConnection(socket), id, luggage, budgets)
    _log(f"guest {brief(id)} {news if ended else f'failed, and is kept as peerd.dead: {news}'}")
    keeper.run(keeper.call("ack", lease=found["lease"], out=[] if ended else [[tags.DEAD, found["tuple"]]]))


def _visit(connection: SharedConnection, id: Value, luggage: Value, budgets: Budgets) -> tuple[bool, str]:
    """Whether the guest ended as it should, and how."""
    try:
        try:
            _limit(budgets)
            return True, connection.run(_stay(connection, id, read_value(luggage), budgets))
        finally:
            signal.alarm(0)
            signal.signal(signal.SIGXCPU, signal.SIG_IGN)
            connection.close()
    except NoDaemon:
        raise
    except PeerdError as error:
        return False, error.message
    except MemoryError:
        return False, "it used up its memory (--guest-memory)"
    except RecursionError:
        return False, "it is nested too deep"


def _limit(budgets: Budgets) -> None:
    def end(number: int, frame: object) -> None:
        if number == signal.SIGXCPU:
            raise Full(f"it used up its {limits.GUEST_CPU_SECONDS} seconds of processor time")
        raise Full(f"it used up its {budgets.seconds} seconds (--guest-seconds)")

    for number in (signal.SIGALRM, signal.SIGXCPU):
        signal.signal(number, end)
    signal.alarm(min(budgets.seconds, 2**31 - 1))
    for kind, soft, hard in (
        (resource.RLIMIT_CPU, limits.GUEST_CPU_SECONDS, limits.GUEST_CPU_SECONDS + 5),
        (resource.RLIMIT_DATA, resident_bytes() + budgets.bytes, resource.getrlimit(resource.RLIMIT_DATA)[1]),
        (resource.RLIMIT_CORE, 0, 0),
    ):
        # It fails where the daemon has a tighter limit already.
        with contextlib.suppress(ValueError):
            resource.setrlimit(kind, (soft, hard))


def _stay(connection: SharedConnection, id: Value, luggage: Value, budgets: Budgets) -> Waiting[str]:
    host = (yield from connection.call("status"))["name"]
    guest = Guest("guest", connection, Processes({}), host, _NoEnvironment())
    guest.most_steps = budgets.steps
    launch = moves.unpack(luggage, guest.world)
    about = {key: luggage[key][: limits.NAME_CHARS] for key in ("name", "from")}
    guest.name = f"guest {brief(id)}"
    yield from connection.call("out", tuple=[tags.GUEST, id, about], keep="connection")
    eviction = connection.send("in", {"pattern": [tags.EVICT, id, None]})
    running = Job(guest.run(launch))
    while not eviction.reply.get("ok"):
        if running.advance():
            ending = "has ended" if running.result == "exit" else "has stopped without an exit"
            return f"({about['name']}, from {about['from']}) {ending}"
        yield running.deadline
    return "was stopped by `peerctl agents`"


def _fork(socket: str, budgets: Budgets, busy: int) -> int:
    if child := os.fork():
        return child
    status = 1
    try:
        _serve_one(socket, budgets, busy)
        status = 0
    except PeerdError as error:
        if not isinstance(error, NoDaemon):
            _log(f"cannot serve guests: {error.message}")
    except BaseException:
        sys.excepthook(*sys.exc_info())
    finally:
        os._exit(status)


def serve(socket: str, budgets: Budgets) -> NoReturn:
    """Standard input is a pipe from the daemon, so its end is the daemon's, however that came."""
    grammar.parser()
    news, busy = os.pipe()
    children: set[int] = set()
    idle = None
    while True:
        if idle is None and len(children) < limits.HOST_GUESTS:
            idle = _fork(socket, budgets, busy)
            children.add(idle)
        patience = _REAP_SECONDS if children != {idle} else 10 * _REAP_SECONDS
        ready = select.select([news, sys.stdin], [], [], patience)[0]
        if sys.stdin in ready:
            for child in children:
                os.kill(child, signal.SIGKILL)
            sys.exit()
        if news in ready and int.from_bytes(os.read(news, 4)) == idle:
            idle = None
        while children and (child := os.waitpid(-1, os.WNOHANG)[0]):
            children.remove(child)
            idle = None if child == idle else idle


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Runs guests for the peerd daemon, which starts this itself."
    )
    parser.add_argument("socket")
    for name in Budgets._fields:
        parser.add_argument(name, type=int)
    args = parser.parse_args()
    serve(args.socket, Budgets(args.steps, args.bytes, args.seconds))


if __name__ == "__main__":
    main()
