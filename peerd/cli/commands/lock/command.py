"""`peerctl lock`: run a command while holding a lock. Nothing of the command is left when the lock goes."""

from __future__ import annotations

import contextlib
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator

from peerd.cli import flags, interrupts, output
from peerd.cli.client import client_for
from peerd.cli.commands.lock import keeper
from peerd.cli.parser import Parser, text
from peerd.client import clock, process_tree
from peerd.client.blocking import Client
from peerd.client.locks import Lock, take_lock
from peerd.client.processes import Guarded
from peerd.data.values import brief
from peerd.errors import BadRequest, LeaseExpired, PeerdError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run

_LOST_STATUS = 4
_TICK_SECONDS = 0.1
_EXPLAIN_SECONDS = 2.0
# How late the keeper may be before this process does its job.
_KEEPER_LATE_SECONDS = 0.2


def lock(parser: Parser) -> Run:
    parser.explain(
        "NAME --among HOST,...",
        "A majority of the hosts must grant the lock, and all its callers must list the same hosts.\n"
        "COMMAND gets PEERD_FENCE, a number that is greater for each later holder, and its exit\n"
        "status is passed on. If the lock is lost, COMMAND and all that it started get SIGTERM, and\n"
        f"SIGKILL a second later, before anyone else has the lock. The status is then {_LOST_STATUS}.",
        "peerctl lock pump --among hall,kitchen,garage -- ./control.sh",
        "peerctl lock backup --among hall,kitchen,garage --timeout 0 -- ./backup.sh    # or skip it",
    )
    parser.add_command()
    parser.add_either("name", "NAME", "the lock, the same on every host")
    parser.add_argument(
        "--among",
        metavar="HOST,...",
        type=_hosts,
        action="extend",
        required=True,
        help="the hosts that grant it, by name or id",
    )
    flags.add_timeout(parser, "give up waiting after 500ms, 30s, 5m, ...; 0 tries once")
    return _run


def _hosts(word: str) -> list[str]:
    return [host.strip() for host in text(word).split(",")]


def _run(args: Namespace) -> int:
    if shutil.which(args.command[0]) is None:
        raise BadRequest(
            f"cannot run {brief(args.command[0])}: no such program, or it is not executable; "
            "for a line of shell, write -- sh -c 'LINE'"
        )
    signals: list[int] = []
    with client_for(args) as client:
        held = _wait_for_lock(client, args)
        for warning in held.warnings:
            output.note(warning)
        outcome, number = _supervise(args, held, signals)
        if outcome == keeper.ENDED and signals and not held.lost:
            # The signal hit the keeper too, as it was starting.
            outcome, number = keeper.EXITED, -signals[0]
        reason = _loss(held)
        held.release()
    if outcome == keeper.NOT_STARTED:
        cause = os.strerror(number)
        raise BadRequest(
            f"cannot run {brief(args.command[0])}: {cause}; if it is a script, check its #! line"
        )
    if outcome == keeper.ENDED:
        output.note(f"{reason}; the command was ended")
        return _LOST_STATUS
    if number < 0 and -number in signals:
        raise interrupts.Interrupt(-number)
    return 128 - number if number < 0 else number


def _wait_for_lock(client: Client, args: Namespace) -> Lock:
    """Says why if it takes long: a mistyped host looks like one that is off, and is waited for."""

    def explain() -> None:
        with contextlib.suppress(PeerdError):
            for found in client.locks():
                if found["waiting"] and (found["name"], found["among"]) == (args.name, args.among):
                    output.hint(f"waiting: {found['waiting']}")
                    return

    timer = threading.Timer(_EXPLAIN_SECONDS, explain)
    timer.daemon = True
    timer.start()
    try:
        return take_lock(client._runner, args.name, args.among, args.timeout)
    finally:
        timer.cancel()


def _loss(held: Lock) -> str:
    try:
        held.check()
    except LeaseExpired as error:
        return error.message
    return "the process that watches the command was held up or killed"


def _supervise(args: Namespace, held: Lock, signals: list[int]) -> tuple[bytes, int]:
    """Runs the command under a keeper, and sends that the lock's deadline until it reports the outcome.

    However this ends, no process of the command is left.
    """
    # Only peerctl's own process group may read the terminal, and there Ctrl-C reaches the command by itself.
    at_terminal = any(map(os.isatty, (0, 1, 2)))
    typed = (signal.SIGINT, signal.SIGQUIT) if at_terminal else ()
    for stopping in keeper.STOPPING:
        if signal.getsignal(stopping) != signal.SIG_IGN:
            signal.signal(stopping, lambda number, _: signals.append(number))
    deadline, passed_on = float("inf"), 0
    with _keeper(args, held, at_terminal) as line:
        while clock.now() < deadline + keeper.LOCK_KILL_SECONDS + _KEEPER_LATE_SECONDS:
            now = clock.now()
            deadline = now + left if (left := held.seconds) else min(deadline, now)
            number = signals[passed_on] if passed_on < len(signals) else 0
            with contextlib.suppress(OSError):
                line.send(keeper.ORDER.pack(deadline, number, number not in typed))
                passed_on += number > 0
            if select.select([line], [], [], _TICK_SECONDS)[0]:
                break
        with contextlib.suppress(OSError):
            if report := line.recv(keeper.REPORT.size):
                return keeper.REPORT.unpack(report)
    return keeper.ENDED, 0


@contextlib.contextmanager
def _keeper(args: Namespace, held: Lock, at_terminal: bool) -> Iterator[socket.socket]:
    """Starts the keeper, and gives the line to it. If it fails, its processes are killed from here."""
    env = os.environ | {"PEERD_FENCE": str(held.fence)}
    if args.socket:
        env["PEERD_SOCKET"] = os.path.abspath(args.socket)
    process_tree.adopt_orphans()
    # A shell that replaced itself with peerctl may have left it children.
    spared = set(process_tree.descendants())
    with contextlib.ExitStack() as stack:
        stack.callback(process_tree.end_all, 0, spared)
        line, far_end = map(stack.enter_context, socket.socketpair())
        line.setblocking(False)
        far_end.set_inheritable(True)
        words = [sys.executable, "-P", "-m", keeper.__name__, str(far_end.fileno()), *args.command]
        if at_terminal:
            stack.callback(stack.enter_context(subprocess.Popen(words, env=env, close_fds=False)).kill)
        else:
            stack.callback(Guarded(words, env=env, close_fds=False).close)
        far_end.close()
        yield line
