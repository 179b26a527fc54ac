"""`doctor`: checks the socket, store, interfaces, multicast, keys and peers, and says what to do."""

from __future__ import annotations

import textwrap
import time
from argparse import Namespace

from peerd import limits
from peerd.cli import output
from peerd.cli.commands.doctor import daemon_running
from peerd.cli.commands.doctor.findings import CHECKS, OK, PROBLEM, Finding
from peerd.cli.parser import Parser, path
from peerd.cli.session import Session
from peerd.client.connection.locate import is_starting, socket_candidates
from peerd.data.names import printable
from peerd.errors import PeerdError, Timeout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# Just after the daemon's start, how long the first dial of each `--peer` is waited for.
DOCTOR_DIAL_SECONDS = 6.0


def doctor(parser: Parser) -> Run:
    parser.explain(
        "",
        "It changes nothing. Each line is ok, a note or a problem; with a problem the exit status is 1.\n"
        "With no daemon running, it checks what one would need to start.",
        "peerctl doctor",
        "sudo peerctl doctor --state-dir /var/lib/peerd   # why does the system's daemon not start?",
    )
    parser.add_argument("--state-dir", metavar="DIR", type=path, help="what to check if no daemon answers")
    return _run


def _run(args: Namespace) -> int:
    findings = _examine(args)
    # A check that found something has no need to say that the rest is fine.
    remarked = {finding.check for finding in findings if finding.status != OK}
    findings = [finding for finding in findings if finding.status != OK or finding.check not in remarked]
    findings.sort(key=lambda finding: CHECKS.index(finding.check))
    problems = sum(finding.status == PROBLEM for finding in findings)
    if output.wants_table(args.json):
        verdict = f"found {output.counted(problems, 'problem')}" if problems else "found no problem"
        output.write("".join(map(_lines, findings)) + f"\n{verdict}\n")
    else:
        for finding in findings:
            output.emit(finding._asdict())
    return 1 if problems else 0


def _lines(finding: Finding) -> str:
    head = f"{finding.status.upper() if finding.status == PROBLEM else finding.status:9}{finding.check:12}"
    # A path or a command that is cut in two cannot be copied.
    text = textwrap.fill(
        printable(finding.message),
        max(output.terminal_columns() or 100, 2 * len(head)),
        initial_indent=head,
        subsequent_indent=" " * len(head),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return text + "\n"


def _examine(args: Namespace) -> list[Finding]:
    try:
        return _ask_daemon(Session(args))
    except Timeout:
        trouble = (
            f"the daemon has not answered in {limits.CANCEL_WAIT_SECONDS:g} seconds; "
            "it may be paused, or waiting "
            "for a slow disk. Try again, and if that lasts, restart it"
        )
    except PeerdError as error:
        trouble = error.message
        if any(map(is_starting, socket_candidates(args.socket))):
            return [Finding("socket", PROBLEM, trouble)]
    from peerd.cli.commands.doctor import daemon_stopped  # It loads the daemon's own modules.

    return [Finding("socket", PROBLEM, trouble), *daemon_stopped.examine(args.state_dir)]


def _ask_daemon(session: Session) -> list[Finding]:
    session.wind_up()
    deadline = time.monotonic() + DOCTOR_DIAL_SECONDS
    facts = session.call("inspect", {})
    while daemon_running.undecided(facts) and time.monotonic() < deadline:
        time.sleep(0.1)
        facts = session.call("inspect", {})
    return daemon_running.examine(session.call("status", {}), facts, session.call("peers", {})["peers"])
