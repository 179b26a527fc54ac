"""Connecting, closing, forking, and losing the daemon."""

import asyncio
import os
import subprocess
import sys

import pytest

import peerd
from peerd import limits
from tests.client.waiting import in_flight


def test_an_absent_daemon_is_named_with_the_next_step(connect, tmp_path):
    with pytest.raises(peerd.NoDaemon, match=r"absent\.sock.*start one"):
        connect(tmp_path / "absent.sock")


def test_closing_wakes_every_blocked_thread_and_takes_nothing(space, connect, threads):
    waiting = [threads.submit(space.take, "job", int) for _ in range(3)]
    waiting.append(threads.submit(list, space.find("job", int, lifetime=600)))
    in_flight(space, 4)
    space.close()
    assert [type(call.exception()) for call in waiting] == [peerd.Cancelled] * 4
    space.close()
    with pytest.raises(peerd.NoDaemon, match="closed"):
        space.out("job", 2)
    other = connect()
    other.out("job", 1)
    assert list(other.scan()) == [("job", 1)]


def test_a_killed_daemon_leaves_what_was_in_flight_in_doubt_and_nothing_else(connect, daemons, threads):
    own_daemon = daemons.start()
    space, idle = connect(own_daemon.socket), connect(own_daemon.socket)
    waiting = [threads.submit(space.take, "job", int) for _ in range(3)]
    waiting.append(threads.submit(list, space.follow_peers()))
    in_flight(space, 4)
    own_daemon.kill()
    assert [(type(call.exception()), call.exception().in_doubt) for call in waiting] == [
        (peerd.NoDaemon, True)
    ] * 4
    for client in (space, idle):
        with pytest.raises(peerd.NoDaemon, match="lost") as raised:
            client.out("job", 1)
        assert not raised.value.in_doubt


@pytest.fixture
def frozen(daemon, monkeypatch):
    """Stops the daemon until the test ends."""
    monkeypatch.setattr(limits, "CLIENT_SETTLE_SECONDS", 0.05)
    daemon.freeze()
    yield
    daemon.thaw()


def test_closing_gives_up_on_a_frozen_daemon(space, frozen, threads):
    waiting = [threads.submit(space.take, "job", int), threads.submit(space.read, bytes(4_000_000))]
    in_flight(space, 2)
    space.close()
    assert [type(call.exception()) for call in waiting] == [peerd.NoDaemon] * 2


async def test_a_take_that_cannot_be_settled_is_logged(aspace, frozen, caplog):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(aspace.take("job", 1), 0.01)
    await aspace.close()
    assert "may have taken a tuple matching ['job', 1]" in caplog.text


FORK = """
import asyncio, os, sys, peerd

def in_child(attempt):
    if os.fork() == 0:
        try:
            attempt()
        except peerd.NoDaemon as error:
            print(error)
        with peerd.connect() as own:
            own.out("child")
        sys.stdout.flush()
        os._exit(0)
    os.wait()

with peerd.connect() as space:
    matches = space.find("child", lifetime=600)
    in_child(lambda: (matches.close(), space.close(), space.status()))
    print(next(matches), space.take("child"), flush=True)

async def main():
    async with peerd.connect_async() as space:
        in_child(lambda: space.status().send(None))
        print(await space.take("child"))

asyncio.run(main())
"""


def python(daemon, code):
    environment = os.environ | {"PEERD_SOCKET": str(daemon.socket)}
    command = [sys.executable, "-W", "error", "-c", code]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_a_forked_child_is_told_to_connect_again_and_the_parent_goes_on(daemon):
    told = "this client belongs to the parent process; call peerd.connect() after the fork"
    assert python(daemon, FORK) == [told, "('child',) ('child',)", told, "('child',)"]


IMPORTS = """
import sys
before = set(sys.modules)
import peerd
print(*set(sys.modules) - before)
from peerd import *
with connect() as space:
    space.out("imports")
    list(space.find("imports"))
    space.take("imports")
import threading
print("asyncio" in sys.modules, threading.active_count())
"""


def test_importing_loads_nothing_and_blocking_use_needs_no_asyncio_and_no_thread(daemon):
    assert python(daemon, IMPORTS) == ["peerd", "False 1"]


def test_a_lone_call_is_one_send_and_one_recv(blocking):
    sock, used = blocking._connection._socket, []

    class Counting:
        def __getattr__(self, name):
            used.append(name)
            return getattr(sock, name)

    blocking._connection._socket = Counting()
    blocking.out("job", 1)
    blocking.take("job", int)
    assert used == ["send", "recv"] * 2


def test_replies_cut_at_every_byte_are_put_together(space, monkeypatch):
    monkeypatch.setattr("peerd.client.connection.core._RECEIVE_SIZE", (1,))
    space.out("job", "x" * 300)
    assert list(space.scan()) == [space.take("job", str)] == [("job", "x" * 300)]


def test_an_error_that_names_no_request_fails_the_call_instead_of_hanging_it(space, monkeypatch):
    monkeypatch.setattr("peerd.client.connection.core.frame", lambda request: b"\0\0\0\1\x1c")
    with pytest.raises(peerd.NoDaemon, match="CBOR"):
        space.status()


def test_closing_has_one_deadline_for_its_calls_and_the_hang_up(blocking, daemon, monkeypatch):
    deadlines, wait = [], blocking._connection._wait
    monkeypatch.setattr(blocking._connection, "_deadlines", lambda: iter([1.0, 2.0]))
    monkeypatch.setattr(
        blocking._connection, "_wait", lambda *args: deadlines.extend(args[1:]) or wait(*args)
    )
    blocking.close()
    assert deadlines == [1.0, 2.0]
