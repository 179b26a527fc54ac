"""The socket's framings, and what bad input gets, on a real daemon."""

import socket
import stat

import cbor2
import pytest

from peerd import limits
from tests.support.daemons import ANY, Daemons, wait_for


@pytest.fixture(scope="module")
def shared():
    with Daemons() as daemons:
        yield daemons.start("a")


def _frame(body):
    return len(body).to_bytes(4) + body


def _out(field):
    return _frame(b"\xa3\x62id\x07\x62op\x63out\x65tuple\x81" + field)


JSON_FAULTS = [
    (b'{"id": 7, "op": "out", "tuple": [1', "bad_request", "malformed JSON"),
    (b'{"id": 7, "op": "out", "tuple": [NaN]}', "bad_request", "NaN"),
    (b'{"id": 7, "op": "out", "tuple": [1e999]}', "bad_request", "Infinity"),
    (b'{"id": 7, "op": "out", "tuple": [9223372036854775808]}', "bad_request", "64"),
    (b'{"id": 7, "op": "out", "tuple": [%s]}' % (b"9" * 9000), "bad_request", "64"),
    (b'{"id": 7, "op": "out", "tuple": ["\\ud800"]}', "bad_request", "surrogate"),
    (b'{"id": 7, "op": "out", "tuple": ["\xff"]}', "bad_request", "UTF-8"),
    (b'{"id": 7, "op": "out", "tuple": [{"a": 1, "a": 2}]}', "bad_request", "twice"),
    (b'{"id": 7, "op": "out", "tuple": [{"$bytes": "!"}]}', "bad_request", "base64"),
    (b'{"id": 7, "op": "out", "tuple": [{"$any": true}]}', "bad_request", "wildcard"),
    (b'{"id": 7, "op": "out", "tuple": []}', "bad_request", "empty"),
    (b'{"id": 7, "op": "out"}', "bad_request", "'tuple'"),
    (b'{"id": 7, "op": "out", "tuple": [1], "tll": 5}', "bad_request", "'tll'"),
    (b'{"id": 7, "op": "out", "tuple": [1], "\\ud800\\u001b": 5}', "bad_request", "unknown field"),
    (b'{"id": 7, "op": "out", "tuple": [1], "ttl": -1}', "bad_request", "ttl"),
    (b'{"id": 7, "op": "out", "tuple": [1], "ttl": true}', "bad_request", "ttl"),
    (b'{"id": 7, "op": "out", "tuple": [1], "keep": "ever"}', "bad_request", "memory"),
    (b'{"id": 7, "op": "out", "tuple": [1], "host": "\\u001b[2J"}', "bad_request", "control"),
    (b'{"id": 7, "op": "in", "pattern": [1], "timeout": NaN}', "bad_request", "timeout"),
    (b'{"id": 7, "op": "in", "pattern": [1], "where": "x >"}', "bad_request", "syntax"),
    (b'{"id": 7, "op": "in", "pattern": [1], "where": "x > 1"}', "bad_request", "unknown name"),
    (b'{"id": 7, "op": "in", "pattern": [1], "host": "a", "group": "b"}', "bad_request", "not both"),
    (b'{"id": 7, "op": "join", "token": "nonsense"}', "bad_request", "token"),
    (b'{"id": 7, "op": "take"}', "bad_request", "unknown op 'take'"),
    (b'{"id": 7, "op": "out", "tuple": %s1%s}' % (b"[" * 65, b"]" * 65), "too_large", "nested"),
    (b'{"id": 7, "op": "out", "tuple": %s}' % (b"[" * 100_000), "too_large", "nested"),
]
CBOR_FAULTS = [
    (_out(b"\xc1\x00"), "bad_request", "tag 1"),
    (_out(b"\xd8\x23\x62(*"), "bad_request", "tag 35"),
    (_out(b"\xd8\x1c\x81\xd8\x1d\x00"), "bad_request", "tag 28"),
    (_out(b"\xf9\x7e\x00"), "bad_request", "NaN"),
    (_out(b"\xf7"), "bad_request", "not a value"),
    (_out(b"\xa1\x01\x02"), "bad_request", "keys must be text"),
    (_out(b"\xa2\x61a\x01\x61a\x02"), "bad_request", "malformed CBOR"),
    (_out(b"\x01\x01"), "bad_request", "follow"),
    (_out(b"\x5b" + b"\x7f" * 8), "bad_request", "malformed CBOR"),
    (_out(b"\x9b" + b"\x7f" * 8), "bad_request", "malformed CBOR"),
    (_out(b"\x61\xff"), "bad_request", "malformed CBOR"),
    (_out(b"\x81" * 100_000 + b"\x00"), "too_large", "nested"),
]
FAULTS = [("json", line + b"\n", *rest) for line, *rest in JSON_FAULTS] + [
    ("cbor", *fault) for fault in CBOR_FAULTS
]


@pytest.mark.parametrize(("framing", "data", "code", "cause"), FAULTS, ids=range(len(FAULTS)))
def test_bad_input_gets_its_cause_and_the_connection_goes_on(shared, framing, data, code, cause):
    with shared.connect(framing) as wire:
        before = wire.call("status")["tuples"]
        wire.sock.sendall(data)
        reply = wire.read()
        assert (reply["id"], reply["ok"], reply["error"]) == (7, False, code)
        assert cause in reply["message"] and reply["message"].isprintable()
        assert wire.call("status")["tuples"] == before


@pytest.mark.parametrize(
    "data", [b"[1]", b"}", b'{"id": [1], "op": "status"}', b'{"id": true, "op": "status"}']
)
def test_a_request_with_no_usable_id_is_answered_with_null(shared, data):
    with shared.connect() as wire:
        wire.call("status")
        wire.sock.sendall(data + b"\n")
        reply = wire.read()
        assert (reply["id"], reply["error"]) == (None, "bad_request")


def test_a_first_byte_of_no_framing_is_explained_and_ends_the_connection(shared):
    with shared.connect() as wire:
        wire.sock.sendall(b"*1\r\n")
        assert "JSON lines" in wire.read()["message"]


def test_json_may_follow_a_byte_order_mark_and_white_space_and_lack_its_last_newline(shared):
    with shared.connect() as wire:
        wire.sock.sendall(b'\xef\xbb\xbf \r\n\n{"id": "x", "op": "status"}\r\n\r\n{"op": "status"}')
        wire.sock.shutdown(socket.SHUT_WR)
        first, second = wire.read(), wire.read()
        assert (first["id"], first["host_id"], second["id"]) == ("x", shared.id, shared.id)
        assert wire.read() is None


@pytest.mark.parametrize("framing", ["json", "cbor"])
def test_a_frame_past_the_limit_is_refused_before_it_ends_and_then_skipped(shared, framing):
    size = limits.FRAME_BYTES + 5 * limits.MIB
    start = (
        b'{"id": 7, "op": "out", "tuple": ["' if framing == "json" else size.to_bytes(4) + b"\xa1\x62id\x07"
    )
    with shared.connect(framing) as wire:
        wire.call("status")
        data = start.ljust(size + 4, b"x") + (b"\n" if framing == "json" else b"")
        wire.sock.sendall(data[: -limits.MIB])
        reply = wire.read()
        assert (reply["id"], reply["error"]) == (7, "too_large")
        wire.sock.sendall(data[-limits.MIB :])
        assert wire.call("status")["name"] == "a"


def test_a_large_and_deep_tuple_written_in_one_framing_is_read_in_the_other(shared):
    deep = {"$literal": {"$any": 1}}
    for _ in range(limits.VALUE_DEPTH_LEVELS - 2):
        deep = [deep]
    text = "é" * (4 * limits.MIB)
    with shared.connect("json") as lines, shared.connect("cbor") as frames:
        lines.call("out", tuple=["large", text, {"$bytes": "AAE="}, deep], keep="memory")
        assert frames.call("in", pattern=["large", ANY, b"\0\1", deep])["tuple"] == [
            "large",
            text,
            b"\0\1",
            deep,
        ]


def test_a_blocked_request_holds_up_nothing_and_keeps_its_id(shared):
    with shared.connect() as wire:
        blocked = wire.send("in", pattern=["unblock"])
        wire.sock.sendall(wire.encode({"id": blocked, "op": "status"}))
        assert "still open" in wire.read()["message"]
        wire.call("out", tuple=["unblock"])
        assert wire.finish(blocked)["tuple"] == ["unblock"]


def test_what_a_client_sent_before_it_vanished_is_carried_out(daemon):
    daemon.freeze()
    with daemon.connect("cbor") as wire:
        wire.sock.sendall(b"".join(_frame(cbor2.dumps({"op": "out", "tuple": [n]})) for n in range(7000)))
    daemon.thaw()
    wait_for(lambda: daemon.status()["tuples"] == 7000)


def test_a_client_that_stops_reading_slows_nobody_and_gets_every_reply_in_the_end(daemon):
    daemon.call("out", tuple=["x" * 100_000])
    wire = daemon.connect("cbor")
    wire.sock.sendall(b"".join(wire.encode({"id": n, "op": "rd", "pattern": [ANY]}) for n in range(1000)))
    wait_for(lambda: daemon.call("inspect")["requests"].get("rd", 0) > 40)
    assert daemon.call("inspect")["requests"]["rd"] < 100
    assert [wire.read()["id"] for _ in range(1000)] == list(range(1000))


def test_only_the_owner_may_use_the_socket(shared):
    assert stat.S_IMODE(shared.socket.stat().st_mode) == 0o600


def test_peers_can_be_followed(daemons):
    a, b = daemons.chain("a", "b")
    wire = a.connect()
    following = wire.start("peers", follow=True)
    b.stop()
    events = [wire.next(following) for _ in range(2)]
    assert [(event["event"], event["name"], event["host_id"]) for event in events] == [
        ("up", "b", b.id),
        ("down", "b", b.id),
    ]
