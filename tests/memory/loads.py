"""Shapes of tuple and behaviours of clients that press on a real daemon's memory."""

import contextlib
import itertools
import json
import select
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from peerd.limits import KIB, MIB
from tests.support.daemons import ANY, wait_for
from tests.web.callers import Caller, WebSocket

# Each gives the fields of an `out` from a number.
SHAPES = {
    "three scalars": lambda n: {"tuple": ["temp", n, n + 0.5]},
    "maps of 8 keys": lambda n: {"tuple": ["row", {f"key{k}": n + k / 8 for k in range(8)}]},
    "with ttl and key": lambda n: {"tuple": ["temp", n], "ttl": 600, "key": f"key-{n}"},
    "lists of 32 floats": lambda n: {"tuple": ["vector", [n + k / 32 for k in range(32)]]},
    "values in pairs": lambda n: {"tuple": [2**62 + n // 2] * 32},
    "empty lists and maps": lambda n: {"tuple": [n, [[[], {}]] * 200]},
    "wide text": lambda n: {"tuple": [f"😀{n:02000}"]},
    "for an absent host": lambda n: {"tuple": ["temp", n], "host": "away"},
    "100 kB of bytes": lambda n: {"tuple": ["blob", n, bytes(100_000)]},
    "15 MiB of bytes": lambda n: {"tuple": ["blob", n, bytes(15 * MIB)]},
}


def resident(daemon, field="VmRSS"):
    """`VmHWM` is the peak."""
    lines = Path(f"/proc/{daemon.process.pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) * KIB for line in lines if line.startswith(field))


def bound(idle, max_bytes):
    return idle + 1.25 * max_bytes + 64 * MIB


def pipelined(wire, op, requests):
    """The replies to requests that are sent in batches."""
    requests = iter(requests)
    while True:
        batch = []
        size = 0
        for fields in requests:
            batch.append(wire.encode({"op": op, **fields}))
            size += len(batch[-1])
            if len(batch) == 200 or size > MIB:
                break
        if not batch:
            return
        wire.sock.sendall(b"".join(batch))
        yield from [wire.read() for _ in batch]


def fill(daemon, shape):
    """Puts tuples out until one is refused. Returns the message."""
    with daemon.connect("cbor") as wire:
        replies = pipelined(wire, "out", map(SHAPES[shape], itertools.count()))
        refusal = next(reply for reply in replies if not reply["ok"])
    assert refusal["error"] == "full", refusal
    return refusal["message"]


def fill_thin_and_refill(daemon):
    """The few small tuples that stay keep the pages of those that went."""

    def shape(n):
        return {"tuple": [n % 16 > 0, [f"{n + k:0400}" for k in range(2)], [[f"{n:0400}"] * 8]]}

    with daemon.connect("cbor") as wire:
        replies = pipelined(wire, "out", map(shape, itertools.count()))
        count = sum(1 for _ in itertools.takewhile(lambda reply: reply["ok"], replies))
        takes = [{"pattern": [True, ANY, ANY], "timeout": 0}] * (count * 15 // 16)
        for take in range(0, len(takes), 20):
            assert all(reply["ok"] for reply in pipelined(wire, "in", takes[take : take + 20]))
    fill(daemon, "100 kB of bytes")


def readers_of_one_tuple(daemon, count=16, size=16 * MIB - 64):
    """All ask before any reads."""
    data = bytes(size)
    with contextlib.ExitStack() as stack:
        wires = [stack.enter_context(daemon.connect("json" if n % 4 == 3 else "cbor")) for n in range(count)]
        wires[0].call("out", tuple=["shared", data])
        ids = [wire.send("rd", pattern=["shared", ANY]) for wire in wires]
        wait_for(lambda: daemon.call("inspect")["requests"].get("rd") == count)
        for wire, id in zip(wires, ids, strict=True):
            found = wire.finish(id)["tuple"][1]
            assert found == data if wire.framing == "cbor" else len(found["$bytes"]) >= size * 4 // 3


def open_request(daemon, way, size):
    """A connection, and the bytes of an `out` of so much text."""
    request = {"op": "out", "tuple": ["large", "x" * size]}
    if way in ("cbor", "json"):
        wire = daemon.connect(way)
        return wire, wire.encode(request)
    body = json.dumps(request).encode()
    if way == "websocket":
        return Caller(daemon.socket).websocket(), WebSocket.frame(1, body)
    head = b"POST /v1/out HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(body)
    # The first request loads aiohttp.
    Caller(daemon.socket).post("status")
    return daemon.connect(), head + body


def one_out(daemon, way):
    client, data = open_request(daemon, way, 15 * MIB)
    client.sock.sendall(data)
    assert client.sock.recv(1)


def largest_json(daemon):
    with daemon.connect("json") as wire:
        for field in ({"$bytes": "AAAA" * (5 * MIB)}, "😀" + "x" * (15 * MIB)):
            if wire.ask("out", tuple=[field])["ok"]:
                assert wire.call("in", pattern=[ANY])["tuple"] == [field]


def half_sent(daemon, way, count=20, size=15 * MIB):
    """Returns the connections, once each has sent all but the last bytes, or is no longer read."""
    unsent = {}
    for _ in range(count):
        client, data = open_request(daemon, way, size)
        client.sock.setblocking(False)
        unsent[client.sock] = client, memoryview(data)[:-10]
    clients = [client for client, _ in unsent.values()]
    while unsent and (ready := select.select([], list(unsent), [], 0.5)[1]):
        for sock in ready:
            client, data = unsent.pop(sock)
            with contextlib.suppress(ConnectionError):
                if rest := data[sock.send(data) :]:
                    unsent[sock] = client, rest
    for client in clients:
        client.sock.settimeout(60)
    return clients


def die_while_sending(daemon, way, count=20, size=15 * MIB):
    for client in half_sent(daemon, way, count, size):
        client.close()
    wait_for(lambda: daemon.call("inspect")["clients"]["connections"] == 1)


def writers_at_once(daemon, count=20, size=15 * MIB):
    """Each puts a large tuple out and, unless the space is full, takes one."""

    def write(_):
        with daemon.connect("cbor") as wire:
            wire.sock.settimeout(120)
            reply = wire.ask("out", tuple=["large", bytes(size)])
            if reply["ok"]:
                assert len(wire.call("in", pattern=["large", ANY])["tuple"][1]) == size
            return reply.get("error")

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(write, range(count)))


def short_frames_of_many_values(daemon, count=8):
    """A megabyte each, which decodes to over a hundred."""
    wires = [daemon.connect("cbor") for _ in range(count)]
    data = wires[0].encode({"op": "out", "tuple": [[{}] * 1_000_000], "keep": "memory"})
    with ThreadPoolExecutor(count) as pool:
        list(pool.map(lambda wire: wire.sock.sendall(data), wires))
    return [wire.read().get("error") for wire in wires]


def scans_that_nobody_reads(daemon, count):
    fill(daemon, "wide text")
    for _ in range(count):
        daemon.connect().send("scan")
    wait_for(lambda: daemon.call("inspect")["requests"].get("scan") == count)
    held = None
    while held != (held := resident(daemon)):
        for _ in range(200):
            daemon.status()


def waiters_until_refused(daemon):
    with daemon.connect("cbor") as wire:
        for start in itertools.count(0, 100):
            for n in range(start, start + 100):
                wire.send("in", pattern=[n, [{"$any": "int", "$as": "x"}] * 50], where="x > 1")
            wire.send("status")
            if not (reply := wire.read())["ok"]:
                break
    return reply
