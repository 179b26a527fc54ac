"""`peerctl offload`: its commands and their flags. Each loads only what it needs, to spare the device."""

from __future__ import annotations

import argparse
import math
import os
import re
from argparse import Namespace
from typing import Any, NoReturn

from peerd import BadRequest
from peerd.plugin import duration, emit, note, wants_json
from peerd_offload import documents, plans
from peerd_offload.bounds import FIGURE_MOST, PATIENCE_SECONDS

_SIZE = re.compile(r"(?P<number>.*?)\s*(?:(?P<unit>[KMG])i?)?B?", re.IGNORECASE | re.DOTALL)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadRequest(f"{message}; see `{self.prog} --help`")


def main(argv: list[str]) -> int:
    end = argv.index("--") if "--" in argv else len(argv)
    # What follows `--` is the script's, whatever it looks like.
    scripted = any(word in ("profile", "run") for word in argv[:2])
    try:
        args = _parser().parse_args(argv[:end] if scripted else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    args.script = argv[end + 1 :]
    if args.run in (_profile, _run) and not args.script:
        raise BadRequest("name the program after `--`, as in `-- script.py ARG...`")
    return int(args.run(args) or 0)


def _parser() -> argparse.ArgumentParser:
    top = _Parser(prog="peerctl offload", description="Split a Python program between a device and a server.")
    top.add_argument("--json", action="store_true", help=argparse.SUPPRESS)
    commands = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Any, summary: str, usage: str) -> Any:
        parser = commands.add_parser(name, help=summary, description=summary, usage=f"%(prog)s {usage}")
        parser.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
        parser.set_defaults(run=run)
        return parser.add_argument

    add = command("profile", _profile, "run a program whole, and measure it", "-o PROFILE -- SCRIPT [ARG...]")
    add("-o", "--output", required=True, metavar="PROFILE", help="the file to write")
    add("--package", action="append", default=[], metavar="NAME", help="an installed package to split too")

    add = command("merge", _merge, "combine the profiles of several runs", "-o PROFILE PROFILE...")
    add("profiles", nargs="+", metavar="PROFILE")
    add("-o", "--output", required=True, metavar="PROFILE", help="the file to write")

    _plan_flags(command("plan", _plan, "choose a side for each module", "PROFILE... [OPTION...]"))

    add = command("serve", _serve, "run the server's modules for any device that asks", "PLAN [OPTION...]")
    add("plan", metavar="PLAN")
    add("--path", action="append", metavar="DIR", help="the program's folder (default: this one, the plan's)")
    add("--devices", type=_count, default=8, metavar="N", help="the most served at once (default: 8)")

    add = command("run", _run, "run a program split, on the device", "PLAN [OPTION...] -- SCRIPT [ARG...]")
    add("plan", metavar="PLAN")
    add("--host", help="use only this host's server")
    add("--group", default="/", metavar="PATH", help="look for a server in this group")
    add("--timeout", type=duration, default=10, metavar="TIME", help="to find a server (default: 10s)")
    add("--patience", type=duration, default=10, metavar="TIME", help="for one out of reach (default: 10s)")
    add("--stats", metavar="FILE", help="write the calls and bytes that crossed, as JSON")
    return top


def _plan_flags(add: Any) -> None:
    add("profiles", nargs="+", metavar="PROFILE")
    add("--memory", type=_size, default=math.inf, metavar="N", help="the device's budget, such as 64M")
    add(
        "--weights",
        type=_weights,
        default="0.0002,5,1",
        metavar="K1,K2,K3",
        help="the cost of a byte across, a call across, and CPU time on the device (default: %(default)s)",
    )
    add("--device", action="append", default=[], metavar="M", help="pin a module to the device")
    add("--server", action="append", default=[], metavar="M", help="pin a module to the server")
    add("-o", "--output", metavar="PLAN", help="write the plan, for serve and run")
    add("--svg", metavar="FILE", help="draw the plan")
    add("--table", action="store_true", help="print the table even into a pipe")
    add("--method", choices=("auto", "anneal", "exact"), default="auto")
    add("--time-limit", type=duration, default=10, metavar="TIME", help="for the exact solver (default: 10s)")
    add("--seed", type=int, default=0, metavar="N", help="for annealing (default: 0)")
    add("--start", choices=("order", "traffic"), help="anneal from one starting point, not both")
    add("--loops", type=_count, default=0, metavar="N", help="annealing's moves at each temperature")


def _number(text: str) -> float | None:
    try:
        value = int(text) if text.isdecimal() else float(text)
    except ValueError:
        return None
    return documents.tidy(value) if 0 <= value <= FIGURE_MOST else None


def _size(text: str) -> float:
    parts = _SIZE.fullmatch(text)
    if not parts or (value := _number(parts["number"])) is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 120000, 512K or 64M")
    return documents.tidy(value * 1024 ** " KMG".index((parts["unit"] or " ").upper()))


def _weights(text: str) -> tuple[float | None, ...]:
    weights = tuple(map(_number, text.split(",")))
    if len(weights) != 3 or None in weights:
        raise argparse.ArgumentTypeError(f"{text!r} is not three numbers from 0 up, such as 1,0,0")
    return weights


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 up")
    return int(text)


def _profile(args: Namespace) -> int:
    from peerd_offload.profiling.profiler import profile_script

    documents.check_writable(args.output)
    # The program may change folder.
    output = os.path.abspath(args.output)
    profile, status = profile_script(args.script, args.package)
    documents.save_json(output, profile.to_json())
    for (one, other), reason in profile.ties.items():
        note(f"{one} is tied to {other}: {reason}")
    for name, module in profile.modules.items():
        if module.device and name != plans.SCRIPT:
            note(f"{name} stays on the device: {module.device}")
    if len(profile.modules) == 1:
        note("the script imported no module from its own folder; --package NAME adds an installed package")
    if status:
        note(f"the program ended with status {status}, so {args.output} covers only what it did until then")
    return status


def _merge(args: Namespace) -> None:
    from peerd_offload import profiles

    documents.save_json(args.output, profiles.read(args.profiles).to_json())


def _plan(args: Namespace) -> None:
    from peerd_offload import profiles
    from peerd_offload.planning import annealing, drawing, planner, report

    profile = profiles.read(args.profiles)
    for path in filter(None, (args.output, args.svg)):
        documents.check_writable(path)
    request = planner.Request(args.memory, args.weights, args.device, args.server, args.method, args.seed)
    request.starts = [args.start] if args.start else annealing.STARTS
    request.loops, request.time_limit = args.loops, args.time_limit
    plan = planner.plan(profile, request)
    if args.output:
        documents.save_json(args.output, plan)
    if args.svg:
        documents.save(args.svg, drawing.draw(profile, plan))
    for name in args.server:
        if reason := profile.modules[name].device:
            note(f"{name} will use the server's files and settings, not the device's: {reason}")
    if args.json or (wants_json() and not args.table):
        emit(plan)
    else:
        report.show(profile, plan)


def _serve(args: Namespace) -> None:
    from peerd_offload.running.server import serve

    plan = documents.load(args.plan, plans.parse)
    folders = args.path or [".", os.path.dirname(args.plan)]
    serve(plan, [os.path.realpath(folder) for folder in folders], args.devices)


def _run(args: Namespace) -> int:
    from peerd_offload.running.device import Options, run

    if args.patience > PATIENCE_SECONDS:
        raise BadRequest(f"--patience can be {PATIENCE_SECONDS:g} seconds at most")
    plan = documents.load(args.plan, plans.parse)
    if args.stats:
        documents.check_writable(args.stats)
    stats = args.stats and os.path.abspath(args.stats)
    return run(plan, args.script, Options(args.host, args.group, args.timeout, args.patience, stats))
