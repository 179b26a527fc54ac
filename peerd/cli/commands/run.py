"""`peerctl run`: run a LOTOS/M specification, or one of its agents."""

from __future__ import annotations

import contextlib
import sys
from argparse import Namespace

from peerd import limits
from peerd.cli import flags, output
from peerd.cli.load.lines import Lines, at_line
from peerd.cli.parser import Parser, path
from peerd.data import syntax
from peerd.data.values import Value, read_value, write_value
from peerd.errors import PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run
    from peerd.lotos.asking import Chosen
    from peerd.lotos.connection import SharedConnection
    from peerd.lotos.expressions import World
    from peerd.lotos.inputs import Input
    from peerd.lotos.steps import Step


def run(parser: Parser) -> Run:
    parser.explain(
        "FILE [ARG...]",
        "Without --agent, all the agents run on this host. An ARG is JSON if it parses as JSON,\n"
        "otherwise text. Events on environment gates are printed as JSON lines, and read from\n"
        'standard input as {"gate": "u", "values": [1]}, or as one bare value a line.\n\n'
        "Exit status: 0 the agents exited or the input ended, 1 one stopped for good, 2 bad input.",
        "peerctl run examples/conference.lotos",
        "peerctl run examples/routes.lotos --agent Node kitchen",
        "peerctl run examples/museum.lotos --functions examples/museum.py --agent Station",
    )
    parser.add_argument("file", metavar="FILE", type=path, help="a LOTOS/M specification")
    parser.add_argument("arguments", nargs="*", metavar="ARG", type=str, help="a value for a parameter")
    parser.add_argument("--agent", metavar="NAME", help="run only this agent")
    parser.add_argument("--functions", metavar="FILE", type=path, help="a Python file of functions to use")
    return _run


def _run(args: Namespace) -> int:
    # Standard output is for events, whatever the user's functions print.
    with contextlib.redirect_stdout(sys.stderr):
        return _run_agents(args)


def _run_agents(args: Namespace) -> int:
    from peerd.data.source import read_source
    from peerd.lotos.connection import SharedConnection, side_by_side
    from peerd.lotos.functions import load_functions
    from peerd.lotos.launch import launch_all, launch_one
    from peerd.lotos.library import Processes
    from peerd.lotos.program import read_program
    from peerd.lotos.runner import Runner

    source, functions = read_source(args.file or ""), load_functions(args.functions)
    program = read_program(source, functions)
    values = [read_value(syntax.read_field(word, flags.read_file)) for word in args.arguments]
    launches = [launch_one(program, args.agent, values)] if args.agent else launch_all(program, values)
    connection, library = SharedConnection(args.socket), Processes(functions)
    host = connection.run(connection.call("status"))["name"]
    terminal = _Terminal(connection, {launch.name: launch.gates for launch in launches})
    runners = [Runner(launch.name, connection, library, host, terminal) for launch in launches]
    tasks = list(map(Runner.run, runners, launches))
    endings = [connection.run(tasks[0])] if len(tasks) == 1 else connection.run(side_by_side(tasks))
    stopped = [runner.name for runner, ending in zip(runners, endings, strict=True) if ending == "stop"]
    if stopped:
        output.note(
            f"{', '.join(stopped)} stopped without an exit; `peerctl check` shows how that comes about"
        )
    return terminal.finish() or bool(stopped)


class _Terminal:
    """Standard input and output as the environment. Input is read only while some agent wants it."""

    def __init__(self, connection: SharedConnection, gates: dict[str, list[str]]) -> None:
        self._connection = connection
        self._gates = gates
        self._lines = Lines(None, 0, lambda: None)
        self._waiting: list[Input] = []
        self._peeked = 0
        self._failed = self._ended = False

    def write(self, agent: str, gate: str, values: list[Value]) -> None:
        output.emit({"agent": agent, "gate": gate, "values": write_value(values)})

    def peek(self, agent: str, steps: list[Step], world: World) -> Chosen | None:
        at = 0
        while at < len(self._waiting) or self._read():
            for step in steps:
                if (values := self._waiting[at].filling(agent, step, world)) is not None:
                    self._peeked = at
                    return step, values
            at += 1
        return None

    def _read(self) -> bool:
        from peerd.lotos.inputs import read_input

        while not self._ended and (not self._lines.pauses(0) or self._lines.has_ended):
            self._connection.changed = True
            number, text = next(self._lines, (0, ""))
            self._ended = not number
            if len(self._waiting) >= limits.RUN_WAITING_LINES:
                raise PeerdError(
                    f"no offer takes line {self._waiting[0].line} of the input "
                    f"or the {limits.RUN_WAITING_LINES} "
                    "after it; check their gates and the types of their values"
                )
            try:
                if text.strip():
                    self._waiting.append(read_input(number, text, self._gates))
                    return True
            except PeerdError as error:
                self._failed = True
                output.note(f"input {at_line(number, error).message}; that line was skipped")
        if not self._ended:
            self._connection.watched.add(output.STDIN)
        return False

    def consume(self) -> None:
        del self._waiting[self._peeked]

    def has_ended(self) -> bool:
        return self._ended

    def note(self, message: str) -> None:
        output.note(message)

    def finish(self) -> int:
        if self._waiting:
            output.note(
                f"no offer took {output.counted(len(self._waiting), 'line')} of the input, from line "
                f"{self._waiting[0].line}; check the gate, and the number and types of the values"
            )
        return 2 if self._waiting or self._failed else 0
