"""`in` and `rd`. A tuple leaves the space only after it has been written to standard output."""

from __future__ import annotations

import signal
from argparse import Namespace
from time import monotonic

from peerd import limits
from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.client.connection.plain import Message
from peerd.errors import BadRequest, LeaseExpired, PeerdError, Unreachable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# How often `--tethered` asks whether its lease still lasts.
TETHERED_CHECK_SECONDS = 1.0


def _add_shared(parser: Parser) -> None:
    flags.add_pattern(parser)
    parser.add_argument("--host", help="look on this host, by name or id")
    parser.add_argument("--group", help="look on every host of this group, and get one tuple")
    flags.add_timeout(parser)


def _request(args: Namespace) -> Message:
    return {"pattern": flags.pattern(args), **flags.given(args, "where", "host", "group", "timeout")}


def read(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        flags.PATTERNS,
        "peerctl rd temp kitchen _",
        """peerctl rd '("temp", ?str, ?float)'""",
        "peerctl rd door _ --host garage --timeout 5s",
    )
    _add_shared(parser)
    return _run_read


def _run_read(args: Namespace) -> None:
    request = _request(args)
    output.emit(Session(args, prints=True).call("rd", request)["tuple"])


def take(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        f"{flags.PATTERNS}\n\nThe tuple is removed only once printed: Ctrl-C or a closed pipe leaves it.",
        "peerctl in temp _ '?t:float' --where 't > 20' --timeout 2",
        "peerctl in job _ --lease 5m     # then ack, release or renew the lease it prints",
    )
    _add_shared(parser)
    flags.add_time(parser, "--lease", "only hide the tuple for this time, and print the lease with it")
    parser.add_argument(
        "--tethered",
        action="store_true",
        help="with --lease: keep running, and end the lease when stopped or no longer read",
    )
    parser.add_argument(
        "--more", metavar="N", type=flags.count, help="with --lease: also lease up to N more that are here"
    )
    return _run_take


def _run_take(args: Namespace) -> None:
    if args.tethered and args.lease is None:
        raise BadRequest("--tethered describes a lease; add --lease TIME")
    if args.more and args.lease is None:
        raise BadRequest("--more leases further tuples; add --lease TIME")
    request = _request(args)
    session = Session(args, prints=True)

    def release(taken: Message) -> None:
        try:
            for lease in (taken["lease"], *(further[0] for further in taken.get("more", ()))):
                session.call("release", {"lease": lease, "unused": True})
        except PeerdError as error:
            output.note(f"the tuple returns when its lease ends, since releasing it failed: {error.message}")

    if args.lease is None:
        request = session.last(request | {"lease": limits.OUTPUT_LEASE_SECONDS, "tethered": True})
        _acknowledge(session, session.deliver("in", request, lambda taken: _show(session, taken), release))
        return
    request |= flags.given(args, "lease", "tethered", "more")
    taken = session.deliver("in", session.last(request) if args.tethered else request, output.emit, release)
    output.hint(f"when done: peerctl ack {taken['lease']}")
    if args.tethered:
        _hold(session, taken["lease"], args.lease)


def _hold(session: Session, lease: str, seconds: float) -> None:
    """Ends only with an error: at the latest, when the lease is over."""
    until = monotonic() + seconds
    while True:
        session.pause(TETHERED_CHECK_SECONDS, while_read=True)
        try:
            session.call("renew", {"lease": lease})
        except BadRequest:
            # A host of release 0.1.0 cannot be asked.
            if monotonic() > until:
                raise LeaseExpired("the lease has run out, and another may have the tuple") from None
        except (LeaseExpired, Unreachable) as error:
            raise LeaseExpired(
                f"the lease is over, and another may have the tuple: {error.message}"
            ) from None


def _show(session: Session, taken: Message) -> None:
    """Prints the tuple, and keeps its lease for as long as a slow reader makes that take."""
    renewal = {"lease": taken["lease"], "seconds": limits.OUTPUT_LEASE_SECONDS}
    signal.signal(signal.SIGALRM, lambda *_: session.send("renew", renewal))
    signal.setitimer(signal.ITIMER_REAL, limits.OUTPUT_LEASE_SECONDS / 4, limits.OUTPUT_LEASE_SECONDS / 4)
    try:
        output.emit(taken["tuple"])
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def _acknowledge(session: Session, taken: Message) -> None:
    try:
        session.call("ack", {"lease": taken["lease"]})
    except PeerdError as error:
        error.add_note("the tuple was printed, but it may still be in the space")
        raise
