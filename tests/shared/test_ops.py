"""`set`, `unset` and `watch`, and what the other ops make of a replica."""

from unittest.mock import Mock

import pytest

from peerd import limits
from peerd.data import cbor
from peerd.errors import BadRequest
from peerd.space.local.index import TupleIndex
from peerd.space.shared.messages import MESSAGES
from peerd.space.shared.replica import Replica
from peerd.work import Work
from tests.shared.stage import ANY, Stage, events


@pytest.fixture
def stage():
    return Stage()


def test_a_value_replaces_the_one_of_its_name_on_every_host(stage):
    for degrees in (20, 21, 22):
        stage.set("a", "temp", "kitchen", degrees)
    stage.set("b", "temp", "hall", 18)
    stage.shows("ab", ["temp", "kitchen", 22], ["temp", "hall", 18])
    assert stage.unset("b", "temp", ANY, {"$any": True, "$as": "t"}, where="t > 20") == 1
    stage.shows("ab", ["temp", "hall", 18])
    assert [stage.ask("a", "status")[key] for key in ("tuples", "shared")] == [1, 1]


def test_a_watcher_that_keeps_up_on_another_host_gets_every_value_in_a_message_each(stage):
    watch = stage.watch("b", "t", ANY)
    stage.set_many("a", [["t", number] for number in range(40)])
    stage.run(1)
    assert events(watch)[1:] == [("set", "t", number) for number in range(40)]
    assert stage.sent("messages") == 40


def test_the_first_set_of_a_burst_leaves_before_it_is_stored_and_the_rest_together(stage, monkeypatch):
    stage.run(2)
    mesh, sent, put = stage.device("a").mesh, [], Replica.put_next
    monkeypatch.setattr(
        Replica, "put_next", lambda *it: sent.append(mesh.counters()["bytes_out"]) or put(*it)
    )
    before = mesh.counters()["bytes_out"]
    for number in range(3):
        stage.machines["a"].node.shared.set(Mock(), ["t", number], keep="memory")
    assert before < sent[0] == sent[1] == sent[2]
    stage.shows("ab", ["t", 2])


def test_names_are_equal_when_their_values_are(stage):
    for name in (1, 1.0, True, {"x": [2], "y": 0}, {"y": -0.0, "x": [2.0]}, "1", b"1"):
        stage.set("a", name, "value")
    assert len(stage.tuples("a")) == 5


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"tuple": ["alone"]}, "bad_request"),
        ({"tuple": ["t", ANY]}, "bad_request"),
        ({"tuple": ["t", 1], "keep": "connection"}, "bad_request"),
        ({"tuple": ["t", 1], "group": "elsewhere"}, "bad_request"),
        ({"tuple": [bytes(100_000), 1]}, "too_large"),
    ],
)
def test_a_bad_set_is_refused_and_changes_nothing(stage, fields, error):
    stage.set("a", "t", 0)
    assert stage.ask("a", "set", **fields)["error"] == error
    stage.shows("ab", ["t", 0])


@pytest.mark.parametrize("where", [{}, {"host": "b"}, {"group": "/"}])
def test_rd_sees_a_replica_and_says_so_and_nothing_takes_it(stage, where):
    reading = stage.start("a", "rd", pattern=["t", ANY], **where)
    taking = stage.start("a", "in", pattern=["t", ANY], **where)
    stage.run(1)
    stage.set("b", "t", 1)
    assert (stage.finish(reading)["tuple"], reading.reply["shared"]) == (["t", 1], True)
    for lease in ({}, {"lease": 5}):
        assert stage.ask("a", "in", pattern=["t", ANY], timeout=0, **where, **lease)["error"] == "timeout"
    assert stage.ask("a", "drop", pattern=["t", ANY])["count"] == 0
    stage.ask("b" if where else "a", "out", tuple=["t", 2])
    assert stage.finish(taking)["tuple"] == ["t", 2] and "shared" not in taking.reply
    stage.shows("ab", ["t", 1])


def test_scan_gives_both_kinds_oldest_first_and_meets_a_busy_name_once(stage):
    for number in range(600):
        stage.start("a", "set" if number % 3 else "out", tuple=["t", number, 0])
    scan = stage.start("a", "scan")
    for round in range(1, 20):
        stage.set_many("a", [["t", 1, round], ["t", 599, round]])
    stage.finish(scan)
    found = [(event["tuple"][1], event.get("shared", False)) for _, event in scan.events]
    assert found == [(number, number % 3 > 0) for number in range(600)]


def test_a_taker_does_not_look_at_replicas(stage, monkeypatch):
    stage.set_many("a", [["job", number, 0] for number in range(300)])
    stage.ask("a", "out", tuple=["job", "mine", 0])
    monkeypatch.setattr(TupleIndex, "try_each", None)
    assert stage.ask("a", "in", pattern=["job", ANY, 0])["tuple"][1] == "mine"


def test_unset_spares_a_set_that_comes_after_it(stage):
    stage.set_many("a", [["t", number, 0] for number in range(500)])
    unset = stage.start("a", "unset", pattern=["t", ANY, ANY])
    stage.set("a", "t", 499, 1)
    stage.finish(unset)
    stage.shows("ab", ["t", 499, 1])


def test_a_watch_gives_the_present_and_then_each_change_with_its_reason(stage):
    stage.set("a", "temp", "kitchen", 21)
    stage.set("a", "temp", "cellar", 9)
    stage.ask("b", "out", tuple=["temp", "ordinary", 30])
    stage.run(60)
    watch = stage.watch("b", "temp", ANY, {"$any": True, "$as": "t"}, where="t > 20")
    first = watch.events[0][1]
    assert (first["host"], first["group"], round(first["age"])) == ("a", "/", 60)
    stage.set("a", "temp", "kitchen", 22)
    stage.set("a", "temp", "kitchen", 19)
    stage.set("a", "temp", "cellar", 25, ttl=1)
    stage.run(2)
    stage.set("a", "temp", "hall", 23)
    stage.unset("a", "temp", ANY, ANY)
    stage.run(1)
    assert [(kind, *rest[1:]) for kind, *rest in events(watch)] == [
        ("set", "kitchen", 21),
        ("current",),
        ("set", "kitchen", 22),
        ("changed", "kitchen", 22),
        ("set", "cellar", 25),
        ("expired", "cellar", 25),
        ("set", "hall", 23),
        ("unset", "hall", 23),
    ]


def test_a_watch_matches_a_long_value_in_slices(stage, monkeypatch):
    watch = stage.watch("a", "t", {"$any": True, "$as": "xs"}, where="7 in xs")
    sliced, match = [], Work._match
    monkeypatch.setattr(Work, "_match", lambda *given: sliced.append(given) or match(*given))
    for value in ([7] * 20_000, [8] * 20_000):
        stage.set("a", "t", value)
        stage.run(1)
    assert [event[0] for event in events(watch)] == ["current", "set", "changed"] and len(sliced) == 2


def test_a_message_with_more_writes_than_one_turn_can_merge_is_refused(stage, monkeypatch):
    sent = []
    stage.set_many("a", [["t", number, 0] for number in range(32)])
    monkeypatch.setattr(
        stage.device("a").mesh, "send", lambda host, service, message, flow: sent.append(message)
    )
    stage.unset("a", "t", ANY, ANY)
    *head, parts = cbor.decode(cbor.encode(sent[0]))
    MESSAGES.check([*head, parts])
    with pytest.raises(BadRequest, match="writes"):
        MESSAGES.check([*head, parts * 200])


def test_a_watch_with_no_time_still_gives_all_that_is_present(stage):
    stage.set_many("a", [["t", number, 0] for number in range(700)])
    watch = stage.start("a", "watch", pattern=["t", ANY, ANY], timeout=0)
    assert stage.finish(watch)["error"] == "timeout"
    assert len(watch.events) == 701 and events(watch)[-1] == ("current",)
    assert stage.ask("a", "status")["memory"]["lookups"] == 0


def test_a_watcher_that_stops_reading_skips_values_in_bounded_memory_and_gets_the_latest(stage, monkeypatch):
    monkeypatch.setattr(limits, "CLIENT_BACKLOG_BYTES", 32 * limits.KIB)
    stage.set_many("a", [["t", "goes", 0], ["t", "stays", 0]])
    client = stage.world.connect("a")
    watch = client.ask("watch", pattern=["t", ANY, ANY])
    stage.run(1)
    client._session.output._connection.write = lambda data: 0
    for number in range(300):
        stage.set_many("a", [["t", "busy", [number, "x" * 1000]], ["t", f"brief{number}", 0]])
        stage.unset("a", "t", f"brief{number}", ANY)
    stage.unset("a", "t", "goes", ANY)
    assert stage.ask("a", "status")["memory"]["lookups"] < 16 * limits.KIB
    client._session.output._connection.write = client.accept
    client._session.writable()
    stage.run(1)
    shown = {}
    for kind, *fields in events(watch)[:2] + events(watch)[3:]:
        shown.update({fields[1]: fields[2]}) if kind == "set" else shown.pop(fields[1])
    assert shown == {"stays": 0, "busy": [299, "x" * 1000]} and len(watch.events) < 150


def test_the_age_and_the_ttl_go_on_across_restarts_and_ignore_the_date(stage):
    stage.device("b").clock.date_error = 1e8
    stage.set("a", "t", "brief", 0, ttl=100)
    stage.set("a", "t", "lasting", 0)
    stage.run(30)
    for name in "ab":
        stage.machines[name].die()
    stage.run(30)
    stage.machines["b"].start()
    first = stage.watch("b", "t", "brief", ANY).events[0][1]
    assert (round(first["age"]), round(first["ttl"]), first["host"]) == (60, 40, "a")
    stage.run(41)
    stage.machines["a"].start()
    assert stage.tuples("a") == [["t", "lasting", 0]]
    stage.shows("ab", ["t", "lasting", 0])


def test_values_in_memory_write_nothing_and_last_while_one_member_runs(stage):
    stage.run(2)
    written = [machine.disk.written for machine in stage.machines.values()]
    for number in range(50):
        stage.set("a", "t", number, keep="memory")
    stage.shows("ab", ["t", 49])
    assert written == [machine.disk.written for machine in stage.machines.values()]
    for name in "ab":
        stage.restart(name)
        stage.shows("ab", ["t", 49])
    for name in "ab":
        stage.restart(name)
    stage.shows("ab")


def test_many_updates_of_one_name_leave_memory_and_disk_as_they_were(stage):
    def held():
        stage.run(2)
        disks = [[len(part) for part in it.disk.contents()] for it in stage.machines.values()]
        return disks, [stage.ask(name, "status")["memory"] for name in "ab"]

    stage.set("a", "t", 0)
    before = held()
    stage.set_many("a", [["t", number] for number in range(1000)])
    assert held() == before
