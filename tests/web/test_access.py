import json
import os
import signal
import stat
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

from peerd import limits
from peerd.api.http.access import load_token, read_origin
from peerd.daemon.settings import read_settings
from peerd.errors import BadRequest
from tests.support.browser import PeerctlWeb
from tests.support.daemons import TOKEN, wait_for
from tests.support.namespaces import Lan, require_namespaces
from tests.web.callers import APP, Caller


@pytest.fixture(scope="module", params=["--http", "peerctl web"])
def guarded(request, shared):
    if request.param == "--http":
        yield Caller.on_tcp(shared)
    else:
        with PeerctlWeb(shared, "--no-open", "--origin", APP.upper() + "/") as web:
            yield Caller(web.port, web.token)


def test_there_is_no_http_port_unless_asked_for(tmp_path):
    assert read_settings([], {"XDG_CONFIG_HOME": str(tmp_path)}).http is None


def test_only_the_token_opens_ops_metrics_and_the_websocket(guarded):
    for token in (None, "wrong", guarded.token[:-1], guarded.token + "x", "é" * 32, TOKEN.strip()):
        stranger = Caller(guarded.place, token)
        for method, path in [
            ("POST", "/v1/status"),
            ("GET", "/metrics"),
            ("GET", "/v1/schema"),
            ("POST", "/ticket"),
        ]:
            response = stranger.request(method, path)
            assert (response.status, json.loads(response.body)["error"]) == (401, "denied")
        with stranger.websocket() as socket:
            assert socket.status == 401
    assert guarded.post("status")[0] == 200
    with Caller(guarded.place).websocket(
        **{"Sec-WebSocket-Protocol": f"peerd, token.{guarded.token}"}
    ) as socket:
        assert socket.status == 101


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:1"}, 200),
        ({"Host": "[::1]:1", "Origin": "http://[::1]:1"}, 200),
        ({"Host": "app.example"}, 200),
        ({"Origin": APP}, 200),
        ({"Host": "other.example"}, 403),
        ({"Host": "127.0.0.1.other.example"}, 403),
        ({"Host": "other.example", "Origin": "http://other.example"}, 403),
        ({"Origin": "http://other.example"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": APP + "0"}, 403),
        ({"Origin": "null"}, 403),
    ],
)
def test_host_and_origin_are_checked_even_with_the_token(guarded, headers, status):
    response = guarded.request("POST", "/v1/status", **headers)
    assert response.status == status
    assert response.headers["Access-Control-Allow-Origin"] == (
        headers.get("Origin") if status == 200 else None
    )
    assert guarded.request("GET", "/", **headers).status == status
    with guarded.websocket(**headers) as socket:
        assert socket.status == (101 if status == 200 else 403)


def test_an_allowed_origin_passes_its_preflight_without_the_token(guarded):
    response = Caller(guarded.place).request("OPTIONS", "/v1/out", Origin=APP)
    assert (response.status, response.headers["Access-Control-Allow-Origin"]) == (204, APP)
    assert "Authorization" in response.headers["Access-Control-Allow-Headers"]


def test_a_foreign_page_is_refused_on_a_forwarded_socket_too(shared):
    assert Caller(shared.socket).request("POST", "/v1/status", Origin="http://other.example").status == 403


def test_connections_without_the_token_crowd_out_only_each_other(guarded):
    with guarded.websocket() as member, ExitStack() as stack:
        silent = [stack.enter_context(guarded.dial()) for _ in range(limits.HANDSHAKE_CONNECTIONS + 1)]
        assert silent[0].recv(1) == b""
        member.send(op="status")
        assert member.receive()["ok"]
        assert guarded.post("status")[0] == 200


def test_the_token_is_never_logged(shared, guarded):
    with guarded.dial() as sock:
        sock.sendall(f"POST /v1/status HTTP/1.1\r\nAuthorization : Bearer {guarded.token}\r\n\r\n".encode())
        assert b" 400 " in sock.recv(4096)
    with guarded.websocket(**{"Sec-WebSocket-Protocol": f"token.{guarded.token}"}) as socket:
        assert socket.status == 400
    assert guarded.token not in shared.log + json.dumps(shared.call("inspect"))
    assert "http-token" in shared.log


def test_the_token_file_is_private_lasts_and_may_be_saved_by_any_editor(tmp_path):
    file, token = tmp_path / "http-token", load_token(tmp_path)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    assert load_token(tmp_path) == token != load_token(tmp_path / "other")
    file.write_text(f" {token}\r\n", encoding="utf-16")
    file.chmod(0o644)
    assert load_token(tmp_path) == token
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    for weak in ("", "hunter2"):
        file.write_text(weak)
        with pytest.raises(BadRequest, match="delete it to get a new token"):
            load_token(tmp_path)


def test_origins_and_addresses_are_checked_when_they_are_given():
    assert read_origin("HTTPS://App.Example:443/") == "https://app.example"
    for flag, value in [("--http-origin", "*"), ("--http-origin", "http://a/b"), ("--http", "localhost")]:
        with pytest.raises(BadRequest, match=f"{flag}: .*write it like"):
            read_settings([flag, value], {})


def test_a_port_in_use_is_named(daemons, shared):
    address = shared.call("inspect")["http"]
    daemon = daemons.make("b", "--http", address).launch()
    assert daemon.process.wait(60) == 1
    assert f"cannot serve HTTP on {address}: Address already in use" in daemon.log


def test_stopping_peerctl_web_closes_its_port_and_its_clients(host):
    with PeerctlWeb(host, "--no-open") as web:
        caller = Caller(web.port, web.token)
        with closing(caller.start("in", pattern=["job"])) as taker:
            wait_for(lambda: host.stats()["waiters"] == 1)
            web.process.send_signal(signal.SIGTERM)
            assert web.process.communicate()[1] == b""
            assert taker.sock.recv(1) == b""
        with pytest.raises(ConnectionRefusedError):
            caller.dial()
    wait_for(lambda: host.stats()["waiters"] == 0)


def test_the_browser_is_given_a_ticket_that_works_once(shared, opener):
    with PeerctlWeb(shared, "video?room=a b", env=opener.env) as web:
        page, _, ticket = opener.url().partition("#ticket=")
        assert page == f"{web.origin}/plugins/video/?room=a%20b"
        holder = Caller(web.port, ticket)
        assert holder.post("status")[0] == 401
        assert json.loads(holder.request("POST", "/ticket").body) == {"token": web.token}
        assert holder.request("POST", "/ticket").status == 401


def test_peerctl_web_says_when_there_is_no_daemon(tmp_path):
    command = [sys.executable, "-m", "peerd.cli", "web", "--no-open"]
    done = subprocess.run(
        command, env=os.environ | {"PEERD_SOCKET": "absent"}, cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stdout) == (3, b"")
    assert b"no daemon is running" in done.stderr


def test_a_loan_without_a_listener_is_refused(shared):
    with shared.connect() as wire:
        wire.sock.sendall(b"\2" + json.dumps(["t" * 32, [], "localhost", None]).encode())
        assert "forwarded socket" in wire.read()["message"]


def test_a_phone_on_the_lan_gets_in_with_the_printed_address(shared):
    require_namespaces()
    with Lan() as lan:
        pi, phone = lan.host(), lan.host()
        with PeerctlWeb(shared, "--no-open", "--listen", "0.0.0.0:8080", prefix=pi.prefix) as web:
            url = json.loads(web.process.stdout.readline())["url"]
            assert url == f"http://{pi.ip}:8080/#token={web.token}"
            curl = ["curl", "-qsS", "--noproxy", "*", "-X", "POST", f"http://{pi.ip}:8080/v1/status"]
            assert json.loads(phone.run(*curl))["error"] == "denied"
            assert json.loads(phone.run(*curl, "--oauth2-bearer", web.token))["host_id"] == shared.id
