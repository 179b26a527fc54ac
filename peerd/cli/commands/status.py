"""`peerctl status`: show this host's name, group, counts and warnings."""

from __future__ import annotations

from argparse import Namespace
from datetime import timedelta

from peerd.cli import output
from peerd.cli.hosts import plain_text, with_host_id
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import show_pairs
from peerd.data.files import amount
from peerd.limits import MIB

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def status(parser: Parser) -> Run:
    parser.explain("", "With --json it also gives every limit.", "peerctl status", "peerctl status --json")
    return _run_status


def _run_status(args: Namespace) -> None:
    reply = with_host_id(Session(args).call("status", {}))
    if not output.wants_table(args.json):
        output.emit(reply)
        return
    limits, warnings = reply.pop("limits"), reply.pop("warnings")
    reply["tuples"] = f"{reply['tuples']} of at most {limits['tuples']}"
    reply["bytes"] = f"{reply['bytes'] / MIB:.1f} MiB of at most {limits['bytes'] / MIB:.0f} MiB"
    if "files" in reply:
        used, quota = amount(reply.pop("file_bytes")), amount(limits["file_bytes"])
        reply["files"] = f"{reply['files']}, in {used} of at most {quota}"
    if "memory" in reply:
        held = sorted(reply["memory"].items(), key=lambda account: -account[1])
        reply["memory"] = ", ".join(f"{name} {size / MIB:.1f} MiB" for name, size in held if size) or "none"
    reply["uptime"] = str(timedelta(seconds=round(reply["uptime"])))
    show_pairs(
        [(name, plain_text(value)) for name, value in reply.items()] + [("warning", w) for w in warnings]
    )
