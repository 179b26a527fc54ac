"""The ops, replies, routes and metrics of a running daemon, found by asking it."""

import http.client
import json
import re
import socket

from prometheus_client.parser import text_string_to_metric_families

from tests.support.daemons import ANY, PATIENCE_SECONDS

PAGES = ("/", "/kit.js", "/client/index.js", "/plugins.json", "/plugins/routes/", "/plugins/video/")
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def _http(daemon, method, path, body=None, headers=None):
    connection = http.client.HTTPConnection("localhost")
    with socket.socket(socket.AF_UNIX) as connection.sock:
        connection.sock.settimeout(PATIENCE_SECONDS)
        connection.sock.connect(str(daemon.socket))
        connection.request(method, path, body, headers or {})
        with connection.getresponse() as response:
            return response.status, response.read().decode()


def _ops(daemon):
    schema = json.loads(_http(daemon, "GET", "/v1/schema")[1])
    for op in schema["properties"]["op"]["enum"]:
        yield f"op {op}"
        shape = schema["$defs"][op]
        yield from (f"op {op}: requires {field}" for field in shape["required"])
        for field in shape["properties"].keys() - {"id", "op"}:
            yield f"op {op}: takes {field}"
            for form in shape["properties"][field].get("anyOf", [shape["properties"][field]]):
                yield from (f"op {op}: {field} may be {choice}" for choice in form.get("enum", ()))
        # The unknown field keeps the op from running. An unknown op would give 404.
        if _http(daemon, "POST", f"/v1/{op}", '{"no such field": 1}')[0] == 400:
            yield f"http POST /v1/{op}"


def _routes(daemon):
    for path in (*PAGES, "/metrics", "/v1/schema"):
        if _http(daemon, "GET", path)[0] == 200:
            yield f"http GET {path}"
    if _http(daemon, "GET", "/v1/ws", headers=UPGRADE)[0] == 101:
        yield "http GET /v1/ws"
    for names in re.findall(
        r"^export \{(.*?)\}", _http(daemon, "GET", "/kit.js")[1], re.MULTILINE | re.DOTALL
    ):
        yield from (f"http GET /kit.js: exports {name}" for name in re.findall(r"\w+", names))


def _metrics(daemon):
    for family in text_string_to_metric_families(_http(daemon, "GET", "/metrics")[1]):
        for sample in family.samples:
            yield f"metric {sample.name}: is a {family.type}"
            for label, value in sample.labels.items():
                yield f"metric {sample.name}: has {label}" + (
                    "" if family.name.endswith("info") else f"={value}"
                )


def _paths(value, path=""):
    """Such as `leases[].tuple`, for each field at any depth."""
    if type(value) is dict:
        for key, inner in value.items():
            yield (longer := f"{path}.{key}".removeprefix("."))
            yield from _paths(inner, longer)
    elif type(value) is list:
        for inner in value:
            yield from _paths(inner, f"{path}[]")


def _conversation(wire):
    """Each op that answers with fields, and its answer. Those of `inspect` are not promised."""

    def call(op, **fields):
        return op, wire.call(op, **fields)

    wire.call("out", tuple=["job"], ttl=600, keep="memory", max_deliveries=5)
    yield call("rd", pattern=["job"])
    yield call("scan")
    yield call("find", group="/", pattern=["job"])
    yield (leased := call("in", pattern=["job"], lease=60))
    yield call("leases")
    wire.call("release", lease=leased[1]["lease"])
    yield call("in", pattern=["job"])
    yield "in", wire.ask("in", pattern=["job"], timeout=0)
    wire.call("out", tuple=["letter"], host="away")
    yield call("outbox")
    yield call("reclaim", host="away", pattern=["letter"])
    yield from map(call, ("status", "peers", "invite"))

    yield call("agent", agent="x", linger=1)
    notices = wire.start("notices", agent="x")
    advertising = wire.start("advertise", agent="x", gates=["g"])
    yield call("participate", agent="y", gates=["g"])
    yield "advertise", wire.finish(advertising)
    yield "notices", wire.next(notices)
    wire.start("sync", agent="x", offers=[{"gate": "g", "fields": [1]}])
    yield call("groups")
    yield call("sync", agent="y", offers=[{"gate": "g", "fields": [ANY]}])

    yield (created := call("channel.create", type="fifo", name="pipe", capacity=1))
    source, sink = created[1]["ends"]
    wire.call("channel.write", end=source, value=1)
    yield call("channel.list")
    yield call("channel.take", end=sink)


def lines(daemon):
    yield from _ops(daemon)
    yield from _routes(daemon)
    yield from _metrics(daemon)
    for op, reply in _conversation(daemon.connect()):
        yield from (f"op {op}: replies {path}" for path in _paths(reply) if path not in ("id", "ok"))
