"""One host's space, on a real daemon."""

import socket

import pytest

from tests.support.daemons import ANY, Daemons, wait_for

N = {"$any": "int", "$as": "n"}


@pytest.fixture(scope="module")
def shared():
    with Daemons() as daemons:
        yield daemons.start("a")


@pytest.fixture
def a(shared):
    """The shared daemon, with an empty space."""
    with shared.connect() as wire:
        for lease in wire.call("leases")["leases"]:
            wire.ask("ack", lease=lease["lease"])
        for fields in shared.tuples():
            wire.ask("in", pattern=fields, timeout=0)
    return shared


def test_the_oldest_tuple_goes_to_the_longest_waiting_taker(a):
    wire = a.connect()
    takers = [wire.start("in", pattern=pattern) for pattern in (["job", ANY], [ANY, ANY], ["job", N])]
    for n in range(5):
        wire.call("out", tuple=["job", n])
    assert [wire.finish(taker)["tuple"][1] for taker in takers] == [0, 1, 2]
    assert wire.call("in", pattern=["job", ANY])["tuple"] == ["job", 3]


def test_waiting_readers_see_a_tuple_before_an_earlier_taker_gets_it(a):
    wire = a.connect()
    calls = [wire.start(op, pattern=["x"]) for op in ("in", "rd", "rd")]
    a.call("out", tuple=["x"])
    assert [wire.finish(call)["tuple"] for call in calls] == [["x"]] * 3
    assert a.tuples() == []


def test_a_guard_picks_among_more_tuples_than_one_slice_tries(daemon):
    wire = daemon.connect("cbor")
    for id in [wire.send("out", tuple=["n", n], keep="memory") for n in range(1500)]:
        wire.finish(id)
    assert wire.call("in", pattern=["n", N], where="n > 1400", timeout=0)["tuple"] == ["n", 1401]
    assert wire.ask("in", pattern=["n", N], where="n < 0", timeout=0)["error"] == "timeout"
    waiting = wire.start("in", pattern=["n", N], where="n < 0")
    wire.call("out", tuple=["n", -1])
    assert wire.finish(waiting)["tuple"] == ["n", -1]
    assert wire.call("scan", pattern=["n", N], where="n % 2 == 0")["count"] == 750
    assert daemon.tuples(limit=2) == [["n", 0], ["n", 1]]
    assert wire.call("scan", limit=0)["count"] == 0


@pytest.mark.parametrize("ending", ["timeout", "cancel", "close", "half-close"])
def test_a_blocked_taker_that_is_interrupted_takes_nothing_later(a, ending):
    wire = a.connect()
    waiting = wire.start("in", pattern=["x"], timeout=0.05 if ending == "timeout" else None)
    if ending == "close":
        wire.close()
    else:
        if ending == "cancel":
            wire.send("cancel", request=waiting)
        elif ending == "half-close":
            wire.sock.shutdown(socket.SHUT_WR)
        assert wire.finish(waiting)["error"] == ("timeout" if ending == "timeout" else "cancelled")
    a.call("out", tuple=["x"])
    assert a.call("in", pattern=["x"], timeout=10)["tuple"] == ["x"]


def test_a_tuple_whose_reply_cannot_be_written_goes_back_to_its_place(a):
    a.call("out", tuple=["x", 1])
    a.call("out", tuple=["x", 2])
    takes = a.call("inspect")["requests"].get("in", 0)
    wire = a.connect()
    wire.sock.shutdown(socket.SHUT_RD)
    wire.send("in", pattern=["x", ANY])
    wait_for(lambda: a.call("inspect")["requests"].get("in") == takes + 1)
    wait_for(lambda: a.tuples() == [["x", 1], ["x", 2]])


def test_a_tuple_whose_reply_is_half_written_goes_back(daemon):
    big = ["big", "x" * 2_000_000]
    daemon.call("out", tuple=big)
    wire = daemon.connect()
    wire.send("in", pattern=["big", ANY])
    wire.sock.recv(10)
    assert daemon.status()["tuples"] == 0
    wire.close()
    assert daemon.call("rd", pattern=["big", ANY])["tuple"] == big


def test_a_tuple_expires_and_a_take_tells_what_is_left(a):
    a.call("out", tuple=["short"], ttl=0.05)
    a.call("out", tuple=["long"], ttl=600, keep="memory")
    wait_for(lambda: a.status()["tuples"] == 1)
    reply = a.call("in", pattern=[ANY])
    assert reply["tuple"] == ["long"] and 500 < reply["ttl"] < 600 and reply["keep"] == "memory"


def test_a_connection_tuple_goes_with_its_client_even_while_leased(a):
    wire = a.connect()
    wire.call("out", tuple=["here", 1], keep="connection")
    wire.call("out", tuple=["here", 2], keep="connection")
    lease = a.call("in", pattern=["here", 1], lease=600)["lease"]
    wire.close()
    wait_for(lambda: a.status()["tuples"] == 0)
    assert a.ask("ack", lease=lease)["error"] == "lease_expired"


def test_a_key_makes_a_repeated_out_a_no_op_even_after_the_tuple_is_taken(a):
    for _ in range(2):
        a.call("out", tuple=["once"], key="k1")
    a.call("in", pattern=["once"])
    a.call("out", tuple=["once"], key="k1")
    assert a.tuples() == []


def test_a_leased_tuple_is_hidden_and_keeps_its_place(a):
    a.call("out", tuple=["job", 1])
    a.call("out", tuple=["job", 2])
    first = a.call("in", pattern=["job", ANY], lease=600)
    assert (first["deliveries"], a.tuples()) == (1, [["job", 2]])
    assert [lease["tuple"] for lease in a.call("leases")["leases"]] == [["job", 1]]
    a.call("release", lease=first["lease"])
    second = a.call("in", pattern=["job", ANY], lease=600)
    assert (second["tuple"], second["deliveries"]) == (["job", 1], 2)
    assert a.ask("ack", lease=first["lease"])["error"] == "lease_expired"
    a.call("ack", lease=second["lease"], out=[["done", 1], ["done", 2]])
    assert a.tuples() == [["job", 2], ["done", 1], ["done", 2]]


def test_an_ack_with_a_bad_result_changes_nothing(a):
    a.call("out", tuple=["job"])
    lease = a.call("in", pattern=["job"], lease=600)["lease"]
    for out in (["done", 1], [["done"], []], [[ANY]]):
        assert a.ask("ack", lease=lease, out=out)["error"] == "bad_request"
    assert a.tuples() == []
    a.call("ack", lease=lease)


def test_a_lease_expires_at_the_time_of_its_last_renewal(a):
    a.call("out", tuple=["job"])
    lease = a.call("in", pattern=["job"], lease=600)["lease"]
    a.call("renew", lease=lease, seconds=0.05)
    assert a.call("in", pattern=["job"], lease=600)["deliveries"] == 2
    assert a.ask("renew", lease=lease, seconds=5)["error"] == "lease_expired"


def test_only_a_tethered_lease_ends_with_its_connection(a):
    with a.connect() as wire:
        for name, tethered in (("free", False), ("tethered", True)):
            wire.call("out", tuple=[name])
            wire.call("in", pattern=[name], lease=600, tethered=tethered)
    a.call("rd", pattern=["tethered"])
    assert a.tuples() == [["tethered"]]


def test_a_job_that_crashes_every_worker_becomes_a_dead_tuple(a):
    a.call("out", tuple=["job", 1], max_deliveries=3)
    a.call("release", lease=a.call("in", pattern=["job", ANY], lease=600)["lease"], unused=True)
    a.call("release", lease=a.call("in", pattern=["job", ANY], lease=600)["lease"])
    a.call("in", pattern=["job", ANY], lease=0.01)
    assert a.call("in", pattern=["job", ANY], lease=600, tethered=True)["deliveries"] == 3
    a.call("rd", pattern=["peerd.dead", ["job", ANY]])
    assert a.tuples() == [["peerd.dead", ["job", 1]]]


def test_what_was_acknowledged_survives_kill_9_as_each_keep_mode_promises(daemon):
    wire = daemon.connect()
    values = [1, 1.0, True, -0.0, "é", {"$bytes": "AAE="}, {"$literal": {"$any": 1}}, {"b": 1, "a": [None]}]
    wire.call("out", tuple=values, key="first")
    for name in ("taken", "leased", "tethered", "plain"):
        wire.call("out", tuple=[name])
    wire.call("out", tuple=["timed"], ttl=600)
    wire.call("out", tuple=["memory"], keep="memory", key="lost")
    wire.call("out", tuple=["connection"], keep="connection")
    wire.call("out", tuple=["parcel"], host="away")
    wire.call("in", pattern=["taken"])
    lease = wire.call("in", pattern=["leased"], lease=600)["lease"]
    wire.call("in", pattern=["tethered"], lease=600, tethered=True)
    wire.call("chgrp", group="moved")
    daemon.kill()
    daemon.start()
    daemon.call("out", tuple=values, key="first")
    daemon.call("out", tuple=["memory"], keep="memory", key="lost")
    assert repr(daemon.tuples()) == repr([values, ["tethered"], ["plain"], ["timed"], ["memory"]])
    assert 500 < daemon.call("in", pattern=["timed"])["ttl"] < 600
    assert daemon.call("in", pattern=["tethered"], lease=1)["deliveries"] == 2
    assert [parcel["tuple"] for parcel in daemon.call("outbox")["tuples"]] == [["parcel"]]
    assert daemon.status()["group"] == "moved"
    daemon.call("ack", lease=lease)
