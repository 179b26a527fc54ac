"""Clients that reconnect, while their daemon keeps the connection and answers nothing."""

import asyncio
import contextlib
import subprocess
import sys

import pytest

import peerd
from peerd.client.reconnect import reconnector
from tests.client.waiting import failure, in_flight
from tests.support.daemons import wait_for


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(reconnector, "RECONNECT_GREETING_SECONDS", 0.5)
    monkeypatch.setattr(reconnector, "RECONNECT_OVERDUE_SECONDS", 0.02)


@contextlib.contextmanager
def frozen(daemon):
    daemon.freeze()
    try:
        yield
    finally:
        daemon.thaw()


def test_calls_end_in_time_and_only_those_that_may_happen_are_in_doubt(cut_off, cutter, daemon, threads):
    cut_off.out("here", keep="connection")
    for number in range(2):
        cut_off.out("job", number)
    with frozen(daemon):
        calls = [
            threads.submit(cut_off.take, "job", 0, timeout=0.2),
            threads.submit(cut_off.lease, "job", 1, seconds=600, timeout=0.2),
            threads.submit(lambda: next(cut_off.watch("job", int, timeout=0.2))),
            threads.submit(cut_off.lock, "pump", among=[daemon.name], timeout=0.2),
            threads.submit(cut_off.out, "sent", timeout=0.2),
        ]
        patient = threads.submit(cut_off.read, "held back")
        errors = [call.exception(30) for call in calls]
        assert [type(error) for error in errors] == [peerd.Timeout] * 4 + [peerd.NoDaemon]
        assert [error.in_doubt for error in errors] == [False] * 4 + [True]
        assert all(error.details["reconnecting"] for error in errors)
        # Now it is known to be frozen, so nothing more is sent, and nothing is in doubt.
        assert "stopped answering" in failure(peerd.Timeout, cut_off.out, "never", timeout=0).message
        held_back = threads.submit(cut_off.out, "held back")
        in_flight(cut_off, 2)
    assert (held_back.result(30), patient.result(30)) == (None, ("held back",))
    wait_for(lambda: daemon.call("leases")["leases"] == daemon.call("locks")["locks"] == [])
    assert sorted(daemon.tuples()) == [["held back"], ["here"], ["job", 0], ["job", 1], ["sent"]]
    assert daemon.call("inspect")["shared"]["watches"] == 0
    assert [request["op"] for request in cutter.requests].count("status") == 2, "it kept its connection"


def _notice_the_freeze(space):
    failure(peerd.Timeout, space.read, "nothing", timeout=0)


@contextlib.contextmanager
def _freezing_at_ack(daemon, cutter):
    """Yields a function that says whether it has come to that."""
    cutter.freeze_at("ack")
    try:
        yield lambda: cutter.has_frozen
    finally:
        daemon.thaw()


def test_a_take_that_has_sent_its_ack_waits_for_the_daemon(cutter, daemon, threads):
    daemon.call("out", tuple=["job"])
    with contextlib.ExitStack() as clients:
        with _freezing_at_ack(daemon, cutter) as is_frozen:
            space = clients.enter_context(peerd.connect(cutter.socket, reconnect=True))
            space.status()
            taking = threads.submit(space.take, "job", timeout=0)
            wait_for(is_frozen)
            _notice_the_freeze(space)
        assert taking.result(30) == ("job",)


def test_a_take_that_is_cancelled_during_its_ack_puts_the_tuple_back(cutter, daemon):
    async def cancel_a_take(is_frozen):
        async with await peerd.connect_async(cutter.socket, reconnect=True) as space:
            taking = asyncio.create_task(space.take("job"))
            await asyncio.to_thread(wait_for, is_frozen)
            taking.cancel()
            await asyncio.wait([taking])
            daemon.thaw()
            await space.status()
            await asyncio.to_thread(wait_for, lambda: daemon.tuples() == [["job"]])

    daemon.call("out", tuple=["job"])
    with _freezing_at_ack(daemon, cutter) as is_frozen:
        asyncio.run(cancel_a_take(is_frozen))


def test_a_call_whose_reply_has_the_only_copy_of_a_value_waits_for_the_daemon(cut_off, daemon, threads):
    source, sink = cut_off.call("channel.create", type="fifo")["ends"]
    cut_off.call("channel.write", end=source, value=1)
    with frozen(daemon):
        taking = threads.submit(cut_off.call, "channel.take", end=sink, timeout=0)
        in_flight(cut_off, 1)
        _notice_the_freeze(cut_off)
    assert taking.result(30)["value"] == 1


def test_a_lease_that_is_granted_after_its_client_has_given_up_and_gone_is_no_delivery(daemon):
    daemon.call("out", tuple=["job"], max_deliveries=1)
    space = peerd.connect(daemon.socket, reconnect=True)
    space.status()
    with frozen(daemon), space:
        failure(peerd.Timeout, space.lease, "job", seconds=600, timeout=0)
    assert daemon.call("in", pattern=["job"], lease=1, timeout=10)["deliveries"] == 1


def test_a_call_behind_one_that_fills_the_socket_ends_in_time(daemon, threads):
    with peerd.connect(daemon.socket, reconnect=True) as space:
        space.status()
        with frozen(daemon):
            large = threads.submit(space.out, "large", bytes(4_000_000))
            in_flight(space, 1)
            assert type(threads.submit(space.read, "large", timeout=0).exception(30)) is peerd.Timeout
        assert large.result(30) is None


def test_a_held_lock_outlasts_its_timeout_and_anothers_call_that_gives_up(cut_off, daemon):
    with cut_off.lock("pump", among=[daemon.name], timeout=0) as held:
        with frozen(daemon):
            failure(peerd.Timeout, cut_off.read, "nothing", timeout=0)
        assert cut_off.locks()[0]["fence"] == held.fence


def test_closing_does_not_wait_for_it(cut_off, daemon, threads):
    with frozen(daemon):
        calls = [threads.submit(cut_off.take, "job"), threads.submit(cut_off.drop, "job")]
        in_flight(cut_off, 2)
        cut_off.close()
        taken, dropped = (call.exception() for call in calls)
        assert (type(taken), dropped.in_doubt) == (peerd.Cancelled, True)


def test_peerctl_ends_within_its_timeout(daemon):
    command = [sys.executable, "-m", "peerd.cli", "--socket", daemon.socket, "in", "job", "--reconnect"]
    with subprocess.Popen([*command, "--timeout", "3s"], stderr=subprocess.PIPE, text=True) as taker:
        wait_for(lambda: daemon.stats()["waiters"])
        with frozen(daemon):
            assert taker.wait(30) == 1
        assert "time ran out while waiting for the daemon: it has stopped answering" in taker.stderr.read()


def test_a_reply_that_waits_for_a_silent_host_is_no_sign_of_a_freeze(pair):
    here, there = pair
    with peerd.connect(here.socket, reconnect=True) as space, frozen(there):
        error = failure(peerd.PeerdError, space.take, "job", host="there", timeout=0.05)
    wait_for(lambda: here.peers() and there.peers())
    assert "reconnecting" not in error.details
