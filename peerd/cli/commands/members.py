"""`peerctl members`: list every host of the mesh, also those that are away."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_UNITS = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


def members(parser: Parser) -> Run:
    parser.explain(
        "",
        "An admin may do everything, a member all but invite, pair and expel, and a guest only read.",
        "peerctl members",
        "peerctl members --expelled",
    )
    parser.add_argument("--expelled", action="store_true", help="list the hosts that were expelled instead")
    return _run_members


def _absence(seconds: float) -> str:
    unit, length = next((it for it in _UNITS if seconds >= 2 * it[1]), _UNITS[-1])
    return f"away for {output.counted(int(seconds // length), unit)}"


def _run_members(args: Namespace) -> None:
    reply = Session(args).call("members", {})
    names = {host["id"]: host["name"] for host in (*reply["expelled"], *reply["members"])}

    def expelled(host: Message) -> list[str]:
        return [host["id"], host["name"] or "", names.get(host["by"]) or host["by"]]

    def member(host: Message) -> list[str]:
        here = "this host" if host is reply["members"][0] else "in reach"
        state = here if host["reachable"] else _absence(host["away"])
        return [host["name"], host["id"], host["role"], state, host["version"] or "", *host["addresses"][:1]]

    if args.expelled:
        show_list(Results(args, ("ID", "NAME", "BY"), expelled, 1), reply["expelled"], "no host was expelled")
    else:
        headings = ("NAME", "ID", "ROLE", "STATE", "VERSION", "ADDRESS")
        show_list(Results(args, headings, member, 4), reply["members"], "")
