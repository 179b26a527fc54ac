import asyncio
import builtins
import contextlib
import os
import signal
import sys
import threading
from collections import deque

import pytest

from peerd import limits
from peerd.errors import BadRequest
from peerd.mesh.hostport import check_address
from peerd.mesh.identity.tokens import read_token
from peerd.mesh.transports.nats.carrier import CLOSE, DATA, HEAD, OPEN, NatsCarrier
from peerd.mesh.transports.nats.connection import Connection
from peerd.mesh.transports.nats.presence import Presence
from tests.support.daemons import TOKEN, wait_for
from tests.support.networks import OTHER_TOKEN, End, on_both_loops, until
from tests.support.servers import NO_PROXIES, Servers, Tap, carry, failure
from tests.support.sites import meet, network, start

pytest.importorskip("nats")


@pytest.fixture
def servers():
    with Servers() as started:
        yield started


def together(*daemons):
    meet(*daemons, seconds=30)


class Side(End):
    """A carrier whose messages wait until the test carries them over."""

    def __init__(self, dialled):
        self.sent = deque()
        self.forgotten = False
        self.time = 0.0
        super().__init__(NatsCarrier("memory", 5000, self._send, self._forget, dialled=dialled))
        self.tunnel._now = lambda: self.time
        self.tunnel.start(self)

    def _send(self, *message):
        self.sent.append(message)

    def _forget(self):
        self.forgotten = True

    def waiting_bytes(self):
        return sum(len(message[-1]) for message in self.sent)

    def deliver(self, other):
        for _ in range(len(self.sent)):
            other.tunnel.arrived(*self.sent.popleft())


async def test_a_carrier_sends_no_more_than_a_window_which_follows_the_delay():
    near, far = Side(True), Side(False)
    bulk = os.urandom(8 << 20)
    near.tunnel.write(bulk)
    assert near.tunnel.congested and near.waiting_bytes() == limits.NATS_WINDOW_LEAST_BYTES

    def round_trips(count, seconds):
        for _ in range(count):
            assert all(len(message[-1]) <= 5000 for message in near.sent)
            near.deliver(far)
            near.time += seconds
            far.deliver(near)
        return near.waiting_bytes()

    assert limits.NATS_WINDOW_MOST_BYTES // 2 < round_trips(8, 0.01) <= limits.NATS_WINDOW_MOST_BYTES
    assert round_trips(12, 1.0) <= limits.NATS_WINDOW_LEAST_BYTES
    round_trips(40, 0.01)
    assert (far.data, near.tunnel.congested, near.drains) == (bulk, False, 1)


@pytest.mark.parametrize("order", [[0, 2], [0, 0], [0, 2, 1]])
async def test_a_lost_repeated_or_overtaken_message_closes_both_ends(order):
    near, far = Side(True), Side(False)
    for word in (b"one", b"two", b"three"):
        near.tunnel.write(word)
    for place in order:
        far.tunnel.arrived(*near.sent[place])
    far.deliver(near)
    assert (far.data, far.closes, near.closes) == (b"one", 1, 1)
    assert near.forgotten and far.forgotten


async def test_a_whole_tls_record_passes_a_full_window_while_the_loop_is_stuck():
    near = Side(True)
    near.tunnel.write(bytes(1 << 20))
    near.sent.clear()
    near.tunnel.write(b"poll")
    assert near.waiting_bytes() == 0
    thread = threading.Thread(target=near.tunnel.write, args=[b"poll"])
    thread.start()
    thread.join()
    assert near.waiting_bytes() >= 16384 + 22


@on_both_loops
async def test_a_poll_reaches_the_server_while_the_loop_is_stuck(start, servers):
    server, found = servers.nats(), []
    boards = [
        Presence(
            check_address(server.url), [], node.identity.id, [b"key"], on_host=found.append, on_carrier=None
        )
        for node in (await start("a"), await start("b"))
    ]
    try:
        await until(lambda: boards[0].hosts)
        carrier = boards[0].dial(*boards[0].hosts)
        boards[1].leave("the test needs only its inbox")
        with contextlib.closing(Tap(server)) as tap:
            thread = threading.Thread(target=carrier.write, args=[b"poll"])
            thread.start()
            thread.join()
            wait_for(lambda: any(payload.endswith(b"poll") for _, payload in tap.catch_up()))
    finally:
        for board in boards:
            board.leave("the test is over")
        await asyncio.wait([board.ended for board in boards])


def test_meshes_meet_apart_on_one_server_which_learns_nothing_and_a_new_key_moves_a_host(daemons, servers):
    server = servers.nats("max_payload: 4096")
    tap = servers.enter_context(contextlib.closing(Tap(server)))
    kitchen, garage, other = start(
        daemons.make("kitchen", "--group", "upstairs", peers=[server.url]),
        daemons.make("garage", peers=[server.url]),
        daemons.make("neighbour", peers=[server.url], token=OTHER_TOKEN),
    )
    together(kitchen, garage)
    kitchen.call("out", tuple=["open sesame"], host="garage", wait=True)
    carry(garage, kitchen, 100_000)
    wait_for(lambda: len({subject.split(".")[1] for subject, _ in tap.catch_up()}) == 4)
    seen = b"".join(subject.encode() + payload for subject, payload in tap.messages)
    assert len(seen) > 100_000
    words = ["kitchen", "garage", "upstairs", "sesame", "parcel", TOKEN, read_token(TOKEN).hex(), kitchen.id]
    for secret in [*(word.encode() for word in words), read_token(TOKEN), bytes.fromhex(kitchen.id)]:
        assert secret not in seen
    assert other.peers() == {} and other.status()["warnings"] == kitchen.status()["warnings"] == []

    # Another client's stray messages make no host and no link, and end none.
    for subject in {subject for subject, _ in tap.messages}:
        heads = [HEAD.pack(kind, bytes(8), os.urandom(8), 0, 0) for kind in (OPEN, DATA, CLOSE, 9)]
        for payload in [b"", b"\0", bytes(25), *(head + b"not TLS at all" for head in heads)]:
            tap.publish(subject, payload)
    wait_for(lambda: [each for each in network(kitchen)["refusals"] if each["cause"] == "not_peerd"])
    assert network(kitchen)["nats"] == [{"address": server.url, "hosts": [garage.id], "dropped": 0}]
    assert set(kitchen.peers()) == {"garage"}

    garage.call("join", token=OTHER_TOKEN)
    together(garage, other)
    other.call("rekey")
    kitchen.call("join", token=other.call("invite")["token"])
    together(kitchen, other)
    garage.sees()


def test_a_server_restart_with_tuples_in_flight_loses_and_doubles_nothing(daemons, servers):
    server = servers.nats()
    a, b = start(*(daemons.make(name, peers=[server.url]) for name in "ab"))
    together(a, b)
    wires = {a: a.connect(), b: b.connect()}

    def send(numbers):
        for source, target in ((a, b), (b, a)):
            for number in numbers:
                wires[source].call("out", tuple=[number, "x" * 500], host=target.name)

    send(range(200))
    # Whatever is sent now is surely inside the server when it dies.
    server.process.send_signal(signal.SIGSTOP)
    os.waitpid(server.process.pid, os.WUNTRACED)
    send(range(200, 400))
    assert a.status()["outbox"] >= 200
    server.kill()
    a.sees()
    wait_for(lambda: "NATS server runs" in failure(a, server.url))
    send(range(400, 500))
    server.start()
    wait_for(lambda: a.status()["outbox"] == b.status()["outbox"] == 0)
    for daemon in (a, b):
        assert sorted(number for number, _ in daemon.tuples()) == list(range(500))
    carry(a, b, 15 << 20)
    assert "Slow Consumer" not in server.log
    a.stop()
    b.sees()


def test_hosts_meet_across_a_cluster_and_move_to_its_other_server(daemons, servers):
    ports = servers.port(), servers.port()
    one, two = (
        servers.nats(f'cluster {{ name: c, listen: "127.0.0.1:{own}", routes: ["nats://127.0.0.1:{its}"] }}')
        for own, its in (ports, ports[::-1])
    )
    a, b = start(daemons.make("a", peers=[one.url]), daemons.make("b", peers=[two.url]))
    together(a, b)
    carry(a, b, 2 << 20)
    one.kill()
    a.call("out", tuple=["still here"], host="b")
    wait_for(lambda: b.tuples() == [["still here"]])


def test_one_address_gives_links_to_many_hosts_within_the_cap(daemons, servers):
    server = servers.nats()
    hosts = start(*(daemons.make(name, "--max-links", "3", peers=[server.url]) for name in "abcde"))
    together(*hosts)
    # A host that was starved of time may be reconnecting, and then lists no server.
    wait_for(lambda: all([len(used["hosts"]) for used in network(each)["nats"]] == [4] for each in hosts))
    wait_for(lambda: max(len(each.call("inspect")["links"]) for each in hosts) in (2, 3))


def test_credentials_work_over_tls_are_never_shown_and_can_be_reloaded(daemons, servers):
    certificate, key = servers.certificate()
    secure = servers.nats(
        f'tls {{ cert_file: "{certificate}", key_file: "{key}" }}\n'
        'authorization { users: [{user: pi, password: "s3cr@t/"}, '
        '{user: guest, password: s3cr, permissions: {subscribe: "news.>"}}] }'
    )
    by_token = servers.nats("authorization { token: s3cr-token }")
    a, b = (
        daemons.make(name, "--log-level", "debug", env={"SSL_CERT_FILE": str(certificate)}) for name in "ab"
    )

    def configure(daemon, *logins):
        urls = [server.url.replace("//", f"//{login}@") for server, login in logins]
        (daemon.directory / "peerd").mkdir(exist_ok=True)
        (daemon.directory / "peerd/peerd.toml").write_text(f"peer = {urls}")
        if daemon.process:
            daemon.process.send_signal(signal.SIGHUP)

    configure(a, (secure, "pi:s3cr%40t%2F"), (by_token, "s3cr-token"))
    configure(b, (secure, "pi:s3cr-wrong"))
    start(a, b)
    wait_for(lambda: len(network(a)["nats"]) == 2)
    assert "refused the login" in failure(b, secure.url)
    configure(b, (secure, "guest:s3cr"))
    wait_for(lambda: "peerd.>" in failure(b, secure.url))
    configure(b, (secure, "pi:s3cr%40t%2F"))
    together(a, b)
    for daemon in (a, b):
        assert "s3cr" not in f"{daemon.log}{daemon.status()}{daemon.call('inspect')}"
    configure(b)
    a.sees()
    assert network(b)["nats"] == []


def test_a_host_with_several_transports_is_a_gateway_between_their_hosts(daemons, servers):
    server = servers.nats()
    wired, web = start(daemons.make("wired"), daemons.make("web"))
    gateway, remote = start(
        daemons.make("gateway", peers=[wired, f"ws://{web.address}", server.url], env=NO_PROXIES),
        daemons.make("remote", peers=[server.url]),
    )
    together(wired, web, gateway, remote)
    assert [remote.peers()[name]["hops"] for name in ("gateway", "wired", "web")] == [1, 2, 2]
    for source, target in ((wired, web), (web, remote), (remote, wired)):
        carry(source, target, 300_000)
    gateway.stop()
    for daemon in (wired, web, remote):
        daemon.sees()


async def ends_of_connections(servers, count):
    """Why each ended, of that many made together to a port where nothing listens."""
    url, ends = check_address(f"nats://127.0.0.1:{servers.port()}"), []
    for _ in range(count):
        Connection(url, [], [], on_open=None, on_message=None, on_end=ends.append)
    await until(lambda: len(ends) == count)
    return ends


async def test_two_connections_load_nats_py_one_after_the_other(servers, monkeypatch):
    load, both, met = builtins.__import__, threading.Barrier(2), []

    def wait_for_the_other(name, *arguments, **options):
        if name == "nats.aio.client":
            with contextlib.suppress(threading.BrokenBarrierError):
                both.wait(0.2)
            met.append(not both.broken)
        return load(name, *arguments, **options)

    monkeypatch.setattr(builtins, "__import__", wait_for_the_other)
    assert all("connection refused" in reason for reason in await ends_of_connections(servers, 2))
    assert met == [False, False]


async def test_nats_py_loads_at_the_next_attempt_after_failing_half_way(servers, monkeypatch):
    for name in [name for name in sys.modules if name.partition(".")[0] == "nats"]:
        monkeypatch.delitem(sys.modules, name)
    with monkeypatch.context() as fault:
        fault.setitem(sys.modules, "nats.js.kv", None)
        assert "nats.js.kv" in (await ends_of_connections(servers, 1))[0]
    assert "connection refused" in (await ends_of_connections(servers, 1))[0]


def test_without_the_extra_a_nats_peer_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "nats", None)
    with pytest.raises(BadRequest, match=r"pip install 'peerd\[nats\]'"):
        check_address("nats://hub")
