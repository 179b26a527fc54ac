"""`peerctl routes`: its arguments, and the commands that need no daemon."""

from __future__ import annotations

import argparse
import csv
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from peerd import BadRequest, plugin
from peerd_routes import live, show
from peerd_routes.check import check, each_alone
from peerd_routes.clock import uptime
from peerd_routes.compare import compare
from peerd_routes.reading import read_plan
from peerd_routes.search import ROUTES_SEARCH_STEPS
from peerd_routes.syntax import ROUTES_NAME_CHARS, normal
from peerd_routes.timeline import timeline

# A report takes a command's start-up and a trip through the mesh.
ROUTES_GRACE_SECONDS = 2.0

_EXAMPLE = """\
A routes file has a line for each agent:

  agent cart = a[9] -[10,15]-> h[0,5](!x) -[1,2]-> c
  agent van  = d -[20,30]-> h(?x)

The cart waits 9 s at a, takes 10 to 15 s to reach h, and waits there up to 5 s to give x to the van."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadRequest(f"{message}; see `{self.prog} --help`")


def main(argv: list[str]) -> int:
    args = _parser().parse_args(argv, Namespace(json=False, given=uptime()))
    command: Callable[[Namespace], int] = args.command
    return command(args)


def _name(text: str) -> str:
    if not 0 < len(text) <= ROUTES_NAME_CHARS:
        raise argparse.ArgumentTypeError(f"a name has 1 to {ROUTES_NAME_CHARS} characters")
    return normal(text)


def _names(text: str) -> list[str]:
    """Names with commas between them. One that holds a comma is in double quotes."""
    row = next(csv.reader([" ".join(text.splitlines())], skipinitialspace=True))
    return [_name(name.strip()) for name in row or [""]]


def _effort(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("it must be a whole number above 0")
    return int(text)


def _parser() -> ArgumentParser:
    parser = _Parser(
        prog="peerctl routes",
        description="Check and track timed routes and hand-overs.",
        epilog=_EXAMPLE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(metavar="COMMAND", required=True)

    def add(command: Callable[[Namespace], int], summary: str, *names: str) -> ArgumentParser:
        own = commands.add_parser(command.__name__.lstrip("_"), help=summary, description=summary)
        own.set_defaults(command=command)
        own.add_argument("file", metavar="FILE", help="the routes file")
        for name in names:
            own.add_argument(name, metavar=name.upper(), type=_name)
        own.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
        if command not in (_check, _compare):
            own.add_argument("--run", type=_name, help="the run's name (default: FILE without its ending)")
        return own

    parser.add_argument("--json", action="store_true", help="print JSON, even at a terminal")
    own = add(_check, "say whether the plan can be kept, and in which time windows")
    own.add_argument("--svg", metavar="FILE", help="draw the timeline")
    own.add_argument("--effort", metavar="N", type=_effort, default=1, help="search N times as long")
    own = add(_compare, "say in which senses the routes of two agents are the same", "a", "b")
    own.add_argument("--critical", metavar="PLACES", type=_names, help="only these count for CT and C: a,b,c")
    own.add_argument("--enclosing", metavar="PLACES", type=_names, help="each stands for the places in it")
    _track_flags(add(live.track, "follow a run, and raise alerts"))
    own = add(live.report, "post an agent's position", "agent", "place")
    own.add_argument("--depart", action="store_true", help="it is leaving the place, not arriving")
    own.add_argument(
        "--at", metavar="TIME", type=plugin.duration, help="time since the run began (default: now)"
    )
    _handover_flags(add(live.handover, "hand an object over; each side runs this", "agent", "place"))
    own = add(live.settle, "settle a hand-over that is in doubt", "agent", "object")
    own.add_argument("--holder", metavar="AGENT", type=_name, help="who has it, if no host knows")
    add(live.forget, "remove a run's tuples from the hosts in reach")
    return parser


def _track_flags(own: ArgumentParser) -> None:
    own.add_argument("--group", default="/", help="the group of the agents' hosts (default: all)")
    own.add_argument(
        "--grace",
        metavar="TIME",
        type=plugin.duration,
        default=ROUTES_GRACE_SECONDS,
        help="how far a time may be out before it counts (default: %(default)g s)",
    )
    own.add_argument("--elapsed", metavar="TIME", type=plugin.duration, help="the run began this long ago")
    own.add_argument(
        "--timeout", metavar="TIME", type=plugin.duration, help="stop then; exit 1 if alerts stand"
    )


def _handover_flags(own: ArgumentParser) -> None:
    action = own.add_mutually_exclusive_group(required=True)
    for flag, summary in (
        ("--give", "give it to an agent that runs --take"),
        ("--take", "take it from an agent that runs --give"),
        ("--leave", "leave it at the place"),
        ("--collect", "collect what was left at the place"),
    ):
        action.add_argument(flag, metavar="OBJECT", type=_name, help=summary)
    own.add_argument("--with", dest="partner", metavar="AGENT", type=_name, help="only with this agent")
    own.add_argument(
        "--timeout", metavar="TIME", type=plugin.duration, help="how long to wait (default: for ever)"
    )
    own.add_argument(
        "--force", action="store_true", help="collect although the leaver's host is out of reach"
    )


def _check(args: Namespace) -> int:
    plan = read_plan(args.file)
    result = check(plan, ROUTES_SEARCH_STEPS * args.effort)
    if args.svg is not None:
        title = show.verdict(result) + ("" if result["feasible"] else " Each agent is drawn by itself.")
        _write(args.svg, args.file, timeline(result if result["feasible"] else each_alone(plan), title))
    for warning in result["warnings"]:
        plugin.note(warning)
    if plugin.wants_json(args.json):
        plugin.emit(result)
        if result["incomplete"]:
            plugin.note(show.verdict(result))
    else:
        show.check(result)
    return {True: 0, False: 1, None: 4}[result["feasible"]]


def _write(path: str, source: str, text: str) -> None:
    try:
        if Path(path).exists() and Path(path).samefile(source):
            raise BadRequest(f"--svg would overwrite the plan {source}; name another file")
        Path(path).write_text(text, encoding="utf-8")
    except OSError as error:
        raise BadRequest(f"cannot write {path}: {error.strerror}") from None


def _compare(args: Namespace) -> int:
    result = compare(read_plan(args.file), args.a, args.b, args.critical, args.enclosing or ())
    if plugin.wants_json(args.json):
        plugin.emit(result)
    else:
        show.compare(result, bool(args.critical or args.enclosing))
    # The weakest relation holds whenever any other does.
    return 0 if result["c"] else 1
