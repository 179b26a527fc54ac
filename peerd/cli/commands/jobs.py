"""`peerctl jobs`: what waits, what runs and what died, and retrying or cancelling it."""

from __future__ import annotations

from argparse import Namespace
from collections import deque
from datetime import timedelta
from time import monotonic

from peerd.cli import flags, output
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, field_cell, show_list
from peerd.client.connection.plain import Message
from peerd.data import files, jsontext
from peerd.data.jobs import JOB_STATES
from peerd.data.names import printable
from peerd.errors import BadRequest

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

# `--follow` counts this often, and takes its rate from this many counts.
JOBS_FOLLOW_SECONDS = 0.5
JOBS_RATE_COUNTS = 60
# How many jobs of each state and host the overview lists.
JOBS_OVERVIEW_JOBS = 10

_MODES = ("follow", "dead", "state", "retry", "cancel")


def jobs(parser: Parser) -> Run:
    parser.explain(
        "[FIELD...]",
        "The pattern is that of the jobs, also for dead ones. Without one, every tuple counts.\n"
        "Those of Python's tasks match: peerd.task _:rest",
        "peerctl jobs encode _ --group farm",
        "peerctl jobs encode _ --group farm --follow",
        "peerctl jobs encode _ --group farm --dead      # with each one's error output",
        "peerctl jobs encode _ --group farm --retry",
        "peerctl jobs peerd.ack _ _ --cancel            # results that wait for a host that is gone",
    )
    flags.add_pattern(parser)
    add = parser.add_argument
    add("--group", help="also look on every host of this group; / is all hosts")
    add("--follow", action="store_true", help="keep showing the counts as they change")
    add("--dead", action="store_true", help="list the dead jobs, and why they died")
    add(
        "--state",
        choices=JOB_STATES,
        metavar="STATE",
        help=f"list the jobs in one of: {', '.join(JOB_STATES)}",
    )
    add("--limit", metavar="N", type=flags.count, help="list at most N for each state and host")
    add("--retry", action="store_true", help="make the dead jobs wait again")
    add("--cancel", action="store_true", help="remove the jobs that have not begun")
    flags.add_timeout(parser, "stop waiting for silent hosts after this time")
    return _run


def _run(args: Namespace) -> None:
    modes = [f"--{name}" for name in flags.given(args, *_MODES) if not (name == "dead" and args.retry)]
    if len(modes) > 1:
        raise BadRequest(f"give {modes[0]} or {modes[1]}, not both")
    request = flags.given(args, "where", "group", "timeout")
    if args.pattern or args.cancel:
        request["pattern"] = flags.pattern(args)
    if args.follow:
        _follow(args, request)
        return
    session = Session(args, prints=True)
    if args.retry or args.cancel:
        reply = session.call("jobs.retry" if args.retry else "jobs.cancel", request)
        _show_changed(args, reply)
    elif state := "dead" if args.dead else args.state:
        reply = session.call("jobs", request | {"state": state, "limit": args.limit})
        _show_state(args, reply, state)
    else:
        limit = JOBS_OVERVIEW_JOBS if args.limit is None else args.limit
        reply = session.call("jobs", request | {"limit": limit})
        _show_overview(args, reply)
    if reply["missed"]:
        output.note(f"{_no_answer(reply)}; jobs there are left out")


def _no_answer(reply: Message) -> str:
    return f"no answer from {', '.join(reply['missed'])}"


def _show_changed(args: Namespace, reply: Message) -> None:
    if output.wants_table(args.json):
        output.write(f"{'retried' if args.retry else 'cancelled'} {output.counted(reply['count'], 'job')}\n")
    else:
        output.emit(reply)
    if reply.get("unsure"):
        output.note(f"{output.counted(reply['unsure'], 'job')} may have reached a host that is now away")


def _show_overview(args: Namespace, reply: Message) -> None:
    if not output.wants_table(args.json):
        output.emit(reply)
        return
    rows = [*reply["hosts"], reply | {"host": "in all"}] if len(reply["hosts"]) > 1 else reply["hosts"]
    headings = ("HOST", *map(str.upper, JOB_STATES))
    show_list(
        Results(args, headings, lambda row: [row["host"], *(str(row[s]) for s in JOB_STATES)]), rows, ""
    )
    if listed := [job for state in ("running", "dead") for job in reply["jobs"] if job["state"] == state]:
        output.write("\n")
        show_list(_job_table(args), listed, "")
    if not args.pattern:
        output.hint("without a pattern every tuple counts as a job, results too")


def _show_state(args: Namespace, reply: Message, state: str) -> None:
    if state == "dead" and reply["jobs"] and output.wants_table(args.json):
        output.write("\n".join(map(_obituary, reply["jobs"])))
    else:
        show_list(_job_table(args), reply["jobs"], f"no job is in the state {state}")
    if (more := reply[state] - len(reply["jobs"])) > 0:
        output.note(f"{more} more are not listed; raise --limit")


def _job_table(args: Namespace) -> Results:
    def cells(job: Message) -> list[str]:
        failure = _reason(job).partition("\n")[0]
        return [job["state"], _place(job), str(job["deliveries"] or ""), _fields(job), failure]

    return Results(args, ("STATE", "WHERE", "TRIES", "JOB", "LAST FAILURE"), cells, whole=1)


def _place(job: Message) -> str:
    if job["state"] == "outbox":
        return f"{job['host']}, for {job.get('to') or job.get('group')}"
    failed_on = job.get("failure", {}).get("host") if job["state"] == "dead" else None
    return str(job.get("holder") or failed_on or job["host"])


def _fields(job: Message) -> str:
    """A file is shown by its name."""
    is_file = [type(field) is dict and files.TAG in field and "name" in field for field in job["tuple"]]
    shown = [field["name"] if named else field for field, named in zip(job["tuple"], is_file, strict=True)]
    return " ".join(map(field_cell, shown)) + (" ..." if job.get("cut") else "")


def _reason(job: Message) -> str:
    failure = job.get("failure")
    if failure is None:
        return ""
    error = failure.get("error", "")
    text = error if type(error) is str else jsontext.encode(error)
    if failure["cause"] == "released":
        return text or "released"
    lost = "its lease ran out" if failure["cause"] == "expired" else "its worker went away"
    return f"{lost}\nbefore that: {text}" if text else lost


def _obituary(job: Message) -> str:
    lines = [f"{_fields(job)}  (on {_place(job)})"]
    lines += [f"    {line}" for line in _reason(job).splitlines()]
    return "".join(printable(line) + "\n" for line in lines)


def _follow(args: Namespace, request: Message) -> None:
    # The timeout is for each count, and not for the whole command.
    session = Session(Namespace(socket=args.socket, reconnect=args.reconnect), prints=True)
    history: deque[tuple[float, int]] = deque(maxlen=JOBS_RATE_COUNTS)
    shown: object = None
    while True:
        reply = session.call("jobs", request | {"limit": 0})
        counts = {name: reply[name] for name in (*JOB_STATES, "hosts", "missed")}
        if output.wants_table(args.json):
            if (line := _progress(reply, history)) != shown:
                output.write(f"\r{printable(line)[: (output.terminal_columns() or 80) - 1]}\x1b[K")
            shown = line
        elif counts != shown:
            output.emit(shown := counts)
        session.pause(JOBS_FOLLOW_SECONDS)


def _progress(reply: Message, history: deque[tuple[float, int]]) -> str:
    left = sum(reply[state] for state in JOB_STATES if state != "dead")
    line = f"{left - reply['running']} waiting, {reply['running']} running, {reply['dead']} dead"
    history.append((monotonic(), left))
    if reply["missed"]:
        history.clear()
        return f"{line}; {_no_answer(reply)}"
    since, most = max(history, key=lambda count: (count[1], count[0]))
    if not 0 < left < most:
        return line
    rate = (most - left) / (history[-1][0] - since)
    return f"{line}; {rate:.1f} a second, {timedelta(seconds=round(left / rate))} left"
