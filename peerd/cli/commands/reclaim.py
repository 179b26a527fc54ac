"""`peerctl reclaim`: take a tuple back out of the outbox."""

from __future__ import annotations

from argparse import Namespace

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message
from peerd.errors import Busy, NotFound, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def reclaim(parser: Parser) -> Run:
    parser.explain(
        "HOST FIELD...",
        flags.PATTERNS,
        "peerctl reclaim garage door _",
        "peerctl reclaim --host garage door _ --force",
    )
    parser.add_either("host", "HOST", "the host that the tuple waits for", unless="group")
    parser.add_argument("--group", help="in place of HOST: the group that it waits for")
    flags.add_pattern(parser)
    parser.add_argument(
        "--force", action="store_true", help="even if it is in doubt: the host may have it too"
    )
    return _run_reclaim


def _run_reclaim(args: Namespace) -> int:
    request = {"pattern": flags.pattern(args), **flags.given(args, "host", "group", "where", "force")}
    session = Session(args, prints=True)

    def put_back(taken: Message) -> None:
        # A tuple in doubt may have arrived already, so sending it again could double it.
        try:
            session.call(
                "out",
                {**taken, "failure": None, **({} if args.force else flags.given(args, "host", "group"))},
            )
        except PeerdError as error:
            output.note(f"the tuple could be neither printed nor put back ({error.message}); here it is:")
            output.write_error(output.json_line(taken["tuple"]))
        else:
            place = "in this host's space" if args.force else "back in the outbox"
            output.note(f"the tuple could not be printed, so it is {place}")

    try:
        session.deliver("reclaim", request, lambda taken: output.emit(taken["tuple"]), put_back)
    except NotFound as error:
        output.note(error.message)
        return 1
    except Busy as error:
        # The doubt is about the tuple's arrival, not about this command.
        raise Busy(error.message.replace("`force`", "--force")) from None
    return 0
