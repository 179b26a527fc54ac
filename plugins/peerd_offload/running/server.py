"""`serve`: gives each device that asks a fresh process, so that no two share a module's state."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import signal
import subprocess
import sys
import threading
from typing import Any

import peerd
from peerd.plugin import note
from peerd_offload.bounds import PATIENCE_SECONDS, PRESENCE_SECONDS
from peerd_offload.plans import Plan
from peerd_offload.program import Program
from peerd_offload.running.mailbox import DEVICE, HELLO, PROTOCOL, SERVER, WORKER, Ended, Mailbox, Presence

# -P keeps the current folder off the path until the worker has loaded its own modules.
_WORKER = (sys.executable, "-P", "-c", "from peerd_offload.running.worker import main; main()")
# For a worker whose device has gone to close its files.
_GRACE_SECONDS = 2.0


def serve(plan: Plan, folders: list[str], devices: int) -> None:
    """Runs until it is interrupted or terminated."""
    try:
        Program(folders, plan.packages).versions(plan, plan.server)
    except peerd.BadRequest as error:
        raise peerd.BadRequest(f"{error.message}; --path names the program's folder") from None
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with peerd.connect() as client, contextlib.suppress(KeyboardInterrupt):
        _Server(client, plan, folders, devices).run()


class _Server:
    def __init__(self, client: peerd.Client, plan: Plan, folders: list[str], devices: int) -> None:
        self._client = client
        self._plan = plan
        self._folders = folders
        self._devices = devices
        self._workers: dict[subprocess.Popen[bytes], None] = {}

    def run(self) -> None:
        name, host = os.urandom(12).hex(), self._client.status()
        self._client.out(SERVER, name, host.id, self._plan.label, keep="connection")
        note(f"serving {len(self._plan.server)} modules on {host.name}")
        try:
            while True:
                *_, session, device, hello = self._client.take(HELLO, name, str, str, str)
                self._admit(session, device, hello)
        finally:
            for worker in list(self._workers):
                worker.kill()
                worker.wait()

    def _admit(self, session: str, device: str, text: str) -> None:
        try:
            hello = json.loads(text)
            if hello["protocol"] != PROTOCOL:
                raise Ended("its peerd speaks another version of the offload protocol; upgrade the older one")
            patience = min(PATIENCE_SECONDS, float(hello["patience"]))
            if len(self._workers) >= self._devices:
                raise Ended(f"it already serves {self._devices} devices; wait, or raise its --devices")
            worker = subprocess.Popen(_WORKER, stdin=subprocess.PIPE, start_new_session=True)
        except (Ended, OSError, ValueError, TypeError, KeyError, RecursionError) as error:
            reason = str(error) if isinstance(error, Ended) else f"it cannot start the session: {error!r}"
            note(f"turned a device away: {reason}")
            Mailbox(Presence(self._client, device, (DEVICE, session), 0), session, "server").end(reason)
            return
        self._workers[worker] = None
        orders = {"plan": dataclasses.asdict(self._plan), "folders": self._folders, "hello": hello}
        orders |= {"session": session, "device": device, "patience": patience}
        threading.Thread(target=self._oversee, args=(worker, orders), daemon=True).start()

    def _oversee(self, worker: subprocess.Popen[bytes], orders: dict[str, Any]) -> None:
        """Stops a worker whose device has gone, however busy it is, and reports one that dies."""
        presence = Presence(self._client, orders["device"], (DEVICE, orders["session"]), orders["patience"])
        mailbox = Mailbox(presence, orders["session"], "server")
        who = str(orders["hello"].get("host"))
        note(f"{who} started a run")
        try:
            self._client.out(WORKER, orders["session"], keep="connection")
            assert worker.stdin is not None
            with contextlib.suppress(BrokenPipeError), worker.stdin:
                worker.stdin.write(json.dumps(orders).encode())
            while not _ends_within(worker, 2 * PRESENCE_SECONDS):
                presence.check()
        except (Ended, peerd.PeerdError):
            if not _ends_within(worker, _GRACE_SECONDS):
                worker.kill()
        status = worker.wait()
        del self._workers[worker]
        if status:
            how = f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
            mailbox.end(f"its process {how}")
        mailbox.clear()
        with contextlib.suppress(peerd.PeerdError):
            self._client.take(WORKER, orders["session"], timeout=0)
        note(f"the run of {who} has ended")


def _ends_within(worker: subprocess.Popen[bytes], seconds: float) -> bool:
    with contextlib.suppress(subprocess.TimeoutExpired):
        worker.wait(seconds)
    return worker.returncode is not None
