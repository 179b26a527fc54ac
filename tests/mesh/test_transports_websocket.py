import asyncio
import base64
import contextlib
import hashlib
import os
import select
import socket
import threading
from pathlib import Path

import pytest

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.hostport import check_address
from tests.mesh.test_tls import causes, hung_up
from tests.support.networks import OTHER_TOKEN, on_both_loops, until
from tests.support.servers import NO_PROXIES, Servers, carry, failure
from tests.support.sites import start as start_all

UPGRADE = (
    b"GET /any HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)
PASS_UPGRADE = (
    "proxy_http_version 1.1; proxy_set_header Upgrade $http_upgrade; proxy_set_header Connection upgrade;"
)


@pytest.fixture(autouse=True)
def no_proxies(monkeypatch):
    for name in NO_PROXIES:
        monkeypatch.delenv(name)


@pytest.fixture
def servers():
    with Servers() as started:
        yield started


async def answer(sock):
    await until(lambda: select.select([sock], [], [], 0)[0])
    return sock.recv(4096)


@on_both_loops
async def test_the_ordinary_port_carries_a_link_in_a_websocket_with_congestion_and_closing(start):
    a, b = await start("a"), await start("b")
    near, far = await a.link(b, f"ws://{b.address}/any/path")
    assert (near.tunnel.peer, far.tunnel.peer) == (b.identity.id, a.identity.id)
    bulk = os.urandom(4 << 20)
    near.tunnel.write(bulk)
    far.tunnel.write(bulk)
    assert near.tunnel.congested
    await until(lambda: len(far.data) == len(near.data) == len(bulk))
    assert (near.data, far.data, near.tunnel.congested, near.drains) == (bulk, bulk, False, 1)
    near.tunnel.close()
    await until(lambda: far.closes)
    assert (near.closes, far.closes) == (0, 1)


@on_both_loops
async def test_a_poll_leaves_a_websocket_while_the_loop_is_stuck(start):
    a, b = await start("a"), await start("b")
    near, far = await a.link(b, f"ws://{b.address}")
    thread = threading.Thread(target=near.tunnel.write, args=[b"poll"])
    thread.start()
    thread.join()
    assert select.select([far.tunnel._carrier._under._socket], [], [], 20)[0]
    await until(lambda: far.data == b"poll")


@on_both_loops
async def test_a_wrong_key_is_refused_inside_a_websocket_too(start):
    member, stranger = await start("a"), await start("b", OTHER_TOKEN)
    assert "another mesh key" in await stranger.fail_to_dial(f"ws://{member.address}")
    await until(lambda: causes(member) == ["wrong_key"])


@on_both_loops
async def test_a_browser_is_told_what_the_port_is_for(start):
    member = await start("a")
    for request in (b"GET / HTTP/1.1\r\nHost: a\r\n\r\n", UPGRADE.replace(b"Host: a", b"Host: \xff")):
        with socket.create_connection(member.endpoint) as sock:
            sock.sendall(request)
            text = await answer(sock)
            assert text.startswith(b"HTTP/1.1 426") and b"peerctl web" in text
            await hung_up(sock)


@on_both_loops
async def test_headers_pings_and_empty_frames_all_use_up_a_strangers_allowance(start, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_SECONDS", 600)
    member = await start("a")
    ping, empty = b"\x89\x80mask", b"\x82\x80mask"
    nested = b"\x82\x86" + bytes(4) + b"GET /x"
    floods = [(b"", b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 3000), (UPGRADE, ping * 3000)]
    for opening, flood in [*floods, (UPGRADE, empty * 3000), (UPGRADE, nested)]:
        with socket.create_connection(member.endpoint) as sock:
            if opening:
                sock.sendall(opening)
                assert (await answer(sock)).startswith(b"HTTP/1.1 101")
            sock.sendall(flood)
            await hung_up(sock)
        assert causes(member) == ["not_peerd"]


@on_both_loops
async def test_idle_websockets_count_as_strangers_and_have_the_same_deadline(start, monkeypatch):
    monkeypatch.setattr(limits, "HANDSHAKE_CONNECTIONS", 4)
    member = await start("a")
    with contextlib.ExitStack() as idle:
        for seconds in [600] * 5 + [0.05]:
            monkeypatch.setattr(limits, "HANDSHAKE_SECONDS", seconds)
            sock = idle.enter_context(socket.create_connection(member.endpoint))
            sock.sendall(UPGRADE)
            with contextlib.suppress(ConnectionError):
                await answer(sock)
        await hung_up(sock)
        assert len(member.network._handshakes) == 3


@on_both_loops
async def test_each_way_that_a_web_server_can_fail_the_upgrade_has_its_reason(start, monkeypatch):
    member = await start("a")
    replies = {
        b"": "hung up",
        b"SSH-2.0-OpenSSH\r\n": "does not speak HTTP",
        b"HTTP/1.1 200 OK\r\n\r\n": "HTTP 200",
        b"HTTP/1.1 101 Yes\r\nUpgrade: websocket\r\n\r\n": "upgrade failed",
        None: "no answer",
    }
    for reply, words in replies.items():

        async def serve(reader, writer, reply=reply):
            with contextlib.closing(writer):
                await (reader.read() if reply is None else reader.readuntil(b"\r\n\r\n"))
                writer.write(reply or b"")

        monkeypatch.setattr(limits, "WEBSOCKET_UPGRADE_SECONDS", 0.05 if reply is None else 60)
        server = await asyncio.start_server(serve, "127.0.0.1", 0)
        with contextlib.closing(server):
            assert words in await member.fail_to_dial(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}")


def test_links_pass_through_nginx_with_a_path_https_and_a_login_that_is_never_shown(daemons, servers):
    hub = daemons.start("hub")
    certificate, key = servers.certificate()
    users = servers.directory / "users"
    users.write_bytes(b"pi:{SHA}" + base64.b64encode(hashlib.sha1(b"s3cr/et").digest()))
    plain, secure = servers.port(), servers.port()
    servers.nginx(
        plain,
        f"""listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl;
        ssl_certificate {certificate}; ssl_certificate_key {key};
        location /peerd {{ proxy_pass http://{hub.address}; {PASS_UPGRADE} }}
        location /locked {{
            auth_basic peerd; auth_basic_user_file {users}; proxy_pass http://{hub.address}; {PASS_UPGRADE}
        }}
        location /forgetful {{ proxy_pass http://{hub.address}; }}
        location /down {{ proxy_pass http://127.0.0.1:{servers.port()}; }}
        location / {{ return 404; }}""",
    )
    wrong = {
        f"ws://127.0.0.1:{plain}/locked": "USER:PASSWORD@",
        f"ws://127.0.0.1:{plain}/forgetful": "Upgrade and Connection headers",
        f"ws://127.0.0.1:{plain}/down": "cannot reach peerd",
        f"ws://127.0.0.1:{plain}/elsewhere": "path",
        f"ws://127.0.0.1:{secure}/peerd": "wss://",
        f"wss://127.0.0.1:{plain}/peerd": "does not speak HTTPS",
        f"wss://127.0.0.1:{secure}/peerd": "SSL_CERT_FILE",
    }
    locked = f"wss://pi:s3cr%2Fet@127.0.0.1:{secure}/locked?key=s3cr"
    a, b = start_all(
        daemons.make("a", peers=[f"ws://127.0.0.1:{plain}/peerd", *wrong]),
        daemons.make("b", "--log-level", "debug", peers=[locked], env={"SSL_CERT_FILE": str(certificate)}),
    )
    a.sees("hub", "b")
    carry(a, b, 2 << 20)
    carry(b, a, 2 << 20)
    for address, words in wrong.items():
        assert words in failure(a, address), address
    with b.connect("cbor") as wire:
        assert [link["address"] for link in wire.call("inspect")["links"]] == [
            f"wss://127.0.0.1:{secure}/locked"
        ]
    assert "s3cr" not in f"{b.log}{b.status()}{b.call('inspect')}"
    # What aiohttp would cost, no stranger and no link makes the daemon pay.
    assert "aiohttp" not in Path(f"/proc/{hub.process.pid}/maps").read_text()


@on_both_loops
async def test_the_usual_variables_send_a_link_through_an_http_proxy(start, monkeypatch, servers):
    a, b = await start("a"), await start("b")
    proxy = servers.tinyproxy("BasicAuth pi hunter2\nLogLevel Connect")
    address, place = f"ws://{b.address}", f"127.0.0.1:{proxy.port}"
    monkeypatch.setenv("http_proxy", f"http://pi:hunter2@{place}/")
    near, far = await a.link(b, address)
    near.tunnel.write(b"through")
    await until(lambda: far.data == b"through" and f"CONNECT {b.address}" in proxy.log)
    for value, words in {
        place: "407",
        f"socks5://pi:hunter2@{place}": "must start with http://",
        f"pi:hunter2@127.0.0.1:{servers.port()}": "cannot reach the HTTP proxy",
    }.items():
        monkeypatch.setenv("http_proxy", value)
        reason = await a.fail_to_dial(address)
        assert words in reason and "hunter2" not in reason
    monkeypatch.setenv("no_proxy", "example.org,127.0.0.1")
    await a.link(b, address)


def test_a_url_has_one_spelling_which_holds_no_secret():
    url = check_address(" WS://me:p%40ss@word@[::1]/a/b?token=x ")
    assert (str(url), repr(url)) == ("ws://[::1]:80/a/b", "'ws://[::1]:80/a/b'")
    assert (url.user, url.password, url.target) == ("me", "p@ss@word", "/a/b?token=x")
    assert check_address(url) is url
    assert check_address("wss://hub/") == "wss://hub:443"
    assert (
        check_address("ws://a:old@hub") != check_address("ws://a:new@hub") == check_address("ws://a:new@hub")
    )


@pytest.mark.parametrize(
    "text",
    [
        "ws://",
        "ws://me:hunter2",
        "ws://me:1/hunter2@hub",
        "ws://me:hunter2#@hub",
        "ws://me:hunter2@hub:0",
        "ws://hub/hunter2\r\nHost: b",
        "http://me:hunter2@hub",
        "me:hunter2@hub:4222",
        "nats://me:hunter2@hub/path",
    ],
)
def test_a_bad_url_is_refused_with_an_example_and_is_not_quoted(text):
    with pytest.raises(BadRequest, match="write it like") as caught:
        check_address(text)
    assert "hunter2" not in caught.value.message
