"""Under --accept-agents: says that this host takes moved processes, and keeps their runner going.

The runner is another process and an ordinary client, so nothing that a guest does can stop the daemon.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import signal
import sys
import time
from typing import Any, cast

from peerd import limits
from peerd.api.node import Node
from peerd.daemon.settings import Settings
from peerd.errors import PeerdError
from peerd.ports import Call

# Before the runner is started again. It doubles while the runner keeps ending sooner than the most.
RESTART_FIRST_SECONDS = 0.25
RESTART_MOST_SECONDS = 30.0
# Between two looks at whether the runner is still there.
_LOOK_SECONDS = 1.0

# A mover is denied if it does not find this; see peerd/lotos/moves.py.
WELCOME = ["peerd.guests", "accepted", 1]

_log = logging.getLogger(__name__)


class _OwnCall:
    def reply(self, fields: dict[str, Any]) -> None:
        return None


def welcome_guests(node: Node) -> None:
    """Call it before the mesh starts, or a process that waits for this host could find it closed."""
    try:
        node.space.out(cast(Call, _OwnCall()), list(WELCOME), keep="memory")
    except PeerdError as error:
        _log.error("moved processes will be denied until the next start: %s", error.message)


class Guests:
    def __init__(self, settings: Settings) -> None:
        budgets = (
            settings.guest_steps or limits.GUEST_STEPS,
            settings.guest_memory or limits.GUEST_BYTES,
            settings.guest_seconds or limits.GUEST_SECONDS,
        )
        socket = os.path.abspath(settings.socket)
        self._command = [sys.executable, "-P", "-m", "peerd.lotos.host", socket, *map(str, budgets)]
        self._task = asyncio.create_task(self._supervise())

    async def close(self) -> None:
        self._task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._task

    async def _supervise(self) -> None:
        pause = RESTART_FIRST_SECONDS
        while True:
            started = time.monotonic()
            try:
                cause = f"it ended with status {await self._run()}"
            except OSError as error:
                cause = str(error)
            if time.monotonic() - started > RESTART_MOST_SECONDS:
                pause = RESTART_FIRST_SECONDS
            _log.error("starting the runner of moved processes again in %g s: %s", pause, cause)
            await asyncio.sleep(pause)
            pause = min(2 * pause, RESTART_MOST_SECONDS)

    async def _run(self) -> int:
        # A session of its own keeps Ctrl-C from it, and lets all its children be ended with it.
        process = await asyncio.create_subprocess_exec(
            *self._command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            start_new_session=True,
        )
        try:
            while process.returncode is None and process.stdout and not process.stdout.at_eof():
                # Its children keep the pipe open after it has gone, so the end of the pipe is not enough.
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_LOOK_SECONDS):
                        line = await process.stdout.readline()
                    if line:
                        _log.info("%s", line.decode(errors="replace").rstrip())
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            if process.stdin:
                process.stdin.close()
            status = await process.wait()
        return status
