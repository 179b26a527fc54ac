"""What is fuzzed. Each target takes any bytes, and raises only if peerd misbehaves.

Hypothesis drives them in the test suite, and atheris with `python -m tests.fuzz`.
"""

import contextlib
import copy
import json
from random import Random

import cbor2

from peerd.api.framing import CborFrames, JsonLines
from peerd.data import syntax
from peerd.data.guards import read_guard
from peerd.data.patterns import Pattern
from peerd.errors import PeerdError
from tests.simulation.system import Run
from tests.simulation.world import World

ANY = {"$any": True}
ODD_VALUES = [
    *[None, True, 0, 1, 2, -1, 2**40, 2**63 - 1, 2**64 - 1, 0.5, -1.0, 1e300, float("nan")],
    *["", "out", "take", "\x1b[2J", "0" * 16, "x" * 300, b"", b"\xff", [], [[]], [0], [None] * 6, {}, ANY],
    cbor2.CBORTag(1, 0),
]

REQUESTS = [
    {
        "op": "out",
        "tuple": ["t", 1, {"k": [1.5]}],
        "ttl": 5,
        "keep": "memory",
        "key": "k",
        "max_deliveries": 1,
    },
    {"op": "out", "tuple": ["t", 2, None], "host": "b", "wait": True, "timeout": 1},
    {
        "op": "in",
        "pattern": ["t", {"$any": "int", "$as": "n"}, ANY],
        "where": "n > 0",
        "lease": 1,
        "tethered": True,
    },
    {"op": "in", "pattern": ["t", ANY, ANY], "group": "/", "timeout": 0},
    {"op": "rd", "pattern": ["t", ANY, {"$literal": None}], "host": "b"},
    {"op": "ack", "lease": "0000000000000000.0", "out": [["r"]]},
    {"op": "scan", "pattern": [ANY], "limit": 1},
    {"op": "find", "group": "a/b", "pattern": [ANY], "lifetime": 1, "copy": True},
    {"op": "find", "group": "/", "pattern": ["t", ANY, ANY], "lifetime": 1},
    {"op": "reclaim", "host": "b", "pattern": [ANY], "force": True},
    {"op": "chgrp", "group": "a/b"},
    {"op": "cancel", "request": 1},
    {"op": "peers", "follow": True},
    {"op": "advertise", "agent": "a", "gates": ["g"], "topic": "t", "fields": [1], "hops": 2},
    {"op": "participate", "agent": "p", "gates": ["h"], "topic": "t", "fields": [ANY], "where": "true"},
    {
        "op": "sync",
        "agent": "a",
        "offers": [{"gate": "g", "fields": [1]}, {"advertise": {"gates": []}}],
        "parties": 1,
    },
    {"op": "agent", "agent": "a", "linger": 1},
    {"op": "disc", "agent": "a", "sid": "x"},
    {"op": "groups"},
    {"op": "channel.create", "type": "fifo", "capacity": 2, "name": "c"},
    {"op": "channel.write", "end": f"{'0' * 16}-{'2' * 16}.source", "value": [None], "timeout": 1},
    {"op": "channel.move", "end": f"{'0' * 16}-{'2' * 16}.sink", "host": "b"},
    {"op": "channel.list", "name": "c"},
]


def mutated(value, random):
    """A copy with one part replaced, dropped or repeated."""
    if isinstance(value, list | dict) and value and random.random() < 0.9:
        value = copy.copy(value)
        place = random.choice(list(value) if isinstance(value, dict) else range(len(value)))
        roll = random.random()
        if roll < 0.1:
            del value[place]
        elif roll < 0.2 and isinstance(value, list):
            value.insert(place, value[place])
        else:
            value[place] = mutated(value[place], random)
        return value
    if type(value) is int and random.random() < 0.5:
        return value + random.choice([-1, 1, 100])
    return random.choice(ODD_VALUES)


def _two_hosts():
    world = World(0)
    a, b = world.add("a"), world.add("b")
    a.device.peer(b.device)
    a.start()
    b.start()
    world.network.settle()
    return world


def _still_serves(world):
    world.run(8)
    client = world.connect("a")
    sent = client.ask("out", tuple=["still", "here"], host="b", wait=True)
    world.run(60, lambda: sent.reply)
    assert sent.reply and sent.reply["ok"], sent


class _Screen:
    def __init__(self):
        self.data = b""

    def write(self, data):
        self.data += data
        return len(data)

    def set_reading(self, reading):
        pass

    def close(self):
        self.closed = True


def socket_frames(data):
    """Every frame gets one final reply, in a framing that is still whole."""
    kind = CborFrames if data[:1] in (b"\0", b"\1") else JsonLines
    world, screen = _two_hosts(), _Screen()
    platform = world.machines["a"].node.host._platform
    platform.invite, platform.change_key = lambda: "token", lambda token: None
    session = world.machines["a"].node.connect(kind(), screen)
    session.received(data)
    world.run(0.1)
    session.ended()
    _still_serves(world)
    asked, answers = kind(), kind()
    messages = [answers.decode(frame) for frame in answers.feed(screen.data)]
    assert sum("ok" in message for message in messages) == len(asked.feed(data) + asked.finish())
    assert all(message.get("message", "").isprintable() for message in messages)
    assert screen.closed


def frames_of(requests, as_json):
    if as_json:
        return b"".join(json.dumps(request, default=repr).encode() + b"\n" for request in requests)
    return b"".join(len(body).to_bytes(4) + body for body in map(cbor2.dumps, requests))


def peer_frames(data):
    """Bytes from a member, on a link that works."""
    world = _two_hosts()
    next(iter(world.machines["a"].device.tunnels)).reader.received(data or b"\0")
    world.run(1)
    # The bytes may have begun a frame that swallows the honest ones after it, as no real sender's would.
    world.network.reset(world.machines["a"].device)
    _still_serves(world)


def peer_messages(data):
    """A whole simulated run in which one host garbles some of its messages. Nobody may crash."""
    random = Random(data)
    run = Run(random.getrandbits(32))
    run.seconds = 2
    for machine in run.machines:
        machine.start()
    mesh = run.machines[0].device.mesh
    send = mesh.send
    mesh.send = lambda host, to, message: send(
        host, to, mutated(message, random) if random.random() < 0.1 else message
    )
    run.populate()
    run.world.run(4)


def guards(data):
    values = {"n": 5, "s": "text", "l": [1, [2.5]], "m": {"k": None}, "b": b"\0"}
    with contextlib.suppress(PeerdError):
        assert read_guard(data.decode(errors="surrogateescape"), values).holds(values) in (True, False)


def command_line(data):
    words = data.decode(errors="surrogateescape").split("\0")
    for read in (syntax.read_tuple, lambda words: Pattern(syntax.read_pattern(words))):
        with contextlib.suppress(PeerdError):
            read(words)
    for read in (syntax.read_offer, syntax.read_duration):
        with contextlib.suppress(PeerdError):
            read(words[0])


# Each target, and inputs to start from.
TARGETS = {
    "socket": (
        socket_frames,
        [frames_of([{"id": 1, **request}], as_json) for request in REQUESTS for as_json in (False, True)],
    ),
    "peer-frames": (peer_frames, []),
    "peer-messages": (peer_messages, []),
    "guards": (
        guards,
        [b"1 < n <= 5 and 'k' in m", b"distance(l, [n ** 2, -1])", b"startswith(s[1:], 'e') or b"],
    ),
    "command-line": (
        command_line,
        [b'("temp", ?t:float, [1, {"k": _}])', b"h?x:int[x > 0]", b"a\0_:int\0-1", b"5m"],
    ),
}
