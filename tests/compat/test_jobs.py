"""A farm of real daemons in which the worker's host runs the release."""

from tests.compat.release import CURRENT
from tests.support.daemons import ANY, Daemons, wait_for


def test_a_released_worker_finishes_jobs_while_their_submitter_is_away(release):
    with Daemons() as daemons:
        member = CURRENT.start(daemons, "member")
        laptop = CURRENT.start(daemons, "laptop", peers=[member.address])
        old = release.start(daemons, "old", peers=[member.address])
        wait_for(lambda: len(laptop.peers()) == len(old.peers()) == 2)
        for n in range(6):
            laptop.call("out", tuple=["job", n], group="/", reply=True, priority=n, wait=True)
        laptop.kill()
        assert old.call("in", pattern=["job", ANY], group="/")["tuple"] == ["job", 5]
        for n in reversed(range(5)):
            job = old.call("in", pattern=["job", ANY], group="/", lease=30)
            assert job["tuple"] == ["job", n]
            old.call("ack", lease=job["lease"], out=[["done", n]])
        member.kill()
        member.start()
        laptop.start()
        wait_for(lambda: sorted(laptop.tuples()) == [["done", n] for n in range(5)])
        assert member.tuples() == old.tuples() == []
