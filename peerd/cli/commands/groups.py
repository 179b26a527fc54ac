"""`peerctl groups`: show each agent group and who is being waited for."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

from peerd.cli import output
from peerd.cli.agent_flags import agent_name, agent_names
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message
from peerd.data.names import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def groups(parser: Parser) -> Run:
    parser.explain("", "An agent is shown as NAME@HOST, and a join as its SID and gates.", "peerctl groups")
    return _run_groups


def _run_groups(args: Namespace) -> None:
    found = Session(args).call("groups", {})["groups"]
    for at, group in enumerate(found):
        if output.wants_table(args.json):
            lines = [""] * bool(at) + list(_describe(group))
            output.write("".join(printable(line) + "\n" for line in lines))
        else:
            output.emit(group)
    if not found:
        output.hint("no agent of this host has joined another; see `peerctl advertise --help`")


def _describe(group: Message) -> Iterator[str]:
    yield f"{output.counted(len(group['members']), 'agent')}, coordinated by {group['coordinator']}"
    # A stack, since a tree may be deeper than Python's recursion limit.
    stack = [(0, "  ", "  ")]
    while stack:
        at, first, rest = stack.pop()
        node = group["tree"][at]
        if "sid" in node:
            yield f"{first}{node['sid']} [{', '.join(node['gates'])}]"
            stack += [(node["right"], rest + "`- ", rest + "   "), (node["left"], rest + "|- ", rest + "|  ")]
        else:
            yield first + agent_name(node)
    if group["waiting"] is None:
        yield "  the coordinator did not say who is being waited for"
    for gate in group["waiting"] or ():
        missing = agent_names(gate["missing"]) or "offers that agree, or more parties"
        yield f"  gate {gate['gate']}: offered by {agent_names(gate['ready'])}; waiting for {missing}"
