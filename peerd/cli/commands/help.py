"""`help`, the list of commands, and `cancel`, which has only an explanation to give."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import output
from peerd.cli.command_table import COMMANDS, parser_for
from peerd.cli.commands import plugins
from peerd.cli.parser import Parser, suggestion
from peerd.data.names import printable
from peerd.data.values import brief
from peerd.errors import BadRequest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# What people who know other tools type first.
_MEANT = {
    **dict.fromkeys(("put", "write", "set", "push", "publish"), "out"),
    **dict.fromkeys(("take", "pop"), "in"),
    **dict.fromkeys(("get", "read"), "rd"),
    **dict.fromkeys(("ls", "list", "dump"), "scan"),
    **dict.fromkeys(("hosts", "nodes"), "peers"),
    "version": "--version",
}

_HEAD = """\
usage: peerctl COMMAND [ARGUMENTS] [--json] [--socket PATH]

Work with this host's peerd, and through it with the hosts nearby.
"""

_TAIL = """
examples:
  peerctl out temp kitchen 21.5 --ttl 5m
  peerctl in temp _ '?t:float' --where 't > 20' --timeout 2
  peerctl find / printer _

`peerctl COMMAND --help` shows a command's flags and examples.
Exit status: 0 done, 1 no match or timed out, 2 bad usage or input, 3 no daemon,
4 any other refusal.
"""

_CANCELLING = (
    "a request can be cancelled only on the connection that made it, and each peerctl command has its own; "
    "press Ctrl-C in the command that waits (or kill it), or give it --timeout"
)


def overview() -> str:
    sections: dict[str, str] = {}
    for name, (heading, _, summary) in COMMANDS.items():
        sections[heading] = sections.get(heading, f"\n{heading}:\n") + f"  {name:12} {summary}\n"
    for plugin in map(plugins.describe, plugins.installed().values()):
        line = printable(f"  {plugin['name']:12} {plugin['summary']}")
        sections["Plugins"] = sections.get("Plugins", "\nPlugins:\n") + line + "\n"
    return _HEAD + "".join(sections.values()) + _TAIL


def unknown_command(name: str) -> BadRequest:
    if name.startswith("-"):
        error = BadRequest(f"{brief(name)} is not a command; put the command first, and its flags after it")
    else:
        hint = (
            f"; did you mean {_MEANT[name]}?"
            if name in _MEANT
            else suggestion(name, [*COMMANDS, *plugins.installed()])
        )
        error = BadRequest(f"unknown command {brief(name)}{hint}")
    error.add_note("`peerctl --help` lists the commands")
    return error


def explain(parser: Parser) -> Run:
    parser.explain("[COMMAND]", "", "peerctl help find")
    parser.add_argument("command", nargs="?", metavar="COMMAND", help="the command to explain")
    return lambda args: output.write(parser_for(args.command).format_help() if args.command else overview())


def cancel(parser: Parser) -> Run:
    parser.explain(
        "",
        "Programs cancel a request on the connection that made it. Each peerctl command has its\n"
        "own connection, so stopping the command is the way to cancel. Nothing is lost.",
        "peerctl in job _                        # press Ctrl-C to cancel",
        "peerctl in job _ --timeout 30s",
    )
    parser.add_argument(
        "placed", nargs="?", metavar="REQUEST", help="a request's id, which is of no use here"
    )
    parser.add_argument("--request", help="REQUEST, as a flag")
    return _run_cancel


def _run_cancel(args: Namespace) -> None:
    raise BadRequest(_CANCELLING)
