"""`work`: a job queue's worker, which runs a command on each job."""

from __future__ import annotations

import contextlib
import shutil
import signal
from argparse import Namespace

from peerd.cli import flags, interrupts, output
from peerd.cli.commands.work.handler import CommandHandler
from peerd.cli.parser import Parser
from peerd.client.jobs.crew import Crew, Shift
from peerd.client.jobs.job import WORK_LEASE_SECONDS, Terms
from peerd.client.jobs.loop import Loop
from peerd.data.patterns import Pattern
from peerd.data.values import brief
from peerd.errors import BadRequest, Timeout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# Each takes four descriptors, and eight as it starts, of the usual 1,024.
WORK_SLOTS = 128
# A slot's first and longest pause after a failure.
WORK_PAUSE_SECONDS = (0.05, 2.0)


def work(parser: Parser) -> Run:
    parser.explain(
        "FIELD...",
        "COMMAND gets each job as one line of JSON on standard input. Exit status 0 finishes\n"
        "the job; after any other it is tried again later. If COMMAND prints a JSON list,\n"
        'that is stored as a tuple where the job was. Other output becomes ["result", JOB, OUTPUT].\n'
        "The job's files are in $PEERD_FILES, and those left in $PEERD_OUTPUT are added to its\n"
        "result. SIGUSR1 makes the worker finish its jobs and end.",
        "peerctl work job _ --group lab -j 4 -- ./render.sh",
        """peerctl work square _:int -- jq '["squared", .[1], .[1] * .[1]]'""",
        "peerctl work mail _ --no-result --timeout 0 -- ./deliver.py     # ends when none is left",
    )
    parser.add_command()
    flags.add_pattern(parser)
    parser.add_argument("--host", help="take jobs from this host, by name or id")
    parser.add_argument("--group", help="take jobs from every host of this group; / is all hosts")
    parser.add_argument("-j", "--jobs", metavar="N", type=flags.count, default=1, help="run N at a time")
    parser.add_argument("--result", metavar="TAG", help="always store [TAG, JOB, OUTPUT]")
    parser.add_argument("--no-result", action="store_true", help="print the output, and store nothing")
    flags.add_time(
        parser, "--lease", f"how soon a lost worker's job returns (default {WORK_LEASE_SECONDS:.0f}s)"
    )
    flags.add_time(parser, "--max-time", "end a command that runs for longer; the job has then failed")
    flags.add_time(parser, "--result-ttl", "remove a result that nobody has taken after this time")
    parser.add_argument(
        "--finish-offline",
        action="store_true",
        help="go on with a job whose host is away, and deliver its result when that is back",
    )
    flags.add_timeout(parser, "end when there has been no job for this long")
    return _run


def _check(args: Namespace) -> None:
    if not 1 <= args.jobs <= WORK_SLOTS:
        raise BadRequest(f"--jobs is from 1 to {WORK_SLOTS}; for more, start several workers")
    if args.result is not None and args.no_result:
        raise BadRequest("give --result or --no-result, not both")
    if 0 in (args.max_time, args.result_ttl):
        raise BadRequest("--max-time and --result-ttl must be more than 0; leave them out for no limit")
    if shutil.which(args.command[0]) is None:
        raise BadRequest(
            f"cannot run {brief(args.command[0])}: no such program, or it is not executable; "
            "for a line of shell, write -- sh -c 'LINE'"
        )


def _run(args: Namespace) -> None:
    _check(args)
    request = {"pattern": flags.pattern(args), **flags.given(args, "where", "host", "group")}
    shift = Shift(request, args.jobs, args.timeout, WORK_PAUSE_SECONDS, waits_for_daemon=args.reconnect)
    lease = WORK_LEASE_SECONDS if args.lease is None else args.lease
    terms = Terms(
        lease, args.max_time, args.result_ttl, args.finish_offline, "plain" if args.timeout is None else "all"
    )
    with contextlib.closing(CommandHandler(args, Pattern(request["pattern"], args.where))) as handler:
        crew = Crew(Loop(args.socket, output.note, waits=args.reconnect), shift, terms, handler, output.note)
        signal.signal(signal.SIGUSR1, lambda *_: crew.finish())
        _supervise(crew)
    if crew.error is not None:
        raise crew.error
    if not crew.taken and not crew.was_told_to_finish:
        raise Timeout("no job came in time")


def _supervise(crew: Crew) -> None:
    """The crew has a thread of its own, so that no signal falls into its work."""
    with interrupts.Held():
        crew.start()
        try:
            with interrupts.Allowed():
                crew.ended.wait()
        finally:
            crew.stop()
            with interrupts.Allowed():
                crew.ended.wait()
