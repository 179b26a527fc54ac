"""`status`, `inspect`, `peers`, `invite`, `join`, `rekey` and `chgrp`."""

from __future__ import annotations

from argparse import Namespace
from datetime import timedelta

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session, asking
from peerd.cli.tables import Results, field_cell, show_list, show_pairs
from peerd.client.connection.plain import Message
from peerd.data.names import printable
from peerd.data.textfile import decode_text
from peerd.data.values import Value
from peerd.limits import MIB

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_PEER_COLUMNS = ("name", "id", "group", "hops")


def status(parser: Parser) -> Run:
    parser.explain("", "With --json it also gives every limit.", "peerctl status", "peerctl status --json")
    return _run_status


def _plain(value: Value) -> str:
    if type(value) is list:
        return ", ".join(map(_plain, value)) or "none"
    return value if type(value) is str else field_cell(value)


def _with_id(host: Message) -> Message:
    """On the socket `id` is the request's, so there the host's own has another name."""
    return {"id" if name == "host_id" else name: value for name, value in host.items()}


def _run_status(args: Namespace) -> None:
    reply = _with_id(Session(args).call("status", {}))
    if not output.wants_table(args.json):
        output.emit(reply)
        return
    limits, warnings = reply.pop("limits"), reply.pop("warnings")
    reply["tuples"] = f"{reply['tuples']} of at most {limits['tuples']}"
    reply["bytes"] = f"{reply['bytes'] / MIB:.1f} MiB of at most {limits['bytes'] / MIB:.0f} MiB"
    reply["uptime"] = str(timedelta(seconds=round(reply["uptime"])))
    show_pairs([(name, _plain(value)) for name, value in reply.items()] + [("warning", w) for w in warnings])


def inspect(parser: Parser) -> Run:
    parser.explain("", "It is always JSON, for tools and bug reports.", "peerctl inspect | jq .links")
    return lambda args: output.emit(Session(args).call("inspect", {}))


def peers(parser: Parser) -> Run:
    parser.explain("", "", "peerctl peers", "peerctl peers --follow")
    parser.add_argument("--follow", action="store_true", help="go on to report hosts as they come and go")
    flags.add_timeout(parser, "stop following after this time")
    return _run_peers


def _run_peers(args: Namespace) -> None:
    columns = ("event", *_PEER_COLUMNS) if args.follow else _PEER_COLUMNS
    results = Results(
        args,
        [name.upper() for name in columns],
        lambda peer: [_plain(peer.get(name, "")) for name in columns],
    )
    session = Session(args, prints=True)

    def show(event: Message) -> None:
        results.add(_with_id(event), more_follow=session.has_more(results.gather_seconds))

    try:
        reply = session.call("peers", flags.given(args, "follow", "timeout"), show)
    finally:
        results.flush()
    if not args.follow:
        alone = "no other host is in reach; to add one, see `peerctl invite --help`"
        show_list(results, reply["peers"], alone)


def invite(parser: Parser) -> Run:
    parser.explain(
        "",
        "Whoever has the token is a full member of the mesh, so keep it secret.",
        "peerctl invite                          # then, on the other host: peerctl join TOKEN",
        "peerctl invite | ssh pi peerctl join -",
    )
    return _run_invite


def _run_invite(args: Namespace) -> None:
    reply = Session(args).call("invite", {})
    if args.json:
        output.emit(reply)
    else:
        output.write(printable(reply["token"]) + "\n")


def join(parser: Parser) -> Run:
    parser.explain(
        "TOKEN",
        "Other users of this machine can see a command's arguments, but not its input.",
        'peerctl join "$(ssh pi peerctl invite)"',
        "peerctl join - < token.txt",
    )
    parser.add_either("token", "TOKEN", "what `peerctl invite` printed, or - to read it from standard input")
    return _run_join


def _run_join(args: Namespace) -> None:
    token = decode_text(flags.read_file("-"), "the token") if args.token == "-" else args.token
    Session(args).call("join", {"token": token.strip()})
    output.hint("joined; `peerctl peers` lists the hosts as they are found")


def rekey(parser: Parser) -> Run:
    parser.explain(
        "",
        "This host is then alone until others join with its new token. Its tuples stay.",
        "peerctl rekey && peerctl invite",
    )
    return _run_rekey


def _run_rekey(args: Namespace) -> None:
    Session(args).call("rekey", {})
    output.hint("this host is now alone; `peerctl invite` prints its new token")


def chgrp(parser: Parser) -> Run:
    parser.explain("GROUP", "", "peerctl chgrp home/upstairs", "peerctl chgrp /")
    parser.add_either("group", "GROUP", "a path such as campus/cs/lab")
    return asking("chgrp", "group")
