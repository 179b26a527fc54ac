"""The process that runs the server's modules for one device. Its orders come on standard input."""

from __future__ import annotations

import contextlib
import json
import sys
from typing import Any

import peerd
from peerd_offload.ambient import Watcher
from peerd_offload.plans import SCRIPT, Plan
from peerd_offload.program import Program
from peerd_offload.running.mailbox import DEVICE, Mailbox, Presence
from peerd_offload.running.output import Output
from peerd_offload.running.session import Session


def main() -> None:
    orders = json.load(sys.stdin)
    plan, hello = Plan(**orders["plan"]), orders["hello"]
    program = Program(orders["folders"], plan.packages)
    with contextlib.suppress(peerd.NoDaemon), peerd.connect() as client:
        device = Presence(client, orders["device"], (DEVICE, orders["session"]), orders["patience"])
        mailbox = Mailbox(device, orders["session"], "server")
        mailbox.end(_mismatch(plan, program, hello) or _serve(mailbox, plan, program, hello))


def _mismatch(plan: Plan, program: Program, hello: dict[str, Any]) -> str | None:
    if hello["sides"] != [plan.device, plan.server]:
        return "it has a different plan; copy one plan to both hosts"
    try:
        mine = program.versions(plan, plan.server)
    except peerd.BadRequest as error:
        return error.message
    if differ := [name for name in mine if hello["versions"].get(name, mine[name]) != mine[name]]:
        return f"it has a different version of {', '.join(differ)}; install the same code on both hosts"
    return None


def _serve(mailbox: Mailbox, plan: Plan, program: Program, hello: dict[str, Any]) -> str:
    """Returns why the session ended."""
    output = Output(hello["streams"])
    session = Session(mailbox, program, (plan.server, plan.device), str(hello["host"]), output)

    def stop_use_of_host(module: str, reason: str) -> None:
        if module not in plan.pinned:
            session.refuse(f"{module} cannot run on the server unless --server pins it there: {reason}")

    sys.path[:0] = program.folders
    sys.argv = [str(word) for word in hello["argv"]]
    session.importer.install()
    session.importer.module(SCRIPT)
    Watcher(program, session.tables.own, stop_use_of_host).start()
    output.install(session.catch_up)
    mailbox.send(["{}.{}".format(*sys.version_info).encode()])
    try:
        session.serve()
    finally:
        sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    return session.failure or "it was sent a reply with no call"
