"""The metrics and the schema, read by their own ecosystems' tools."""

import json

import pytest
from jsonschema import Draft202012Validator
from prometheus_client.parser import text_string_to_metric_families

from peerd.api.ops import OPS, Kind, Op
from peerd.api.schema import schema
from tests.support.daemons import ANY
from tests.web.callers import Caller

NAMED = {"$any": "float", "$as": "t"}
JOIN = {"gates": ["g"], "topic": "t", "fields": [1, NAMED], "where": "t > 1", "hops": 2}

GOOD = [
    {"op": "status", "id": "one"},
    {
        "op": "out",
        "tuple": [None, 1.5, {"$schema": [{"$bytes": "AAE="}]}],
        "ttl": 1,
        "keep": "memory",
        "key": None,
    },
    {"op": "out", "tuple": [{"$literal": {"$any": 1}}], "max_deliveries": 2.0},
    {"op": "in", "pattern": ["x", [ANY], {"k": NAMED}], "where": "t > 1", "timeout": 0, "lease": 5},
    {"op": "scan", "limit": 0},
    {"op": "find", "group": "", "pattern": [ANY]},
    {"op": "ack", "lease": "l", "out": [["done"]]},
    {"op": "cancel", "request": 1},
    {"op": "advertise", "agent": "a", "timeout": 0, **JOIN},
    {
        "op": "sync",
        "agent": "a",
        "timeout": 0,
        "offers": [{"gate": "g", "fields": [1]}, {"participate": JOIN}],
    },
]
BAD = [
    {},
    {"op": "put"},
    {"op": "status", "verbose": True},
    {"op": "out"},
    {"op": "out", "tuple": None},
    {"op": "out", "tuple": []},
    {"op": "out", "tuple": [[ANY]]},
    {"op": "out", "tuple": [{"$bytes": 1}]},
    {"op": "out", "tuple": [1], "ttl": 0},
    {"op": "out", "tuple": [1], "keep": "ever"},
    {"op": "rd", "pattern": [{"$any": "number"}]},
    {"op": "rd", "pattern": [1], "timeout": -1},
    {"op": "scan", "limit": 1.5},
    {"op": "advertise", "agent": "a", "gates": ["g", "g"]},
    {"op": "sync", "agent": "a", "offers": []},
    {"op": "sync", "agent": "a", "offers": [{"gate": "g", "advertise": JOIN}]},
]


@pytest.fixture(scope="module")
def served(shared):
    return json.loads(Caller(shared.socket).request("GET", "/v1/schema").body)


def test_the_schema_is_valid_and_has_every_op(served):
    Draft202012Validator.check_schema(served)
    for name, op in OPS.items():
        assert set(served["$defs"][name]["properties"]) == {"id", "op", *op.fields}


def test_the_schema_and_the_daemon_agree_on_requests(served, host):
    validator = Draft202012Validator(served)
    with host.connect() as wire:
        for request in GOOD + BAD:
            wire.sock.sendall(wire.encode(request))
            while "ok" not in (reply := wire.read()):
                pass
            accepted = reply.get("error") != "bad_request"
            assert accepted == validator.is_valid(request) == (request in GOOD), (request, reply)


def test_a_new_op_appears_in_the_schema_by_itself(monkeypatch):
    monkeypatch.setitem(OPS, "channel.new", Op("channels.new", {"value": Kind("unheard of")}))
    validator = Draft202012Validator(schema())
    assert validator.is_valid({"op": "channel.new", "value": [1]})
    assert not validator.is_valid({"op": "channel.new"})


def test_prometheus_reads_the_metrics_and_they_follow_the_daemon(daemons):
    name = 'the "attic" \\n'
    daemon = daemons.start(name)
    daemon.call("out", tuple=[1])
    daemon.call("out", tuple=[2], host="away")
    response = Caller(daemon.socket).request("GET", "/metrics")
    assert response.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    families = {family.name: family for family in text_string_to_metric_families(response.body.decode())}
    assert families["peerd_host_info"].samples[0].labels["name"] == name
    assert [families[f"peerd_{it}"].samples[0].value for it in ("tuples", "outbox_tuples", "peers")] == [
        1,
        1,
        0,
    ]
    requests = families["peerd_requests"]
    assert requests.type == "counter"
    assert {sample.labels["op"]: sample.value for sample in requests.samples}["out"] == 2
