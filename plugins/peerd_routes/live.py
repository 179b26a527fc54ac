"""The commands that need a daemon. Each returns its exit status."""

from __future__ import annotations

import contextlib
from argparse import Namespace
from pathlib import Path

import peerd
from peerd import plugin
from peerd_routes import show
from peerd_routes.clock import CLOCK, TRACKER, Clock
from peerd_routes.custody import CUSTODY
from peerd_routes.handover import LEFT, Custodian
from peerd_routes.positions import ARRIVE, DEPART, POSITION
from peerd_routes.reading import read_plan
from peerd_routes.syntax import normal
from peerd_routes.times import Json, from_seconds
from peerd_routes.track import ALERT, Watch, start_clock
from peerd_routes.tracker import Tracker

# The tuples that outlast their command, with the number of fields after the run's name.
_STORED = {POSITION: 5, CUSTODY: 5, LEFT: 3, ALERT: 3, CLOCK: 2}


def _run(args: Namespace) -> str:
    return normal(args.run or Path(args.file).stem)


def _print(args: Namespace, value: Json, text: str) -> int:
    if plugin.wants_json(args.json):
        plugin.emit(value)
    else:
        plugin.say(text)
    return 0


def _plan_time(space: peerd.Client, args: Namespace) -> float | None:
    """That of the moment at which the command was given, however long the asking takes."""
    clock = Clock(space, _run(args))
    clock.ask()
    return clock.at(args.given)


def track(args: Namespace) -> int:
    tracker, run = Tracker(read_plan(args.file), from_seconds(args.grace)), _run(args)

    def announce(event: Json) -> None:
        _print(args, event, show.change(event))

    with peerd.connect() as space:
        clock = start_clock(space, run, args.elapsed)
        if clock.was_set and args.elapsed is None:
            plugin.note(f"going on with the run {run}; to start afresh, give --run a new name")
        watch = Watch(space, run, tracker, clock, announce)
        watch.run(args.group, args.timeout)
    return 1 if watch.alerts else 0


def report(args: Namespace) -> int:
    read_plan(args.file).route(args.agent)
    run, event = _run(args), DEPART if args.depart else ARRIVE
    with peerd.connect() as space:
        time = _plan_time(space, args) if args.at is None else args.at
        if time is None:
            plugin.note(f"no tracker of the run {run} has told this host the time, so this report has none")
        earlier = space.scan(POSITION, run, args.agent, int, ..., ..., ...)
        number = 1 + max((fields[3] for fields in earlier), default=0)
        space.out(POSITION, run, args.agent, number, args.place, event, time)
    facts = {
        "run": run,
        "agent": args.agent,
        "number": number,
        "node": args.place,
        "event": event,
        "time": time,
    }
    when = "" if time is None else f" at {time}"
    return _print(args, facts, f"{args.agent} {'left' if args.depart else 'reached'} {args.place}{when}")


def handover(args: Namespace) -> int:
    plan = read_plan(args.file)
    if args.partner is not None:
        plan.route(args.partner)
    if (args.partner and (args.leave or args.collect)) or (args.force and not args.collect):
        raise peerd.BadRequest("--with goes with --give or --take, and --force with --collect")
    with peerd.connect() as space:
        custodian = Custodian(
            space, plan, _run(args), args.agent, args.give or args.take or args.leave or args.collect
        )
        now = _plan_time(space, args)
        with custodian.alone():
            if args.leave:
                facts = custodian.leave(args.place, now)
            elif args.collect:
                facts = custodian.collect(args.place, args.timeout, args.force, now)
            else:
                facts = custodian.exchange(args.place, bool(args.give), args.partner, args.timeout, now)
    return _print(args, facts, show.whereabouts(facts))


def settle(args: Namespace) -> int:
    plan = read_plan(args.file)
    with peerd.connect() as space:
        custodian = Custodian(space, plan, _run(args), args.agent, args.object)
        with custodian.alone():
            facts = custodian.settle(args.holder)
    return _print(args, facts, show.whereabouts(facts))


def forget(args: Namespace) -> int:
    run, removed = _run(args), 0
    with peerd.connect() as space:
        for match in space.find(TRACKER, run):
            raise peerd.Busy(f"{match.host} is tracking the run {run}; stop that first")
        hosts: list[peerd.Status | peerd.Peer] = [space.status(), *space.peers()]
        for host in hosts:
            for kind, fields in _STORED.items():
                with contextlib.suppress(peerd.Timeout):
                    while space.take(kind, run, *[...] * fields, host=host.id, timeout=0):
                        removed += 1
    names = [host.name for host in hosts]
    facts = {"run": run, "removed": removed, "hosts": names}
    return _print(args, facts, f"removed {removed} tuples of the run {run} from {', '.join(names)}")
