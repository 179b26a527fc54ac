"""A program written for the release's blocking client. Its arguments are the sockets of the hosts a and b."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import peerd

pool = ThreadPoolExecutor()


def refusal(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except peerd.PeerdError as error:
        return type(error)
    return None


def tuples(a, b):
    fields = (None, True, -(2**63), 1.0, "grüße", b"\0\xff", [[]], {"$any": 1}, bytes(2**21))
    a.out(*fields)
    assert repr(a.take(*[...] * len(fields))) == repr(fields)
    for key in [os.urandom(8).hex()] * 2:
        a.out("car", {"speed": 92}, ttl=600, keep="memory", key=key)
    assert list(a.scan("car", dict, limit=5)) == [("car", {"speed": 92})]
    fast = ("car", {"speed": peerd.named("s", int)})
    assert refusal(a.read, *fast, where="s > 100", timeout=0.01) is peerd.Timeout
    assert refusal(a.read, *fast, where="s >") is peerd.BadRequest
    assert b.read(*fast, where="s > 80", host="a").host == b.take(*fast, group="/").host == "a"
    with a.pipeline() as pipe:
        pipe.out("reading", 1)
        pipe.read("reading", int)
        pipe.take("reading", int)
    assert pipe.results == [None, ("reading", 1), ("reading", 1)]


def leases(a, b):
    a.out("job", 6, host="b", wait=True, max_deliveries=2)
    a.lease("job", int, seconds=60, host="b", tethered=True).release()
    with a.lease("job", int, seconds=60, group="/") as job:
        assert (job, job.deliveries, job.host, b.status().leases) == (("job", 6), 2, "b", 1)
        job.renew(120)
        job.ack(out=[("done", 36)])
    assert refusal(job.renew, 1) is peerd.LeaseExpired
    assert b.take("done", int) == ("done", 36)
    b.out("bad", max_deliveries=1)
    b.lease("bad", seconds=60).release()
    assert b.take("peerd.dead", list) == ("peerd.dead", ["bad"])


def outbox(a, b):
    a.out("letter", host="away")
    [entry] = a.outbox(host="away")
    assert (entry.tuple, entry.host, entry.in_doubt) == (("letter",), "away", False)
    assert a.reclaim(str, host="away") == ("letter",)
    assert refusal(a.out, "late", host="away", wait=True, timeout=0.01) is peerd.Timeout
    assert a.outbox() == []


def lookups(a, b):
    b.out("door", "open")
    found = a.find("door", str)
    assert [(match, match.host) for match in found] == [(("door", "open"), "b")]
    assert (sorted(found.answered), found.missed) == (["a", "b"], [])
    a.find_and_copy("door", "open", lifetime=60)
    assert a.take("door", str).host == "a"
    with a.find("door", str, lifetime=60, gone=True) as doors:
        assert not next(doors).gone
        b.take("door", str)
        assert next(doors).gone


def mesh(a, b):
    b.chgrp("home/upstairs")
    status, [peer] = b.status(), a.peers()
    assert (status.name, status.group, status.peers, status.protocol) == ("b", "home/upstairs", 1, 1)
    assert (peer.name, peer.id, peer.hops) == ("b", status.id, 1)
    with a.follow_peers() as events:
        event = next(events)
    assert (event.event, event.id) == ("up", status.id)
    assert a.invite() == b.invite()


def rendezvous(a, b):
    sensor, display = a.agent("sensor"), b.agent("display")
    with sensor.notices() as notices:
        advertising = pool.submit(sensor.advertise, "reading", topic="weather", fields=[7])
        join = display.participate("shown", topic="weather", fields=[int])
        assert (join.sid, join.values) == (advertising.result().sid, (7,))
        assert join.peer == {"agent": "sensor", "host": "a"}
        sending = pool.submit(sensor.sync, peerd.Offer("reading", 21.5))
        event = display.sync(peerd.Offer("other"), peerd.Offer("shown", peerd.named("t"), where="t > 20"))
        assert (event.offer, event.gate, event.values, event.parties) == (1, "shown", (21.5,), 2)
        assert sending.result().seq == event.seq
        assert [len(group["members"]) for group in a.groups()] == [2]
        display.disc(join.sid)
        assert [next(notices).event for _ in range(2)] == ["join", "pdisc"]
    assert refusal(display.disc, join.sid) is peerd.NotFound
    sensor.linger(0)
    sensor.leave()


def meetings(a, b):
    assert sorted(pool.map(lambda space: space.barrier("start", parties=2), (a, b))) == [0, 1]
    with b.recv("news", count=2) as news:
        a.send("news", "hello", {"t": 21.5})
        assert list(news) == ["hello", {"t": 21.5}]
    with a.room("quiz", "answer") as host, b.room("quiz", "answer") as guest:
        assert len(host.wait(2)) == len(guest.wait(2)) == 2
        answering = pool.submit(guest.sync, peerd.Offer("answer", 42))
        assert host.sync(peerd.Offer("answer", int)).values == answering.result().values == (42,)


def channels(a, b):
    source, sink = a.create_channel("fifo", capacity=1, name="readings")
    source.write(21.5)
    assert refusal(source.write, 0, timeout=0) is peerd.Timeout
    sink.move("b")
    [channel] = b.channels(name="readings")
    assert (channel.hosts, channel.buffered) == (["a", "b"], 1)
    with b.end(sink) as end:
        assert refusal(sink.take, timeout=0) is peerd.Busy
        assert end.take() == 21.5
    source.destroy()
    source, sink = a.create_channel("sync")
    writing = pool.submit(source.write, None)
    assert b.end(sink).take() is writing.result() is None
    sink.destroy()


for part in (tuples, leases, outbox, lookups, mesh, rendezvous, meetings, channels):
    with peerd.connect(sys.argv[1]) as first, peerd.connect(sys.argv[2]) as second:
        part(first, second)
print(peerd.__file__)
