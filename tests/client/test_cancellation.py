"""Cancelled tasks, in the async client."""

import asyncio
import select

import pytest

import peerd


async def won_the_race(space, coroutine):
    """A task whose reply is already in the socket, and which does not know yet."""
    task = asyncio.create_task(coroutine)
    await asyncio.sleep(0)
    assert select.select([space._connection._socket], [], [], 60)[0]
    return task


async def test_connect_and_lease_serve_both_with_await_and_with_async_with(daemon, blocking):
    blocking.out("job", 1)
    space = await peerd.connect_async(daemon.socket)
    job = await asyncio.create_task(space.lease("job", int, seconds=600))
    await job.release()
    await space.close()
    async with peerd.connect_async(daemon.socket) as space, space.lease("job", int, seconds=600) as job:
        assert (job, job.deliveries) == (("job", 1), 2)
    with pytest.raises(peerd.LeaseExpired):
        blocking.call("release", lease=job.id)
    with pytest.raises(peerd.NoDaemon, match="closed"):
        await space.status()


async def test_a_blocked_taker_is_cancelled_and_a_tuple_that_then_arrives_is_kept(aspace, blocking):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(aspace.take("job", int), 0.01)
    blocking.out("job", 1)
    assert list(blocking.scan()) == [("job", 1)]


@pytest.mark.parametrize("closed", [False, True], ids=["left open", "closed at once"])
@pytest.mark.parametrize("turns", [0, 1, 2])
@pytest.mark.parametrize("leased", [False, True], ids=["take", "lease"])
async def test_a_tuple_that_came_before_the_cancellation_goes_back(aspace, blocking, leased, turns, closed):
    blocking.out("job", {"$any": 1})
    task = await won_the_race(
        aspace, aspace.lease("job", ..., seconds=600) if leased else aspace.take("job", ...)
    )
    for _ in range(turns):
        await asyncio.sleep(0)
    assert task.cancel()
    await (aspace.close() if closed else asyncio.wait([task]))
    assert list(blocking.scan()) == [("job", {"$any": 1})]
    assert task.cancelled()


async def test_a_second_cancellation_does_not_stop_the_tuple_going_back(aspace, blocking):
    blocking.out("job", 1)
    task = await won_the_race(aspace, aspace.take("job", int))
    while task.cancel():
        await asyncio.sleep(0)
    await aspace.close()
    assert list(blocking.scan()) == [("job", 1)]


async def test_a_tuple_goes_back_with_its_ttl_keep_and_max_deliveries(aspace, blocking):
    blocking.out("job", 1, ttl=600, keep="memory", max_deliveries=3)
    task = await won_the_race(aspace, aspace.take("job", int))
    task.cancel()
    await asyncio.wait([task])
    reply = blocking.call("in", pattern=["job", 1], timeout=0)
    assert 0 < reply["ttl"] < 600
    assert (reply["keep"], reply["max_deliveries"]) == ("memory", 3)


async def test_a_cancelled_block_releases_its_lease(aspace, blocking):
    blocking.out("job", 1)
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(None) as limit, aspace.lease("job", int, seconds=600):
            limit.reschedule(0)
            await asyncio.Future()
    assert list(blocking.scan()) == [("job", 1)]


async def test_a_cancelled_pipeline_puts_back_what_it_had_taken(aspace, blocking):
    blocking.out("job", 1)
    pipe = aspace.pipeline()
    pipe.take("job", int)
    pipe.take("job", int)
    task = await won_the_race(aspace, pipe.run())
    task.cancel()
    await asyncio.wait([task])
    assert list(blocking.scan()) == [("job", 1)]


async def test_waiting_too_briefly_for_an_event_leaves_the_stream_whole(aspace):
    async with aspace.find("late", lifetime=600) as matches:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(anext(matches), 0.01)
        await aspace.out("late")
        assert await anext(matches) == ("late",)


async def test_break_cancels_a_stream_at_once(aspace):
    await aspace.out("early")
    matches = aspace.find("early", lifetime=600)
    async for _ in matches:
        break
    assert aspace._connection._calls == {}


async def test_the_event_of_a_cancelled_sync_is_repeated_handed_over_or_logged(aspace, caplog):
    agent = aspace.agent("alone")
    for value in ("repeated", "handed over", "logged"):
        task = await won_the_race(aspace, agent.sync(peerd.Offer("g", value), parties=1))
        task.cancel()
        await asyncio.wait([task])
        if value == "handed over":
            later = await agent.sync(peerd.Offer("g", "other"), parties=1)
            repeated = await agent.sync(peerd.Offer("g", "repeated"), parties=1, timeout=5)
            assert (repeated.values, repeated.seq) == (("repeated",), later.seq - 2)
            assert [event.values for event in agent.unclaimed()] == [("handed over",)]
    assert caplog.text == ""
    await aspace.close()
    assert "sync of agent 'alone' happened, and nobody claimed it: values ['logged']" in caplog.text


async def test_a_client_refuses_another_loop(aspace):
    with pytest.raises(RuntimeError, match="another event loop"):
        await asyncio.to_thread(asyncio.run, aspace.status())
