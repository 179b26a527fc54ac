"""`run`: finds a server, and runs the script against it."""

from __future__ import annotations

import atexit
import json
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import peerd
from peerd.plugin import note
from peerd_offload import documents
from peerd_offload.bounds import MESSAGE_SECONDS
from peerd_offload.plans import Plan
from peerd_offload.program import Program, Script
from peerd_offload.running.mailbox import DEVICE, HELLO, PROTOCOL, SERVER, WORKER, Ended, Mailbox, Presence
from peerd_offload.running.output import describe_streams
from peerd_offload.running.session import Session


@dataclass
class Options:
    host: str | None = None
    group: str = "/"
    timeout: float = 10
    patience: float = 10
    stats: str | None = None


def run(plan: Plan, argv: list[str], options: Options) -> int:
    script = Script(argv)
    if not plan.server:
        note("the plan puts nothing on the server, so the program runs whole")
        if options.stats:
            documents.save_json(options.stats, {"host": None, "calls": 0, "bytes": 0})
        return script.run()
    session = open_session(peerd.connect(), plan, Program([script.folder], plan.packages), argv, options)
    session.importer.install()
    # Registered first, so it runs after the program's own exit handlers, which may still make calls.
    atexit.register(_close, session, options, os.getpid())
    status = script.run()
    # Even if the program caught the error, what it did next is not what it would have done whole.
    if session.refusal:
        raise peerd.Denied(session.refusal)
    if session.failure:
        raise peerd.Unreachable(session.failure)
    return status


def _close(session: Session, options: Options, process: int) -> None:
    if os.getpid() != process:
        return
    session.failure = session.failure or "the program has ended"
    session.mailbox.end("")
    if options.stats:
        stats = {"host": session.other_host, "calls": session.calls, "bytes": session.mailbox.bytes}
        documents.save_json(options.stats, stats)


def open_session(
    client: peerd.Client, plan: Plan, program: Program, argv: list[str], options: Options
) -> Session:
    hello = {
        "protocol": PROTOCOL,
        "sides": [plan.device, plan.server],
        "versions": program.versions(plan, plan.device),
        "host": client.status().name,
        "argv": argv,
        "streams": describe_streams(),
        "patience": options.patience,
    }
    excuses: list[str] = []
    for server in _servers(client, plan, options, excuses):
        try:
            mailbox = _greet(client, server, hello, options.patience)
        except Ended as ended:
            excuses.append(f"the server on {server.host} cannot be used: {ended}")
        else:
            return Session(mailbox, program, (plan.device, plan.server), server.host)
    raise peerd.Denied("; ".join(excuses))


def _servers(client: peerd.Client, plan: Plan, options: Options, excuses: list[str]) -> Iterator[peerd.Match]:
    """Those that are there now or, if there is none, the first to come."""
    others: dict[str, None] = {}
    for lifetime in (None, options.timeout) if options.timeout else (None,):
        for server in client.find(SERVER, str, str, str, group=options.group, lifetime=lifetime):
            if options.host not in (None, server.host, server[2]):
                continue
            if server[3] != plan.label:
                others[server.host] = None
                continue
            yield server
            if lifetime:
                return
        if excuses:
            return
    where = f" on {options.host}" if options.host else ""
    seen = f" (a different plan is served on {', '.join(others)})" if others else ""
    raise peerd.Timeout(
        f"found no server for this plan{where}{seen}; "
        "start `peerctl offload serve PLAN` on the stronger host, with the same plan"
    )


def _greet(client: peerd.Client, server: peerd.Match, hello: dict[str, Any], patience: float) -> Mailbox:
    _, name, host, _ = server
    session = os.urandom(12).hex()
    client.out(DEVICE, session, keep="connection")
    fields = (HELLO, name, session, client.status().id, json.dumps(hello))
    client.out(*fields, host=host, keep="memory", ttl=MESSAGE_SECONDS)
    presence = Presence(client, host, tuple(server), patience)
    mailbox = Mailbox(presence, session, "device")
    python = mailbox.receive().decode(errors="replace")
    presence.pattern = (WORKER, session)
    if python != "{}.{}".format(*sys.version_info):
        note(f"the server on {server.host} has Python {python}, whose results can differ from this one's")
    return mailbox
