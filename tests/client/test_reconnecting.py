"""Clients that outlive their daemon, which is killed, or cut off between a request and its reply."""

import contextlib
import json
import logging
import re
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import peerd
from peerd.api.ops import OPS
from peerd.client.reconnect import holdings, keys, reported
from peerd.client.reconnect.rules import RULES
from tests.client.driven import async_connect
from tests.client.waiting import failure, in_flight
from tests.support.cutter import Cutter
from tests.support.daemons import ANY, wait_for

ROOT = Path(__file__).parents[2]


@pytest.fixture(params=["blocking", "async"])
def reconnect(request):
    with contextlib.ExitStack() as stack:
        connect = peerd.connect if request.param == "blocking" else stack.enter_context(async_connect())
        yield lambda socket: stack.enter_context(connect(socket, reconnect=True))


def restart(daemon):
    daemon.kill()
    daemon.start()


def test_every_op_has_a_rule_and_a_row_and_javascript_agrees():
    assert OPS.keys() <= RULES.keys()
    manual = (ROOT / "docs/reconnecting.md").read_text().partition("# Each op\n")[2].partition("\n#")[0]
    assert [op for op in RULES if f"`{op}`" not in manual] == []
    table = (ROOT / "clients/js/src/rules.js").read_text()
    assert dict(re.findall(r'^  "?([a-z.]+)"?: "(\w+)",$', table, re.MULTILINE)) == RULES


def test_everything_goes_on_after_a_kill(reconnect, mortal, threads):
    space = reconnect(mortal.socket)
    space.out("here", keep="connection")
    space.out("job", 1)
    job = space.lease("job", int, seconds=60)
    lookup = space.find("here", lifetime=600, gone=True)
    assert not next(lookup).gone
    taken = threads.submit(space.take, "later", int)
    wait_for(lambda: mortal.stats()["waiters"] == 1)
    mortal.kill()
    assert next(lookup).gone and lookup.gaps == 1
    error = failure(peerd.Timeout, space.read, "here", timeout=0.05)
    assert "no daemon is running" in error.message and error.details == {"reconnecting": True}
    stored = threads.submit(space.out, "later", 7)
    mortal.start()
    assert space.read("here", timeout=0) == next(lookup) == ("here",)
    assert (stored.result(), taken.result(), taken.result().host) == (None, ("later", 7), "mortal")
    job.ack()
    space.close()
    assert mortal.tuples() == mortal.call("leases")["leases"] == []


def test_the_first_connection_is_waited_for_and_uses_up_the_timeout(reconnect, daemon, threads):
    (daemon.directory / "cutter").unlink(missing_ok=True)
    space = reconnect(daemon.directory / "cutter")
    waiting = threads.submit(space.read, "late", timeout=100)
    in_flight(space, 1)
    failure(peerd.Timeout, space.out, "never", timeout=0.1)
    with Cutter(daemon) as cutter:
        space.out("late")
        assert waiting.result() == ("late",)
        assert 50 < next(it["timeout"] for it in cutter.requests if it["op"] == "rd") <= 99.9
    assert daemon.tuples() == [["late"]]


def test_a_socket_that_waiting_cannot_mend_is_refused_at_once(reconnect):
    assert "too long" in failure(peerd.NoDaemon, reconnect, "/tmp/" + "x" * 200).message


def test_closing_ends_calls_that_wait_for_the_daemon_and_the_reconnector(reconnect, tmp_path, threads):
    space = reconnect(tmp_path / "absent")
    waiting = [threads.submit(space.take, "job"), threads.submit(space.status)]
    in_flight(space, 2)
    space.close()
    assert [type(call.exception()) for call in waiting] == [peerd.Cancelled] * 2
    wait_for(lambda: all(thread.name != "peerd reconnect" for thread in threading.enumerate()))


@pytest.mark.parametrize("delivered", [True, False])
@pytest.mark.parametrize("options", [{}, {"keep": "memory"}, {"key": "own"}, {"keep": "connection"}])
def test_an_out_that_is_cut_off_is_stored_once(cut_off, cutter, daemon, options, delivered):
    cutter.cut_at("out", delivered=delivered)
    cut_off.out("once", **(options | {"key": f"own {delivered}"} if "key" in options else options))
    assert cutter.cuts == 1
    wait_for(lambda: daemon.call("inspect")["clients"]["connections"] == 2)
    assert daemon.tuples() == [["once"]]


def test_after_a_kill_before_the_reply_only_an_out_in_memory_is_in_doubt(mortal):
    with Cutter(mortal) as cutter, peerd.connect(cutter.socket, reconnect=True) as space:
        cutter.cut_at("out", then=lambda: restart(mortal))
        with space.pipeline() as pipe:
            pipe.out("disk")
            pipe.out("memory", keep="memory")
            on_disk, in_memory = pipe.run(return_exceptions=True)
        assert on_disk is None and in_memory.in_doubt and "keep=memory" in in_memory.message
        assert [space.take("disk"), *space.scan()] == [("disk",)]


def test_an_out_is_in_doubt_once_its_key_or_its_time_has_run_out(cut_off, cutter, daemon, monkeypatch):
    cutter.cut_at("out", then=cutter.hold)
    assert failure(peerd.NoDaemon, cut_off.out, "late", timeout=0.3).in_doubt
    cutter.resume()
    monkeypatch.setattr(keys, "RECONNECT_KEY_TRUST", 0)
    cutter.cut_at("out")
    error = failure(peerd.NoDaemon, cut_off.out, "old")
    assert error.in_doubt and "key has run out" in error.message
    assert daemon.tuples() == [["late"], ["old"]]


def test_an_out_is_not_repeated_to_a_daemon_with_a_fresh_state_directory(mortal):
    def replace():
        taken.append(mortal.call("in", pattern=["pay"])["tuple"])
        mortal.kill()
        shutil.rmtree(mortal.state_dir)
        mortal.give_keys().start()

    taken = []
    with Cutter(mortal) as cutter, peerd.connect(cutter.socket, reconnect=True) as space:
        space.out("here", keep="connection")
        cutter.cut_at("out", then=replace)
        assert failure(peerd.NoDaemon, space.out, "pay").in_doubt
        assert (taken, list(space.scan())) == ([["pay"]], [("here",)])


def test_a_repeated_out_that_the_daemon_has_no_room_to_read_is_in_doubt(daemons):
    small = daemons.start("small", "--max-bytes", "64M")
    with Cutter(small) as cutter, peerd.connect(cutter.socket, reconnect=True) as space:
        cutter.cut_at("out")
        error = failure(peerd.Full, space.out, "large", "🙂" + "x" * 9_000_000)
        assert (small.status()["tuples"], error.in_doubt) == (1, True)


def test_keys_neither_fill_the_daemon_nor_keep_a_tuple_out(daemons):
    small = daemons.start("small", "--max-tuples", "64")
    with Cutter(small) as cutter, peerd.connect(cutter.socket, reconnect=True) as space:
        for _ in range(100):
            space.out("job")
            space.take("job")
        assert sum("key" in request for request in cutter.requests) == 8
        cutter.cut_at("out")
        assert failure(peerd.NoDaemon, space.out, "job").in_doubt
        space.take("job")
        with pytest.raises(peerd.Full, match="keys"):
            for number in range(64):
                space.out("job", key=str(number))
                space.take("job")
    with peerd.connect(small.socket, reconnect=True) as space:
        space.out("job")
        assert small.tuples() == [["job"]]


def test_an_out_that_waits_for_a_host_is_queued_once(cut_off, cutter, daemon, threads):
    sending = threads.submit(cut_off.out, "mail", host="away", wait=True)
    wait_for(lambda: cut_off.outbox())
    cutter.cut()
    wait_for(lambda: sum(request["op"] == "out" for request in cutter.requests) == 2)
    assert cut_off.reclaim("mail", host="away") == ("mail",)
    assert type(sending.exception()) is peerd.NotFound and cut_off.outbox() == []


def test_a_take_whose_reply_is_cut_off_loses_no_tuple(cut_off, cutter, daemon):
    for number in (1, 2, 3):
        cut_off.out("job", number)
    cutter.cut_at("in")
    assert sorted([cut_off.take("job", int), *cut_off.scan()]) == [("job", 1), ("job", 2), ("job", 3)]
    for delivered in (False, True):
        cutter.cut_at("ack", delivered=delivered)
        error = failure(peerd.NoDaemon, cut_off.take, "job", 3)
        assert error.in_doubt and error.details["tuple"] == ["job", 3]
        wait_for(lambda: not daemon.stats()["leases"])
        assert (["job", 3] in daemon.tuples()) is not delivered


def test_a_take_from_another_host_and_a_cancelled_one(pair, threads):
    here, there = pair
    there.call("out", tuple=["far"])
    with peerd.connect(here.socket, reconnect=True) as space:
        reply = space.call("in", pattern=["far"], group="/")
        assert reply == {"tuple": ["far"], "host": "there", "host_id": there.id}
        waiting = threads.submit(space.take, "far", host="there")
        in_flight(space, 1)
    assert type(waiting.exception()) is peerd.Cancelled
    assert there.tuples() == there.call("leases")["leases"] == []


def test_what_cannot_be_repeated_ends_in_doubt_and_the_client_goes_on(cut_off, cutter):
    source, sink = cut_off.create_channel("fifo")
    cutter.cut_at("channel.write")
    assert failure(peerd.NoDaemon, source.write, 1).in_doubt
    source.write(2)
    assert [sink.take(), sink.take()] == [1, 2]
    sink.destroy()
    cut_off.out("job")
    cutter.cut_at("ack")
    assert failure(peerd.LeaseExpired, cut_off.lease("job", seconds=60).ack, out=[["done"]]).in_doubt
    assert list(cut_off.scan()) == [("done",)]


def test_bad_requests_are_refused_as_ever(cut_off):
    for op, fields in [
        ("rd", {"pattern": ["a"], "timeout": "soon"}),
        ("in", {"pattern": 5, "timeout": float("nan")}),
        ("find", {"group": "/", "pattern": ["a"], "lifetime": [1]}),
        ("out", {"tuple": [], "keep": "connection"}),
        ("cancel", {"request": [1]}),
        ("nothing", {}),
        (["out"], {}),
    ]:
        failure(peerd.BadRequest, cut_off.call, op, **fields)
    cut_off.out("large", bytes(3_000_000))
    assert cut_off.take("large", bytes) == ("large", bytes(3_000_000))


def test_a_listing_goes_on_without_repeats_unless_it_is_too_long(cut_off, cutter, monkeypatch):
    tuples = [("n", 1), ("n", 1), ("n", 2)]
    for fields in tuples:
        cut_off.out(*fields)
    cutter.cut_at("scan", then=lambda: cutter._daemon.call("out", tuple=["n", 1]))
    scan = cut_off.scan()
    assert (list(scan), scan.gaps, scan.reply) == ([*tuples, ("n", 1)], 1, {"count": 4})
    cutter.cut_at("find")
    assert list(cut_off.find("n", 2)) == [("n", 2)]
    monkeypatch.setattr(reported, "RECONNECT_LISTED_TUPLES", 3)
    cutter.cut_at("scan")
    assert "too much" in failure(peerd.NoDaemon, list, cut_off.scan()).message


def test_a_watch_says_what_it_missed(cut_off, cutter, daemon):
    for room in ("attic", "cellar", "hall"):
        cut_off.set("temp", room, 20)
    changes = cut_off.watch("temp", str, int)
    assert [next(changes).event for _ in range(4)] == ["set", "set", "set", "current"]
    cut_off.unset("temp", "hall", int)
    assert next(changes).reason == "unset"
    cutter.hold()
    cutter.cut()
    assert next(changes).event == "gap"
    daemon.call("unset", pattern=["temp", "attic", ANY])
    daemon.call("set", tuple=["temp", "cellar", 9])
    cutter.resume()
    assert [(change.event, change.tuple, change.reason) for change in (next(changes) for _ in range(3))] == [
        ("set", ("temp", "cellar", 9), None),
        ("unset", ("temp", "attic", 20), "missed"),
        ("current", (), None),
    ]
    cutter.cut_at("unset")
    cut_off.unset("temp", peerd.REST)
    assert daemon.tuples() == []


def test_peers_go_down_with_the_daemon_and_notices_have_a_gap(pair):
    with Cutter(pair[0]) as cutter, peerd.connect(cutter.socket, reconnect=True) as space:
        notices, peers = space.agent("listener").notices(), space.follow_peers()
        assert next(peers).event == "up"
        cutter.cut()
        events = [(event.event, event.name) for event in (next(peers), next(peers))]
        assert (events, peers.gaps) == ([("down", "there"), ("up", "there")], 1)
        assert next(notices).event == "gap"


def test_connection_tuples_come_back_unless_they_were_taken_or_expired(cut_off, cutter, daemon, monkeypatch):
    monkeypatch.setattr(holdings, "RECONNECT_CHECK_SECONDS", 0.01)
    for name in ("twice", "theirs", "leased", "twice", "twice"):
        cut_off.out(name, keep="connection")
    cut_off.out("brief", keep="connection", ttl=0.01)
    cut_off.out("lasting", keep="connection", ttl=1000)
    daemon.call("in", pattern=["theirs"])
    daemon.call("in", pattern=["leased"], lease=60)
    del cutter.requests[:]
    wait_for(lambda: sum(request["op"] == "leases" for request in cutter.requests) >= 3)
    monkeypatch.setattr(holdings, "RECONNECT_CHECK_SECONDS", 100)
    cut_off.take("twice")
    cutter.cut()
    cut_off.status()
    wait_for(lambda: daemon.call("inspect")["clients"]["connections"] == 2)
    assert daemon.tuples() == [["leased"], ["twice"], ["twice"], ["lasting"]]
    assert daemon.call("in", pattern=["lasting"])["ttl"] < 999.99


def test_connection_tuples_wait_for_room_in_a_full_daemon_with_one_warning(daemons, monkeypatch, caplog):
    monkeypatch.setattr(holdings, "RECONNECT_CHECK_SECONDS", 0.01)
    small, mine = daemons.start("small", "--max-tuples", "4"), [["here", number] for number in range(3)]
    with Cutter(small) as cutter, peerd.connect(cutter.socket, reconnect=True) as space:
        for fields in mine:
            space.out(*fields, keep="connection")
        cutter.hold()
        cutter.cut()
        for _ in range(4):
            wait_for(lambda: small.ask("out", tuple=["other"])["ok"])
        cutter.resume()
        assert list(space.scan()) == [("other",)] * 4
        for _ in range(4):
            space.take("other")
        wait_for(lambda: sorted(small.tuples()) == mine and "is back" in caplog.text)
    assert caplog.text.count("until there is room") == 1


def test_a_connection_tuple_is_not_forgotten_while_it_is_held_for_another_hosts_take(pair):
    def ask(request, then):
        asked.append(request["op"])
        then(wire.ask(**request))

    (here, there), asked = pair, []
    held = holdings.Holdings(ask, time.monotonic, print)
    with here.connect() as wire, there.connect() as taker:
        take = taker.start("in", pattern=["token"], group="/")
        wait_for(lambda: here.stats()["waiters"] == 1)
        there.freeze()
        try:
            request = {"op": "out", "tuple": ["token"], "keep": "connection"}
            held.succeeded(request, 0, wire.call(**request))
            held.check()
            wait_for(here.tuples)
            held.check()
            held.lost()
            held.restore()
        finally:
            taker.send("cancel", request=take)
            there.thaw()
        taker.finish(take)
    assert asked[-1] == "out"


def test_a_block_on_an_end_is_left_at_once_while_the_daemon_is_away(cut_off, cutter, threads):
    _, sink = cut_off.create_channel("fifo")
    sink.connect()
    cutter.hold()
    cutter.cut()
    threads.submit(sink.__exit__, KeyboardInterrupt).result(5)
    cutter.resume()
    wait_for(lambda: cut_off.channels()[0].states[1] == "free")
    assert sum(request["op"] == "channel.connect" for request in cutter.requests) == 1
    sink.destroy()


def test_a_log_handler_may_use_the_client_that_warns(cut_off, cutter, daemon, monkeypatch):
    handler = logging.Handler()
    handler.handle = lambda record: cut_off.out("log", record.getMessage())
    monkeypatch.setattr(logging.getLogger("peerd"), "handlers", [handler])
    cutter.cut()
    wait_for(lambda: ["log", "the daemon is back"] in daemon.tuples(), 5)


def test_a_connected_end_and_an_agents_linger_are_set_up_again(cut_off, cutter, daemon):
    _, sink = cut_off.create_channel("fifo")
    sink.connect()
    cut_off.agent("patient").linger(0.001)
    cutter.hold()
    cutter.cut()
    wait_for(lambda: daemon.call("inspect")["sync"]["agents"] == 0)
    cutter.resume()
    wait_for(lambda: cut_off.channels()[0].states[1] == "connected")
    assert daemon.call("agent", agent="patient")["linger"] == 0.001
    sink.destroy()


def test_rooms_receivers_and_barriers_go_on_after_a_kill(reconnect, mortal, threads, caplog):
    one, other = reconnect(mortal.socket), reconnect(mortal.socket)
    with one.room("r", "g") as first, other.room("r", "g") as second, one.recv("news") as news:
        first.wait(2)
        calls = mortal.call("inspect")["sync"]["calls"]
        passing = threads.submit(one.barrier, "b", parties=2)
        offering = threads.submit(first.sync, peerd.Offer("g", 1))
        wait_for(lambda: mortal.call("inspect")["sync"]["calls"] >= calls + 2)
        mortal.kill()
        assert offering.exception().in_doubt
        assert len(first.members) == 1
        failure(peerd.Timeout, other.send, "news", "unheard", timeout=0)
        mortal.start()
        assert len(first.wait(2)) == len(second.wait(2)) == 2
        offering = threads.submit(first.sync, peerd.Offer("g", 2))
        assert second.sync(peerd.Offer("g", int)).values == offering.result().values == (2,)
        assert {other.barrier("b", parties=2), passing.result()} == {0, 1}
        other.send("news", "back")
        assert (next(news), news.gaps) == ("back", 1)
    assert "messages on 'news' may be missed" in caplog.text


def test_what_is_closed_while_the_daemon_is_away_stays_closed(cut_off, cutter, daemon):
    with cut_off.room("r"), cut_off.recv("news"), pytest.raises(KeyError):
        cut_off.out("job")
        with cut_off.lease("job", seconds=60, tethered=True):
            cutter.hold()
            cutter.cut()
            raise KeyError
    cutter.resume()
    cut_off.status()
    wait_for(lambda: daemon.tuples() == [["job"]] and daemon.call("inspect")["sync"]["agents"] == 0)


def test_no_tuple_is_lost_or_doubled_by_kills_at_any_moment(mortal, threads):
    stop, got, doubtful = threading.Event(), [], set()

    def produce(space):
        count = 0
        while not stop.is_set():
            space.out("n", count)
            count += 1
        space.out("n", -1)
        return count

    def consume(space):
        while got[-1:] != [-1]:
            try:
                got.append(space.take("n", int)[1])
            except peerd.NoDaemon as error:
                doubtful.add(error.details["tuple"][1])

    with peerd.connect(mortal.socket, reconnect=True) as space:
        producing, consuming = threads.submit(produce, space), threads.submit(consume, space)
        for _ in range(4):
            wait_for(lambda before=len(got): len(got) > before + 20)  # noqa: B008
            restart(mortal)
        stop.set()
        count = producing.result()
        consuming.result()
    assert got[:-1] == sorted(set(got[:-1])) and len(doubtful) <= 4
    assert set(got) | doubtful == set(range(-1, count))


FORK = """
import os, sys, peerd
space = peerd.connect(sys.argv[1], reconnect=True)
space.out("parent", keep="connection")
print(space.status().tuples, flush=True)
if os.fork() == 0:
    sys.stdin.read()
os._exit(0)
"""


def test_a_forked_child_does_not_keep_its_parents_connection_open(daemon):
    command = [sys.executable, "-W", "ignore", "-c", FORK, daemon.socket]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        assert json.loads(parent.stdout.readline()) == 1
        wait_for(lambda: not daemon.tuples())


def test_a_room_remembers_only_the_requests_that_are_under_way(blocking):
    with blocking.room("r", "g") as room:
        for _ in range(5):
            failure(peerd.Timeout, room.sync, peerd.Offer("g"), timeout=0)
        assert len(room._topic_agent._pending) <= 1


def test_a_take_has_what_is_needed_to_put_its_tuple_back(cut_off):
    cut_off.out("job", ttl=600, keep="memory", max_deliveries=3)
    reply = cut_off.call("in", pattern=["job"])
    assert (0 < reply["ttl"] < 600, reply["keep"], reply["max_deliveries"]) == (True, "memory", 3)
