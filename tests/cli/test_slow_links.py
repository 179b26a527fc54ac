"""Real daemons and `peerctl` over a link that is slow or stalls."""

import asyncio
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import peerd
from peerd import limits
from peerd.daemon.settings import read_settings
from peerd.errors import BadRequest
from tests.cli.shell import finish
from tests.support.daemons import ANY, wait_for
from tests.support.slow_link import SlowLink


@pytest.fixture
def pair(daemons):
    """Makes the hosts a and b, with a proxy between them. `flags` are a's."""
    links = []

    def make(rate, *flags):
        b = daemons.start("b")
        links.append(SlowLink(b.address, rate))
        a = daemons.start("a", *flags, peers=[links[-1].address])
        a.sees("b")
        b.sees("a")
        return a, b, links[-1]

    yield make
    for link in links:
        link.close()


def test_a_link_too_slow_for_one_tls_record_within_its_timeout_stays_up(pair):
    a, b, link = pair(10_000_000)
    with a.connect("cbor") as wire:
        # The fast link opens the window, so that whole records of 16 KiB are written.
        for _ in range(3):
            wire.call("out", tuple=["warm", bytes(500_000)], host="b", keep="memory", wait=True)
        link.set_rate(4000)
        wire.call("out", tuple=["slow", bytes(18_000)], host="b", wait=True)
    assert link.connections == 1 and " is down" not in a.log + b.log


def test_the_outbox_shows_progress_and_a_broken_link_does_not_undo_it(pair, peerctl):
    a, b, link = pair(250_000)
    photo = os.urandom(1_000_000)
    with a.connect("cbor") as wire:
        wire.call("out", tuple=["photo", photo], host="b")
        wait_for(lambda: wire.call("outbox")["tuples"][0].get("sent", 0) > 400_000)
    link.set_rate(10_000)
    assert b"% of 1.0 MiB" in peerctl(a.socket).at_terminal("outbox")
    link.reset()
    link.set_rate(2_000_000)
    with b.connect("cbor") as wire:
        assert wire.call("in", pattern=["photo", ANY])["tuple"][1] == photo
    assert link.connections > 1 and link.forward.bytes < 1_300_000


def test_a_job_whose_input_and_result_each_outlast_its_lease_is_done_once(pair, peerctl):
    a, b, _ = pair(100_000)
    b.call("out", tuple=["job", "x" * 300_000], max_deliveries=1)
    flags = ("--host", "b", "--lease", "2", "--timeout", "0")
    peerctl(a.socket).run("work", "job", "_", *flags, "--", "tr", "-cd", "x")
    assert [fields[0] for fields in b.tuples()] == ["result"]


def test_an_agent_group_and_an_interrupted_command_ride_out_a_stall_within_the_link_timeout(pair, peerctl):
    a, b, link = pair(1_000_000, "--link-timeout", "60")
    wait_for(lambda: b.status()["limits"]["link_timeout"] == 60)
    with a.connect() as wire:
        joining = wire.start("advertise", agent="p", gates=["g"])
        ctl = peerctl(b.socket)
        ctl("participate", "g", "--agent", "q")
        wire.finish(joining)
        syncing = ctl.start("sync", "g", "--agent", "q")
        wait_for(lambda: any(group["waiting"] for group in a.call("groups")["groups"]))
        link.stall(7)
        syncing.send_signal(signal.SIGINT)
        _, err = finish(syncing, -signal.SIGINT)
        assert "did not answer" not in err
        assert len(a.call("groups")["groups"][0]["members"]) == 2
    assert link.connections == 1


@pytest.mark.parametrize("kind", ["blocking", "async"])
def test_a_python_client_that_is_closed_waits_out_a_stall_within_the_link_timeout(pair, monkeypatch, kind):
    monkeypatch.setattr(limits, "CLIENT_SETTLE_SECONDS", 1.0)
    a, b, link = pair(1_000_000, "--link-timeout", "120")
    wait_for(lambda: b.status()["limits"]["link_timeout"] == 120)
    request = {"agent": "q", "offers": [{"gate": "g"}]}

    def stall():
        wait_for(lambda: any(group["waiting"] for group in a.call("groups")["groups"]))
        link.stall(2)

    def blocking():
        with ThreadPoolExecutor() as pool, peerd.connect(b.socket) as space:
            space.call("participate", agent="q", gates=["g"])
            syncing = pool.submit(space.call, "sync", **request)
            stall()
        syncing.result()

    async def with_tasks():
        async with await peerd.connect_async(b.socket) as space:
            await space.call("participate", agent="q", gates=["g"])
            syncing = asyncio.create_task(space.call("sync", **request))
            await asyncio.to_thread(stall)
        await syncing

    with a.connect() as wire:
        wire.start("advertise", agent="p", gates=["g"])
        # A client that gave up early would leave the call in doubt, with `NoDaemon`.
        with pytest.raises(peerd.Cancelled):
            blocking() if kind == "blocking" else asyncio.run(with_tasks())


@pytest.mark.parametrize("value", ["0", "0.5", "2h", "soon", "-3"])
def test_a_link_timeout_that_makes_no_sense_is_refused(value):
    with pytest.raises(BadRequest, match="link-timeout"):
        read_settings([f"--link-timeout={value}"], {})
