import json
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from peerd import limits
from peerd.api.http.replies import STATUSES
from peerd.errors import NoDaemon, PeerdError
from tests.support.daemons import ANY, wait_for
from tests.web.callers import Caller

LARGE = "x" * (12 * limits.MIB)


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
def test_curl_works_on_the_socket_with_no_more_flags(host):
    def curl(op, *more, input=None):
        command = [
            "curl",
            "-qsS",
            "--noproxy",
            "*",
            "--unix-socket",
            host.socket,
            f"http://peerd/v1/{op}",
            *more,
        ]
        return json.loads(subprocess.run(command, input=input, capture_output=True, check=True).stdout)

    assert curl("status", "-X", "POST")["id"] == host.id
    assert curl("out", "-d", '{"tuple": ["a&b=c", 1]}') == {"ok": True}
    assert curl("in", "-d", '{\n "pattern": ["a&b=c", 1]\n}') == {
        "ok": True,
        "tuple": ["a&b=c", 1],
        "host": "a",
    }
    # curl waits for `100 Continue` before so large a body.
    body = json.dumps({"tuple": [LARGE]}).encode()
    assert curl("out", "--expect100-timeout", "600", "--data-binary", "@-", input=body) == {"ok": True}
    assert curl("in", "-d", json.dumps({"pattern": [ANY]}))["tuple"] == [LARGE]
    assert host.tuples() == []


def test_a_stream_arrives_line_by_line_as_it_happens(host, caller):
    host.call("out", tuple=["door", 1])
    with closing(caller.start("find", group="/", pattern=["door", ANY], lifetime=600)) as connection:
        response = connection.getresponse()
        assert response.headers["Content-Type"] == "application/x-ndjson"
        assert json.loads(response.readline()) == {"event": "match", "tuple": ["door", 1], "host": "a"}
        host.call("out", tuple=["door", 2])
        assert json.loads(response.readline())["tuple"] == ["door", 2]
    wait_for(lambda: host.stats()["lookups"] == 0)


def test_one_connection_carries_long_streams_and_single_replies_in_turn(host, caller):
    tuples = [[number, "x" * limits.MIB] for number in range(10)]
    with closing(caller.connection()) as connection:

        def ask(op, **fields):
            connection.request("POST", f"/v1/{op}", json.dumps(fields), caller.headers)
            return [json.loads(line) for line in connection.getresponse().read().splitlines()]

        sock = connection.sock
        for fields in tuples:
            assert ask("out", tuple=fields) == [{"ok": True}]
        *events, final = ask("scan")
        assert [event["tuple"] for event in events] == tuples
        assert final == {"ok": True, "count": 10}
        assert ask("status", id=7)[0]["id"] == 7
        assert connection.sock is sock


def test_an_http_1_0_client_gets_a_stream_without_chunks(host):
    host.call("out", tuple=["old"])
    with Caller(host.socket).dial() as sock, sock.makefile("rb") as file:
        sock.sendall(b"POST /v1/scan HTTP/1.0\r\n\r\n")
        body = file.read().partition(b"\r\n\r\n")[2]
    assert list(map(json.loads, body.splitlines())) == [
        {"event": "match", "tuple": ["old"]},
        {"ok": True, "count": 1},
    ]


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "code", "words"),
    [
        ("POST", "/v1/in", '{"pattern": [1], "timeout": 0}', 504, "timeout", "no tuple matched"),
        ("POST", "/v1/out", "", 400, "bad_request", "needs the field 'tuple'"),
        ("POST", "/v1/out", "[1]", 400, "bad_request", "JSON object"),
        ("POST", "/v1/out", "tuple=1", 400, "bad_request", "malformed JSON"),
        ("POST", "/v1/out", b"\xff", 400, "bad_request", "not UTF-8"),
        ("POST", "/v1/out", '{"op": "rekey"}', 400, "bad_request", "the body names 'rekey'"),
        ("POST", "/v1/scan?limit=1", "", 400, "bad_request", "in the body"),
        ("POST", "/v1/out", '{"tuple": [1], "keep": "connection"}', 400, "bad_request", "/v1/ws"),
        ("POST", "/v1/in", '{"pattern": [1], "lease": 1, "tethered": true}', 400, "bad_request", "/v1/ws"),
        ("POST", "/v1/reclaim", '{"pattern": [1], "host": "b"}', 404, "not_found", "outbox"),
        ("POST", "/v1/put", "", 404, "bad_request", "unknown op 'put'"),
        ("GET", "/v1/in", None, 405, "bad_request", "takes POST"),
        ("GET", "/v1/ws", None, 400, "bad_request", "only WebSocket"),
        ("GET", "/nothing", None, 404, "not_found", "no such page"),
    ],
)
def test_a_refusal_has_a_status_and_a_coded_body(host, method, path, body, status, code, words):
    response = Caller(host.socket).request(method, path, body)
    reply = json.loads(response.body)
    assert (response.status, reply["ok"], reply["error"]) == (status, False, code)
    assert words in reply["message"]
    assert host.tuples() == []


def test_every_error_code_has_a_status():
    assert set(STATUSES) == {kind.code for kind in PeerdError.__subclasses__()} - {NoDaemon.code}


def test_a_body_past_the_limit_is_refused_before_it_is_sent(caller):
    response = caller.request("POST", "/v1/out", b"", **{"Content-Length": str(limits.FRAME_BYTES + 1)})
    assert (response.status, json.loads(response.body)["error"]) == (413, "too_large")


def test_a_taker_that_leaves_while_blocked_takes_nothing(host, caller):
    with closing(caller.start("in", pattern=["job"])):
        wait_for(lambda: host.stats()["waiters"] == 1)
    wait_for(lambda: host.stats()["waiters"] == 0)
    host.call("out", tuple=["job"])
    assert host.tuples() == [["job"]]


@pytest.mark.parametrize("over", ["post", "websocket"])
def test_a_taker_that_leaves_just_as_the_tuple_comes_takes_nothing(host, caller, over):
    if over == "post":
        taker = caller.start("in", pattern=["job"])
    else:
        taker = caller.websocket()
        taker.send(op="in", pattern=["job"])
    wait_for(lambda: host.stats()["waiters"] == 1)
    with host.connect() as wire:
        wire.call("status")
        # The daemon wakes to both at once, the tuple first.
        host.freeze()
        request = wire.send("out", tuple=["job"])
        taker.close()
        host.thaw()
        assert wire.finish(request)["ok"]
    wait_for(lambda: host.tuples() == [["job"]])


@pytest.mark.parametrize("over", ["post", "websocket"])
def test_a_tuple_goes_back_if_its_reply_is_only_half_written(host, caller, over):
    host.call("out", tuple=[LARGE])
    if over == "post":
        taker = caller.start("in", pattern=[ANY])
    else:
        taker = caller.websocket()
        taker.send(op="in", pattern=[ANY])
    assert taker.sock.recv(4096)
    assert host.status()["tuples"] == 0
    taker.close()
    wait_for(lambda: host.status()["tuples"] == 1)


def test_agents_with_a_linger_meet_across_requests(host):
    caller = Caller(host.socket)
    for name in "xy":
        assert caller.post("agent", agent=name, linger=600)[0] == 200
    with closing(caller.start("advertise", agent="x", gates=["g"])) as first:
        sid = caller.post("participate", agent="y", gates=["g"])[1]["sid"]
        assert json.load(first.getresponse())["sid"] == sid
    with closing(caller.start("sync", agent="x", offers=[{"gate": "g", "fields": [5]}])):
        assert caller.post("sync", agent="y", offers=[{"gate": "g", "fields": [ANY]}])[1]["values"] == [5]
    for name in "xy":
        assert caller.post("agent", agent=name, linger=0)[0] == 200
    wait_for(lambda: host.call("inspect")["sync"]["agents"] == 0)


def test_http_clients_count_against_the_quota_and_a_stop_gives_their_tuples_back(daemons):
    daemon = daemons.start("a", "--max-connections", "2")
    caller = Caller(daemon.socket)
    daemon.call("out", tuple=[LARGE])
    with caller.websocket() as first, caller.websocket() as second:
        first.send(op="in", pattern=[ANY])
        second.send(op="status")
        assert second.receive()["ok"]
        status, reply = caller.post("status")
        assert (status, reply["error"]) == (429, "full")
        assert first.sock.recv(1)
        daemon.stop()
    assert daemon.start().status()["tuples"] == 1


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads /proc")
def test_aiohttp_is_loaded_only_by_the_first_http_connection(daemons):
    daemon = daemons.start("a", "--http", "0")
    maps = Path(f"/proc/{daemon.process.pid}/maps")
    assert daemon.call("inspect")["http"].startswith("127.0.0.1:")
    assert "aiohttp" not in maps.read_text()
    assert Caller.on_tcp(daemon).post("status")[0] == 200
    assert "aiohttp" in maps.read_text()


def test_the_daemon_goes_on_serving_while_aiohttp_loads(daemons, tmp_path):
    (tmp_path / "aiohttp.py").write_text(
        "import pathlib, time\npathlib.Path(__file__).with_name('loading').touch()\ntime.sleep(600)\n"
    )
    daemon = daemons.start("a", env={"PYTHONPATH": str(tmp_path)})
    with closing(Caller(daemon.socket).start("status")):
        wait_for((tmp_path / "loading").exists)
        assert daemon.status()["name"] == "a"


def test_it_works_without_uvloop_and_leaves_nothing_open(daemons, tmp_path):
    (tmp_path / "uvloop.py").write_text("raise ImportError")
    daemon = daemons.start("a", "--http", "0", env={"PYTHONPATH": str(tmp_path)})
    caller = Caller.on_tcp(daemon)
    assert caller.post("out", tuple=[LARGE])[0] == 200
    for _ in range(20):
        with closing(caller.start("in", pattern=[1])), caller.websocket() as socket:
            socket.send(op="in", pattern=[1])
    assert caller.post("in", pattern=[ANY])[1]["tuple"] == [LARGE]
    wait_for(lambda: daemon.call("inspect")["clients"] == {"connections": 1, "open_requests": 0})
    daemon.stop()
