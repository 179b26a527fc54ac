"""`lock` in the Python and JavaScript clients, on real daemons."""

import asyncio
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

import peerd
from tests.support.daemons import wait_for
from tests.web.test_javascript import printed, start_node

ABC = ["a", "b", "c"]


def test_threads_on_several_hosts_take_turns(trio):
    inside, fences = [], []

    def work(space):
        for _ in range(5):
            with space.lock("turns", among=ABC) as held:
                inside.append(held)
                fences.append(held.fence)
                assert not held.wait_lost(0.002) and 0 < held.seconds <= 6
                assert inside == [held]
                inside.clear()
            assert held.lost

    with (
        peerd.connect(trio[0].socket) as a,
        peerd.connect(trio[1].socket) as b,
        ThreadPoolExecutor(3) as pool,
    ):
        list(pool.map(work, (a, a, b)))
        with pytest.raises(peerd.BadRequest, match="among must be a list"):
            a.lock("turns", among="abc")
    assert len(fences) == 15 and fences == sorted(set(fences))


async def test_a_cancelled_task_leaves_the_queue(trio):
    async with peerd.connect_async(trio[0].socket) as space:
        async with space.lock("tasks", among=ABC) as held:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(space.lock("tasks", among=ABC), 0.05)
            with pytest.raises(peerd.Timeout, match="another caller holds"):
                await space.lock("tasks", among=ABC, timeout=0)
            assert [lock["fence"] for lock in await space.locks()] == [held.fence]
        async with space.lock("tasks", among=ABC, timeout=0) as later:
            assert later.fence > held.fence and not await later.wait_lost(0)


NODE = """
    const [client, among] = [await peerd.connect(), ["a", "b", "c"]];
    const first = await client.lock("node", among);
    const refused = await client.lock("node", among, { timeout: 0 }).catch((error) => error.code);
    const signal = AbortSignal.timeout(50);
    const aborted = await client.lock("node", among, { signal }).catch((error) => error.name);
    await first.release();
    const held = await client.lock("node", among, { timeout: 0 });
    const before = [first.lost, held.lost, held.seconds > 0, held.fence > first.fence];
    await client.out(["node holds"]);
    await new Promise((resolve) => held.signal.addEventListener("abort", resolve));
    await held.release();
    console.log(JSON.stringify([refused, aborted, before, held.lost, held.signal.reason.code]));
    process.exit();
"""


async def test_holders_learn_of_the_loss_by_themselves_while_their_daemon_is_frozen(trio):
    a, b, _ = trio
    if node := shutil.which("node") and start_node(a.socket, NODE):
        a.call("in", pattern=["node holds"])
    with peerd.connect(a.socket) as space:
        async with peerd.connect_async(a.socket) as other, peerd.connect_async(b.socket) as there:
            blocking, held = space.lock("one", among=ABC), await other.lock("two", among=ABC)
            a.freeze()
            try:
                loss = asyncio.gather(held.wait_lost(), asyncio.to_thread(blocking.wait_lost))
                async with there.lock("one", among=ABC), there.lock("two", among=ABC):
                    assert loss.done() and loss.result() == [True, True]
                    assert not node or node.poll() is not None
            finally:
                a.thaw()
            with pytest.raises(peerd.LeaseExpired, match="not renewed in time"), blocking:
                pass
    if node:
        assert printed(node) == ["timeout", "TimeoutError", [True, False, True, True], True, "lease_expired"]
    for host in trio:
        host.sees(*set(ABC) - {host.name})


def test_after_a_reconnect_a_held_lock_is_lost_and_a_waiter_goes_on(trio):
    a, b, c = trio
    with peerd.connect(a.socket, reconnect=True) as space, peerd.connect(b.socket) as other:
        held, ahead = space.lock("held", among=ABC), other.lock("wanted", among=ABC)
        with ThreadPoolExecutor(1) as pool:
            waiter = pool.submit(space.lock, "wanted", among=ABC, timeout=30)
            wait_for(lambda: any(lock["waiting"] for lock in a.call("locks")["locks"]))
            a.kill()
            assert held.wait_lost(30)
            a.start().sees(b.name, c.name)
            ahead.release()
            with waiter.result() as later:
                assert later.fence > ahead.fence
