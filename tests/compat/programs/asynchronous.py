"""A program written for the release's asyncio client. Its arguments are the sockets of the hosts a and b."""

import asyncio
import sys

import peerd


async def tuples(a, b):
    await asyncio.gather(*(a.out("n", n, host="b") for n in range(100)))
    assert [await b.take("n", int) for _ in range(100)] == [("n", n) for n in range(100)]
    await b.out("job", bytes(2**21))
    async with a.lease("job", bytes, seconds=60, group="/") as job:
        await job.renew(120)
        await job.ack(out=[("size", len(job[1]))])
    assert [match async for match in a.find("size", int)] == [("size", 2**21)]
    assert [match async for match in b.scan("size", int)] == [await a.take("size", int, host="b")]
    async with a.pipeline() as pipe:
        pipe.out("letter", host="away")
        pipe.reclaim("letter", host="away")
    assert pipe.results == [None, ("letter",)]


async def a_cancelled_take_loses_nothing(a, b):
    for host in ("a", "b"):
        taking = asyncio.create_task(a.take("rare", host=host))
        await a.status()
        await b.out("rare", host=host)
        taking.cancel()
        await asyncio.wait([taking])
        assert (await b.take("rare", group="/") if taking.cancelled() else taking.result()) == ("rare",)


async def rendezvous(a, b):
    x, y = a.agent("x"), b.agent("y")
    _, event = await asyncio.gather(x.advertise("g"), y.sync(peerd.Offer.participate("g")))
    assert (event.gate, event.peer) == (None, {"agent": "x", "host": "a"})
    events = await asyncio.gather(x.sync(peerd.Offer("g", 1, str)), y.sync(peerd.Offer("g", int, "two")))
    assert [event.values for event in events] == [(1, "two")] * 2
    await y.leave()


async def meetings(a, b):
    assert sorted(await asyncio.gather(a.barrier("go", parties=2), b.barrier("go", parties=2))) == [0, 1]
    async with b.recv("news", count=2) as news:
        await a.send("news", 1, b"two")
        assert [message async for message in news] == [1, b"two"]
    async with a.room("hall", "g") as one, b.room("hall", "g"):
        assert {member["host"] for member in await one.wait(2)} == {"a", "b"}


async def channels(a, b):
    source, sink = await a.create_channel("fifo")
    await source.write([1])
    await source.move("b")
    await source.write([2])
    async with sink:
        assert [await sink.take(), await sink.take()] == [[1], [2]]
    await b.end(source).destroy()


async def main():
    for part in (tuples, a_cancelled_take_loses_nothing, rendezvous, meetings, channels):
        async with peerd.connect_async(sys.argv[1]) as a, peerd.connect_async(sys.argv[2]) as b:
            await part(a, b)
    print(peerd.__file__)


asyncio.run(main())
