"""`peerctl notices`: follow the joins and splits of an agent group."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags
from peerd.cli.agent_flags import LINGERING, add_linger, agent_names, keep_agent
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def notices(parser: Parser) -> Run:
    parser.explain("NAME", LINGERING, "peerctl notices a", "peerctl notices --agent a --timeout 1m")
    parser.add_either("agent", "NAME", "the agent")
    add_linger(parser)
    flags.add_timeout(parser, "stop following after this time")
    return _run_notices


def _run_notices(args: Namespace) -> None:
    session = Session(args, prints=True)
    keep_agent(session, args)
    results = Results(
        args,
        ("EVENT", "SID", "MEMBERS"),
        lambda it: [it["event"], it["sid"], agent_names(it["members"])],
        whole=3,
    )
    session.call(
        "notices", flags.given(args, "agent", "timeout"), lambda event: results.add(event, more_follow=False)
    )
