"""Leases that renew themselves."""

import time

import peerd
from tests.client.waiting import failure
from tests.support.daemons import ANY, wait_for


def test_a_lease_renews_itself_until_it_is_ended(space, daemon):
    space.out("job")
    with space.lease("job", seconds=0.5, renew=True) as job:
        assert daemon.ask("rd", pattern=["job"], timeout=0.8)["error"] == "timeout"
    assert not job.wait_lost() and not job.lost
    assert daemon.tuples() == []


def test_a_lease_that_is_taken_away_tells_its_holder(space, daemon):
    space.out("job")
    job = space.lease("job", seconds=1, renew=True)
    assert not job.wait_lost(0)
    daemon.call("release", lease=job.id)
    assert job.wait_lost() and job.lost
    failure(peerd.BadRequest, space.lease("job", seconds=1).wait_lost)
    daemon.call("ack", lease=daemon.call("leases")["leases"][0]["lease"])


def test_a_lease_that_its_program_drops_runs_out(blocking):
    blocking.out("job")
    blocking.lease("job", seconds=0.1, renew=True)
    assert blocking.take("job", timeout=30) == ("job",)


def test_a_lease_is_lost_in_time_while_its_daemon_is_frozen(space, daemon):
    space.out("job")
    job = space.lease("job", seconds=0.3, renew=True)
    daemon.freeze()
    try:
        assert job.wait_lost(30)
    finally:
        daemon.thaw()
    daemon.call("in", pattern=[ANY])


async def test_a_lease_is_lost_even_if_its_holder_keeps_the_loop_from_running(aspace, daemon):
    await aspace.out("job")
    job = await aspace.lease("job", seconds=0.1, renew=True)
    daemon.call("in", pattern=["job"])
    wait_for(lambda: job.lost, 5)
    assert await job.wait_lost()


def test_a_renewal_by_the_holder_is_not_undone_by_one_that_crosses_it(cut_off, cutter, daemon, threads):
    cut_off.out("job")
    with cut_off.lease("job", seconds=3, renew=True) as job:
        daemon.freeze()
        try:
            renewing = threads.submit(job.renew, 600)
            wait_for(lambda: sum(request["op"] == "renew" for request in cutter.requests) == 2)
        finally:
            daemon.thaw()
        renewing.result()
        wait_for(lambda: daemon.call("leases")["leases"][0]["seconds"] > 500)


def test_a_lease_outlasts_a_kill_unless_it_is_tethered(mortal):
    with peerd.connect(mortal.socket, reconnect=True) as space:
        space.out("job", 1)
        space.out("job", 2)
        tethered = space.lease("job", 1, seconds=600, renew=True, tethered=True)
        with space.lease("job", 2, seconds=10, renew=True) as job:
            began = time.monotonic()
            mortal.kill()
            assert tethered.wait_lost(30)
            mortal.start()
            wait_for(lambda: mortal.call("leases")["leases"][0]["seconds"] > 11 - (time.monotonic() - began))
        assert not job.lost and space.take("job", int, timeout=0) == ("job", 1)
