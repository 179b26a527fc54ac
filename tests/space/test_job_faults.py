"""Jobs where hosts are full, old, cut off or restarted, and jobs with files, on virtual time."""

import pytest

from peerd import limits
from peerd.limits import Quotas
from tests.shared.stage import ANY, Stage
from tests.simulation.files import FileWorld

JOB = ["job", ANY]


def _lease(stage, on, **fields):
    return stage.ask(on, "in", **{"pattern": JOB, "lease": 30, **fields})["lease"]


def _nested(levels):
    return {"$literal": {"$any": 1}} if levels == 1 else [_nested(levels - 1)]


def test_a_dead_form_reaches_an_old_host():
    stage = Stage("ab", b={"protocol": 1})
    stage.ask("a", "out", tuple=["job", 1], reply=stage.device("b").id, priority=1, max_deliveries=1)
    stage.ask("a", "release", lease=_lease(stage, "a"), error="no")
    stage.shows("b", ["peerd.dead", ["job", 1]])


@pytest.mark.parametrize("members", ["b", "bc"])
@pytest.mark.parametrize("size", [30_000, 2_000_000])
def test_jobs_that_fit_no_member_hold_up_no_others(members, size):
    stage = Stage("a" + members, **{name: {"quotas": Quotas(bytes=25_000)} for name in members})
    for value in ["x" * size, "y" * size, "z" * size, *range(6)]:
        stage.ask("a", "out", tuple=["job", value], group="/")
    stage.run(30)
    assert sorted(fields[1] for name in members for fields in stage.tuples(name)) == [*range(6)]
    assert stage.ask("a", "status")["outbox"] == 3


@pytest.mark.parametrize("size", [1, 30_000, 2_000_000])
def test_jobs_that_a_member_refuses_hold_up_no_other_tuples_for_it(size):
    stage = Stage("ab", b={"quotas": Quotas(tuples=80) if size == 1 else Quotas(bytes=25_000)})
    for _ in range(70 if size == 1 else 0):
        stage.ask("b", "out", tuple=[0])
    stage.ask("a", "out", tuple=["job", "x" * size], group="/")
    for n in range(10):
        stage.ask("a", "out", tuple=["done", n], host="b")
    stage.run(5)
    assert stage.ask("b", "drop", pattern=["done", ANY])["count"] == 10
    assert stage.ask("a", "status")["outbox"] == 1


@pytest.mark.parametrize("quotas", [{"tuples": 8}, {"bytes": 40_000}])
def test_hosts_that_are_full_of_jobs_still_have_room_for_results(quotas):
    stage = Stage("ab", a={"quotas": Quotas(**quotas)}, b={"quotas": Quotas(**quotas)})
    submitted = 0
    for _ in range(3):
        while stage.ask("a", "out", tuple=["job", submitted], group="/", reply=True)["ok"]:
            submitted += 1
        stage.run(2)
    for _ in range(submitted):
        assert stage.ask("b", "ack", lease=_lease(stage, "b"), out=[["done", "x" * 400]])["ok"]
        assert stage.ask("a", "in", pattern=["done", ANY], timeout=50)["ok"]


def test_an_offline_ack_that_is_refused_leaves_the_lease_as_it_was():
    stage = Stage("ab", a={"quotas": Quotas(bytes=25_000)})
    stage.ask("a", "out", tuple=["job", 1], max_deliveries=1)
    lease = _lease(stage, "b", host="a", lease=600)
    assert stage.ask("b", "ack", lease=lease, out=[["done", "x" * 30_000]], offline=True)["error"] == "full"
    stage.run(20)
    assert stage.ask("b", "ack", lease=lease, out=[["done"]])["ok"]


@pytest.mark.parametrize(
    ("first", "rival", "renewed"), [("b", "c", False), ("c", "c", False), ("b", "b", True)]
)
def test_a_home_that_returns_keeps_a_job_for_its_worker_whoever_it_meets_first(first, rival, renewed):
    stage = Stage("abc")
    stage.ask("a", "out", tuple=["job", 1], reply=not renewed)
    lease = _lease(stage, "b", host="a", lease=2)
    if renewed:
        stage.ask("b", "renew", lease=lease, seconds=2, offline=True)
    stage.meet("a", "b", "c")
    stage.start(rival, "in", pattern=JOB, group="/", lease=30)
    for met in ("a" + first, "abc"):
        stage.network.arrange(lambda x, y, met=met: x.name in met and y.name in met)
        assert stage.run(60, lambda met=met: len(stage.device("a").mesh.hosts) == len(met) - 1)
    stage.run(0.5)
    assert stage.ask("b", "renew", lease=lease, seconds=5, offline=True)["ok"]


def test_a_home_that_returns_hides_no_plain_tuple():
    stage = Stage("abc")
    stage.ask("a", "out", tuple=["job", 1], max_deliveries=5)
    _lease(stage, "b", host="a", lease=2)
    stage.meet("a", "bc")
    stage.network.arrange(lambda x, y: True)
    assert stage.run(60, lambda: len(stage.device("a").mesh.hosts) == 2)
    assert stage.tuples("a") == [["job", 1]]


@pytest.mark.parametrize("out", [[], [["done"]]])
def test_an_offline_ack_for_a_home_that_never_returns_can_be_cancelled(out):
    stage = Stage("ab")
    stage.ask("a", "out", tuple=["job", 1])
    lease, acks = _lease(stage, "b", host="a", lease=2), ["peerd.ack", stage.device("a").id, ANY]
    stage.meet("a", "b")
    assert stage.ask("b", "ack", lease=lease, out=out, offline=True)["queued"]
    (listed,) = stage.ask("b", "jobs", pattern=acks)["jobs"]
    assert (listed["state"], listed["tuple"][2]) == ("outbox", lease)
    assert [stage.ask("b", "jobs.cancel", pattern=it)["count"] for it in (JOB, acks, acks)] == [0, 1, 0]
    stage.restart("b")
    status = stage.ask("b", "status")
    assert status["acks"] == status["bytes"] == 0
    stage.meet("ab")
    stage.shows("a", ["job", 1])


def test_a_copy_of_a_dead_form_is_not_retried():
    stage = Stage("ab")
    stage.ask("a", "out", tuple=["job", 1])
    stage.ask("a", "release", lease=_lease(stage, "a"), dead=True)
    stage.ask("b", "find", group="/", pattern=["peerd.dead", ANY], copy=True)
    stage.shows("ab", ["peerd.dead", ["job", 1]])
    assert stage.ask("b", "jobs", group="/")["dead"] == stage.ask("b", "jobs.retry", group="/")["count"] == 1
    assert (stage.tuples("a"), stage.tuples("b")) == ([["job", 1]], [["peerd.dead", ["job", 1]]])


def test_the_deepest_job_and_error_are_listed_from_another_host():
    stage = Stage("ab")
    job, error = ["job", _nested(limits.VALUE_DEPTH_LEVELS - 1)], _nested(limits.VALUE_DEPTH_LEVELS - 8)
    assert stage.ask("a", "out", tuple=job)["ok"]
    assert stage.ask("b", "release", lease=_lease(stage, "b", host="a"), error=error)["ok"]
    listing = stage.ask("b", "jobs", group="/")
    assert listing["missed"] == []
    assert [(it["tuple"], it["failure"]["error"]) for it in listing["jobs"]] == [(job, error)]


@pytest.mark.parametrize("dies", [False, True])
def test_files_follow_a_job_and_its_outcome_past_absent_hosts(dies):
    world = FileWorld()
    world.call("b", "chgrp", group="farm")
    given = world.put("a", 300_000)
    world.call("a", "out", tuple=["job", given], group="farm", reply=True, priority=1, wait=True)
    world.machines["a"].die(power_cut=True)
    lease = world.call("c", "in", pattern=JOB, group="farm", lease=4)["lease"]
    assert world.has("c", given)
    if dies:
        outcome, file = ["peerd.dead", ["job", given]], given
        world.call("c", "release", lease=lease, dead=True)
    else:
        outcome = ["done", file := world.put("c", 200_000)]
        world.machines["b"].die()
        assert world.call("c", "ack", lease=lease, out=[outcome], offline=True)["queued"]
    for name in "cb":
        world.machines[name].die()
        world.machines[name].start()
        world.run(4 * world.linger)
    assert world.call("c", "status")["acks"] == 0
    world.machines["c"].die()
    world.machines["a"].start()
    assert world.call("a", "in", pattern=[ANY, ANY])["tuple"] == outcome and world.has("a", file)
    world.machines["c"].start()
    assert world.tuples("a") == world.tuples("b") == []
    world.check_nothing_is_left()
