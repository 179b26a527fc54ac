"""Short scripts that between them make hosts send every kind of message. Any reply may be missing."""

import math

from tests.fuzz.file_scene import files
from tests.fuzz.mutation import ANY


def tuples(stage):
    a, b, c = map(stage.client, "abc")
    job = ["job", {"$any": "int", "$as": "n"}]
    stage.step(
        a.ask("out", tuple=["job", 1], host="b", ttl=60, max_deliveries=2),
        a.ask("out", tuple=["job", 2], host="b", keep="memory", wait=True),
        b.ask("out", tuple=["job", 3], keep="connection"),
        c.ask("out", tuple=["job", 4]),
    )
    stage.step(a.ask("rd", pattern=job, where="n > 1", host="b"), c.ask("rd", pattern=job, group="/"))
    lease = stage.call(a, "in", pattern=job, host="b", lease=3, tethered=True).get("lease", "none")
    stage.step(a.ask("renew", lease=lease, seconds=2), a.ask("release", lease=lease))
    lease = stage.call(a, "in", pattern=job, group="/", lease=3).get("lease", "none")
    stage.step(a.ask("ack", lease=lease, out=[["done", 1]]), a.ask("ack", lease=lease))
    stage.step(a.ask("in", pattern=job, group="/"), a.ask("in", pattern=["none"], host="c", timeout=0))
    # These takers leave while their tuples are on the way.
    for lease in (None, 1):
        gone = stage.client("a")
        stage.step(b.ask("out", tuple=["late"], ttl=60))
        stage.step(gone.ask("in", pattern=["late"], host="b", lease=lease), seconds=0.0015)
        stage.step(gone.close())
    stage.step(a.ask("in", pattern=["none"], host="b"), a.stop_sending())
    stage.machines["c"].device.quotas.tuples = 1
    stage.step(b.ask("out", tuple=["x"], host="c"), b.ask("out", tuple=["y"], host="c"))
    stage.machines["c"].device.quotas.tuples = 1000
    stage.step(stage.machines["b"].die(), stage.machines["b"].start(), seconds=2)
    stage.step(c.ask("in", pattern=[ANY], host="b", lease=1), c.ask("in", pattern=["late"], host="b"))
    stage.step(seconds=5.5)


def large_values(stage):
    """Uploads that are used, cut short, dropped and declined."""
    a, b = map(stage.client, "ab")
    ends, quotas = (stage.machines["a"].device, stage.machines["b"].device), stage.machines["b"].device.quotas
    stage.network.set_rate(*ends, 200_000)
    stage.step(a.ask("out", tuple=["big", "v" * 40_000], host="b"))
    stage.step(stage.network.reset(*ends), seconds=1.5)
    stage.step(a.ask("rd", pattern=["big", ANY], host="b", timeout=0.05))
    taking = a.ask("in", pattern=["big", ANY], host="b", lease=3)
    stage.step(seconds=0.5)
    lease = a.reply(taking).get("lease", "none")
    quotas.tuples = 1
    stage.step(a.ask("out", tuple=["big", "w" * 300_000], host="b", ttl=0.5))
    for _ in range(2):
        stage.step(a.ask("ack", lease=lease, out=[["done", "x" * 5000], ["more"]]), seconds=0.2)
    quotas.tuples = 1000
    stage.step(a.ask("ack", lease=lease, out=[["done", "x" * 5000]]), a.ask("release", lease=lease))
    stage.step(b.ask("in", pattern=["done", ANY]))


def lost_answers(stage):
    """A lease and a tuple in memory arrive, and the link is lost before their senders hear of it."""
    a, b = map(stage.client, "ab")
    ends = stage.machines["a"].device, stage.machines["b"].device
    stage.step(a.ask("out", tuple=["t", 1], host="b", keep="memory"))
    stage.step(b.ask("in", pattern=["job"], host="a", lease=20))
    stage.network.block(*reversed(ends))
    stage.network.block(stage.machines["c"].device, ends[0])
    stage.step(a.ask("out", tuple=["job"]), a.ask("out", tuple=["t", 2], host="b", keep="memory"), seconds=4)
    stage.network.heal()
    stage.step(seconds=2)


def lookups(stage):
    a, b, c = map(stage.client, "abc")
    stage.step(b.ask("out", tuple=["t", 1], ttl=2), c.ask("out", tuple=["t", [2]], keep="memory"))
    stage.step(a.ask("find", group="/", pattern=["t", ANY]), c.ask("chgrp", group="x/y"))
    stage.step(a.ask("find", group="x", pattern=["t", ANY], lifetime=1))
    stage.step(a.ask("find", group="/", pattern=["t", ANY], lifetime=60, copy=True))
    stage.step(c.ask("out", tuple=["t", 3]), c.ask("in", pattern=["t", ANY]))
    stage.machines["b"].device.quotas.lookups = 1
    stage.step(c.ask("chgrp", group="z"), c.ask("find", group="/", pattern=[ANY, ANY]), seconds=1)


def held_lookups(stage):
    """A lookup is passed on, results are carried and delivered, and it is stopped."""
    a, b = map(stage.client, "ab")
    machines = stage.machines
    stage.step(machines["c"].die(), b.ask("out", tuple=["t", 1]), a.ask("drop", pattern=["t", 1], host="b"))
    stage.step(a.ask("find", group="/", pattern=["t", ANY], lifetime=60, copy=True))
    stage.step(machines["a"].die(), machines["c"].start(), seconds=1)
    c = stage.client("c")
    stage.step(
        b.ask("out", tuple=["t", 2], ttl=30), c.ask("out", tuple=["t", 3]), c.ask("in", pattern=["t", 3])
    )
    stage.step(machines["a"].start(), seconds=1.5)
    a = stage.client("a")
    for lookup in stage.call(a, "lookups").get("lookups", ()):
        stage.step(a.ask("lookups", stop=lookup["lookup"]))


def jobs(stage):
    """Jobs are spread, fail, die, are listed, retried and cancelled, and one is finished offline."""
    a, b = map(stage.client, "ab")
    job, traits = ["job", ANY], {"group": "/", "reply": True, "max_deliveries": 2}
    stage.step(*[a.ask("out", tuple=["job", n], priority=n - 2, delay=n / 99, **traits) for n in range(6)])
    for how in ({"delay": 0.05, "error": {"status": 1}}, {"dead": True}):
        lease = stage.call(a, "in", pattern=job, group="/", lease=3).get("lease", "none")
        stage.step(a.ask("renew", lease=lease), a.ask("release", lease=lease, **how))
    stage.step(b.ask("jobs", pattern=job, group="/"), b.ask("jobs.retry", group="/"))
    stage.step(b.ask("in", pattern=job, host="c"), a.ask("jobs.cancel", pattern=["job", 0], group="/"))
    lease = stage.call(b, "in", pattern=job, host="c", lease=0.2).get("lease", "none")
    stage.step(stage.machines["c"].die(), seconds=0.3)
    stage.step(b.ask("ack", lease=lease, out=[["done", "x" * 5000]], ttl=60, offline=True))
    stage.step(stage.machines["c"].start(), seconds=1.5)


def _gather(stage, first, others):
    """Returns the sid of the last join."""
    for client, agent in others:
        first.ask("advertise", agent="p", gates=["g"], fields=[1], hops=2, timeout=1)
        reply = stage.call(client, "participate", agent=agent, gates=["h"], fields=[ANY], hops=2, timeout=1)
    return reply.get("sid", "none")


def _meet(stage, first, others, value):
    first.ask("sync", agent="p", offers=[{"gate": "g", "fields": [ANY]}], timeout=3)
    for client, agent in others:
        client.ask("sync", agent=agent, offers=[{"gate": "h", "fields": [value]}], timeout=3)
    stage.step()


def events(stage):
    a, b, c = map(stage.client, "abc")
    others = [(b, "q"), (b, "r"), (c, "s")]
    b.ask("notices", agent="q")
    sid = _gather(stage, a, others)
    _meet(stage, a, others, 1)
    stage.step(b.ask("sync", agent="q", offers=[{"gate": "h"}], timeout=0.05), c.ask("groups"))
    stage.step(c.ask("sync", agent="s", offers=[{"gate": "h"}], timeout=0), seconds=1.5)
    _meet(stage, a, others, "v" * 1100)
    stage.step(c.ask("disc", agent="s", sid=sid))
    stage.step(b.ask("leave", agent="r"), a.close())


def joins(stage):
    """Many calls compete, on one host and across hosts."""
    clients = list(map(stage.client, "abc"))
    for turn in range(2):
        for at, client in enumerate(clients):
            join = {"gates": ["g"], "hops": 2}
            offers = [{"advertise": join}, {"participate": join}, {"gate": "g"}]
            client.ask("sync", agent=f"x{turn}", offers=offers, timeout=0 if at == turn else 0.3)
            client.ask("sync", agent="y", offers=offers[turn:], timeout=0.3)
        stage.step(seconds=0.4)


def recovery(stage):
    """The coordinator loses power when only one member has its commit."""
    a, b, c = map(stage.client, "abc")
    others = [(b, "q"), (c, "s")]
    _gather(stage, a, others)
    a.ask("sync", agent="p", offers=[{"gate": "g", "fields": [ANY]}])
    stage.step(b.ask("sync", agent="q", offers=[{"gate": "h", "fields": [1]}]))
    stage.network.block(stage.machines["a"].device, stage.machines["c"].device)
    stage.step(c.ask("sync", agent="s", offers=[{"gate": "h", "fields": [1]}]))
    stage.machines["a"].die()
    stage.network.reset(stage.machines["c"].device, stage.machines["a"].device)
    stage.network.heal()
    stage.step(seconds=5)
    _meet(stage, a, others, 2)


def _channel(stage, client, **fields):
    return stage.call(client, "channel.create", **fields).get("ends", ["none", "none"])


def fifo(stage):
    a, b, c = map(stage.client, "abc")
    source, sink = _channel(stage, a, type="fifo", capacity=2, name="c")
    stage.step(b.ask("channel.connect", end=sink), c.ask("channel.write", end=source, value=1))
    stage.step(b.ask("channel.move", end=sink, host="c"), c.ask("channel.take", end=sink, timeout=0.05))
    stage.step(*[a.ask("channel.write", end=source, value=[n], timeout=1) for n in range(3)])
    stage.step(b.ask("channel.take", end=sink), b.ask("channel.list"))
    stage.step(b.ask("channel.take", end=sink), seconds=0.0015)
    stage.step(b.close())
    stage.step(c.ask("channel.move", end=source, host="b"), c.ask("channel.write", end=source, value=5))
    stage.step(a.ask("channel.take", end=sink), a.ask("channel.move", end=sink, host="a"))
    stage.step(c.ask("channel.take", end=sink), c.ask("channel.create", type="fifo", name="c"))


def unbuffered(stage):
    a, b, c = map(stage.client, "abc")
    source, sink = _channel(stage, a, type="sync")
    stage.step(b.ask("channel.take", end=sink, timeout=0.05), c.ask("channel.move", end=source, host="b"))
    stage.step(c.ask("channel.write", end=source, value={"k": 1}), b.ask("channel.take", end=sink))
    stage.step(c.ask("channel.write", end=source, value=2), c.ask("channel.destroy", end=sink))


def locks(stage):
    """Split votes, another list, a full disk, a restart, and a holder that is silent for too long."""
    hosts = stage.machines
    for machine in hosts.values():
        machine.die()
        machine.device.link_timeout = 12
    stage.step(*[machine.start() for machine in hosts.values()], seconds=1)
    a, b, c = clients = list(map(stage.client, "abc"))
    pump = {"name": "pump", "among": ["a", "b", "c"]}
    stage.network.jitter = 0.003
    for _ in range(2):
        asked = [client.ask("lock", **pump) for client in clients]
        stage.step()
        stage.step(*[client.ask("cancel", request=id) for client, id in zip(clients, asked, strict=True)])
    first = a.ask("lock", **pump)
    stage.step()
    stage.step(b.ask("lock", **pump), c.ask("lock", name="pump", among=["b"]), a.ask("locks"))
    stage.step(hosts["c"].fill_disk(True), a.ask("cancel", request=first), seconds=1)
    stage.step(hosts["c"].fill_disk(False), hosts["c"].die(), hosts["c"].start(), seconds=1.5)
    stage.step(a.ask("lock", **pump), hosts["b"].freeze(), seconds=9)
    stage.step(hosts["b"].thaw(), a.close(), b.close(), seconds=1.5)


def shared_tuples(stage):
    """A host that returns to a forgotten removal, a large value, a full host, and one that leaves a group."""
    a, b = map(stage.client, "ab")
    machines = stage.machines
    stage.step(a.ask("chgrp", group="x"), b.ask("chgrp", group="x"), b.ask("watch", pattern=["t", ANY, ANY]))
    stage.step(*[a.ask("set", tuple=["t", number, 0]) for number in range(3)])
    stage.step(b.ask("set", tuple=["t", 3, 0], keep="memory", ttl=1), a.ask("set", tuple=["x", 0], group="x"))
    stage.step(a.ask("rd", pattern=["t", 0, ANY], host="b"), machines["c"].die())
    stage.step(a.ask("unset", pattern=["t", 0, ANY]), b.ask("set", tuple=["t", 1, "v" * 40_000]))
    for name in "ab":
        machines[name].node.shared._groups["/"].replica.forget_removals(until=math.inf)
    machines["c"].device.quotas.tuples = 2
    stage.step(a.ask("set", tuple=["t", 4, 0]), machines["c"].start(), seconds=1.5)
    machines["c"].device.quotas.tuples = 1000
    stage.step(a.ask("chgrp", group="y"), seconds=1.5)


def shared_expiry(stage):
    """A wrong date ends two ttls. One is unset, and a host that has timed the other gives it back."""
    a, b = stage.client("a"), stage.machines["b"]
    stage.step(*[a.ask("set", tuple=["t", number, 0], ttl=100) for number in range(2)], seconds=1.5)
    stage.network.partition([b.device])
    b.die()
    b.disk.born -= 1000
    stage.step(b.start())
    stage.step(stage.client("b").ask("unset", pattern=["t", 0, ANY]))
    stage.step(stage.network.heal(), seconds=4)


def shared_lookups(stage):
    """A host outside the group reads one member's replica, and then another's."""
    a, b, c = map(stage.client, "abc")
    stage.step(b.ask("chgrp", group="x"), c.ask("chgrp", group="x"))
    stage.step(b.ask("set", tuple=["t", 1], group="x"), c.ask("set", tuple=["t", 2]))
    stage.step(*(a.ask("find", group="x", pattern=["t", ANY], lifetime=life) for life in (0, 60)))
    stage.step(a.ask("find", group="/", pattern=["t", ANY], lifetime=60, copy=True))
    stage.step(c.ask("set", tuple=["t", 3], group="x"), b.ask("chgrp", group="y"))
    stage.step(stage.machines["c"].die(), seconds=1)


SCENES = [
    tuples,
    large_values,
    lost_answers,
    lookups,
    held_lookups,
    jobs,
    events,
    joins,
    recovery,
    fifo,
    unbuffered,
    locks,
    shared_tuples,
    shared_lookups,
    files,
    shared_expiry,
]
