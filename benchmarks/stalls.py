"""The longest that crowds of waiters, tuples and lookups hold a daemon's loop, and what a lease costs.

Times are the loop thread's CPU time, so other load on the machine does not count. To measure another
version, or only some scenarios: `python -m benchmarks.stalls [--python ITS_PYTHON] [SCENARIO...]`.
With `--why` it also shows what the longest turns did.
"""

from __future__ import annotations

import argparse
import contextlib
import http.client
import mmap
import signal
import socket
import sys
import textwrap
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import cbor2

from benchmarks.harness import verdict
from peerd.daemon.collector import COLLECTOR_GARBAGE_SECONDS
from tests.support.daemons import ANY, Daemon, Daemons, Wire, wait_for

CROWD = 16384
TUPLES = 100_000
LEASES = 30_000
LARGE = 16 * 2**20 - 2
MILLION = 1_000_000
N = {"$any": True, "$as": "n"}
FOLLOW = {"op": "find", "group": "/", "lifetime": 3600}
PATIENCE_SECONDS = 120


class Client:
    """Sends without waiting, and counts what comes back."""

    def __init__(self, daemon: Daemon) -> None:
        self.wire = Wire(daemon.socket, "cbor")
        self.wire.sock.settimeout(PATIENCE_SECONDS)
        self.heard: Counter[str] = Counter()
        self.leases: list[str] = []
        self._changed = threading.Condition()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        # A daemon may be ended in the middle of a reply.
        with contextlib.suppress(OSError, cbor2.CBORDecodeEOF):
            while message := self.wire.read():
                with self._changed:
                    self.heard[message["id"] or message.get("event") or message.get("error") or "ok"] += 1
                    if "lease" in message:
                        self.leases.append(message["lease"])
                    self._changed.notify()

    def send(self, requests: Iterable[dict[str, object]]) -> None:
        """Returns once the daemon has begun them all."""
        begun = self.heard["begun"]
        last = {"id": "begun", "op": "cancel", "request": "nothing"}
        self.wire.sock.sendall(b"".join(map(self.wire.encode, [*requests, last])))
        self.expect("begun", begun + 1)

    def out(self, count: int, keep: str = "memory", **fields: object) -> None:
        self.send({"op": "out", "tuple": ["t", n], "keep": keep, **fields} for n in range(count))

    def expect(self, what: str, count: int) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.heard[what] >= count or self.heard["full"], PATIENCE_SECONDS)
            assert self.heard[what] >= count, self.heard


class Bench:
    def __init__(self, daemons: Daemons, python: str, why: bool = False) -> None:
        self.daemons = daemons
        self._why = why
        self._python = python
        self._figures: list[memoryview] = []
        self.a = self.start("a")
        self.client = Client(self.a)

    def start(self, name: str, *peers: Daemon | str, flags: Iterable[str] = ()) -> Daemon:
        path = self.daemons.directory / f"figures{len(self._figures)}"
        path.write_bytes(bytes(24))
        if self._why:
            path.with_suffix(".why").touch()
        with path.open("r+b") as file:
            self._figures.append(memoryview(mmap.mmap(file.fileno(), 0)).cast("d"))
        probe = [self._python, "-P", Path(__file__).parent / "probes" / "longest_turn.py", path]
        return self.daemons.start(
            name, "--max-bytes", "1G", "--max-waiters", 20000, *flags, prefix=probe, peers=peers
        )

    def settle(self) -> None:
        """Waits until no daemon has work left in slices."""

        def idle() -> bool:
            return all(
                Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(") ")[2][0] == "S"
                for daemon in self.daemons.all
                if daemon.process.poll() is None
            )

        wait_for(lambda: idle() and self.a.status() and idle(), PATIENCE_SECONDS)

    def begin(self) -> None:
        """What came before was only the setting."""
        self.settle()
        for figures in self._figures:
            figures[0] = figures[1] = figures[2] = 0.0
        for path in self.daemons.directory.glob("*.why"):
            path.write_text("")

    def longest_turns(self) -> str:
        """The probes' descriptions of the three longest, if they were asked for."""
        turns = "".join(path.read_text() for path in self.daemons.directory.glob("*.why")).split("\n\n")[:-1]
        turns.sort(key=lambda turn: -float(turn.split()[0]))
        return "".join(textwrap.indent(turn, "      ") + "\n" for turn in turns[:3])

    def figures(self) -> list[float]:
        """The longest turn on any host, the longest without collections, and the busiest loop's time."""
        self.settle()
        return [max(figures[column] for figures in self._figures) for column in range(3)]


def guarded(request: dict[str, object], count: int, tuples: int, bench: Bench) -> None:
    """Tuples arrive that only the last waiter wants, and only the last of them."""
    bench.client.send([{**request, "pattern": ["t", N], "where": "n < 0"}] * (count - 1))
    bench.client.send([{**request, "id": "last", "pattern": ["t", N], "where": f"n == {tuples - 1}"}])
    bench.begin()
    bench.client.out(tuples)
    bench.client.expect("last", 1)


def slow_guards(bench: Bench) -> None:
    bench.client.send(
        [{"op": "rd", "pattern": ["t", N], "where": " and ".join(["n == n"] * 100) + " and 0"}] * 200
    )
    bench.begin()
    bench.client.send([{"op": "out", "tuple": ["t", list(range(100))], "keep": "memory"}])


def searches(bench: Bench) -> None:
    bench.client.out(400)
    bench.begin()
    bench.client.send([{"op": "rd", "pattern": ["t", N], "where": "n < 0", "timeout": 0}] * 2000)
    bench.client.expect("timeout", 2000)


def batch(bench: Bench) -> None:
    """Tuples wait in another host's outbox, and then come together."""
    bench.client.send([{"op": "in", "pattern": ["t", N], "where": "n < 0"}] * 200)
    bench.client.send([{"op": "in", "id": "last", "pattern": ["t", N], "where": "n == 2999"}])
    sender = Client(bench.start("b", bench.a))
    bench.a.sees("b")
    bench.begin()
    sender.out(3000, "disk", host="a")
    bench.client.expect("last", 1)


def wake_readers(bench: Bench) -> None:
    bench.client.send([{"op": "rd", "pattern": ["t", ANY]}] * CROWD)
    bench.begin()
    bench.client.out(1)
    bench.client.expect("ok", CROWD + 1)


def wake_lookups(bench: Bench) -> None:
    bench.client.send([{**FOLLOW, "pattern": ["t", ANY]}] * CROWD)
    bench.begin()
    bench.client.out(1, ttl=1)
    bench.client.expect("gone", CROWD)


def owner_goes(bench: Bench) -> None:
    bench.client.out(TUPLES, "connection")
    bench.begin()
    bench.client.wire.sock.shutdown(socket.SHUT_RDWR)
    wait_for(lambda: not bench.a.status()["tuples"], PATIENCE_SECONDS)


def drop_behind(bench: Bench) -> None:
    """An older tuple stays, so the others leave from the middle of the index."""
    bench.client.send([{"op": "out", "tuple": ["old", 0], "keep": "memory", "ttl": 1800}])
    bench.client.out(3 * TUPLES, ttl=3600)
    bench.begin()
    bench.client.send([{"op": "drop", "id": "dropped", "pattern": ["t", ANY]}])
    bench.client.expect("dropped", 1)


def waiter_goes(bench: Bench) -> None:
    bench.client.send([{"op": "in", "pattern": ["t", ANY]}] * CROWD)
    bench.begin()
    bench.client.wire.sock.shutdown(socket.SHUT_RDWR)
    wait_for(lambda: not bench.a.stats()["waiters"], PATIENCE_SECONDS)


def _meet(bench: Bench, copy: bool = False) -> Daemon:
    b = bench.start("b")
    b.call("out", tuple=["t", 0])
    b.stop()
    b.arguments += ["--peer", bench.a.address]
    bench.client.send([{**FOLLOW, "pattern": ["t", ANY], "copy": copy}] * CROWD)
    bench.begin()
    b.start()
    _await_count(bench.a, "tuples", CROWD) if copy else bench.client.expect("match", CROWD)
    return b


def host_comes(copy: bool, bench: Bench) -> None:
    _meet(bench, copy)
    # Whether everything is to be collected is decided that much later.
    time.sleep(COLLECTOR_GARBAGE_SECONDS)


def wake_remote_lookups(bench: Bench) -> None:
    b = _meet(bench)
    bench.begin()
    b.call("out", tuple=["t", 1])
    bench.client.expect("match", 2 * CROWD)


def host_goes(bench: Bench) -> None:
    b = _meet(bench)
    bench.begin()
    b.kill()
    bench.client.expect("gone", CROWD)


def asker_goes(bench: Bench) -> None:
    b = bench.start("b", bench.a)
    b.sees("a")
    Client(b).send([{**FOLLOW, "pattern": ["t", ANY]}] * CROWD)
    wait_for(lambda: bench.a.stats()["answers"] == CROWD, PATIENCE_SECONDS)
    bench.begin()
    b.kill()
    wait_for(lambda: not bench.a.stats()["answers"], PATIENCE_SECONDS)


def _follow_many(bench: Bench, holder: Client) -> None:
    holder.out(TUPLES)
    bench.client.send([{**FOLLOW, "id": "lookup", "pattern": ["t", ANY]}])
    bench.client.expect("lookup", TUPLES)
    bench.begin()


def lookup_ends(bench: Bench) -> None:
    _follow_many(bench, bench.client)
    bench.client.send([{"op": "cancel", "request": "lookup"}])
    bench.client.expect("lookup", TUPLES + 1)


def holder_goes(bench: Bench) -> None:
    b = bench.start("b", bench.a)
    _follow_many(bench, Client(b))
    b.kill()
    bench.client.expect("lookup", 2 * TUPLES)


def _pair(bench: Bench) -> tuple[Daemon, Client]:
    b = bench.start("b", bench.a)
    b.sees("a")
    bench.a.sees("b")
    return b, Client(b)


def _await_count(daemon: Daemon, name: str, count: int) -> None:
    wait_for(lambda: daemon.stats()[name] == count, PATIENCE_SECONDS)


def _lease(holder: Client, count: int, **fields: object) -> None:
    for done in range(0, count, 2000):
        holder.send([{"op": "in", "pattern": ["t", ANY], "lease": 3600, "tethered": True, **fields}] * 2000)
        wait_for(lambda most=done + 2000: len(holder.leases) == most, PATIENCE_SECONDS)


def leases_go(bench: Bench) -> None:
    bench.client.out(LEASES)
    _lease(bench.client, LEASES)
    bench.begin()
    bench.client.wire.sock.shutdown(socket.SHUT_RDWR)
    _await_count(bench.a, "leases", 0)


def remote_leases_go(bench: Bench) -> None:
    b, holder = _pair(bench)
    bench.client.out(LEASES)
    _lease(holder, LEASES, host="a")
    bench.begin()
    b.kill()
    _await_count(bench.a, "leases", 0)


def list_leases(bench: Bench) -> None:
    bench.client.out(LEASES)
    _lease(bench.client, LEASES)
    bench.begin()
    bench.client.send([{"op": "leases", "id": "list"}])
    bench.client.expect("list", 1)


def takers_host_goes(bench: Bench) -> None:
    b, takers = _pair(bench)
    takers.send([{"op": "in", "pattern": ["t", ANY], "host": "a"}] * CROWD)
    _await_count(bench.a, "waiters", CROWD)
    bench.begin()
    b.kill()
    _await_count(bench.a, "waiters", 0)


def takes_served(fields: dict[str, object], frozen: bool, bench: Bench) -> None:
    """If the takers' host is frozen, their tuples come home when it goes."""
    b, takers = _pair(bench)
    takers.send([{"op": "in", "pattern": ["t", ANY], "host": "a", **fields}] * CROWD)
    _await_count(bench.a, "waiters", CROWD)
    bench.begin()
    if frozen:
        b.process.send_signal(signal.SIGSTOP)
    bench.client.out(CROWD, "disk")
    if frozen:
        b.kill()
        wait_for(lambda: not bench.a.peers(), PATIENCE_SECONDS)
    else:
        takers.expect("ok", CROWD)


def member_comes_and_goes(bench: Bench) -> None:
    bench.client.send([{"op": "in", "pattern": ["t", ANY], "group": "/"}] * CROWD)
    bench.begin()
    b = bench.start("b", bench.a)
    _await_count(b, "waiters", CROWD)
    b.kill()
    wait_for(lambda: not bench.a.peers(), PATIENCE_SECONDS)


def ask_outbox(request: dict[str, object], bench: Bench) -> None:
    bench.client.out(TUPLES, host="b")
    bench.begin()
    bench.client.send([{**request, "id": "answer"}])
    bench.client.expect("answer", 1)


def outbox_drains(bench: Bench) -> None:
    """The receiver goes halfway."""
    bench.client.out(LEASES, "disk", host="b")
    bench.begin()
    b = bench.start("b", bench.a)
    wait_for(lambda: b.stats()["tuples"] > LEASES // 2, PATIENCE_SECONDS)
    b.kill()
    wait_for(lambda: not bench.a.peers(), PATIENCE_SECONDS)


def long_ack(bench: Bench) -> None:
    _, worker = _pair(bench)
    bench.client.out(1)
    worker.send([{"op": "in", "pattern": ["t", ANY], "lease": 3600, "host": "a"}])
    worker.expect("ok", 1)
    bench.begin()
    worker.send([{"op": "ack", "lease": worker.leases[0], "out": [["r", n] for n in range(4096)]}])
    worker.expect("ok", 2)


def arrive(make: Callable[[], object], count: int, bench: Bench) -> None:
    """Tuples move to another host, and one is read from there."""
    bench.client.send([{"op": "out", "tuple": ["t", make()], "host": "b"}] * count)
    bench.client.expect("ok", count)
    bench.begin()
    _pair(bench)
    bench.client.send([{"op": "rd", "pattern": ["t", ANY], "host": "b"}])
    bench.client.expect("ok", count + 1)
    _await_count(bench.a, "outbox", 0)


def copy_long(bench: Bench) -> None:
    bench.client.send([{"op": "out", "tuple": ["t", list(range(MILLION))]}])
    bench.client.expect("ok", 1)
    bench.begin()
    bench.client.send([{**FOLLOW, "pattern": ["t", ANY], "copy": True}])
    _await_count(bench.a, "tuples", 2)


def asker_returns(bench: Bench) -> None:
    b, _ = _pair(bench)
    b.call("find", group="/", pattern=["t", ANY], copy=True, lifetime=3600)
    _await_count(bench.a, "held_lookups", 1)
    b.stop()
    bench.client.out(LEASES, "disk")
    bench.begin()
    bench.client.send([{"op": "drop", "pattern": ["t", ANY]}])
    _await_count(bench.a, "tuples", 0)
    b.start()
    _await_count(b, "tuples", LEASES)
    _await_count(bench.a, "kept_results", 0)


def lookups_go(bench: Bench) -> None:
    """What they leave is collected, if need be, once the host holds little."""
    bench.client.send([{**FOLLOW, "pattern": ["t", ANY]}] * CROWD)
    bench.begin()
    bench.client.wire.sock.shutdown(socket.SHUT_RDWR)
    _await_count(bench.a, "lookups", 0)
    time.sleep(COLLECTOR_GARBAGE_SECONDS)


def long_tuples_go(values: int, count: int, bench: Bench) -> None:
    bench.begin()
    bench.client.send([{"op": "out", "tuple": ["t", [0.5] * values], "keep": "memory"}] * count)
    time.sleep(COLLECTOR_GARBAGE_SECONDS)
    bench.client.send([{"op": "drop", "id": "dropped", "pattern": ["t", ANY]}])
    bench.client.expect("dropped", 1)


def _join(bench: Bench, other: Client, agent: str) -> None:
    bench.client.send([{"op": "advertise", "agent": "p", "gates": ["g"]}])
    other.send([{"op": "participate", "id": agent, "agent": agent, "gates": ["g"]}])
    other.expect(agent, 1)


def group_changes(bench: Bench) -> None:
    """The calls are on the host that does not coordinate."""
    _, caller = _pair(bench)
    _join(bench, caller, "q")
    caller.send([{"op": "sync", "agent": "q", "offers": [{"gate": "g"}]}] * (CROWD - 1))
    bench.begin()
    _join(bench, bench.client, "r")
    bench.settle()
    bench.client.send([{"op": "leave", "agent": "p"}])
    caller.expect("disconnected", CROWD - 1)


def coordinator_goes(bench: Bench) -> None:
    b = bench.start("b", bench.a)
    Client(b).send([{"op": "advertise", "agent": "p", "gates": ["g"]}])
    bench.client.send([{"op": "participate", "agent": "q", "gates": ["g"]}])
    bench.client.expect("ok", 1)
    bench.client.send([{"op": "sync", "agent": "q", "offers": [{"gate": "g"}]}] * CROWD)
    bench.begin()
    b.kill()
    bench.client.expect("disconnected", CROWD)


def adverts_are_heard(bench: Bench) -> None:
    bench.client.send({"op": "advertise", "agent": f"p{n % 1024}", "gates": ["g"]} for n in range(4096))
    bench.begin()
    b, _ = _pair(bench)
    bench.settle()
    bench.client.wire.sock.shutdown(socket.SHUT_RDWR)
    wait_for(lambda: not b.call("inspect")["sync"]["adverts"], PATIENCE_SECONDS)


def list_channels(bench: Bench) -> None:
    bench.client.send([{"op": "channel.create", "type": "fifo"}] * 4096)
    bench.client.expect("ok", 4096)
    _, other = _pair(bench)
    bench.begin()
    for client in (bench.client, other):
        client.send([{"op": "channel.list", "id": "list"}])
        client.expect("list", 1)


def channel_is_destroyed(bench: Bench) -> None:
    _, sink = bench.a.call("channel.create", type="fifo")["ends"]
    bench.client.send([{"op": "channel.take", "end": sink}] * (CROWD - 1))
    bench.begin()
    bench.a.call("channel.destroy", end=sink)
    bench.client.expect("not_found", CROWD - 1)


def large_readers_go(bench: Bench) -> None:
    b, readers = _pair(bench)
    readers.send([{"op": "rd", "pattern": ["t", ANY], "host": "a"}] * CROWD)
    _await_count(bench.a, "waiters", CROWD)
    bench.begin()
    bench.client.send([{"op": "out", "tuple": ["t", bytes(LARGE)], "keep": "memory"}])
    _await_count(bench.a, "waiters", 0)
    assert bench.a.stats()["large_values"] > CROWD // 2
    b.kill()
    _await_count(bench.a, "large_values", 0)


def groups_lose_host(mine: str, theirs: str, bench: Bench) -> None:
    """The advertiser's host coordinates."""
    b, other = _pair(bench)
    for client, op in ((bench.client, mine), (other, theirs)):
        client.send({"op": op, "agent": f"p{n}", "topic": f"{n}", "gates": ["g"]} for n in range(1024))
    bench.client.expect("ok", 1024)
    bench.client.send({"op": "sync", "agent": f"p{n}", "offers": [{"gate": "g"}]} for n in range(1024))
    bench.begin()
    b.kill()
    bench.client.expect("disconnected", 1024)


def list_groups(bench: Bench) -> None:
    _, other = _pair(bench)
    for client, op in ((bench.client, "participate"), (other, "advertise")):
        client.send({"op": op, "agent": f"p{n}", "topic": f"{n}", "gates": ["g"]} for n in range(1024))
    bench.client.expect("ok", 1024)
    bench.begin()
    bench.a.call("groups")


def advertiser_goes(bench: Bench) -> None:
    b, other = _pair(bench)
    other.send({"op": "advertise", "agent": f"p{n % 1024}", "gates": ["g"]} for n in range(4096))
    wait_for(lambda: bench.a.call("inspect")["sync"]["adverts"] == 4096, PATIENCE_SECONDS)
    bench.begin()
    b.kill()
    wait_for(lambda: not bench.a.peers(), PATIENCE_SECONDS)


def _web(bench: Bench) -> tuple[Daemon, http.client.HTTPConnection, dict[str, str]]:
    """A daemon with `--http`, a connection that it has yet to see, and the header that admits to it."""
    daemon = bench.start("web", flags=["--http", "127.0.0.1:0"])
    token = (daemon.state_dir / "http-token").read_text().strip()
    connection = http.client.HTTPConnection(daemon.call("inspect")["http"], timeout=PATIENCE_SECONDS)
    return daemon, connection, {"Authorization": f"Bearer {token}"}


def _get(connection: http.client.HTTPConnection, path: str, headers: dict[str, str]) -> None:
    connection.request("GET", path, headers=headers)
    response = connection.getresponse()
    assert response.read() and response.status == 200


def first_http(bench: Bench) -> None:
    _, connection, headers = _web(bench)
    bench.begin()
    for path in ("/", "/plugins.json", "/metrics", "/v1/schema"):
        _get(connection, path, headers)


def collect_with_http(bench: Bench) -> None:
    """So many requests are frozen for good, and everything is collected once they have gone."""
    daemon, connection, headers = _web(bench)
    _get(connection, "/", headers)
    client = Client(daemon)
    client.send([{"op": "in", "pattern": ["t", ANY]}] * CROWD)
    client.wire.sock.shutdown(socket.SHUT_RDWR)
    _await_count(daemon, "waiters", 0)
    bench.begin()
    time.sleep(COLLECTOR_GARBAGE_SECONDS + 1)


def tiny_frames(bench: Bench) -> None:
    _, connection, headers = _web(bench)
    upgrade = {"Connection": "upgrade", "Upgrade": "websocket", "Sec-WebSocket-Version": "13"}
    connection.request("GET", "/v1/ws", headers=headers | upgrade | {"Sec-WebSocket-Key": "A" * 22 + "=="})
    sock, request = connection.sock, b'{"op": "cancel", "request": "nothing"}'
    assert b" 101 " in sock.recv(4096)
    bench.begin()
    # One message: an empty start, many empty parts, and the last. Each has a mask of zeros.
    parts = b"\x01\x80" + bytes(4) + (b"\x00\x80" + bytes(4)) * 30_000
    sock.sendall(parts + bytes([0x80, 0x80 | len(request)]) + bytes(4) + request)
    assert b'"ok"' in sock.recv(4096)


def pipelined_http(bench: Bench) -> None:
    _, connection, headers = _web(bench)
    _get(connection, "/metrics", headers)
    bench.begin()
    connection.sock.sendall(b"OPTIONS / HTTP/1.1\r\nHost: localhost\r\n\r\n" * 2000)
    heard = b""
    while heard.count(b"HTTP/1.1 ") < 2000 and (more := connection.sock.recv(65536)):
        heard += more


def first_websocket_link(bench: Bench) -> None:
    b = bench.start("b")
    config = b.directory / "peerd.toml"
    b.stop()
    config.write_text("")
    b.arguments += ["--config", str(config)]
    b.start()
    bench.begin()
    config.write_text(f'peer = ["ws://{bench.a.address}"]')
    b.process.send_signal(signal.SIGHUP)
    b.sees("a")


def _count_files(daemon: Daemon, name: str) -> int:
    return daemon.call("inspect")["files"][name]


def uploader_goes(bench: Bench) -> None:
    bench.client.send([{"op": "file.write", "data": b""}] * 8192)
    bench.client.expect("ok", 8192)
    bench.begin()
    bench.client.wire.sock.shutdown(socket.SHUT_RDWR)
    wait_for(lambda: bench.a.call("inspect")["clients"]["connections"] == 1, PATIENCE_SECONDS)


def fetches_lose_host(bench: Bench) -> None:
    b, _ = _pair(bench)
    bench.client.send(
        {"op": "file.get", "file": {"peerd.file": f"{n:064x}", "size": 1}, "wait": True} for n in range(CROWD)
    )
    assert _count_files(bench.a, "fetches") == CROWD, bench.client.heard
    bench.begin()
    b.kill()
    wait_for(lambda: not bench.a.peers(), PATIENCE_SECONDS)


def file_checked(bench: Bench) -> None:
    file = bench.a.connect("cbor").call("file.put", name="f", data=bytes(LARGE))["file"]
    bench.begin()
    bench.client.send(
        [{"op": "file.put", "name": "f", "sha256": file["peerd.file"], "size": file["size"]}] * CROWD
    )
    bench.client.expect("ok", CROWD)


def file_receiver_goes(bench: Bench) -> None:
    """The host has no room for the file, so the tuples are set aside one by one."""
    b = bench.start("b", bench.a, flags=["--max-file-bytes", "4K"])
    bench.a.sees("b")
    file = bench.a.connect("cbor").call("file.put", name="f", data=bytes(100_000))["file"]
    bench.client.send([{"op": "out", "tuple": ["t", file], "host": "b", "keep": "memory"}] * 8192)
    wait_for(lambda: bench.a.status()["memory"]["files"] > 3 * 8192 * 384, 30)
    bench.begin()
    b.kill()
    wait_for(lambda: not bench.a.peers(), PATIENCE_SECONDS)


def shared_crowd(bench: Bench) -> None:
    bench.client.send({"op": "set", "tuple": ["t", n, n], "keep": "memory"} for n in range(LEASES))
    bench.begin()
    bench.client.send([{"op": "watch", "id": "watch", "pattern": ["t", ANY, ANY]}])
    b = bench.start("b", bench.a)
    wait_for(lambda: b.status()["shared"] == LEASES, PATIENCE_SECONDS)
    bench.client.send(
        [{"op": "cancel", "request": "watch"}, {"op": "unset", "id": "unset", "pattern": ["t", ANY, ANY]}]
    )
    wait_for(lambda: not b.status()["shared"], PATIENCE_SECONDS)


def watchers(bench: Bench) -> None:
    bench.client.send([{"op": "watch", "pattern": ["t", ANY]}] * CROWD)
    bench.begin()
    bench.client.send([{"op": "set", "tuple": ["t", 1]}])
    bench.client.expect("set", CROWD)


SCENARIOS: dict[str, tuple[str, Callable[[Bench], None]]] = {
    "readers": ("16,384 guarded readers, 20 tuples", partial(guarded, {"op": "rd"}, CROWD, 20)),
    "takers": ("16,384 guarded takers, 20 tuples", partial(guarded, {"op": "in"}, CROWD, 20)),
    "lookups": ("16,384 guarded lookups, 20 tuples", partial(guarded, FOLLOW, CROWD, 20)),
    "slow-guards": ("200 slow guards, one tuple", slow_guards),
    "searches": ("2,000 guarded searches at once", searches),
    "batch": ("200 guards, 3,000 tuples from a host", batch),
    "wake-readers": ("a tuple wakes 16,384 readers", wake_readers),
    "wake-lookups": ("a tuple passes 16,384 lookups", wake_lookups),
    "owner-goes": ("a client with 100,000 tuples goes", owner_goes),
    "drop": ("300,000 tuples with a ttl are dropped", drop_behind),
    "waiter-goes": ("a client with 16,384 takes goes", waiter_goes),
    "host-comes": ("a host comes to 16,384 lookups", partial(host_comes, False)),
    "holder-comes": ("or to as many copying ones", partial(host_comes, True)),
    "wake-remote": ("its tuple reaches those lookups", wake_remote_lookups),
    "host-goes": ("a host goes from 16,384 lookups", host_goes),
    "asker-goes": ("the asker of 16,384 lookups goes", asker_goes),
    "lookups-go": ("a client with 16,384 lookups goes", lookups_go),
    "lookup-ends": ("a lookup of 100,000 tuples ends", lookup_ends),
    "holder-goes": ("the host of those tuples goes", holder_goes),
    "copy": ("a lookup copies a million numbers", copy_long),
    "returns": ("30,000 are dropped, and reach an asker", asker_returns),
    "leases-go": ("a client with 30,000 leases goes", leases_go),
    "remote-leases-go": ("a host with 30,000 leases goes", remote_leases_go),
    "list-leases": ("`leases` lists 30,000", list_leases),
    "takers-go": ("the host of 16,384 takers goes", takers_host_goes),
    "served": ("16,384 remote takers are served", partial(takes_served, {}, False)),
    "unserved": ("their host goes with tuples on the way", partial(takes_served, {}, True)),
    "unleased": ("or with leases on the way", partial(takes_served, {"lease": 3600}, True)),
    "member": ("a host meets 16,384 takers, and goes", member_comes_and_goes),
    "list-outbox": ("`outbox` lists 100,000", partial(ask_outbox, {"op": "outbox", "host": "b"})),
    "reclaim": (
        "`reclaim` tries 100,000",
        partial(ask_outbox, {"op": "reclaim", "host": "b", "pattern": ["t", N], "where": "n < 0"}),
    ),
    "drain": ("30,000 tuples move, and their host goes", outbox_drains),
    "ack": ("a remote `ack` of 4,096 tuples", long_ack),
    "regroup": ("a group with 16,384 offers changes", group_changes),
    "recover": ("or loses its coordinator", coordinator_goes),
    "adverts": ("4,096 adverts are heard, and end", adverts_are_heard),
    "list-channels": ("`channel.list` lists 4,096", list_channels),
    "destroy": ("a channel with 16,384 takes ends", channel_is_destroyed),
    "readers-go": ("the host of 16,384 large reads goes", large_readers_go),
    "groups-recover": (
        "1,024 groups lose their coordinator",
        partial(groups_lose_host, "participate", "advertise"),
    ),
    "groups-split": ("or a member", partial(groups_lose_host, "advertise", "participate")),
    "list-groups": ("`groups` lists 1,024", list_groups),
    "advertiser-goes": ("a host with 4,096 adverts goes", advertiser_goes),
    "first-http": ("the first HTTP requests", first_http),
    "collect": ("all is collected, with HTTP loaded", collect_with_http),
    "tiny-frames": ("a WebSocket message in 30,000 parts", tiny_frames),
    "pipelined": ("2,000 HTTP requests at once", pipelined_http),
    "first-ws-link": ("the first link by WebSocket", first_websocket_link),
    "uploader-goes": ("a client with 8,192 uploads goes", uploader_goes),
    "fetches": ("a host goes from 16,384 fetches", fetches_lose_host),
    "file-checked": ("16,384 puts await one file's check", file_checked),
    "pushes": ("a host goes that 8,192 files await", file_receiver_goes),
    "shared": ("30,000 shared tuples come and go", shared_crowd),
    "watchers": ("a value wakes 16,384 watches", watchers),
    "floats": ("200 × 16,000 floats come and go", partial(long_tuples_go, 16_000, 200)),
    "wide": ("100 tuples of 3,000 lists move", partial(arrive, lambda: [[]] * 3000, 100)),
    "bytes": ("16 MiB of bytes move", partial(arrive, lambda: bytes(LARGE), 1)),
    "text": ("16 MiB of accented text move", partial(arrive, lambda: "é" * (LARGE // 2), 1)),
    "numbers": ("a million numbers move", partial(arrive, lambda: list(range(MILLION)), 1)),
    "lists": ("half a million lists move", partial(arrive, lambda: [[0.5]] * (MILLION // 2), 1)),
}


def lease_microseconds(bench: Bench, leases: int, rounds: int = 200) -> float:
    client = bench.client
    lease = {"op": "in", "pattern": ["t", ANY], "lease": 3600}
    client.out(leases + 1)
    client.send([lease] * (leases + 1))
    client.expect("ok", 2 * leases + 2)
    bench.begin()
    for _ in range(rounds):
        done = client.heard["ok"]
        client.send([{"op": "release", "lease": client.leases.pop()}, lease])
        client.expect("ok", done + 2)
    return bench.figures()[2] / rounds * 1e6


def main(
    python: str = sys.executable, names: Iterable[str] = (*SCENARIOS, "leases"), why: bool = False
) -> None:
    print("\nthe longest turn of a loop (CPU milliseconds; without garbage collections; all turns)")
    longest = []
    for title, scenario in (SCENARIOS[name] for name in names if name != "leases"):
        with Daemons() as daemons:
            bench = Bench(daemons, python, why)
            scenario(bench)
            turn, own, total = (1000 * seconds for seconds in bench.figures())
            print(f"  {title:38} {turn:8.1f} {own:8.1f} {total:8.0f}")
            print(bench.longest_turns(), end="", flush=True)
        longest.append(turn)
    if longest:
        verdict("the longest", max(longest), at_most=50)
    if "leases" in names:
        print("\na release and a lease (CPU microseconds)")
        costs = []
        for leases in (2000, TUPLES):
            with Daemons() as daemons:
                costs.append(lease_microseconds(Bench(daemons, python), leases))
            print(f"  {f'among {leases:,}':38} {costs[-1]:8.0f}", flush=True)
        verdict("100,000 / 2,000", costs[1] / costs[0], at_most=2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--why", action="store_true", help="show what the longest turns did")
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=", ".join([*SCENARIOS, "leases"]))
    options = parser.parse_args()
    main(options.python, options.names or [*SCENARIOS, "leases"], options.why)
