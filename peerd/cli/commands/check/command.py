"""`check`: searches a model for deadlocks. It needs no daemon."""

from __future__ import annotations

import os
import re
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

from peerd import limits
from peerd.check import frontends
from peerd.check.budget import Budget, default_memory_bytes
from peerd.check.model import HasNotes, LimitReached, Model, Options
from peerd.check.petri.nets import NetModel
from peerd.check.search import Result, search
from peerd.cli import flags, output
from peerd.cli.commands.check.report import Report
from peerd.cli.parser import Parser, path
from peerd.data.values import brief
from peerd.errors import BadRequest, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# Shorter searches show no progress, and longer ones redraw it this often.
CHECK_PROGRESS_SECONDS = 0.25

_FORMATS = (".dot", ".gv", ".svg", ".aut", ".pnml")
_OWN_FLAGS = {flag.name: flag for front_end in frontends.FRONT_ENDS.values() for flag in front_end.flags}


def check(parser: Parser) -> Run:
    kinds = "\n".join(f"  {suffix:10} {known.kind}" for suffix, known in frontends.FRONT_ENDS.items())
    parser.explain(
        "FILE",
        f"The end of the file's name says what it holds:\n{kinds}\n\n"
        "Exit status: 0 no deadlock, 1 a deadlock, 2 bad input, 4 incomplete. With --equivalent,\n"
        "0 and 1 say whether the two are equivalent.",
        "peerctl check examples/meeting.cpn --set audience=1000",
        "peerctl check examples/locks.pnml --write locks.svg",
        "peerctl check examples/lossy.channels --concurrency",
        "peerctl check examples/exchange.channels --step",
    )
    add = parser.add_argument
    add("file", metavar="FILE", type=path, help="the model")
    add("--set", metavar="NAME=VALUE", type=_setting, action="append", help="give a parameter a value")
    add("--no-symmetry", action="store_true", help="tell all coloured tokens apart")
    add("--write", metavar="FILE", type=_target, action="append", help=f"save as {', '.join(_FORMATS)}")
    add("--concurrency", action="store_true", help="list concurrent steps, conflicts and confusions")
    add("--equivalent", metavar="FILE", type=path, help="say whether an observer can tell the two apart")
    add("--step", action="store_true", help="choose each step by hand")
    add("--random", metavar="STEPS", type=flags.count, help="take this many steps at random")
    add("--seed", metavar="N", type=flags.count, help="repeat an earlier --random run")
    add("--max-states", metavar="N", type=_states, help=f"stop here (default {limits.CHECK_SEARCH_STATES})")
    add("--max-memory", metavar="SIZE", type=_size, help="stop at 500M, 2G, ... (default half the machine's)")
    for name, (_, summary, metavar) in _OWN_FLAGS.items():
        add(name, dest=name, help=summary, **({"metavar": metavar} if metavar else {"action": "store_true"}))
    return _run


def _setting(word: str) -> tuple[str, str]:
    name, equals, value = word.partition("=")
    if not (name.strip() and equals):
        raise BadRequest(f"expected NAME=VALUE, such as audience=5, not {brief(word)}")
    return name.strip(), value.strip()


def _target(word: str) -> str:
    if frontends.suffix_of(word) not in _FORMATS:
        raise BadRequest(f"the name {brief(word)} must end in one of {', '.join(_FORMATS)}")
    return path(word)


def _states(word: str) -> int:
    if flags.count(word) == 0:
        raise BadRequest("a search needs room for at least 1 state")
    return int(word)


def _size(word: str) -> int:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([MG])(?:i?B)?", word, re.IGNORECASE)
    if match is None or float(match[1]) < 0.001:
        raise BadRequest(f"expected a size such as 500M or 2G, not {brief(word)}")
    return int(float(match[1]) * limits.MIB * (limits.KIB if match[2] in "Gg" else 1))


def _check_flags(args: Namespace) -> None:
    walks = ["--step"] * args.step + ["--random"] * (args.random is not None)
    searching = ("write", "concurrency", "equivalent", "max_states", "max_memory")
    others = walks[1:] + [f"--{name.replace('_', '-')}" for name in flags.given(args, *searching)]
    if walks and others:
        raise BadRequest(f"{walks[0]} follows a single run, so it does not go with {others[0]}")
    if args.seed is not None and args.random is None:
        raise BadRequest("--seed is for --random; add --random STEPS")
    for target in args.write or ():
        if not os.path.isdir(os.path.dirname(target) or "."):
            raise BadRequest(f"cannot write {target}: its directory does not exist")
        for model in filter(None, (args.file, args.equivalent)):
            if os.path.exists(target) and os.path.exists(model) and os.path.samefile(target, model):
                raise BadRequest(f"--write would replace the model {model}; choose another name")


def _run(args: Namespace) -> int:
    _check_flags(args)
    own = flags.given(args, *_OWN_FLAGS)
    # A reduced graph's labels name one token for many, so two such graphs cannot be compared.
    symmetry = not (args.no_symmetry or args.equivalent)
    model = frontends.load(args.file, Options(dict(args.set or ()), symmetry, own))
    wants_net = args.concurrency or any(frontends.suffix_of(name) == ".pnml" for name in args.write or ())
    if wants_net and not isinstance(model, NetModel):
        raise BadRequest("--concurrency and writing .pnml need a .channels or PNML file; leave them out")
    other = args.equivalent and frontends.load(args.equivalent, Options(symmetry=False))
    for note in model.notes() if isinstance(model, HasNotes) else ():
        output.note(note)
    if args.step or args.random is not None:
        from peerd.cli.commands.check import stepping

        return stepping.by_hand(model, args.json) if args.step else stepping.at_random(model, args)
    return _search(args, model, other)


def _search(args: Namespace, model: Model[Any], other: Model[Any] | None) -> int:
    budget = Budget(
        args.max_states or limits.CHECK_SEARCH_STATES, args.max_memory or default_memory_bytes(), _meter()
    )
    result = search(model, budget)
    report = Report(result)
    try:
        if args.concurrency and isinstance(model, NetModel):
            from peerd.check.concurrency import analyse

            report.add_findings(analyse(model, result.parents, budget))
        if other is not None:
            from peerd.check.equivalence import compare

            report.add_comparison(compare(result, search(other, budget), budget), args.file, args.equivalent)
    except LimitReached as reached:
        report.add_limit(str(reached), comparing=other is not None)
    output.progress("")
    report.show(args.json)
    for target in args.write or ():
        _save(target, _lines(frontends.suffix_of(target), result))
        if not result.complete and frontends.suffix_of(target) != ".pnml":
            output.note(f"{target} holds only the part of the graph that was searched")
    return report.status


def _meter() -> Callable[[str], None]:
    due = time.monotonic() + CHECK_PROGRESS_SECONDS

    def show(message: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + CHECK_PROGRESS_SECONDS
            output.progress(message)

    return show


def _lines(suffix: str, result: Result) -> Iterator[str]:
    from peerd.check import graph
    from peerd.check.drawing import svg
    from peerd.check.petri import pnml_export

    if suffix == ".pnml" and isinstance(result.model, NetModel):
        return pnml_export.pnml_lines(result.model.net)
    write = {".svg": svg.svg_lines, ".aut": graph.aut_lines}.get(suffix, graph.dot_lines)
    return write(graph.Graph(result))


def _save(target: str, lines: Iterator[str]) -> None:
    # A format refuses before its first line, and that must not empty an earlier file.
    first = next(lines)
    try:
        with open(target, "w", encoding="utf-8") as file:
            file.write(first)
            file.writelines(lines)
    except OSError as error:
        raise PeerdError(f"cannot write {target}: {error.strerror}") from None
