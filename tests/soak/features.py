"""One use of each feature. Each checks its results, and removes what it stored.

Every name is new in each turn, so that anything kept by name or by value grows.
"""

import asyncio
import contextlib
import os
from asyncio import gather
from concurrent.futures import Future, wait
from typing import NamedTuple

import aiohttp

import peerd
from peerd import Offer
from tests.support.daemons import ANY, Wire, wait_for
from tests.web.callers import Caller

FEATURE_SECONDS = 60


class Turn(NamedTuple):
    name: str
    number: int
    hosts: list
    clients: list
    visitor: object


async def refused(kind, call):
    try:
        await call
    except kind:
        return
    raise AssertionError(f"expected {kind.__name__}")


async def local_tuples(turn):
    name, space = turn.name, turn.clients[0]
    async with space.pipeline() as pipe:
        for n in range(40):
            pipe.out(name, n, {"id": f"{name}/{n}"}, keep=("disk", "memory", "connection")[n % 3])
    assert len([match async for match in space.scan(name, int, dict)]) == 40
    assert (await space.read(name, peerd.named("n"), ..., where=f"n > 38 or n == -{turn.number + 1}"))[
        1
    ] == 39
    assert [match[1] for match in await gather(*(space.take(name, int, ...) for _ in range(40)))] == [
        *range(40)
    ]
    await refused(peerd.Timeout, space.take(name, timeout=0.01))
    await refused(peerd.BadRequest, space.take(name, where=f"{name} >"))


async def ttls_and_keys(turn):
    name, space = turn.name, turn.clients[0]
    for n in range(5):
        await space.out(name, "expires", ttl=0.05)
        # Taken long before its timer is due.
        for _ in range(2):
            await space.out(name, ttl=86400, key=f"{name}/{n}")
        await space.take(name, timeout=86400)
    await refused(peerd.Timeout, space.take(name, timeout=0))


async def leases(turn):
    name, home = turn.name, turn.clients[0]
    for space, place in ((home, {}), (turn.clients[1], {"host": turn.hosts[0].name})):
        await home.out(name, max_deliveries=3)
        await space.lease(name, seconds=0.01, **place)
        await (await space.lease(name, seconds=86400, tethered=True, **place)).release()
        async with space.lease(name, seconds=86400, **place) as job:
            assert job.deliveries == 3 and name in str(await home.call("leases"))
            await job.renew(2 * 86400)
            await job.ack(out=[(name, "done")])
        await home.take(name, "done")
    await home.out(name, max_deliveries=1)
    await (await home.lease(name, seconds=60)).release()
    await home.take("peerd.dead", [name])


async def remote_tuples(turn):
    name, (here, there, _), host = turn.name, turn.clients, turn.hosts[1].name
    await gather(*(here.out(name, n, host=host, wait=n == 9) for n in range(10)))
    assert await here.read(name, 9, host=host) == (name, 9)
    assert [await here.take(name, int, host=host) for _ in range(10)] == [(name, n) for n in range(10)]
    await refused(peerd.Timeout, here.take(name, host=host, timeout=0.01))
    await here.out(name, host=f"away-{turn.number}")
    assert (name,) in [entry.tuple for entry in await here.outbox()]
    await here.reclaim(name, host=f"away-{turn.number}")
    await there.chgrp(f"soak/{name}")


async def group_takes(turn):
    name, (here, there, third) = turn.name, turn.clients
    taken = await gather(
        *(space.take(name, int, group="/") for space in (here, here, third)),
        *(space.out(name, n) for n, space in enumerate((there, there, third))),
    )
    assert sorted(match[1] for match in taken[:3]) == [0, 1, 2]
    await there.out(name)
    await here.read(name, group="/")
    await (await here.lease(name, seconds=60, group="/")).ack()
    await refused(peerd.Timeout, here.take(name, group="/", timeout=0))


async def jobs(turn):
    name, (here, there, third) = turn.name, turn.clients
    group = f"jobs/{name}"
    await there.chgrp(group)
    for n in range(3):
        await here.call("out", tuple=[name, n], group=group, reply=True, priority=n, delay=86400 * (n == 0))
    await (await third.lease(name, 2, seconds=60, group=group)).release(error=name, dead=True)
    await here.read("peerd.dead", [name, 2])
    assert (await here.call("jobs.retry", pattern=[name, ANY]))["count"] == 1
    for n in (1, 2):
        await (await third.lease(name, n, seconds=60, group=group)).ack(out=[(name, "done")], offline=True)
        await here.take(name, "done")
    assert (await here.call("jobs", pattern=[name, ANY], group=group))["delayed"] == 1
    assert (await here.call("jobs.cancel", pattern=[name, ANY], group=group))["count"] == 1


async def tasks(turn):
    """So many that they are taken and acknowledged together."""
    name, (here, there, _) = turn.name, turn.clients
    await there.chgrp(f"tasks/{name}")
    with peerd.connect(turn.hosts[0].socket) as space:
        futures = space.map(name, range(40), group=f"tasks/{name}")
        worker = peerd.Worker(there)
        worker.task(name=name)(abs)
        working = asyncio.create_task(worker.run())
        try:
            # Unlike `await`, this does not count as reading, which would leave a note for ten minutes.
            await asyncio.to_thread(wait, futures, FEATURE_SECONDS)
            assert [Future.result(future, 0) for future in futures] == [*range(40)]
        finally:
            worker.stop()
            await working
    assert await here.drop("peerd.result", list)


async def files(turn):
    """A job's file goes to a group, its result's comes back, and a third host fetches that."""
    name, (here, there, third) = turn.name, turn.clients
    content = os.urandom(2**18 * (1 + turn.number % 6) + turn.number % 1000)
    await there.chgrp(f"files/{name}")
    await here.out(name, await here.put_file(content, name), group=f"files/{name}", reply=True)
    async with there.lease(name, dict, seconds=60) as job, there.open_file(job[1]) as file:
        await job.ack(out=[(name, "done", await there.put_file((await file.read())[::-1]))])
    _, _, result = await here.read(name, "done", dict)
    async with third.open_file(result) as file:
        assert await file.read() == content[::-1]
    await here.take(name, "done", dict)
    # Otherwise they would linger for ten minutes. A sender holds its file until it hears of the arrival.
    for space in turn.clients:
        while listed := (await space.call("file.list"))["files"]:
            with contextlib.suppress(peerd.Busy):
                await space.call("file.remove", file=listed[0]["file"])


async def lookups(turn):
    name, (here, there, _) = turn.name, turn.clients
    await there.out(name)
    assert [match async for match in here.find(name)] == [(name,)]
    await here.find_and_copy(name, lifetime=5)
    await here.take(name)
    async with here.find(name, lifetime=86400, gone=True) as found:
        assert not (await anext(found)).gone
        await there.take(name)
        assert (await anext(found)).gone


async def shared_tuples(turn):
    """It removes enough names for the removals that are kept to reach their bound during the warm-up."""
    name, (here, there, third) = turn.name, turn.clients
    async with third.stream("watch", pattern=[name, ANY, ANY]) as events:
        assert (await anext(events))["event"] == "current"
        for n in range(6):
            await here.set(name, n, 0, keep=("disk", "memory")[n % 2], ttl=86400)
        await there.set(name, "large", os.urandom(50_000 + turn.number))
        assert len({(await anext(events))["tuple"][1] for _ in range(7)}) == 7
        # On a busy machine a brief value may expire before it is told, so the watcher first knows its name.
        await third.set(name, "brief", 0)
        assert (await anext(events))["event"] == "set"
        await third.set(name, "brief", 1, ttl=0.05)
        while (await anext(events))["event"] != "unset":
            pass
        assert await third.unset(name, ..., ...) == 7


async def large_tuples(turn):
    name, here, host = turn.name, turn.clients[0], turn.hosts[1].name
    # Sizes vary, since that is what fragments a heap.
    value = os.urandom(2**19 * (1 + turn.number % 4) + turn.number % 1000)
    await here.out(name, value, host=host)
    assert await here.take(name, bytes, host=host) == (name, value)


async def rendezvous(turn):
    name = turn.name
    first, *others = agents = [space.agent(name) for space in turn.clients]
    async with first.notices() as notices:
        for other in others:
            terms = {"topic": name, "hops": 2}
            join, _ = await gather(first.advertise("g", **terms), other.participate("g", **terms))
            assert (await anext(notices)).event == "join"
    for n in range(10):
        events = await gather(first.sync(Offer("g", n)), *(it.sync(Offer("g", int)) for it in others))
        assert [event.values for event in events] == [(n,)] * 3
    await refused(peerd.Timeout, first.sync(Offer("g", name), timeout=0.01))
    assert name in str(await turn.clients[0].groups())
    await others[-1].disc(join.sid)
    await first.linger(0)
    for agent in agents:
        await agent.leave()


async def barriers(turn):
    assert sorted(await gather(*(it.barrier(turn.name, parties=3) for it in turn.clients))) == [0, 1, 2]


async def pipes(turn):
    name, (here, there, third) = turn.name, turn.clients
    async with there.recv(name, count=5) as one, third.recv(name, count=5) as two:
        await here.send(name, *range(5), receivers=2)
        assert [it async for it in one] == [it async for it in two] == [*range(5)]


async def rooms(turn):
    name, (here, there, _) = turn.name, turn.clients
    async with here.room(name, "g") as one, there.room(name, "g") as two:
        await gather(one.wait(2), two.wait(2))
        assert (await gather(one.sync(Offer("g", name)), two.sync(Offer("g", str))))[1].values == (name,)


async def channels(turn):
    name, (here, there, _) = turn.name, turn.clients
    source, sink = await here.create_channel("fifo", capacity=5, name=name)
    for n in range(5):
        await source.write(n)
    await sink.move(turn.hosts[1].name)
    assert [channel.buffered for channel in await there.channels(name=name)] == [5]
    async with there.end(sink) as end:
        assert [await end.take() for _ in range(5)] == [*range(5)]
    await source.destroy()
    source, sink = await here.create_channel("sync")
    assert (await gather(source.write(name), there.end(sink).take()))[1] == name
    await sink.destroy()


async def locks(turn):
    among = [host.name for host in turn.hosts]

    async def fence(space):
        async with space.stream("lock", name=turn.name, among=among) as events:
            held = await anext(events)
            assert (await space.call("locks", lock=held["lock"]))["locks"][0]["seconds"] > 0
            return held["fence"]

    assert len(set(await gather(*map(fence, turn.clients)))) == 3


async def web(turn):
    name, caller = turn.name, Caller.on_tcp(turn.hosts[0])
    async with aiohttp.ClientSession(
        f"http://127.0.0.1:{caller.place}", headers=caller.headers, raise_for_status=True
    ) as session:
        for path in ("/metrics", "/v1/schema", "/"):
            assert await (await session.get(path)).read()
        await (await session.post("/v1/out", json={"tuple": [name]})).read()
        assert name in await (await session.post("/v1/find", json={"group": "/", "pattern": [name]})).text()
        async with session.ws_connect("/v1/ws") as socket:
            await socket.send_json({"id": 1, "op": "in", "pattern": [name]})
            assert (await socket.receive_json())["tuple"] == [name]
    assert Caller(turn.hosts[0].socket).post("status")[0] == 200
    assert Caller(caller.place, "wrong").post("status")[0] == 401


async def dying_clients(turn):
    """Each closes its socket with requests open and replies unread. A daemon sees no more of a death."""
    name, host, other = turn.name, turn.hosts[0], turn.hosts[1].name
    never = {"pattern": [name, "never"]}
    await turn.clients[1].out(name, "leased")
    await turn.clients[0].out(name, bytes(2**19))
    with Wire(host.socket, "cbor") as wire:
        wire.call("out", tuple=[name, "tied"], keep="connection")
        wire.call("in", pattern=[name, "leased"], host=other, lease=86400, tethered=True)
        for place in ({}, {"host": other}, {"group": "/"}):
            wire.send("in", **never, **place)
        wire.send("find", **never, group="/", lifetime=86400)
        wire.send("advertise", agent=name, gates=["g"], topic=name, hops=2)
        wire.send("notices", agent=name)
        wire.start("peers", follow=True)
        wire.send("in", pattern=[name, {"$any": "bytes"}], lease=86400, tethered=True)
        wire.sock.sendall(wire.encode({"op": "out", "tuple": [name, bytes(9999)]})[:5000])
    caller = Caller.on_tcp(host)
    caller.start("in", **never).close()
    with caller.websocket() as socket:
        socket.send(id=1, op="in", **never)
    await turn.clients[1].take(name, "leased")
    await turn.clients[0].take(name, bytes)


async def restart(turn):
    """The visitor goes in the middle of things, cleanly or not, and comes back."""
    name, here, visitor = turn.name, turn.clients[0], turn.visitor
    await here.out(name, "job")
    with Wire(visitor.socket) as wire:
        wire.call("in", pattern=[name, "job"], host=turn.hosts[0].name, lease=86400, tethered=True)
        wire.start("find", group="/", pattern=[name, ANY], lifetime=86400)
        wire.start("advertise", agent=name, gates=["g"], topic=name, hops=2)
        agent = here.agent(name)
        await agent.participate("g", topic=name, hops=2)
        split = asyncio.create_task(refused(peerd.Disconnected, agent.sync(Offer("g"))))
        answer = asyncio.create_task(here.take(name, "letter", host=visitor.name))
        await asyncio.sleep(0)
        await here.status()
        (visitor.kill if turn.number % 2 else visitor.stop)()
    await gather(split, here.take(name, "job"))
    await agent.leave()
    await here.out(name, "letter", host=visitor.name)
    visitor.start()
    await answer
    # It also leaves the mesh and joins it again.
    visitor.call("rekey")
    wait_for(lambda: not any(visitor.name in host.peers() for host in turn.hosts))
    visitor.call("join", token=await here.invite())
    wait_for(lambda: all(visitor.name in host.peers() for host in turn.hosts))


FEATURES = (
    *(local_tuples, ttls_and_keys, leases, remote_tuples, group_takes, jobs, lookups, large_tuples),
    *(shared_tuples, rendezvous, barriers, pipes, rooms, channels, locks, web, dying_clients),
    *(tasks, files),
)
