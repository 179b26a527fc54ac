"""Clients that send anything. An input is the bytes of one connection, or choices that make them."""

import hashlib
import json

import cbor2

from peerd.api.framing import CborFrames, JsonLines
from peerd.api.ops import OPS
from tests.fuzz.mutation import ANY, Choices, mutated, nested
from tests.fuzz.stage import Screen, Stage

# In a request, these stand for what the daemon gave out before the connection began.
LEASE, SID, SOURCE, SINK = "<lease>", "<sid>", "<source>", "<sink>"
# The first byte of an input that is choices. No connection starts with it.
CHOOSE = b"\3"

_EMPTY = hashlib.sha256().hexdigest()
_NUMBER = {"$any": "int", "$as": "n"}
_JOIN = {"gates": ["g"], "topic": "t", "fields": [1], "where": "true", "hops": 2}
# A value for each field of the table of ops, by its name, or else by its kind. So a new op is covered too.
_BY_NAME = {
    "agent": ["p", "q", "r"],
    "host": ["b", "b", "a", "away"],
    "lease": [LEASE, 1],
    "sid": [SID],
    "key": ["k"],
    "topic": ["t"],
    "token": ["1234-5678-9012", "text"],
}
_BY_KIND = {
    "tuple": [["t", 1, {"k": [1.5]}], ["t", 2, None]],
    "tuples": [[["r"]]],
    "pattern": [["t", _NUMBER, ANY], ["t", _NUMBER, {"$literal": None}]],
    "fields": [[1], [_NUMBER]],
    "value": [[None]],
    "guard": ["n > 0", "true"],
    "offers": [[{"gate": "g", "fields": [1]}], [{"gate": "g", "fields": [ANY]}, {"advertise": _JOIN}]],
    "id": [0, 1, 2],
    "text": ["text"],
    "name": ["c"],
    "names": [["b"], []],
    "role": ["guest", "admin"],
    "leases": [[], [LEASE]],
    "gates": [["g"]],
    "hosts": [["a", "b"], ["b"], ["a", "b", "away"]],
    "group": ["/", "a/b"],
    "flag": [True, False],
    "count": [2],
    "positive count": [2, 1],
    "seconds": [1, 0, 0.01],
    "positive seconds": [1, 0.01],
    "keep": ["memory", "disk", "connection"],
    "shared keep": ["memory", "disk"],
    "integer": [1, -1, 0],
    "reply": [True, False, "0" * 16],
    "job state": ["dead", "waiting"],
    "bytes": [b"", b"data"],
    "sha256": [_EMPTY],
    "file": [{"peerd.file": _EMPTY, "size": 0}, {"peerd.file": _EMPTY, "size": 5}],
    "end": [SOURCE, SINK],
    "channel type": ["fifo", "sync", "lossy"],
}
# JSON can say these, and CBOR cannot, or not so that it is decoded.
_ONLY_JSON = ["\ud800", {"\udc00": 1}, nested(400), nested(800)]


def _values(name, kind):
    named = [value for value in _BY_NAME.get(name, ()) if (type(value) is str) != ("seconds" in kind.name)]
    return named or _BY_KIND.get(kind.name, [1, "text", [1]])


def request(name, random):
    op = OPS[name]
    chosen = [field for field in op.fields if field in op.required or random.random() < 0.3]
    return {"op": name} | {field: random.choice(_values(field, op.fields[field])) for field in chosen}


def frames_of(requests, as_json):
    if as_json:
        lines = (json.dumps(request, default=repr, skipkeys=True) for request in requests)
        return b"".join(line.encode() + b"\n" for line in lines)
    return b"".join(len(body).to_bytes(4) + body for body in map(cbor2.dumps, requests))


def _prepare(stage):
    """Gives the requests something to work on. Returns the texts that stand for it."""
    a, b = stage.client("a"), stage.client("b")
    for client in (a, b):
        client.ask("out", tuple=["t", 1, None])
        client.ask("out", tuple=["t", 2, None])
    leased = a.ask("in", pattern=["t", 1, None], host="b", lease=5)
    created = a.ask("channel.create", type="fifo", capacity=1)
    a.ask("advertise", agent="p", gates=["g"])
    sid = stage.call(b, "participate", agent="p", gates=["g"])["sid"]
    b.ask("sync", agent="p", offers=[{"gate": "g", "fields": [ANY]}, {"participate": _JOIN}])
    source, sink = a.reply(created)["ends"]
    return {LEASE: a.reply(leased)["lease"], SID: sid, SOURCE: source, SINK: sink}


def filled(request, texts):
    return {key: texts.get(value, value) if type(value) is str else value for key, value in request.items()}


def _chosen_frames(random, texts):
    as_json = random.random() < 0.5
    requests = []
    for id in range(random.randrange(1, 32)):
        made = {"id": id, **filled(request(random.choice(list(OPS)), random), texts)}
        roll = random.random()
        if roll < 0.1 and as_json:
            made = mutated(made, random, odd=_ONLY_JSON)
        elif roll < 0.4:
            made = mutated(made, random, requests[-3:] if not as_json else ())
        requests.append(made)
    # The first byte picks the framing.
    return frames_of([{"op": "groups"}, *requests], as_json)


def _stage():
    stage = Stage("ab")
    return stage, _prepare(stage)


def socket_frames(data):
    """Every frame gets one final reply, in a framing that is still whole."""
    stage, texts = _stage()
    if data.startswith(CHOOSE):
        data = _chosen_frames(Choices(data[1:]), texts)
    kind, screen = CborFrames if data[:1] in (b"\0", b"\1") else JsonLines, Screen()
    session = stage.machines["a"].node.connect(kind(), screen)
    session.received(data)
    stage.step()
    session.ended()
    stage.world.run(60, lambda: screen.closed)
    asked, answers = kind(), kind()
    messages = [answers.decode(frame) for frame in answers.feed(screen.data)]
    assert sum("ok" in message for message in messages) == len(asked.feed(data) + asked.finish())
    assert all(message.get("message", "").isprintable() for message in messages)
    assert screen.closed
    stage.demand_service()


def corpus():
    texts, examples = _stage()[1], []
    for number, name in enumerate(OPS):
        made = {"id": 1, **filled(request(name, Choices(bytes([number]))), texts)}
        examples += [frames_of([made], False), frames_of([made], True), CHOOSE + bytes([number]) * 8]
    return examples
