"""`peerctl agents`: list or stop the processes that moved to this host."""

from __future__ import annotations

import time
from argparse import Namespace

from peerd import limits
from peerd.cli.parser import Parser
from peerd.cli.session import Session
from peerd.cli.tables import Results, show_list
from peerd.client.connection.plain import Message
from peerd.data.values import Value, brief
from peerd.errors import NotFound, Timeout

TYPE_CHECKING = False
if TYPE_CHECKING:
    from peerd.cli.parser import Run


def agents(parser: Parser) -> Run:
    parser.explain(
        "",
        "A process is running here, waiting here for its turn, leaving for a host that is away,\n"
        "or dead: it failed or was cut short, and the daemon's log says why. --stop ends any of them.",
        "peerctl agents",
        "peerctl agents --stop 5c1e0b7a93d4",
    )
    parser.add_argument("--stop", metavar="ID", action="append", help="end this process (repeatable)")
    return _run_guests


def _run_guests(args: Namespace) -> None:
    session = Session(args)
    found = _guests(session)
    if args.stop is None:
        columns = ("id", "state", "name", "from", "to")
        results = Results(args, [c.upper() for c in columns], lambda row: [row[c] or "" for c in columns], 1)
        show_list(results, found, "no moved process is here")
        return
    for id in args.stop:
        rows = [row for row in found if row["id"] == id]
        if not rows:
            raise NotFound(f"no moved process here has the id {brief(id)}; `peerctl agents` lists them")
        _stop(session, rows[0])


def _guests(session: Session) -> list[Message]:
    from peerd.lotos.tags import ANY, DEAD, GUEST, MOVE

    rows = []

    def add(state: str, fields: list[Value], to: str | None = None) -> None:
        if len(fields) == 3 and type(fields[1]) is str:
            about = fields[2] if type(fields[2]) is dict else {}
            names = {key: about[key] if type(about.get(key)) is str else None for key in ("name", "from")}
            rows.append({"id": fields[1], "state": state, **names, "to": to})

    session.call("scan", {"pattern": [GUEST, ANY, ANY]}, lambda event: add("running", event["tuple"]))
    session.call("scan", {"pattern": [MOVE, ANY, ANY]}, lambda event: add("waiting", event["tuple"]))
    for entry in session.call("outbox", {})["tuples"]:
        if entry["tuple"][0] == MOVE:
            add("leaving", entry["tuple"], entry["host"])
    session.call("scan", {"pattern": [DEAD, [MOVE, ANY, ANY]]}, lambda event: add("dead", event["tuple"][1]))
    return rows


def _stop(session: Session, row: Message) -> None:
    from peerd.lotos.tags import ANY, DEAD, EVICT, GUEST, MOVE

    id, state = row["id"], row["state"]
    moving = [MOVE, id, ANY]
    if state == "leaving":
        session.call("reclaim", {"host": row["to"], "pattern": moving})
        return
    if state != "running":
        session.call("in", {"pattern": moving if state == "waiting" else [DEAD, moving], "timeout": 0})
        return
    session.call("out", {"tuple": [EVICT, id, None], "keep": "connection"})
    deadline = time.monotonic() + limits.EVICT_WAIT_SECONDS
    while session.call("scan", {"pattern": [GUEST, id, ANY]})["count"]:
        if time.monotonic() > deadline:
            raise Timeout(f"the guest {brief(id)} is in the middle of a long step; try again")
        time.sleep(0.02)
