"""An exception in protocol logic stops the daemon, and the change that it cut short reaches nobody."""

import json
import socket
import sys
from pathlib import Path

import pytest

from tests.support.compiled import replaces_code
from tests.support.daemons import ANY, PATIENCE_SECONDS, wait_for

BUGGY = [sys.executable, Path(__file__).with_name("buggy_daemon.py")]


def by_request(a, b, place):
    wire = a.connect()
    # The first request gives the commit something to write.
    requests = [{"op": "out", "tuple": ["other"]}, {"op": "out", "tuple": ["bug", place]}]
    wire.sock.sendall(b"".join(wire.encode({"id": id, **request}) for id, request in enumerate(requests)))
    assert 1 not in [reply["id"] for reply in iter(wire.read, None)]


def by_http(a, b, place):
    body = json.dumps({"tuple": ["bug", place]})
    head = f"POST /v1/out HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n\r\n"
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(PATIENCE_SECONDS)
        client.connect(str(a.socket))
        client.sendall((head + body).encode())
        assert client.recv(1024) == b""


def by_peer(a, b, place):
    """An `ack` drops the job and stores its result, so half of one would lose the job."""
    wire = b.connect()
    lease = wire.call("in", pattern=["job", 2], host="a", lease=60)["lease"]
    reply = wire.ask("ack", lease=lease, out=[["bug", place]])
    assert (reply["error"], reply["in_doubt"]) == ("unreachable", True)


# Where the exception is raised: how to get there, and a file that its traceback must then show.
PLACES = {
    "request": (by_request, "api/session.py"),
    "http": (by_http, "api/session.py"),
    "peer": (by_peer, "mesh/protocol/link.py"),
    "timer": (by_request, "daemon/clock.py"),
    "commit": (by_request, "store/commits.py"),
    "sync": (by_request, "store/answers.py"),
}


@replaces_code
@pytest.mark.parametrize("place", PLACES)
def test_a_half_made_change_is_neither_stored_nor_sent(daemons, place):
    provoke, passed_through = PLACES[place]
    b = daemons.start("b")
    a = daemons.make("a", peers=[b], prefix=BUGGY).give_keys().start()
    b.sees("a")
    for number in range(3):
        a.call("out", tuple=["job", number])
    a.call("in", pattern=["job", 0])
    near, far = a.connect(), b.connect()
    near.start("rd", pattern=["bug", ANY])
    remote = far.start("rd", pattern=["bug", ANY], host="a")
    wait_for(lambda: a.stats()["waiters"] == 2)

    provoke(a, b, place)

    assert a.process.wait(PATIENCE_SECONDS) == 70
    assert "stopping after an internal error" in a.log
    assert "ZeroDivisionError: a planted bug" in a.log
    assert passed_through in a.log
    assert near.read() is None
    b.sees()
    far.send("cancel", request=remote)
    assert not far.finish(remote)["ok"]

    # The fixture fails a test whose daemon has logged a traceback.
    (a.directory / "log").unlink()
    a.prefix = []
    a.start()
    for lease in a.call("leases")["leases"]:
        a.call("release", lease=lease["lease"])
    assert [fields for fields in a.tuples() if fields != ["other"]] == [["job", 1], ["job", 2]]
