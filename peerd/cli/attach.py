"""`--attach`: store a file, so that its reference can be a field."""

from __future__ import annotations

import os
from argparse import Namespace

from peerd.cli.parser import Parser, path
from peerd.data.values import Value, brief
from peerd.errors import BadRequest, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.client.blocking import Client


def add_attach(parser: Parser) -> None:
    help = "store this file (- is standard input), and add its reference as a last field; repeatable"
    parser.add_argument("--attach", action="append", metavar="PATH", type=path, help=help)


def attached(args: Namespace) -> list[Value]:
    if not args.attach:
        return []
    if "-" in args.attach and getattr(args, "stdin", False):
        raise BadRequest("standard input can hold the file or the tuples, not both")
    with connect(args) as space:
        return [store(space, source) for source in args.attach]


def connect(args: Namespace) -> Client:
    # Not at the top: most commands that could attach a file do not, and should start quickly.
    from peerd.cli.client import client_for

    return client_for(Namespace(socket=args.socket, reconnect=getattr(args, "reconnect", False)))


def store(space: Client, source: str, name: str | None = None) -> dict[str, Value]:
    from peerd.cli.progress import Bar

    bar = Bar(name or os.path.basename(source))
    try:
        with open(0 if source == "-" else source, "rb", closefd=source != "-") as file, bar:
            return space.put_file(file, name, progress=bar)
    except PeerdError:
        raise
    except OSError as error:
        raise BadRequest(f"cannot read the file {brief(source)}: {error.strerror or error}") from None
