"""`agent`, `disc`, `leave`, `notices` and `groups`, and what makes separate commands one agent."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

from peerd import limits
from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session, asking
from peerd.cli.tables import Results
from peerd.client.connection.plain import Message
from peerd.data import syntax
from peerd.data.names import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


LINGERING = (
    f"Commands with the same --agent act as one agent. It lasts {limits.AGENT_LINGER_SECONDS // 60} minutes\n"
    "after its last command, unless --linger or `peerctl agent` gave it another time.\n"
    "An agent that a program made keeps the time that the program gave it."
)


def add_agent(parser: Parser) -> None:
    parser.add_argument("--agent", metavar="NAME", required=True, help="the agent, made on first use")


def add_linger(parser: Parser) -> None:
    flags.add_time(parser, "--linger", "how long the agent lasts after this command")


def keep_agent(session: Session, args: Namespace) -> None:
    """Makes a new agent outlive this command. One that was there keeps its time, unless --linger is given."""
    if args.linger is not None:
        session.call("agent", {"agent": args.agent, "linger": args.linger})
    elif session.call("agent", {"agent": args.agent})["created"]:
        session.call("agent", {"agent": args.agent, "linger": limits.AGENT_LINGER_SECONDS})


def agent(parser: Parser) -> Run:
    parser.explain("NAME TIME", LINGERING, "peerctl agent a 1h", "peerctl agent --agent a --linger 1h")
    parser.add_either("agent", "NAME", "the agent")
    parser.add_either("linger", "TIME", "how long it lasts after each command", type=syntax.read_duration)
    return asking("agent", "agent", "linger")


def disc(parser: Parser) -> Run:
    parser.explain(
        "--agent NAME SID",
        "The agent's side of that join becomes an agent group of its own.",
        "sid=$(peerctl advertise --agent a g | jq -r .sid)",
        'peerctl disc --agent a "$sid"',
    )
    add_agent(parser)
    parser.add_either("sid", "SID", "the join, as advertise, participate or groups printed it")
    return asking("disc", "agent", "sid")


def leave(parser: Parser) -> Run:
    parser.explain("NAME", "The other agents stay together.", "peerctl leave a", "peerctl leave --agent a")
    parser.add_either("agent", "NAME", "the agent")
    return asking("leave", "agent")


def notices(parser: Parser) -> Run:
    parser.explain("NAME", LINGERING, "peerctl notices a", "peerctl notices --agent a --timeout 1m")
    parser.add_either("agent", "NAME", "the agent")
    add_linger(parser)
    flags.add_timeout(parser, "stop following after this time")
    return _run_notices


def _name(member: Message) -> str:
    return f"{member['agent']}@{member['host']}"


def _names(members: list[Message]) -> str:
    return ", ".join(map(_name, members))


def _run_notices(args: Namespace) -> None:
    session = Session(args, prints=True)
    keep_agent(session, args)
    results = Results(
        args, ("EVENT", "SID", "MEMBERS"), lambda it: [it["event"], it["sid"], _names(it["members"])], whole=3
    )
    session.call(
        "notices", flags.given(args, "agent", "timeout"), lambda event: results.add(event, more_follow=False)
    )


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
            yield first + _name(node)
    if group["waiting"] is None:
        yield "  the coordinator did not say who is being waited for"
    for gate in group["waiting"] or ():
        missing = _names(gate["missing"]) or "offers that agree, or more parties"
        yield f"  gate {gate['gate']}: offered by {_names(gate['ready'])}; waiting for {missing}"
