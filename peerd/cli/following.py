"""Writing a stream to standard output as it comes, for `recv` and `room`."""

from __future__ import annotations

import os
import select
import stat
from collections.abc import Callable
from threading import Thread

from peerd import limits
from peerd.cli import interrupts, output


def follow(work: Callable[[], None], stop: Callable[[], None]) -> None:
    """Runs `work` until it ends, the command is stopped, or nobody reads its output.

    It has its own thread, so that no signal falls between getting a message and printing it.
    """
    failures: list[Exception] = []
    finished, finishing = os.pipe()

    def run() -> None:
        try:
            work()
        except Exception as error:
            failures.append(error)
        os.close(finishing)

    poll = select.poll()
    poll.register(finished, select.POLLIN)
    if stat.S_ISFIFO(os.fstat(output.STDOUT).st_mode):
        poll.register(output.STDOUT, select.POLLHUP)
    thread = Thread(target=run, daemon=True)
    with interrupts.Held():
        thread.start()
        try:
            with interrupts.Allowed():
                if finished not in dict(poll.poll()):
                    raise output.Closed
        finally:
            stop()
            thread.join(limits.CANCEL_WAIT_SECONDS)
    if failures:
        raise failures[0]
