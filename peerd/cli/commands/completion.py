"""`completion`: shell completions, made by shtab from the commands' own parsers."""

from __future__ import annotations

from argparse import Namespace

import shtab

from peerd.cli import output
from peerd.cli.command_table import COMMANDS, define
from peerd.cli.commands import plugins
from peerd.cli.parser import Parser

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def completion(parser: Parser) -> Run:
    parser.explain(
        "SHELL",
        "Put the line for your shell in its start-up file.",
        'eval "$(peerctl completion bash)"       # ~/.bashrc',
        'eval "$(peerctl completion zsh)"        # ~/.zshrc, after compinit',
        "peerctl completion fish | source        # ~/.config/fish/config.fish",
    )
    parser.add_argument("shell", choices=("bash", "zsh", "fish"), metavar="SHELL", help="bash, zsh or fish")
    return _run


def _run(args: Namespace) -> None:
    root = Parser(prog="peerctl")
    root.add_argument("--version", action="store_true", help="show the version")
    root.define(lambda parser: _run)
    parsers = [root]
    commands = root.add_subparsers(metavar="COMMAND")
    for name, (_, _, summary) in COMMANDS.items():
        parsers.append(define(name, commands.add_parser(name, help=summary, description=summary)))
    for outer in [parser for parser in parsers if parser.commands]:
        inner = outer.add_subparsers(metavar="COMMAND")
        for name, parser in outer.commands.items():
            inner.add_parser(name, help=parser.description)
            inner.choices[name] = parser
            parsers.append(parser)
    for name in filter(str.isidentifier, plugins.installed()):
        commands.add_parser(name, help="a plugin")
    for parser in parsers:
        vars(parser.flags["--socket"])["complete"] = shtab.FILE
        for place in parser.places:
            if place.dest == "command":
                place.choices = list(COMMANDS)
            elif not place.choices:
                # Unless a place has a list of words, even an empty one, zsh offers no flags there.
                vars(place)["complete"] = {"zsh": "()"}
    output.write(shtab.complete(root, args.shell) + "\n")
