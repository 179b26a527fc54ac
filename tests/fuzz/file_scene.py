"""The scene in which hosts send every message about files."""

import base64

from tests.fuzz.mutation import ANY


def _put(stage, client, data):
    reply = stage.call(client, "file.put", name="f", data={"$bytes": base64.b64encode(data).decode()})
    stage.step()
    return reply.get("file")


def files(stage):
    """Files go with an `out`, a lease, its results, a take and a shared tuple. Some go wrong."""
    a, b, c = map(stage.client, "abc")
    ends = stage.machines["a"].device, stage.machines["b"].device
    small, large, result = (
        _put(stage, a, b"small"),
        _put(stage, a, b"large" * 8000),
        _put(stage, c, b"result"),
    )
    stage.network.set_rate(*ends, 200_000)
    stage.step(a.ask("out", tuple=["job", [small, large]], host="b"))
    stage.step(stage.network.reset(*ends), seconds=1.5)
    taking = c.ask("in", pattern=["job", ANY], host="b", lease=3)
    stage.step(seconds=0.5)
    stage.step(c.ask("ack", lease=c.reply(taking).get("lease", "none"), out=[["done", result]]), seconds=0.5)
    library = stage.machines["a"].node.files.library
    quota, library.quota = library.quota, 1
    stage.step(a.ask("in", pattern=["done", ANY], host="b"), seconds=0.3)
    library.quota = quota
    stage.step(a.ask("in", pattern=["done", ANY], host="b"), seconds=0.3)
    stage.step(b.ask("set", tuple=["latest", _put(stage, b, b"shared")]), seconds=0.3)
    stage.step(c.ask("out", tuple=["job", _put(stage, c, b"spread")], group="/"), seconds=0.3)
    stage.step(c.ask("file.get", file={"peerd.file": "0" * 64, "size": 3}))
