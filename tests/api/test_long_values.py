"""A value with very many items is never checked or encoded in one turn, whichever way it goes."""

import math
from types import SimpleNamespace

import cbor2
import pytest

from peerd import limits
from peerd.api.framing import CborFrames
from peerd.data import cbor, slicing, values
from peerd.data.patterns import Pattern
from peerd.peer_messages import MessageSet
from peerd.send_queue import SendQueue
from peerd.sync.events import search
from peerd.sync.offers import Fields
from tests.memory.test_sessions import Peer
from tests.space.test_slow_links import ANY, Chain

pytestmark = pytest.mark.slow

MANY = 2 * limits.VALUE_MANY_VALUES
LONG = [*range(MANY), {"k": [True]}]
PATTERN = ["long", ANY]


@pytest.fixture(autouse=True)
def nothing_long_at_once(monkeypatch):
    found = []
    enter, encode, decode, write = values.Reader.enter, cbor.encode, cbor.decode, values.write_value

    def entering(reader, container, depth):
        found.append(("check", 0 if slicing.is_sliced() else len(container)))
        enter(reader, container, depth)

    def noting(name, function, value_of):
        def noted(given, *rest):
            result = function(given, *rest)
            found.append((name, _count(value_of(given, result))))
            return result

        return noted

    monkeypatch.setattr(values.Reader, "enter", entering)
    monkeypatch.setattr(cbor, "encode", noting("encode", encode, lambda given, result: given))
    monkeypatch.setattr(cbor, "decode", noting("decode", decode, lambda given, result: result))
    monkeypatch.setattr(values, "write_value", noting("write", write, lambda given, result: given))
    yield
    assert found and [name for name, count in found if count >= MANY] == []


def _count(value):
    items = value.values() if type(value) is dict else value if type(value) is list else ()
    return len(items) + sum(_count(item) for item in items if type(item) in (list, dict))


@pytest.fixture(params=[1, 2], ids=["protocol 1", "protocol 2"])
def chain(request):
    return Chain(rate=math.inf, protocol=request.param)


def test_a_tuple_that_moves_is_leased_and_dies(chain):
    chain.call("b", "out", tuple=["long", LONG], host="a", max_deliveries=1, wait=True)
    lease = chain.call("b", "in", pattern=["long", LONG], host="a", lease=60)
    assert lease["tuple"] == ["long", LONG]
    chain.call("b", "release", lease=lease["lease"])
    assert chain.call("b", "in", pattern=["peerd.dead", ANY], host="a")["tuple"][1] == ["long", LONG]


def test_the_results_of_an_ack_are_all_there_when_it_is_answered(chain):
    results = [["long", LONG], *(["part", n, LONG[:100]] for n in range(300))]
    for on in "ab":
        chain.call("a", "out", tuple=["job"])
        chain.call(
            on, "ack", lease=chain.call(on, "in", pattern=["job"], host="a", lease=60)["lease"], out=results
        )
        assert chain.call("a", "in", pattern=["part", 299, ANY], timeout=0)
        assert chain.call("a", "in", pattern=PATTERN, timeout=0)["tuple"] == results[0]


def test_later_tuples_stay_behind_a_long_one(chain):
    for value in (LONG, 1, LONG[1:], 2):
        chain.start("b", "out", tuple=["long", value], host="a")
    assert [chain.call("a", "in", pattern=PATTERN)["tuple"][1] for _ in range(4)] == [LONG, 1, LONG[1:], 2]


def test_the_values_of_a_join_and_of_events(chain):
    advert = chain.start("a", "advertise", agent="a", gates=["g"], fields=[LONG, ANY])
    assert chain.call("b", "participate", agent="b", gates=["g"], fields=[ANY, 1])["values"] == [LONG, 1]
    assert chain.finish(advert)["values"] == [LONG, 1]
    for first, second in ((LONG, ANY), (ANY, LONG), (LONG, LONG)):
        waiting = chain.start("a", "sync", agent="a", offers=[{"gate": "g", "fields": [first]}])
        assert chain.call("b", "sync", agent="b", offers=[{"gate": "g", "fields": [second]}])["values"] == [
            LONG
        ]
        assert chain.finish(waiting)["values"] == [LONG]


def test_a_search_does_not_encode_a_long_output_that_was_refused(monkeypatch):
    chain, counts = Chain(rate=math.inf), []
    monkeypatch.setattr(
        search, "form_of", lambda value: counts.append(_count(value)) or values.form_of(value)
    )
    chain.start("a", "advertise", agent="a", gates=["g"])
    chain.call("a", "participate", agent="b", gates=["g"])
    chain.start("a", "sync", agent="a", offers=[{"gate": "g", "fields": [LONG]}])
    taking = chain.ask("a", "sync", agent="b", offers=[{"gate": "g", "fields": [{"$any": "int"}]}], timeout=1)
    assert taking["error"] == "timeout" and 0 < max(counts) < MANY


@pytest.mark.parametrize("kind", ["fifo", "sync"])
def test_a_value_on_a_channel(chain, kind):
    source, sink = chain.call("a", "channel.create", type=kind)["ends"]
    writing = chain.start("b", "channel.write", end=source, value=LONG)
    assert chain.call("b", "channel.take", end=sink)["value"] == LONG
    assert chain.finish(writing)["ok"]


def test_a_link_that_is_lost_while_a_message_is_read_loses_nothing_and_leaves_no_thread():
    chain = Chain(rate=math.inf, protocol=1)
    chain.call("b", "out", tuple=["long", LONG], host="a")
    assert chain.run(5, lambda: slicing._sliced)
    chain.a.device.mesh.reset()
    assert chain.call("a", "in", pattern=PATTERN)["tuple"] == ["long", LONG]
    chain.run(10)
    status = chain.call("a", "status")
    assert (status["tuples"], status["memory"]["links"]) == (0, 0)
    assert not slicing._sliced


@pytest.mark.parametrize(
    "terms",
    [
        {"pattern": ["long", LONG]},
        {"pattern": ["long", {"$any": True, "$as": "v"}], "where": "v[-1] == {'k': [True]} and v == v"},
    ],
    ids=["literal", "guard"],
)
def test_a_long_comparison_runs_in_slices_and_takers_keep_their_turns(monkeypatch, terms):
    chain, matches, at_once = Chain(rate=math.inf), Pattern.matches, []

    def noted(pattern, fields):
        at_once.append(pattern.looks_deep and not slicing.is_sliced())
        return matches(pattern, fields)

    monkeypatch.setattr(Pattern, "matches", noted)
    nearly = [*LONG[:-1], {"k": [1]}]
    chain.call("a", "out", tuple=["long", nearly])
    takers = [chain.start("a", "in", **terms), chain.start("a", "in", **terms, group="/")]
    chain.run(1)
    for _ in range(3):
        chain.call("a", "out", tuple=["long", LONG])
    assert [chain.finish(taker)["tuple"][1][-1]["k"][0] is True for taker in takers] == [True, True]
    scan = chain.start("a", "scan", **terms)
    assert chain.finish(scan)["count"] == 1 and chain.call("b", "in", **terms, host="a", timeout=0)
    assert chain.ask("a", "rd", **terms, timeout=0)["error"] == "timeout"
    assert at_once and not any(at_once)


def test_long_searches_do_not_keep_a_waiting_taker_from_its_long_tuple():
    chain, named = Chain(rate=math.inf), {"$any": True, "$as": "v"}
    for _ in range(6):
        chain.call("a", "out", tuple=["other", LONG], keep="memory")
    chain.call("a", "out", tuple=["long", LONG], keep="memory")
    lease = chain.call("a", "in", pattern=PATTERN, lease=60)["lease"]
    peer = Peer(chain.a, 1 << 40)
    peer.send("in", pattern=["long", named], where="v == v")
    for guard in ("v != v", "not v == v"):
        peer.send("rd", pattern=["other", named], where=guard, timeout=0)
    peer.send("release", lease=lease)
    chain.run(1)
    replies = map(cbor2.loads, CborFrames().feed(peer.heard))
    assert [reply.get("error") for reply in replies] == [None, None, "timeout", "timeout"]


def test_a_queue_for_a_congested_old_host_does_not_encode_a_long_message_to_measure_it():
    sent = []
    streams = SimpleNamespace(
        hosts={"old": SimpleNamespace(protocol=1)},
        congested=lambda host, flow: True,
        send=lambda host, service, message, flow: sent.append(message[0]),
    )
    queue = SendQueue(streams, "space")
    for message in (["short"], ["long", LONG], ["later"]):
        queue.send("old", message)
    queue.drained("old")
    assert sent == ["short", "long"]


@pytest.mark.parametrize("kind", ["fifo", "sync"])
def test_a_channel_passes_the_most_values_that_it_accepts(monkeypatch, kind):
    monkeypatch.setattr(limits, "TUPLE_VALUES", MANY)
    monkeypatch.setattr(limits, "TUPLE_BYTES", limits.MIB)
    chain, most = Chain(rate=math.inf), [0] * (MANY - 6)
    source, sink = chain.call("a", "channel.create", type=kind)["ends"]
    assert chain.ask("a", "channel.write", end=source, value=[*most, 0])["error"] == "too_large"
    chain.start("a", "channel.write", end=source, value=most)
    assert chain.call("a", "channel.take", end=sink, timeout=5)["value"] == most


def test_a_long_message_is_charged_while_it_is_checked(monkeypatch):
    chain, check, charged = Chain(rate=math.inf, protocol=1), MessageSet.check, []

    def noted(declared, message):
        charged.append(chain.a.node.budget.links.used)
        return check(declared, message)

    monkeypatch.setattr(MessageSet, "check", noted)
    chain.call("b", "out", tuple=["long", LONG], host="a", wait=True)
    chain.run(1)
    assert max(charged) > MANY * values.VALUE_BYTES and chain.a.node.budget.links.used == 0


def test_a_rest_pattern_that_waits_for_a_tuple_which_an_earlier_taker_gets():
    chain = Chain(rate=math.inf)
    chain.call("a", "out", tuple=["long", LONG])
    lease = chain.call("a", "in", pattern=PATTERN, lease=60)["lease"]
    peer = Peer(chain.a, 1 << 40)
    peer.send("in", pattern=["long", {"$any": True, "$as": "v"}], where="v == v")
    peer.send("release", lease=lease)
    peer.send("in", pattern=["long", {"$any": "rest"}], timeout=0)
    chain.run(1)
    replies = map(cbor2.loads, CborFrames().feed(peer.heard))
    assert [reply.get("error") for reply in replies] == [None, None, "timeout"]


def test_a_long_tuple_that_is_held_for_another_hosts_long_pattern_goes_to_no_later_taker():
    chain = Chain(rate=math.inf)
    first = chain.start("b", "in", pattern=["long", LONG], group="/")
    chain.run(1)
    second = chain.start("a", "in", pattern=PATTERN)
    chain.run(1)
    chain.call("a", "out", tuple=["long", LONG])
    chain.run(5)
    assert first.reply and not second.reply


@pytest.mark.parametrize(
    "other", [[*LONG[:-1], ANY], [*map(float, LONG[:-1]), LONG[-1]]], ids=["input", "floats"]
)
def test_offers_are_compared_in_slices(monkeypatch, other):
    chain, supplies, at_once = Chain(rate=math.inf), Fields.supplies, []

    def noted(fields, given):
        compares = fields.looks_deep or any(fields.outputs[at] is not given[at] for at in fields.outputs)
        at_once.append(compares and not slicing.is_sliced())
        return supplies(fields, given)

    monkeypatch.setattr(Fields, "supplies", noted)
    advert = chain.start("a", "advertise", agent="a", gates=["g"], fields=[other])
    assert chain.ask("b", "participate", agent="b", gates=["g"], fields=[LONG[1:]], timeout=1)["error"]
    assert chain.call("b", "participate", agent="b", gates=["g"], fields=[LONG])["values"] == [LONG]
    assert chain.finish(advert)["ok"]
    waiting = chain.start("a", "sync", agent="a", offers=[{"gate": "g", "fields": [other]}])
    assert chain.ask("b", "sync", agent="b", offers=[{"gate": "g", "fields": [LONG[1:]]}], timeout=1)["error"]
    assert chain.call("b", "sync", agent="b", offers=[{"gate": "g", "fields": [LONG]}])["values"] == [LONG]
    assert chain.finish(waiting)["ok"] and at_once and not any(at_once)


def test_long_text_is_sent_in_slices_too(monkeypatch):
    chain, text, lengths = Chain(rate=math.inf, protocol=1), "é" * (limits.VALUE_MANY_BYTES + 1), []
    encode = cbor.encode
    monkeypatch.setattr(cbor, "encode", lambda value: lengths.append(len(body := encode(value))) or body)
    chain.call("a", "out", tuple=["long", text], keep="memory")
    assert chain.call("b", "rd", pattern=PATTERN, host="a")["tuple"] == ["long", text]
    assert max(lengths) < limits.MIB
