"""Handing jobs to a group, their traits, and the ops on a group's jobs, on virtual time."""

from random import Random

import pytest

from peerd.data import cbor
from peerd.data.values import read_tuple
from peerd.limits import Quotas
from peerd.space.entry import Entry, Traits
from peerd.space.job import Job
from peerd.space.messages import TAKEN
from peerd.space.transfer.sender import Sender
from peerd.space.transfer.transfer import Transfer
from tests.shared.stage import ANY, Stage

JOB = ["job", ANY]


def _submit(stage, on, numbers, **fields):
    records = [stage.start(on, "out", tuple=["job", n], **fields) for n in numbers]
    assert all(stage.finish(record)["ok"] for record in records)


def _lease(stage, on, **fields):
    return stage.ask(on, "in", **{"pattern": JOB, "lease": 30, **fields})["lease"]


def _counts(stage, names):
    return [len(stage.tuples(name)) for name in names]


@pytest.mark.parametrize("burst", [1, 200])
def test_jobs_spread_evenly(burst):
    stage = Stage("abc")
    for first in range(0, 200, burst):
        _submit(stage, "a", range(first, first + burst), group="/")
    stage.run(0.5)
    assert _counts(stage, "abc") == [0, 100, 100] and stage.ask("a", "status")["outbox"] == 0


def test_small_jobs_move_in_large_batches(monkeypatch):
    stage, sizes, move = Stage("abc"), [], Sender._move
    monkeypatch.setattr(Sender, "_move", lambda *given: (sizes.append(len(given[-1])), move(*given)))
    for first in range(0, 1500, 5):
        for n in range(first, first + 5):
            stage.start(
                "a", "out", tuple=["task", "a sender's name", n, "empty", [n], {}], group="/", reply=True
            )
        stage.run(0.002)
    stage.run(0.5)
    # Each costs both hosts a sync.
    assert _counts(stage, "bc") == [750, 750] and len(sizes) <= 30


@pytest.mark.parametrize("reply", [True, False])
def test_short_tuples_of_many_values_move_in_batches_that_hold_no_turn_for_long(monkeypatch, reply):
    stage, sizes, send = Stage("ab"), [], Sender._send
    assert stage.ask("a", "out", tuple=["opens the window", "x" * 4_000_000], host="b", wait=True)["ok"]
    stage.run(6)
    monkeypatch.setattr(Sender, "_send", lambda *given: (sizes.append(len(given[-1])), send(*given)))
    stage.device("b").freeze()
    for _ in range(900):
        stage.start("a", "out", tuple=["job", [[[[]] * 22]]], host="b", reply=reply)
    stage.run(0.5)
    stage.device("b").thaw()
    assert stage.run(5, lambda: sum(sizes) == 900) and 400 < max(sizes) < 600


def test_a_job_s_length_covers_its_longest_traits():
    most, host = 2**63 - 1, "0" * 16
    job = Job(most, 0.1, host, "g", None, host, most)
    transfer = Transfer(TAKEN, "b", most)
    transfer.number = most
    traits = Traits("connection", 0.1, True, most, most, most, job=job)
    transfer.entry = Entry(1, most, *read_tuple(["x" * 1000]), traits)
    assert len(cbor.encode(transfer.wire(0, True))) <= transfer.length < transfer.entry.weight


@pytest.mark.parametrize("trouble", ["full", "old", "frozen"])
def test_a_member_in_trouble_holds_up_nobody(trouble):
    stage = Stage(
        "abc", c={"full": {"quotas": Quotas(tuples=1)}, "old": {"protocol": 1}, "frozen": {}}[trouble]
    )
    _submit(stage, "a", [-1, -2], group="/")
    stage.run(0.5)
    (before,) = _counts(stage, "b")
    if trouble == "frozen":
        stage.machines["c"].freeze()
    _submit(stage, "a", range(200), group="/")
    stage.run(1.5)
    assert _counts(stage, "b") == [before + 200]


def test_a_large_job_passes_a_member_with_no_room_for_it_and_large_results_come_back():
    stage = Stage("abc", b={"quotas": Quotas(bytes=1_000_000)})
    _submit(stage, "a", ["x" * 2_000_000, "y" * 2_000_000], group="/", reply=True)
    stage.run(4)
    assert _counts(stage, "bc") == [0, 2]
    listed = stage.ask("a", "jobs", group="/")["jobs"]
    assert [(job["tuple"], job["cut"]) for job in listed] == [(["job"], True)] * 2
    results = [["done", n, "z" * 400_000] for n in range(3)]
    assert stage.ask("c", "ack", lease=_lease(stage, "c"), out=results)["ok"]
    stage.shows("a", *results)


def test_a_worker_takes_up_a_lease_that_ran_out_unless_another_has_the_job():
    stage = Stage("ab")
    _submit(stage, "a", [1])
    lease = _lease(stage, "b", host="a", lease=1)
    stage.run(2)
    assert stage.ask("b", "renew", lease=lease)["error"] == "lease_expired"
    assert stage.ask("b", "renew", lease=lease, seconds=5, offline=True)["ok"] and stage.tuples("a") == []
    rival = _lease(stage, "a")
    assert stage.ask("b", "renew", lease=lease, seconds=5, offline=True)["error"] == "lease_expired"
    assert stage.ask("b", "ack", lease=lease, out=[["done"]], offline=True)["ok"]
    assert stage.ask("a", "ack", lease=rival, out=[["done"]])["error"] == "lease_expired"
    stage.shows("a", ["done"])


def test_a_job_waits_for_a_member_and_its_result_for_the_submitter():
    stage = Stage("ab")
    _submit(stage, "a", [1, 2], group="farm", reply=True)
    stage.restart("a")
    assert stage.ask("a", "reclaim", group="farm", pattern=["job", 2])["reply"] == stage.device("a").id
    assert stage.ask("a", "outbox")["tuples"] == [
        {"tuple": ["job", 1], "host": "", "in_doubt": False, "group": "farm"}
    ]
    stage.ask("b", "chgrp", group="farm/east")
    lease = _lease(stage, "b")
    stage.machines["a"].die()
    assert stage.ask("b", "ack", lease=lease, out=[["done", 1]])["ok"]
    stage.restart("b")
    stage.machines["a"].start()
    stage.shows("a", ["done", 1])
    stage.shows("b")


def test_takers_get_the_highest_priority_and_then_the_oldest(monkeypatch):
    monkeypatch.setattr("peerd.space.local.priorities._RUN_RANKS", 8)
    stage, random = Stage("a"), Random(1)
    jobs = [(random.randint(-3, 3), n) for n in range(300)]
    for priority, n in jobs:
        stage.start("a", "out", tuple=["job", n], priority=priority)
    stage.ask("a", "status")
    stage.restart("a")
    expected = [n for _, n in sorted(jobs, key=lambda job: -job[0])]
    assert stage.ask("a", "rd", pattern=JOB)["tuple"][1] == expected[0]
    last = stage.ask("a", "rd", pattern=["job", {"$any": "int", "$as": "n"}], where=f"n == {expected[-1]}")
    assert last["tuple"][1] == expected[-1]
    for _ in range(2):
        taken = [stage.start("a", "in", pattern=JOB, lease=5) for _ in jobs]
        assert [stage.finish(record)["tuple"][1] for record in taken] == expected
        stage.run(6)
    assert stage.ask("a", "drop", pattern=JOB)["count"] == 300
    assert stage.ask("a", "status")["bytes"] == 0


def test_a_delay_hides_a_job_through_a_restart_and_puts_a_failed_one_behind():
    stage = Stage("ab")
    _submit(stage, "a", [1, 2])
    _submit(stage, "a", [3], delay=20)
    stage.ask("b", "release", lease=_lease(stage, "b", host="a"))
    stage.ask("b", "release", lease=_lease(stage, "b", host="a"), delay=1, error="no")
    stage.restart("a")
    assert stage.tuples("a") == [["job", 2]]
    stage.run(2)
    taken = [stage.ask("a", "in", pattern=JOB, timeout=0) for _ in range(3)]
    assert [reply.get("tuple") for reply in taken] == [["job", 2], ["job", 1], None]
    assert taken[1]["failure"] == {"cause": "released", "host": "b", "error": "no"}
    assert stage.ask("a", "drop", pattern=JOB)["count"] == 1


def test_hosts_take_turns_and_a_silent_one_is_passed_over():
    stage = Stage("abc")
    for name in "abc":
        _submit(stage, name, range(50))
    hosts = [stage.ask("a", "in", pattern=JOB, group="/", lease=99)["host"] for _ in range(20)]
    hosts += [
        stage.run(0.01) or stage.ask("a", "in", pattern=JOB, group="/", lease=99)["host"] for _ in range(20)
    ]
    assert all(hosts[-15:].count(name) == 5 for name in "abc"), hosts
    stage.machines["b"].freeze()
    start = stage.world.now
    assert all(stage.ask("a", "in", pattern=JOB, group="/", timeout=0)["ok"] for _ in range(6))
    assert stage.world.now - start < 1


def test_a_dead_job_is_listed_with_its_cause_and_can_be_retried_and_cancelled():
    stage = Stage("abc", b={"group": "farm"})
    _submit(stage, "a", [1], group="farm", reply=True, priority=4, max_deliveries=1)
    _lease(stage, "c", group="farm", lease=1)
    (running,) = stage.ask("a", "jobs", pattern=JOB, group="farm")["jobs"]
    assert (running["state"], running["host"], running["holder"]) == ("running", "b", "c")
    stage.machines["c"].die()
    stage.shows("a", ["peerd.dead", ["job", 1]])
    (dead,) = stage.ask("b", "jobs", pattern=JOB, group="/")["jobs"]
    assert (dead["tuple"], dead["failure"]) == (["job", 1], {"cause": "expired", "host": "c"})
    assert stage.ask("b", "jobs.retry", group="/")["count"] == 1
    again = stage.ask("b", "in", pattern=JOB)
    assert (again["priority"], again["max_deliveries"], again["reply"]) == (4, 1, stage.device("a").id)
    for n in range(30):
        _submit(stage, "a", [n], group="farm", delay=n % 2)
        stage.run(n * 0.0005)
        assert stage.ask("a", "jobs.cancel", pattern=["job", n], group="farm")["count"] == 1
    stage.shows("ab")


@pytest.mark.parametrize("size", [1, 2_000_000])
def test_an_offline_ack_waits_for_the_home_and_counts_after_the_lease(size):
    stage = Stage("abc")
    _submit(stage, "a", [1], reply=True)
    lease = _lease(stage, "b", host="a", lease=2)
    stage.meet("a", "bc")
    result = ["done", "x" * size]
    assert stage.ask("b", "ack", lease=lease, out=[result], offline=True, ttl=100)["queued"]
    stage.restart("b")
    rival = stage.start("c", "in", pattern=JOB, group="/", lease=30)
    stage.meet("abc")
    stage.shows("a", result)
    assert rival.reply is None and stage.ask("b", "status")["bytes"] == 0
    assert stage.ask("b", "ack", lease=lease, out=[result], offline=True)["error"] == "lease_expired"
    stage.run(100)
    stage.shows("a")


def test_an_old_host_takes_jobs_and_sends_them_back_with_their_traits():
    stage = Stage("ab", b={"protocol": 1})
    assert "too old" in stage.ask("a", "out", tuple=["job", 0], host="b", priority=1)["message"]
    _submit(stage, "a", [1], priority=7, reply=True)
    order = stage.machines["a"].node.space.accounting.last_id
    gone = stage.world.connect("b")
    gone.ask("in", pattern=JOB, host="a")
    assert stage.run(5, lambda: stage.machines["b"].node.space.accounting.tuples)
    gone.close()
    stage.restart("a")
    stage.run(5)
    assert stage.machines["a"].node.space.accounting.last_id > order
    assert stage.ask("a", "in", pattern=JOB, timeout=0)["priority"] == 7


@pytest.mark.parametrize(
    ("op", "fields", "error"),
    [
        ("out", {"tuple": [1], "group": "/", "host": "a"}, "bad_request"),
        ("out", {"tuple": [1], "group": "/", "keep": "connection"}, "bad_request"),
        ("out", {"tuple": [1], "priority": 1.5}, "bad_request"),
        ("out", {"tuple": [1], "reply": "nobody"}, "bad_request"),
        ("release", {"error": "x" * 20_000}, "too_large"),
        ("release", {"unused": True, "dead": True}, "bad_request"),
    ],
)
def test_a_bad_request_changes_nothing(op, fields, error):
    stage = Stage("a")
    _submit(stage, "a", [1])
    lease = _lease(stage, "a")
    assert stage.ask("a", op, **fields, **({"lease": lease} if op == "release" else {}))["error"] == error
    assert stage.ask("a", "renew", lease=lease)["ok"] and stage.tuples("a") == []
